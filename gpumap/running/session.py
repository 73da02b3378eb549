"""A run from start to result file: checks, resume, extend and the final write."""

import math
import shutil
import threading
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

from gpumap.advancing import engines
from gpumap.advancing.engines import announcing_compiles
from gpumap.errors import InputError, notify
from gpumap.files import check_writable, is_same_file, kind_of, write_atomically
from gpumap.formula.equations import equations_of
from gpumap.inputs.cells import allowed_cells, cell_count
from gpumap.inputs.runfile import Run
from gpumap.jobs import methods
from gpumap.jobs.job import Job
from gpumap.results.advice import early_warnings
from gpumap.results.description import datasets_of
from gpumap.results.journal import Journal
from gpumap.results.migration.quirks import extension_warnings
from gpumap.results.reader import Store, open_file
from gpumap.results.streaming import RunningWriter
from gpumap.results.writer import check_axis_names, result_bytes, write_result
from gpumap.running import resuming, settling
from gpumap.running.cluster import ClusterPool
from gpumap.running.conclusions import conclude
from gpumap.running.pools import LocalPool, Pool
from gpumap.running.scheduler import Scheduler
from gpumap.settings.declaration import Carry

MAX_RECORD_BYTES = 2**28


@dataclass(frozen=True)
class Options:
    """How to carry a run out. None of this changes its numbers."""

    force: bool = False
    keep_state: bool = False
    scheduler: Any = None
    progress: bool = True
    is_temporary: bool = False
    cancel: threading.Event | None = None
    finish: Callable[[Store], None] | None = None
    """Called with the result while the journal still stands, so that a kill repeats it."""
    read_again: resuming.ReadAgain | None = None
    """Needed to resume a run whose preset or built-in model has changed since it began."""


def check(run: Run) -> None:
    """Refuse whatever can be refused before any computing."""
    try:
        methods.check_integrator(run)
        size = 8 * Job.of(run).rows
    except InputError:
        equations_of(run.system)  # A fault of the model itself is the one to report.
        raise
    if size > MAX_RECORD_BYTES:
        raise InputError(
            f"one orbit needs {_in_units(size)} of memory, and the limit is 256 MB{_size_hint(run)}"
        )
    check_axis_names(run)
    allowed_cells(run.grid, 1)


def _size_hint(run: Run) -> str:
    hints = [x.size_setting(run.settings) for x in run.settings.features]
    if run.settings.record_every:
        hints.append("raise run.record_every")
    return "; " + ", or ".join(filter(None, hints)) if any(hints) else ""


def _resumed(
    journal: Journal, run: Run, backend: str, options: Options, is_extension: bool
) -> settling.Settled | None:
    """The settled run, if the journal holds its unfinished work. Either back end may go on."""
    if not journal.exists:
        return None
    try:
        run, time_scale = resuming.resumed(
            journal, run, options.keep_state, is_extension, options.read_again
        )
    except InputError:
        if options.force:
            return None
        raise
    return settling.Settled(run.with_settings(backend=backend), time_scale)


def _warn_of_lost_datasets(run: Run) -> None:
    computed = datasets_of(Job.of(run))
    if lost := [name for name in run.settings.rules.datasets or () if name not in computed]:
        notify(
            f"warning: this gpumap no longer computes {', '.join(lost)}; the result leaves it out"
        )


def _in_units(size: float) -> str:
    power = min(max(int(math.log10(max(size, 1))) // 3, 2), 5)
    return f"{size / 1000**power:,.1f} {'MGTP'[power - 2]}B"


def _check_space(run: Run, folder: Path, keep_state: bool) -> None:
    """At the end the journal and the result stand side by side."""
    size = result_bytes(run, keep_state)
    stored = sum(x.stat().st_size for x in folder.iterdir())
    if 2 * size - min(stored, size) > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"the result needs {_in_units(size)}, and twice that while it is written, but "
            f"{folder.parent.absolute()} has {_in_units(free)} free{_size_hint(run)}"
        )


def _compute_and_write(scheduler: Scheduler, stream: BinaryIO, options: Options) -> bool:
    """Return whether the result is whole. It is written meanwhile, unless it needs all cells
    first."""
    run = scheduler.run
    journal = scheduler.journal
    cancel = options.cancel
    if any(x.needs_all_cells for x in scheduler.job.datasets.values()):
        scheduler.compute(options.progress, cancel, lambda _: None)
        conclusion = conclude(run, journal, lambda: not (cancel and cancel.is_set()))
        return write_result(journal, stream, options.keep_state, conclusion)
    writer = RunningWriter(journal, run)
    with writer.writing_to(stream, options.keep_state):
        scheduler.compute(options.progress, cancel, writer.add)
    return writer.is_whole


def _compiled(run: Run, asked_backend: str, pool: Pool) -> tuple[Run, str]:
    def start(run: Run) -> tuple[Run, str]:
        return run, pool.start(Job.of(run), cell_count(run.grid))

    return engines.on_cpu_if_gpu_refuses(
        asked_backend, lambda: start(run), lambda _: start(run.with_settings(backend="cpu"))
    )


def _carry_out(run: Run, journal: Journal, options: Options, earlier: Store | None) -> Store:
    began = time.monotonic()
    _check_space(run, journal.folder, options.keep_state)
    for remark in run.grid.remarks if options.progress else ():
        notify(remark)
    automatic = [
        x.key
        for x in run.settings.in_use
        if x.carry is Carry.FOLLOWS_LENGTH and run.settings[x] == x.open_value
    ]
    pool: Pool = LocalPool() if options.scheduler is None else ClusterPool(options.scheduler)
    with closing(pool):
        asked_backend = run.settings.backend
        backend = engines.choose_backend(asked_backend, pool.gpu_problems, options.progress)
        with announcing_compiles(options.progress):
            resumed = _resumed(journal, run, backend, options, earlier is not None)
            run, time_scale = resumed or settling.settle(run, backend, options.progress)
        _warn_of_lost_datasets(run)
        # A long run shows these at once. They come again at its end, with or without progress.
        for warning in early_warnings(run, time_scale) if options.progress else ():
            notify(f"warning: {warning}")
        with announcing_compiles(options.progress and options.scheduler is None):
            run, device = _compiled(run, asked_backend, pool)
        if resumed:
            journal.go_on(run, device)
        else:
            facts = {"keep_state": options.keep_state, "device": device, "time_scale": time_scale}
            journal.begin(
                run,
                facts
                | {
                    "warnings": run.warnings,
                    "automatic": automatic,
                    "origin": [run.origin] if run.origin else [],
                },
            )
        scheduler = Scheduler(
            run,
            journal,
            pool,
            options.keep_state,
            earlier.kept_fields if earlier else None,
            earlier.attrs["compute_seconds"] if earlier else 0.0,
        )
        journal.began = began - scheduler.earlier_seconds
        if resumed and options.progress:
            notify(f"resuming, with {scheduler.finished:,} orbits in finished tiles")
        with write_atomically(journal.output, journal.folder, journal.durable) as stream:
            if not _compute_and_write(scheduler, stream, options):
                raise InputError(f"a tile in {journal.folder} was damaged; run again to redo it")
    store = open_file(journal.output)
    if options.finish:
        options.finish(store)
    journal.clear()
    return store


def execute(run: Run, output: Path, options: Options) -> Store:
    check(run)
    check_writable(output)
    journal = Journal(output, durable=not options.is_temporary)
    for name, entry in run.system.document.get("fields", {}).items():
        if is_same_file(output, entry.get("file")):
            raise InputError(f"cannot write {output}: it holds the data of the field {name}")
    if is_same_file(output, run.grid.input_file) and kind_of(output) != "result":
        raise InputError(f"cannot write {output}: it is the run's own table")
    if run.grid.input_file is None and not options.is_temporary:
        run = replace(run, grid=run.grid.held_by(output.absolute()))
    with journal.locked():
        is_ours = journal.exists and kind_of(output) == "result"  # A kill may leave both.
        if output.exists() and not options.force and not is_ours:
            raise InputError(f"{output} is already there; replace it with --force (force=True)")
        return _carry_out(run, journal, options, None)


def extend(output: Path, changes: dict[str, Any], options: Options) -> Store:
    """`changes` holds t_max, threads and perhaps backend, or else the earlier one goes on."""
    check_writable(output)
    journal = Journal(output)
    if not output.exists():
        hint = "finish its run first" if journal.exists else "there is no such file"
        raise InputError(f"cannot extend {output}: {hint}")
    with journal.locked():
        earlier = open_file(output)
        if not earlier.has_state:
            raise InputError(f"{output} has no kept state; run it with --keep-state first")
        if stuck := [x.name for x in earlier.run.settings.indicators if not x.extends]:
            raise InputError(
                f"cannot extend {output}: {stuck[0]} depends on where the run ends; run it anew to "
                f"the later time"
            )
        run = earlier.run_as_asked.with_settings(**changes)
        run = replace(run, given={**run.given, "t_max": run.settings.t_max})
        reached = earlier.run.settings.t_max
        gain = earlier.run.settings.direction * (run.settings.t_max - reached)
        # A kill after the final write leaves the journal beside the extended file.
        if gain < 0 or (gain == 0 and not journal.exists):
            further = "a later" if earlier.run.settings.direction > 0 else "an earlier"
            raise InputError(
                f"t_max: {output} has reached {reached:g} already; give {further} time"
            )
        check(run)
        for feature in run.settings.features:
            if reason := feature.restart_reason(earlier.settings, run.settings):
                notify(f"{reason}, so the orbits start anew")
                return _carry_out(run, journal, options, None)
        run = run.with_warnings(*extension_warnings(earlier.run))
        return _carry_out(run, journal, options, earlier)
