"""Computing, extending and loading portraits."""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from gpumap.api.periodic import PeriodicOrbits, load_orbits, read_periods
from gpumap.api.result import Result
from gpumap.api.sources import Source, resolve
from gpumap.errors import InputError, RunError, notify, quoted
from gpumap.files import as_path, kind_of, read_stream
from gpumap.results.advice import Advisor
from gpumap.results.census import Census
from gpumap.results.classify import Classifier
from gpumap.results.contents import Contents
from gpumap.results.journal import Journal
from gpumap.results.reader import Store, open_file, open_journal, open_store
from gpumap.running import session
from gpumap.running.progress import in_notebook

FilePath = str | os.PathLike[str]


def _keeping_work(compute: Callable[[], Store], output: Path, resumable: bool) -> Result:
    """In a notebook an interrupt returns what is finished. A script stops, as scripts should."""
    try:
        store = compute()
    except RunError as error:
        hint = "the same call resumes" if resumable else "give output= to be able to resume"
        raise RunError(f"{error}; {hint}") from None
    except KeyboardInterrupt:
        journal = Journal(output)
        if not (in_notebook() and journal.exists):
            raise
        hint = "run the cell again to resume" if resumable else "give output= to be able to resume"
        notify(f"interrupted: this result is unfinished; {hint}")
        return Result(open_journal(journal))
    contradictions = Classifier(store).contradictions()
    # A script shows no summary.
    for warning in (*Advisor(store, Census(store)).warnings(), *contradictions):
        notify(f"warning: {warning}")
    return Result(store)


def _flag(value: Any) -> bool:
    try:
        return bool(value)
    except (TypeError, ValueError):
        raise InputError(f"expected True or False, not {quoted(value)}") from None


@contextmanager
def _scratch_path() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="gpumap-", ignore_cleanup_errors=True) as folder:
        yield Path(folder, "result.h5")


def _file_of(result: Result, scratch: Path) -> Path:
    store = result._store
    with suppress(InputError):
        if store.path and open_file(store.path).attrs == store.attrs:
            return store.path
    if not store.has_state:
        raise InputError("this result has no kept state; run it with keep_state=True first")
    result.save(scratch)
    return scratch


def run(
    source: Source,
    *,
    grid: Mapping[str, Any] | None = None,
    output: FilePath | None = None,
    force: bool = False,
    keep_state: bool = False,
    scheduler: Any = None,
    progress: bool = True,
    **settings: Any,
) -> Result:
    """Compute a portrait.

    `source` is a preset's name, a run file, a dictionary like one, a Model, or a Result to
    repeat. `grid` replaces its [grid] table, and other keywords override keys of [run].
    With `output` the run is written to that HDF5 file, and resumes there if it was stopped.
    `scheduler` is a Dask Client or a scheduler's address.
    """
    checked = resolve(source, grid, settings)
    options = session.Options(
        _flag(force), _flag(keep_state), scheduler, _flag(progress), output is None
    )
    with _scratch_path() as scratch:
        path = scratch if output is None else as_path(output)
        return _keeping_work(
            lambda: session.execute(checked, path, options), path, output is not None
        )


def extend(
    path: FilePath | Result,
    t_max: float,
    *,
    threads: int | None = None,
    backend: str | None = None,
    force: bool = False,
    scheduler: Any = None,
    progress: bool = True,
) -> Result:
    """Carry the run in this file, which was made with `keep_state=True`, on to a later time.

    `path` may be a Result: its file is extended, or a copy if it has none. `force` discards
    an unfinished extension to another time.
    """
    options = session.Options(_flag(force), True, scheduler, _flag(progress))
    changes = {"t_max": t_max, "threads": threads} | (
        {} if backend is None else {"backend": backend}
    )
    with _scratch_path() as scratch:
        file = _file_of(path, scratch) if isinstance(path, Result) else as_path(path)
        return _keeping_work(lambda: session.extend(file, changes, options), file, file != scratch)


def periodic_orbits(
    source: Source,
    periods: int | Sequence[int] | str,
    *,
    grid: Mapping[str, Any] | None = None,
    progress: bool = True,
    **settings: Any,
) -> PeriodicOrbits:
    """Find the periodic orbits to which Newton's method leads from the cells of the grid.

    `periods` counts a map's iterations, or the crossings of a flow's `section`. A conserved energy
    is held at each seed's value. `source` and the other keywords are as for `run`, but `t_max` may
    be left out: it only bounds the time from one crossing to the next.
    """
    from gpumap.periodic.search import find_orbits

    wanted, checked = read_periods(periods), resolve(source, grid, settings, needs_end=False)
    return PeriodicOrbits(find_orbits(checked, wanted, _flag(progress)))


def load(path: FilePath | BinaryIO) -> Any:
    """Open a result file, or what an unfinished run with that output has stored so far, as a
    `Result`. A file of periodic orbits opens as `PeriodicOrbits`."""
    if not hasattr(path, "read"):
        if kind_of(file := as_path(path)) == "archive":
            return load_orbits(file.read_bytes(), str(file))
        return Result(open_store(file))
    data, name = read_stream(path), str(getattr(path, "name", "the file"))
    return (
        load_orbits(data, name) if data.startswith(b"PK") else Result(Store(Contents(data), name))
    )
