"""What may be changed about a run, and should not matter."""

from collections.abc import Collection
from dataclasses import replace
from enum import Enum
from typing import Any

from gpumap.inputs.runfile import Run
from gpumap.jobs.first_vectors import ANOTHER
from gpumap.jobs.job import Job
from gpumap.numerics.record import Controls

_TIGHTER, _SHORTER = 0.1, 0.7
"""The factors on a tolerance and on a given step. Each leaves about a tenth of the error."""
_TIGHTEST = 1e-16


class Change(Enum):
    """Each value is how a warning names it."""

    PRECISION = "double precision"
    VECTOR = "another first vector"
    ACCURACY = "more accurate steps"
    METHOD = "another integrator"
    START = "a start moved by the size of rounding"


def changes_for(run: Run, steps: Change | None) -> list[Change]:
    """Return those that apply to the run. `steps` is ACCURACY or METHOD, or None for a run that
    has given up digits on purpose."""
    settings = run.settings
    applies = {
        Change.PRECISION: steps and settings.precision == "single",
        Change.VECTOR: any(x.vectors for x in settings.indicators),
        steps: not run.system.is_map,
        Change.START: True,
    }
    return [change for change, does in applies.items() if change and does]


def changed_run(run: Run, changes: Collection[Change]) -> Run:
    """Make the changes that are keys of [run]."""
    settings = run.settings
    method = settings.method
    keys: dict[str, Any] = {"precision": "double"} if Change.PRECISION in changes else {}
    if method and Change.METHOD in changes:
        tolerance = settings.tolerance
        if method.accuracy_setting(settings).key != "tolerance":  # It had no say in the run.
            tolerance = min(tolerance, 1e-10)
        keys["precision"] = "double"
        keys["integrator"] = method.checked_by
        keys["tolerance"] = max(min(tolerance / 100, 1e-10), min(tolerance / 2, 1e-14), _TIGHTEST)
    return run.with_settings(**keys) if keys else run


def _more_accurate(job: Job) -> Job:
    """Keep the kernel, though a method's order may follow its tolerance."""
    settings = job.settings
    setting = job.integrator.accuracy_setting(settings)
    if setting.key != "tolerance":
        step = _SHORTER * min(settings[setting], settings.span)
        return replace(job, settings=settings.replaced(**{setting.key: step}))
    tolerance = max(_TIGHTER * settings.tolerance, _TIGHTEST)
    if job.integrator.adaptive:
        return job.overriding({Controls.tolerance: tolerance})
    return replace(job, settings=settings.replaced(tolerance=tolerance))


def changed_job(run: Run, changes: Collection[Change]) -> Job:
    job = Job.of(changed_run(run, changes))
    if Change.VECTOR in changes:
        job = replace(job, settings=job.settings.replaced(deviations=ANOTHER))
    # Float32 could not meet a tighter tolerance.
    if Change.ACCURACY in changes and job.settings.precision == "double":
        job = _more_accurate(job)
    stored = Job.of(run)
    kept: dict[Any, float] = {
        x: stored.controls[x] for own in stored.features for x in own.defining_controls
    }
    return job.overriding(kept) if kept else job


def remedy_for(change: Change, run: Run) -> str:
    settings = run.settings
    if change is Change.PRECISION:
        return 'use precision = "double"'
    if change is Change.START:
        return (
            "they start on a set that repels, such as a constraint, an axis or a border between "
            "fates; move the starts off it, or use variables that keep the constraint"
        )
    if change is Change.VECTOR:
        is_oblique = settings.deviations in ("auto", "natural", "oblique")
        if is_oblique and settings.rules.has_oblique_vectors:
            return 'raise run.t_max, or set scales = "auto"'
        return 'run it anew with deviations = "auto"'
    if settings.precision == "single" or not settings.method:
        return 'use precision = "double"' if settings.precision == "single" else "run it again"
    setting = settings.method.accuracy_setting(settings)
    return f"lower run.{setting.key} (now {settings[setting]:g})"
