"""The command `export`."""

from argparse import Namespace
from pathlib import Path

from gpumap.cli.overrides import given_reductions
from gpumap.errors import InputError, notify
from gpumap.files import check_writable, kind_of, with_ending, writing
from gpumap.results.analysis.marks import quantity_of
from gpumap.results.analysis.reduction import read_steps, reduced
from gpumap.results.analysis.table import FEW_VALUES, Table
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store


def _has_header(path: Path, header: bytes) -> bool:
    try:
        with path.open("rb") as stream:
            return stream.read(len(header)) == header
    except OSError:
        return False


def export_table(store: Store, arguments: Namespace) -> None:
    path = Path(arguments.output or with_ending(Path(arguments.result), ".csv"))
    if path.suffix.lower() != ".csv":
        raise InputError(f"cannot write {path}: the name must end in .csv")
    check_writable(path, "file")
    steps = read_steps(given_reductions(arguments))
    if steps and not arguments.field:
        raise InputError("--over: name what to reduce, with --field")
    fields = dict.fromkeys(arguments.field)
    quantities = [reduced(quantity_of(Classifier(store), x), steps) for x in fields]
    table = Table(store, quantities)
    # The run's own table of starts is likely to have this very name.
    if kind_of(path) and not (arguments.force or _has_header(path, table.header)):
        raise InputError(f"{path} holds another table; replace it with --force, or give another -o")
    with writing(path, "file") as stream:
        table.write_csv(stream)
    for warning in dict.fromkeys(x for quantity in quantities for x in quantity.warnings()):
        notify(f"warning: {warning}")
    if table.left_out:
        notify(f"left out, with over {FEW_VALUES} values a cell: {', '.join(table.left_out)}")
    notify(f"wrote {path}")
