"""One function a command. Each imports only what it needs, to start fast."""

import re
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

import gpumap
from gpumap.api.sources import resolve
from gpumap.cli.overrides import (
    given_changes,
    given_reductions,
    given_settings,
    given_thresholds,
    pairs,
    run_from,
    warn_of_idle,
)
from gpumap.errors import InputError, PictureError, first_line, notify
from gpumap.files import check_writable, is_same_file, with_ending, write_arrays, write_atomically
from gpumap.inputs import library
from gpumap.inputs.runfile import Run
from gpumap.settings.choice import choice_lines
from gpumap.settings.conversions import noting_conversions

if TYPE_CHECKING:
    from gpumap.planning.options import Options
    from gpumap.results.reader import Store


def _import_matplotlib_meanwhile() -> None:
    """It takes about a second, which passes unnoticed while the kernels run."""

    def load() -> None:
        with suppress(Exception):  # The picture will meet the same error, and report it.
            for name in ("gpumap.plots", "matplotlib.figure", "matplotlib.backends.backend_agg"):
                import_module(name)

    threading.Thread(target=load).start()


def _options(arguments: Namespace, output: Path, keep_state: bool) -> "Options":
    from gpumap.planning.options import Options

    if output.suffix.lower() in (".png", ".pdf", ".svg", ".toml") or not output.name:
        raise InputError(f"cannot write {output}: the result is HDF5; name it such as out.h5")
    picture = None if arguments.no_plot else with_ending(output, ".png")
    check_writable(output)
    if picture:
        check_writable(picture, "picture")
        if arguments.command != "plan":
            _import_matplotlib_meanwhile()

    def finish(store: "Store", is_new: bool) -> None:
        result = gpumap.Result(store)
        print(result.summary(), flush=True)
        try:
            if picture:
                result.plot(path=picture)
        except Exception as error:  # matplotlib can raise nearly anything.
            raise PictureError(
                f"{output} is whole, but its picture failed: {first_line(error)}"
            ) from None
        written = [str(x) for x in (is_new and output, picture) if x]
        if written and not arguments.quiet:
            notify(f"wrote {' and '.join(written)}")

    progress = not arguments.quiet
    return Options(arguments.force, keep_state, arguments.scheduler, progress, finish=finish)


def _asked_run(arguments: Namespace) -> tuple[Run, Path, "Options"]:
    """Read the arguments that `run` and `plan` share."""
    checked = run_from(arguments)
    output = Path(arguments.output or with_ending(Path(arguments.source), ".h5").name)
    if is_same_file(output, arguments.source):
        raise InputError(f"cannot write {output}: it is the source of this run; give another -o")
    options = _options(arguments, output, arguments.keep_state)
    return checked, output, replace(options, read_again=lambda: run_from(arguments))


def run(arguments: Namespace) -> None:
    checked, output, options = _asked_run(arguments)
    from gpumap.running import session

    session.execute(checked, output, options)


def plan(arguments: Namespace) -> None:
    with noting_conversions() as conversions:
        checked, output, options = _asked_run(arguments)
    from gpumap.running import session

    print(session.preview(checked, output, options, conversions))


def extend(arguments: Namespace) -> None:
    from gpumap.running import session

    output = Path(arguments.result)
    changes = {"threads": None} | given_settings(arguments)
    session.extend(output, changes, _options(arguments, output, keep_state=True))


def _picture_path(given: str | None, usual: Path) -> Path:
    from gpumap.plots.layout import PictureFile

    path = Path(given or usual)
    PictureFile.of(path)
    check_writable(path, "picture")
    return path


def _result(path: str) -> "gpumap.Result":
    if not isinstance(result := gpumap.load(path), gpumap.Result):
        raise InputError(f"{path} holds periodic orbits, and is no result; see plot --orbits")
    return result


def plot(arguments: Namespace) -> None:
    from gpumap.api.pictures import Request, draw_result

    result = _result(arguments.result)
    orbits = gpumap.load(arguments.orbits) if arguments.orbits else None
    if isinstance(orbits, gpumap.Result):
        raise InputError(
            f"--orbits: {arguments.orbits} is a result; make them with gpumap periodic"
        )
    fields = list(dict.fromkeys(arguments.field))
    has_plain_names = fields and all(x.isidentifier() for x in fields)
    ending = f"-{'-'.join(fields)}.png" if has_plain_names else ".png"
    path = _picture_path(arguments.output, with_ending(Path(arguments.result), ending))
    keys = ("x", "y", "limits", "cmap", "histogram", "log", "title", "xlabel", "ylabel", "mark")
    look = {key: getattr(arguments, key) for key in (*keys, "color")}
    look |= {"legend": not arguments.no_legend, "colorbar": not arguments.no_colorbar}
    look |= {"over": given_reductions(arguments)}
    look |= {} if arguments.order is None else {"order": arguments.order}
    at, thresholds = pairs("--at", arguments.at), given_thresholds(arguments)
    request = Request(
        fields or None, None, path, at, thresholds, arguments.dpi, orbits, arguments.manifolds, look
    )
    _, idle = draw_result(result._store, request)
    if fields and result._store.own("verdict") and {"share", "disagreement"}.isdisjoint(fields):
        idle += [x for x in ("threshold", "thresholds") if getattr(arguments, x)]
    warn_of_idle(idle, "this picture does not use it")
    notify(f"wrote {path}")


def export(arguments: Namespace) -> None:
    from gpumap.cli.export import export_table

    export_table(_result(arguments.result)._store, arguments)


@contextmanager
def _explaining_grid_names(arguments: Namespace) -> Iterator[None]:
    """A state takes the place of the grid, whose own names the outputs may need."""
    try:
        yield
    except InputError as error:
        if not (arguments.state and (name := re.search(r"unknown name '(\w+)'", str(error)))):
            raise
        names = []
        with suppress(InputError):
            names = resolve(arguments.source, None, {}, False).grid.own_names
        if name[1] not in names:
            raise
        raise InputError(
            f"--state: the run uses the grid's {name[1]!r}, which a state does not give; "
            "pick a cell with --at"
        ) from None


def orbit(arguments: Namespace) -> None:
    import numpy as np

    from gpumap.api.orbit import follow

    usual = Path(with_ending(Path(arguments.source), "-orbit.png").name)
    picture = None if arguments.no_plot else _picture_path(arguments.output, usual)
    if arguments.data:
        check_writable(Path(arguments.data), "archive")
        if picture and picture.absolute() == Path(arguments.data).absolute():
            raise InputError("--data and -o name the same file")
    if arguments.no_plot and arguments.output:
        notify("warning: -o has no effect with --no-plot")
    if arguments.no_plot and arguments.field:
        notify("warning: --field has no effect with --no-plot")
    settings = given_settings(arguments)
    # As a setting, the section would change the default indicators too.
    section = settings.pop("section", None)
    with _explaining_grid_names(arguments):
        found = follow(
            arguments.source,
            re.findall(r"[^,\s]+", " ".join(arguments.state)) if arguments.state else None,
            pairs("--at", arguments.at),
            section,
            arguments.direction,
            arguments.bits,
            settings,
            given_changes(arguments),
        )
    print(found.summary())
    if arguments.data:
        arrays = {x: rows for x, rows in vars(found).items() if isinstance(rows, np.ndarray)}
        with write_atomically(Path(arguments.data)) as stream:
            write_arrays(stream, arrays | found.curves | found.elements)
    if picture:
        found.plot(arguments.field, path=picture)
        notify(f"wrote {picture}")


def periodic(arguments: Namespace) -> None:
    output = Path(arguments.output or with_ending(Path(arguments.source), "-orbits.npz").name)
    check_writable(output, "archive")
    from gpumap.api.periodic import PeriodicOrbits, read_periods
    from gpumap.periodic.search import find_orbits

    progress = not arguments.quiet
    periods = read_periods(arguments.periods)
    found = PeriodicOrbits(find_orbits(run_from(arguments, needs_end=False), periods, progress))
    found.save(output)
    idle = ("indicators", "precision", "record_every", "transient", "accuracy", "audit")
    warn_of_idle([x for x in given_settings(arguments) if x in idle], "the search sets that itself")
    print(found.summary())
    if progress:
        notify(f"wrote {output}")


def check(arguments: Namespace) -> int:
    outcome = _result(arguments.result).check(arguments.cells)
    print(outcome)
    return 0 if outcome else 1


def explore(arguments: Namespace) -> None:
    result = _result(arguments.result)
    import_module("gpumap.plots")
    from matplotlib import pyplot

    if pyplot.get_backend().lower() in ("agg", "pdf", "svg", "ps", "cairo", "pgf", "template"):
        raise InputError(
            "explore needs a screen and a window toolkit (Tk, or pip install PySide6); "
            "in a notebook use gpumap.explore"
        )
    # A window's event loop swallows the exceptions that signals raise, and nothing needs saving.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    gpumap.explore(result)
    pyplot.show()


def new(arguments: Namespace) -> None:
    from gpumap.inputs.schema import SCHEMA_FILE

    text = library.preset_text(arguments.preset)
    sys.stdout.write(f"#:schema {SCHEMA_FILE.absolute().as_uri()}\n{text}")


def info(arguments: Namespace) -> None:
    if arguments.result:
        result = gpumap.load(arguments.result)
        if isinstance(result, gpumap.Result):
            result._store.check_data()
            print(result.summary(given_thresholds(arguments)))
            for line in choice_lines(result.choices.values()):
                print(line)
        else:
            print(result.summary())
        print("fields: " + ", ".join(result.fields))
    else:
        from gpumap.cli.inventory import inventory

        if given_thresholds(arguments):
            notify("warning: a threshold has no effect without a result")
        print(inventory())


def kernel(arguments: Namespace) -> None:
    from gpumap.cuda.source import cuda_source
    from gpumap.jobs.job import Job
    from gpumap.planning.choosing import choose_all
    from gpumap.planning.methods import check_integrator

    checked = run_from(arguments)
    check_integrator(checked)
    sys.stdout.write(cuda_source(Job.of(choose_all(checked, "cuda").run).design).text)


def selftest(arguments: Namespace) -> int:
    from gpumap.selftest.full import run_full_selftest
    from gpumap.selftest.quick import run_selftest

    if arguments.full:
        return 0 if run_full_selftest(arguments.output and Path(arguments.output)) else 1
    if arguments.output:
        raise InputError("-o: only selftest --full writes a report")
    return 0 if run_selftest() else 1
