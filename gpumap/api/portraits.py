"""Planning, computing, extending and loading portraits."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from gpumap.api.periodic import PeriodicOrbits, load_orbits, read_periods
from gpumap.api.result import Result
from gpumap.api.sources import Source, resolve
from gpumap.errors import InputError, RunError, notify, quoted
from gpumap.files import as_path, kind_of, read_stream, scratch_file
from gpumap.inputs.changes import Changes
from gpumap.planning.options import Options
from gpumap.planning.preview import Preview
from gpumap.planning.repeats import is_extension_of
from gpumap.results.advice import Advisor
from gpumap.results.census import census_of
from gpumap.results.classify import Classifier
from gpumap.results.contents import Contents
from gpumap.results.journal import Journal
from gpumap.results.reader import Store, open_file, open_journal, open_store
from gpumap.running import session
from gpumap.running.progress import in_notebook
from gpumap.settings.conversions import noting_conversions
from gpumap.status import Status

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
    for warning in (*Advisor(store, census_of(store)).warnings(), *contradictions):
        notify(f"warning: {warning}")
    return Result(store)


def _flag(value: Any) -> bool:
    try:
        return bool(value)
    except (TypeError, ValueError):
        raise InputError(f"expected True or False, not {quoted(value)}") from None


def _file_of(result: Result, t_max: Any, scratch: Path) -> Path:
    """Return the result's own file, if that can go on to this time, or else a copy."""
    store = result._store
    if census_of(store).statuses[Status.UNFINISHED]:
        raise InputError(f"cannot extend {store.name}: finish its run first")
    if store.path:
        with suppress(InputError):
            now = open_file(store.path)
            if now.attrs == store.attrs:
                return store.path
            wanted = store.run.with_settings(t_max=t_max).settings.t_max
            is_ahead = now.settings.direction * (wanted - now.settings.t_max) >= 0
            if is_extension_of(now, store.run) and (is_ahead or wanted in now.run.earlier_ends):
                return store.path
        notify(
            f"warning: {store.name} no longer holds this result, so the extension is not saved; "
            "keep it with its save(path)"
        )
    result.save(scratch)
    return scratch


def run(
    source: Source,
    *,
    grid: Mapping[str, Any] | None = None,
    axes: Mapping[str, Any] | None = None,
    shape: Sequence[int] | int | str | None = None,
    fixed: Mapping[str, Any] | None = None,
    energy: float | str | None = None,
    parameters: Mapping[str, Any] | None = None,
    seed: int | None = None,
    output: FilePath | None = None,
    force: bool = False,
    keep_state: bool = False,
    scheduler: Any = None,
    progress: bool = True,
    **settings: Any,
) -> Result:
    """Compute a portrait: follow the orbit from every cell of a grid.

    Args:
        source: A preset's name, a run file, a dictionary like one, a `Model`, or a `Result` or
            its file to repeat.
        grid: Replaces the source's `[grid]` table. It may also be a table of states.
        axes: Changes these axes, or adds them. `[first, last]` keeps an axis's count and scale.
        shape: Changes the number of points along each axis.
        fixed: Changes these fixed values. An axis of that name goes.
        energy: Changes the grid's energy.
        parameters: Changes these parameters of the model.
        seed: Changes the seed of the grid's random starts.
        output: The HDF5 file to write. A run that was stopped resumes there, and one that is
            finished there is returned as it is.
        force: Whether to replace a finished file, or another run's unfinished work.
        keep_state: Whether to keep all that `extend` needs to go on from the end.
        scheduler: A Dask `Client`, or a scheduler's address, to compute on.
        progress: Whether to show a progress bar and notices. Warnings always show.
        **settings: Keys of `[run]`, such as `t_max`, `indicators` and `tolerance`.

    Returns:
        The result. In a notebook, an interrupt returns what is finished so far.

    Examples:
        >>> model = gpumap.Model(map=["x + p + 1.2*sin(x)", "p + 1.2*sin(x)"], variables=["x", "p"])
        >>> grid = {"axes": {"x": [0, "2*pi", 20], "p": ["-pi", "pi", 20]}}
        >>> result = gpumap.run(model, grid=grid, t_max=500, indicators=["megno"], progress=False)
        >>> result["megno"].shape
        (20, 20)
    """
    read = partial(
        resolve,
        source,
        grid,
        settings,
        changes=Changes(axes, shape, fixed, energy, parameters, seed),
    )
    checked = read()
    options = Options(
        _flag(force), _flag(keep_state), scheduler, _flag(progress), output is None, read_again=read
    )
    with scratch_file() as scratch:
        path = scratch if output is None else as_path(output)
        return _keeping_work(
            lambda: session.execute(checked, path, options), path, output is not None
        )


def plan(
    source: Source,
    *,
    grid: Mapping[str, Any] | None = None,
    axes: Mapping[str, Any] | None = None,
    shape: Sequence[int] | int | str | None = None,
    fixed: Mapping[str, Any] | None = None,
    energy: float | str | None = None,
    parameters: Mapping[str, Any] | None = None,
    seed: int | None = None,
    output: FilePath | None = None,
    force: bool = False,
    keep_state: bool = False,
    scheduler: Any = None,
    progress: bool = True,
    **settings: Any,
) -> Preview:
    """Show what `run` would do with the same arguments, and why. It writes no result.

    Bad input raises the same error as in `run`.

    Args:
        source: As for `run`.
        grid: As for `run`.
        axes: As for `run`.
        shape: As for `run`.
        fixed: As for `run`.
        energy: As for `run`.
        parameters: As for `run`.
        seed: As for `run`.
        output: The file that `run` would write or resume.
        force: As for `run`.
        keep_state: As for `run`. It makes the file larger.
        scheduler: As for `run`. The workers compile the model, and are not timed.
        progress: Whether to tell of a long wait for the compiler.
        **settings: Keys of `[run]`.

    Returns:
        An object that prints as the plan. Its `choices` have a `value` and a `reason` for each key
        that gpumap chose. It also has the `warnings`, and the estimates `seconds` and `bytes`.
        `seconds` is None for a GPU or a cluster.

    Examples:
        >>> grid = {"axes": {"x": [0, "2*pi", 20], "p": ["-pi", "pi", 20]}}
        >>> plan = gpumap.plan("standard-map", grid=grid, precision="single")
        >>> plan.choices["tolerance"].reason
        'It is the tightest that single precision can meet.'
    """
    read = partial(
        resolve,
        source,
        grid,
        settings,
        changes=Changes(axes, shape, fixed, energy, parameters, seed),
    )
    with noting_conversions() as conversions:
        checked = read()
    options = Options(
        _flag(force), _flag(keep_state), scheduler, _flag(progress), output is None, read_again=read
    )
    with scratch_file() as scratch:
        path = scratch if output is None else as_path(output)
        return session.preview(checked, path, options, conversions)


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
    """Carry a run on to a later time. Without `keep_state=True` its orbits start anew.

    Args:
        path: The result's file, or a `Result`. One without a file is extended as a copy.
        t_max: The new end time. For one that it has had before, the result is returned as it is.
        threads: How many threads of the CPU to use. By default it takes all cores.
        backend: `"cpu"`, `"cuda"` or `"auto"`. By default it is that of the run.
        force: Whether to discard an unfinished extension to another time.
        scheduler: A Dask `Client`, or a scheduler's address, to compute on.
        progress: Whether to show a progress bar and notices.

    Returns:
        The longer result.

    Examples:
        >>> grid = {"axes": {"x": [0, "2*pi", 20], "p": ["-pi", "pi", 20]}}
        >>> short = gpumap.run("standard-map", grid=grid, keep_state=True, progress=False)
        >>> float(gpumap.extend(short, 5000, progress=False)["t_end"].max())
        5000.0
    """
    options = Options(_flag(force), True, scheduler, _flag(progress))
    changes = {"t_max": t_max, "threads": threads} | (
        {} if backend is None else {"backend": backend}
    )
    with scratch_file() as scratch:
        file = _file_of(path, t_max, scratch) if isinstance(path, Result) else as_path(path)
        options = replace(options, is_temporary=file == scratch)
        return _keeping_work(lambda: session.extend(file, changes, options), file, file != scratch)


def periodic_orbits(
    source: Source,
    periods: int | Sequence[int] | str,
    *,
    grid: Mapping[str, Any] | None = None,
    axes: Mapping[str, Any] | None = None,
    shape: Sequence[int] | int | str | None = None,
    fixed: Mapping[str, Any] | None = None,
    energy: float | str | None = None,
    parameters: Mapping[str, Any] | None = None,
    seed: int | None = None,
    progress: bool = True,
    **settings: Any,
) -> PeriodicOrbits:
    """Find the periodic orbits to which Newton's method leads from the cells of the grid.

    A conserved energy is held at each seed's value.

    Args:
        source: As for `run`.
        periods: A map's iterations, or the crossings of a flow's `section`. It is a number, a
            list, or text such as `"1-8"`.
        grid: The seeds, in place of the source's `[grid]` table.
        axes: As for `run`.
        shape: As for `run`.
        fixed: As for `run`.
        energy: As for `run`.
        parameters: As for `run`.
        seed: As for `run`.
        progress: Whether to show a progress bar.
        **settings: Keys of `[run]`. `t_max` may be left out, as it only bounds the time from one
            crossing to the next.

    Returns:
        The distinct orbits.

    Examples:
        >>> grid = {"axes": {"x": [0, "2*pi", 20], "p": ["-pi", "pi", 20]}}
        >>> len(gpumap.periodic_orbits("standard-map", 1, grid=grid, progress=False))
        6
    """
    from gpumap.periodic.search import find_orbits

    wanted = read_periods(periods)
    checked = resolve(
        source,
        grid,
        settings,
        needs_end=False,
        changes=Changes(axes, shape, fixed, energy, parameters, seed),
    )
    return PeriodicOrbits(find_orbits(checked, wanted, _flag(progress)))


def load(path: FilePath | BinaryIO) -> Any:
    """Open a result file, or a file of periodic orbits.

    Args:
        path: The file's path, or a file that is open for reading bytes. For an unfinished run, it
            is the output that the run was given.

    Returns:
        A `Result`, or `PeriodicOrbits`. That of an unfinished run has what is stored so far.

    Examples:
        >>> grid = {"axes": {"x": [0, "2*pi", 20], "p": ["-pi", "pi", 20]}}
        >>> result = gpumap.run("standard-map", grid=grid, progress=False)
        >>> result.save("map.h5")
        >>> "megno" in gpumap.load("map.h5")
        True
    """
    if not hasattr(path, "read"):
        if kind_of(file := as_path(path)) == "archive":
            return load_orbits(file.read_bytes(), str(file))
        return Result(open_store(file))
    data = read_stream(path)
    name = str(getattr(path, "name", "the file"))
    return (
        load_orbits(data, name) if data.startswith(b"PK") else Result(Store(Contents(data), name))
    )
