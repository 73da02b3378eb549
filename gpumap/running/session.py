"""A run from start to result file: its plan, its tiles and the final write."""

import time
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from gpumap.advancing.engines import announcing_compiles
from gpumap.errors import InputError, notify
from gpumap.files import check_writable, write_atomically
from gpumap.inputs.field_spans import why_fields_differ
from gpumap.inputs.runfile import Run
from gpumap.interrupts import interrupts_kept
from gpumap.planning.map_accuracy.candidates import reopened
from gpumap.planning.options import Options
from gpumap.planning.plan import Plan, make_plan
from gpumap.planning.preview import Preview, preview_of
from gpumap.planning.refusals import check_not_taken, check_output, check_run
from gpumap.planning.repeats import repeat_notice, result_holding
from gpumap.results.journal import Journal
from gpumap.results.migration.quirks import extension_warnings
from gpumap.results.reader import Store, open_file
from gpumap.results.streaming import RunningWriter
from gpumap.results.writer import write_result
from gpumap.running.audit import Auditor
from gpumap.running.cluster import ClusterPool
from gpumap.running.conclusions import conclude
from gpumap.running.pools import LocalPool, Pool
from gpumap.running.scheduler import Scheduler, checkpoint_seconds
from gpumap.settings.declaration import Carry
from gpumap.wording import counted


def _compute_and_write(
    scheduler: Scheduler, stream: BinaryIO, options: Options, is_extension: bool
) -> bool:
    """Return whether the result is whole. It is written meanwhile, unless it needs all cells
    first."""
    run = scheduler.run
    journal = scheduler.journal
    cancel = options.cancel
    writer = RunningWriter(journal, run)

    def go_on() -> bool:
        return not (writer.is_stopped or (cancel and cancel.is_set()))

    audit = None
    if run.settings.audit:
        has_had_trial = "accuracy" in run.choices and not is_extension
        audit = Auditor(run, lambda: scheduler.most_slots, go_on, has_had_trial)
    if any(x.needs_all_cells for x in scheduler.job.datasets.values()):
        scheduler.compute(options.progress, cancel, lambda _: None)
        conclusion = conclude(run, journal, go_on)
        return write_result(journal, stream, options.keep_state, conclusion, audit)
    with writer.writing_to(stream, options.keep_state, audit):
        scheduler.compute(options.progress, cancel, writer.add)
    return writer.is_whole


def _pool(options: Options) -> Pool:
    return LocalPool() if options.scheduler is None else ClusterPool(options.scheduler)


def _begin(plan: Plan, asked: Run, journal: Journal, keep_state: bool) -> None:
    run = plan.run
    automatic = [
        x.key
        for x in asked.settings.in_use
        if x.carry is Carry.FOLLOWS_LENGTH and asked.settings.is_open(x)
    ]
    facts = {
        "keep_state": keep_state,
        "device": plan.device,
        "time_scale": plan.time_scale,
        "warnings": run.warnings,
        "automatic": automatic,
        "origin": [run.origin] if run.origin else [],
    }
    journal.begin(run, facts)


def _carry_out(run: Run, journal: Journal, options: Options, earlier: Store | None) -> Store:
    is_extension = earlier is not None
    began = time.monotonic()
    with closing(_pool(options)) as pool:
        plan = make_plan(run, journal, pool, options, is_extension)
        if plan.is_resumed:
            journal.go_on(plan.run, plan.device)
        else:
            _begin(plan, run, journal, options.keep_state)
        scheduler = Scheduler(
            plan.run,
            journal,
            pool,
            options.keep_state,
            earlier.kept_fields if earlier else None,
            earlier.attrs["compute_seconds"] if earlier else 0.0,
            checkpoint_seconds()
            if options.checkpoint_seconds is None
            else options.checkpoint_seconds,
        )
        journal.began = began - scheduler.earlier_seconds
        if plan.is_resumed and options.progress:
            orbits = counted(scheduler.finished, "[orbit|orbits]")
            notify(f"resuming, with {orbits} in finished tiles")
        with write_atomically(journal.output, journal.folder, journal.durable) as stream:
            if not _compute_and_write(scheduler, stream, options, is_extension):
                raise InputError(f"a tile in {journal.folder} was damaged; run again to redo it")
    store = open_file(journal.output)
    store.path = None if options.is_temporary else store.path
    try:
        if options.finish:
            options.finish(store, True)
    except Exception:  # The result is whole, whatever has become of its summary or its picture.
        journal.clear()
        raise
    journal.clear()
    return store


def _as_it_is(store: Store, t_max: float, options: Options) -> Store:
    notify(repeat_notice(store, t_max))
    store.asked_end = None if t_max == store.settings.t_max else t_max
    if options.finish:
        options.finish(store, False)
    return store


def _finished_before(run: Run, journal: Journal, options: Options) -> Store | None:
    """A journal beside the file may be an unfinished extension, which stays as it is."""
    store = None if options.force else result_holding(run, journal.output, options.keep_state)
    if store and journal.exists:
        ends = journal.read()[0].earlier_ends
        return store if run.settings.t_max in ends else None
    return store


def _admitted(run: Run, output: Path, options: Options) -> tuple[Run, Journal]:
    """Refuse whatever can be refused without the lock."""
    check_run(run)
    check_output(run, output)
    checkpoint_seconds()
    if run.grid.input_file is None and not options.is_temporary:
        run = replace(run, grid=run.grid.held_by(output.absolute()))
    return run, Journal(output, durable=not options.is_temporary)


@interrupts_kept()
def execute(run: Run, output: Path, options: Options) -> Store:
    run, journal = _admitted(run, output, options)
    with journal.locked():
        if store := _finished_before(run, journal, options):
            return _as_it_is(store, run.settings.t_max, options)
        check_not_taken(output, options.force)
        return _carry_out(run, journal, options, None)


def preview(run: Run, output: Path, options: Options, conversions: Iterable[str]) -> Preview:
    """Go the way of `execute` as far as its plan. The lock is a file, so this takes none."""
    run, journal = _admitted(run, output, options)
    if store := _finished_before(run, journal, options):
        notify(repeat_notice(store, run.settings.t_max))
    else:
        check_not_taken(output, options.force)
    with closing(_pool(options)) as pool, announcing_compiles(options.progress):
        # The plan itself says what the notices would.
        plan = make_plan(
            run, journal, pool, replace(options, progress=False, force=options.force or bool(store))
        )
        return preview_of(plan, journal, options, conversions)


def _why_anew(earlier: Store, run: Run) -> str | None:
    if stuck := [x.name for x in earlier.settings.indicators if not x.extends]:
        return f"{stuck[0]} depends on where the run ends"
    if reason := why_fields_differ(earlier.system, run.system):
        return reason
    reasons = (x.restart_reason(earlier.settings, run.settings) for x in run.settings.features)
    return next(filter(None, reasons), None)


@interrupts_kept()
def extend(output: Path, changes: dict[str, Any], options: Options) -> Store:
    """`changes` holds t_max, threads and perhaps backend, or else the earlier one goes on."""
    check_writable(output)
    journal = Journal(output)
    if not output.exists():
        hint = "finish its run first" if journal.exists else "there is no such file"
        raise InputError(f"cannot extend {output}: {hint}")
    with journal.locked():
        earlier = open_file(output)
        if earlier.settings.backend == "cuda" and "backend" in earlier.run.choices:
            changes = {"backend": "auto"} | changes  # The user never asked for a GPU.
        run = earlier.run_as_asked.with_settings(**changes)
        run = run.with_warnings(*run.settings.warnings)
        t_max, reached = run.settings.t_max, earlier.settings.t_max
        gain = earlier.settings.direction * (t_max - reached)
        if gain == 0 or t_max in earlier.run.earlier_ends:
            # A kill after the final write leaves the journal beside the extended file.
            if journal.exists and journal.read()[0].settings.t_max == reached:
                journal.clear()
            return _as_it_is(earlier, t_max, options)
        ends = (*run.earlier_ends, reached)
        run = replace(run, given={**run.given, "t_max": t_max}, earlier_ends=ends)
        if gain < 0:
            further = "a later" if earlier.run.settings.direction > 0 else "an earlier"
            raise InputError(
                f"t_max: {output} has reached {reached:g} already; give {further} time"
            )
        check_run(run)
        if reason := _why_anew(earlier, run):
            notify(f"{reason}, so the orbits start anew")
            return _carry_out(reopened(run), journal, options, None)
        if not earlier.has_state:
            notify("the result has no kept state, so its orbits are computed again from the start")
            return _carry_out(run, journal, options, None)
        run = run.with_warnings(*extension_warnings(earlier.run))
        return _carry_out(run, journal, options, earlier)
