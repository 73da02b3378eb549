"""The command `export`."""

from argparse import Namespace
from pathlib import Path

from gpumap.cli.overrides import given_reductions, warn_of_idle
from gpumap.errors import InputError, notify, quoted, suggestion
from gpumap.files import check_writable, kind_of, with_ending, writing
from gpumap.results.analysis.marks import RESONANCE, SURVIVAL, own_word, quantity_of
from gpumap.results.analysis.reduction import Step, read_steps, reduced
from gpumap.results.analysis.resonances import USUAL_ORDER, read_order
from gpumap.results.analysis.table import FEW_VALUES, SurvivalTable, Table
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.results.shares import swept_axes


def _has_header(path: Path, header: bytes) -> bool:
    try:
        with path.open("rb") as stream:
            return stream.read(len(header)) == header
    except OSError:
        return False


def _axes_of_curves(store: Store, steps: list[Step]) -> list[str]:
    """By default, each energy or value of a parameter has its own survival curve."""
    grid = store.run.grid
    if not steps:
        return [x for x in swept_axes(store) if x not in grid.repeat_axes]
    if [x.how for x in steps] != ["mean"]:
        raise InputError("--over: a survival curve pools its orbits, so name only the axes")
    for axis in steps[0].over:
        if axis not in grid.axis_names:
            raise InputError(f"--over: no axis {quoted(axis)}; {suggestion(axis, grid.axis_names)}")
    return [x for x in grid.axis_names if x not in steps[0].over]


def _table(store: Store, arguments: Namespace) -> Table | SurvivalTable:
    steps = read_steps(given_reductions(arguments))
    if steps and not arguments.field:
        raise InputError("--over: name what to reduce, with --field")
    fields = dict.fromkeys(x.strip() for x in arguments.field)
    order = USUAL_ORDER if arguments.order is None else read_order(arguments.order)
    if arguments.order is not None and own_word(store, RESONANCE) not in fields:
        warn_of_idle(["order"], "no column holds the resonances")
    if (survival := own_word(store, SURVIVAL)) in fields:
        if len(fields) > 1:
            raise InputError(f"{survival} has one row for each time, so export it alone")
        return SurvivalTable(store, _axes_of_curves(store, steps), survival)
    classifier = Classifier(store)
    quantities = [quantity_of(classifier, x, (SURVIVAL,), order) for x in fields]
    return Table(store, [reduced(x, steps) for x in quantities])


def export_table(store: Store, arguments: Namespace) -> None:
    path = Path(arguments.output or with_ending(Path(arguments.result), ".csv"))
    if path.suffix.lower() != ".csv":
        raise InputError(f"cannot write {path}: the name must end in .csv")
    check_writable(path, "file")
    table = _table(store, arguments)
    # The run's own table of starts is likely to have this very name.
    if kind_of(path) and not (arguments.force or _has_header(path, table.header)):
        raise InputError(f"{path} holds another table; replace it with --force, or give another -o")
    with writing(path, "file") as stream:
        table.write_csv(stream)
    for warning in dict.fromkeys(table.warnings()):
        notify(f"warning: {warning}")
    if table.left_out:
        notify(f"left out, with over {FEW_VALUES} values a cell: {', '.join(table.left_out)}")
    notify(f"wrote {path}")
