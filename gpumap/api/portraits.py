"""Computing, extending and loading portraits."""

import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from gpumap.api.result import Result
from gpumap.api.sources import Source, resolve
from gpumap.errors import RunError, notify
from gpumap.results.advice import Advisor
from gpumap.results.census import Census
from gpumap.results.journal import Journal
from gpumap.results.reader import Store, open_journal, open_store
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
    for warning in Advisor(store, Census(store)).warnings():  # A script shows no summary.
        notify(f"warning: {warning}")
    return Result(store)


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
    options = session.Options(force, bool(keep_state), scheduler, progress)
    with tempfile.TemporaryDirectory(prefix="gpumap-", ignore_cleanup_errors=True) as folder:
        path = Path(folder, "result.h5") if output is None else Path(output)
        return _keeping_work(
            lambda: session.execute(checked, path, options), path, output is not None
        )


def extend(
    path: FilePath,
    t_max: float,
    *,
    threads: int | None = None,
    backend: str | None = None,
    force: bool = False,
    scheduler: Any = None,
    progress: bool = True,
) -> Result:
    """Carry the run in this file, which was made with `keep_state=True`, on to a later time.

    `force` discards an unfinished extension to another time.
    """
    options = session.Options(force, True, scheduler, progress)
    changes = {"t_max": t_max, "threads": threads} | ({"backend": backend} if backend else {})
    return _keeping_work(lambda: session.extend(Path(path), changes, options), Path(path), True)


def load(path: FilePath) -> Result:
    """Open a result file, or what an unfinished run with that output has stored so far."""
    return Result(open_store(Path(path)))
