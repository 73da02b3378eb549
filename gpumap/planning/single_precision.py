"""What single precision cannot serve."""

import numpy as np

from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.narrow_features import TAILED
from gpumap.inputs.cells import spread_indices
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.numerics.snapshot import snapshot

_LARGEST, _LARGEST_STATE = 1e30, 1e12
"""Kernels square the state's components, but not every value on the way."""


def _method_problem(run: Run) -> str | None:
    problems = (x.single_precision_problem(run.settings) for x in Job.of(run).features)
    return next(filter(None, problems), None)


def _range_problem(run: Run) -> str | None:
    start = snapshot(run.system, run.grid.cells(spread_indices(run.grid, 64)), run.settings.t_start)
    equations = start.equations
    roots = [*equations.right_sides, *equations.entries, *filter(None, [equations.energy])]
    fading: set[graph.Node] = set()  # These vanish by design.
    for node in (nodes := graph.ordered(roots)):
        if node.op in TAILED or not fading.isdisjoint(node.args):
            fading.add(node)
    values = start.evaluate([node for node in nodes if node not in fading])
    # A small value may be the rounding of a zero, so only divisions and constants count there.
    is_scale = np.array([x.op == "recip" or not x.varies for x in nodes if x not in fading])
    sizes = start.sizes(run.settings.span)
    strays = (np.isfinite(values) & (abs(values) > _LARGEST)).any(axis=0)
    strays |= ((values != 0) & (abs(values) < 1 / _LARGEST))[is_scale].any(axis=0)
    strays |= ((sizes > _LARGEST_STATE) | (sizes < 1 / _LARGEST_STATE)).any(axis=0)
    if strays.mean() > 0.1:
        return (
            "the model's numbers are beyond the range of float32; use units that keep them near 1"
        )
    for name in run.grid.continuous_axes:
        points = run.grid.axes[name]
        if len(np.unique(points.astype(np.float32))) < len(points):
            return f"the points of the axis {name} are closer than float32 resolves"
    return None


@np.errstate(all="ignore")
def check_precision(run: Run) -> None:
    if run.settings.precision == "single" and (
        problem := _method_problem(run) or _range_problem(run)
    ):
        raise InputError(f"run.precision: {problem}")
