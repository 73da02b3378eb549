"""A map has no second integrator, so its kernel is held against NumPy on the formulas as typed.

That shares neither the compiler, nor the elementary functions, nor the derivatives with the kernel.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from gpumap.formula.evaluate import NUMPY, evaluate_arrays, evaluator
from gpumap.inputs.settings import NO_RECORDERS
from gpumap.running.audit.repeats import Finding
from gpumap.running.check.cells import CheckedCells
from gpumap.status import Status
from gpumap.wording import counted

_ITERATIONS = 8
"""So few that chaos leaves digits for a finite difference."""
_NUDGE, _MOST_DIFFERING = 1e-7, 0.02
"""The finite difference is this share of the state, and this share of the cells may differ."""


def _iterated(sample: CheckedCells, states: np.ndarray) -> np.ndarray:
    system = sample.run.system
    parameters = sample.cells.parameters
    image_of = evaluator(system.formulas, NUMPY)
    periods = {
        index: evaluate_arrays([period], {"parameter": parameters}, sample.count)[0]
        for index, period in system.periods
    }
    rows = system.sequence.columns.T if system.sequence else [()]
    for time, row in product(sample.run.settings.t_start + np.arange(_ITERATIONS), rows):
        image = image_of({"state": states, "parameter": parameters, "time": [time], "row": row})
        states = np.array([np.broadcast_to(x, sample.count) for x in image])
        for index, period in periods.items():
            states[index] %= period
    return states


def by_plain_iteration(sample: CheckedCells) -> Iterator[Finding]:
    if not sample.run.system.is_map:
        return
    start = sample.cells.states
    sizes = sample.comparisons.sizes
    direction = np.cos(np.arange(1.0, len(start) + 1))
    unset = dict.fromkeys(("transient", "record_every", "scales")) | NO_RECORDERS
    ours = sample.compute(
        sample.other,
        np.arange(sample.count),
        t_max=sample.run.settings.t_start + _ITERATIONS,
        indicators=["li"],
        deviations=[list(direction * np.median(sizes, axis=0))],
        **unset,
    )
    nudge = _NUDGE * (direction * np.median(sizes, axis=0))[:, None]
    before, plain, after = (_iterated(sample, start + side * nudge) for side in (-1, 0, 1))
    # Where the differences to both sides disagree, a jump lies between, or rounding comparisons.
    early, late = (np.linalg.norm(x - plain, axis=0) for x in (before, after))
    usable = (ours["status"] == Status.COMPLETED) & (abs(early / late - 1) < 1e-3)
    usable &= early > 1e-11 * np.linalg.norm(plain, axis=0)
    growth = np.exp(_ITERATIONS * ours["li"]) * np.linalg.norm(nudge)
    differs = ~(abs(growth / late - 1) < 1e-2)
    differs |= ~(np.linalg.norm(ours["final_state"].T - plain, axis=0) < late)
    count = int((differs & usable).sum())
    orbits = counted(int(usable.sum()), "[orbit and its vector|orbits and their vectors]")
    text = f"{orbits}, for {_ITERATIONS} iterations in plain NumPy"
    remedy = "the kernel does not follow the formulas; please report this"
    yield Finding(
        f"{text}: {count:,} differ", remedy if count > _MOST_DIFFERING * usable.sum() else None
    )
