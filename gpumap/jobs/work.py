"""A rough count of the operations that orbits have cost. No choice may rest on the clock.

It comes from the formulas alone, as tracing a kernel would take longer than a small run. On the
files of `python -m benchmarks map_accuracy` it foretells the ratios of times within about a third.
"""

from functools import lru_cache

import numpy as np

from gpumap.formula import graph
from gpumap.formula.equations import equations_of
from gpumap.formula.system import System
from gpumap.jobs.job import Job
from gpumap.numerics.design import Arrays, Design
from gpumap.observers.step_limit import STEPS_TAKEN

LANES = 8
"""Work is counted in steps of so many orbits side by side, whatever the processor has."""
OPERATIONS_IN_SECOND = 4e9
_SHARE_IN_SINGLE = 0.6
"""Single precision has twice the lanes, but the time and the running sums stay double."""
_OPERATIONS_IN_FUNCTION, _SUMS_IN_SAMPLE = 15, 15


@lru_cache(maxsize=16)
def _operations_in_stage(system: System, vectors: int) -> int:
    """One evaluation of the model, with its Jacobian applied to each vector."""
    equations = equations_of(system)
    parts = [node for nodes in equations.parts.values() for node in nodes]
    nodes = [*equations.right_sides, *(equations.entries if vectors else ()), *parts]
    model = sum(
        len(x.args) if x.op in ("sum", "mul") else _OPERATIONS_IN_FUNCTION
        for x in graph.ordered(nodes)
        if x.args
    )
    return model + vectors * sum(map(len, equations.jacobian))


def _numbers(design: Design) -> int:
    return design.size * (1 + design.vectors)


def operations_in_step(job: Job) -> float:
    design = job.design
    stages, sums = job.integrator.step_cost(design)
    # Fixed steps come in runs, and the vectors are renormalised only after each run.
    is_tended = design.is_adaptive or design.system.is_map
    tending = 4 * design.size * design.vectors**2 + 30 if is_tended else 0
    return (
        stages * _operations_in_stage(design.system.without_data, design.vectors)
        + sums * _numbers(design)
        + tending
    )


def steps_of(job: Job, arrays: Arrays) -> np.ndarray:
    """A map's time counts its steps. A tile from an earlier release has no better count."""
    samples = abs(arrays["t_end"] - job.settings.t_start) / job.settings.span
    return np.asarray(np.nan_to_num(arrays.get(STEPS_TAKEN, samples), posinf=0.0))


def _waiting(job: Job, arrays: Arrays) -> float:
    """In a run of fixed steps all lanes wait for the one with the shortest step, which has also
    been redone on its way there. That costs about half a standard deviation more."""
    if job.design.is_adaptive or job.system.is_map:
        return 1.0
    paces = steps_of(job, arrays) / abs(arrays["t_end"] - job.settings.t_start)
    is_own = np.isfinite(paces) & (arrays.get(job.own_name("integrator"), 0) == 0)
    return float(1 + 0.5 * paces[is_own].std() / paces[is_own].mean()) if is_own.any() else 1.0


def work_of(job: Job, arrays: Arrays) -> np.ndarray:
    """Return the operations that each of these orbits has taken."""
    settings = job.settings
    in_step: np.ndarray | float = operations_in_step(job) * _waiting(job, arrays)
    if job.design.fallback and (handed_over := arrays[job.own_name("integrator")] > 0).any():
        in_step = np.where(handed_over, operations_in_step(job.fallback), in_step)
    samples = np.nan_to_num(abs(arrays["t_end"] - settings.origin)) / settings.span
    in_sample = 0 if job.system.is_map else _SUMS_IN_SAMPLE * _numbers(job.design)
    work = steps_of(job, arrays) * in_step + samples * in_sample
    return np.asarray(work * (_SHARE_IN_SINGLE if settings.precision == "single" else 1))
