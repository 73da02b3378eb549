"""Poincare sections. Each crossing is located by integrating to it, not by interpolating."""

import math
import numbers
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.formula import graph
from gpumap.formula.calculus import rates
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node
from gpumap.formula.parser import parse
from gpumap.formula.system import Cells, System
from gpumap.inputs.cells import Grid, Lattice
from gpumap.numerics.job import Job
from gpumap.numerics.records import fields_of, model_at, new_records
from gpumap.orbits.trajectory import Trajectory
from gpumap.running.backends import make_engine
from gpumap.running.tiles import integrate

_MAX_ITERATIONS = 60


class Surface(NamedTuple):
    text: str
    height: Node
    """This quantity rises through zero at a crossing."""
    variable: int | None
    """The state component that the surface fixes, if it is that simple."""
    phases: list[Node]
    """The points of a path must be close enough to resolve these quantities."""


def default_surface(grid: Grid) -> tuple[str, int]:
    """The surface that the grid lies in, if it does; else the first variable through zero."""
    variables = grid.system.variables
    if isinstance(grid, Lattice) and grid.solve:
        conjugate = variables[variables.index(grid.solve) - len(variables) // 2]
        if isinstance(grid.fixed.get(conjugate), float):
            return f"{conjugate} = {grid.fixed[conjugate]!r}", grid.direction
    fixed = grid.fixed if isinstance(grid, Lattice) else {}
    fixed = {name: value for name, value in fixed.items() if isinstance(value, float)}
    name = next((name for name in variables if name in fixed), variables[0])
    return f"{name} = {fixed.get(name, 0.0)!r}", 1


def _period_of(height: Node, system: System, parameters: np.ndarray) -> float | None:
    """Where the height is a sum with angles or mods in it, the period that they give it."""
    lengths = {system.state[index]: period for index, period in system.periods}
    terms = zip(height.value[1], height.args) if height.op == "sum" else [(1, height)]
    periods = []
    for weight, term in terms:
        if term.op == "sum" and (inner := _period_of(term, system, parameters)):
            periods.append(abs(weight) * inner)
        elif (
            length := term.args[1]
            if term.op == "mod" and not term.args[1].varies
            else lengths.get(term)
        ):
            periods.append(
                abs(weight * evaluate_arrays([length], {"parameter": parameters}, 1)[0, 0])
            )
    if not periods:
        return None
    shares = [Fraction(period / periods[0]).limit_denominator(64) for period in periods]
    if any(
        abs(share * periods[0] - period) > 1e-12 * period for share, period in zip(shares, periods)
    ):
        raise InputError("its angles have no common period")
    whole = math.lcm(*(share.denominator for share in shares))
    return float(periods[0] * math.gcd(*(int(share * whole) for share in shares)) / whole)


def read_surface(text: str, direction: int, system: System) -> Surface:
    if not isinstance(direction, numbers.Real) or direction not in (1, -1):
        raise InputError(f"direction: must be 1 or -1, not {quoted(direction)}")
    with located("section"):
        left_text, equals, right_text = text.replace("==", "=").partition("=")
        left = parse(left_text, system.names)
        right = parse(right_text, system.names) if equals else graph.ZERO
        if not left.varies:
            left, right = right, left
        height = graph.difference(left, right)
        if not height.varies:
            raise InputError('must depend on the state or on t, as in "x = 0"')
        if any(node.op == "unwrapped" for node in graph.ordered([height])):
            raise InputError("unwrapped serves conditions and outputs only")
        period = _period_of(height, system, np.array(list(system.parameters.values())))
    variable = system.state.index(left) if left in system.state and not right.varies else None
    phases = [x.args[0] for x in graph.ordered([height]) if x.op in ("sin", "cos", "tan")]
    if period is not None:
        phases.append(graph.scaled(Fraction(math.tau / period), height))
        half = graph.const(period / 2)
        shifted = Node("mod", (graph.total([height, half]), graph.const(period)))
        height = graph.difference(shifted, half)
    return Surface(text, graph.scaled(int(direction), height), variable, phases)


class _Follower:
    """Integrates from points of the path to times shortly after them."""

    def __init__(self, path: Trajectory, surface: Surface) -> None:
        self.path, self.surface = path, surface
        self.job = Job(path.job.system, path.job.settings.replaced(record_every=None))
        (self.rate,) = rates([surface.height], self.job.system.size)

    def heights(self, cells: Cells, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The heights, and their slopes by elapsed time."""
        start = model_at(self.job, cells, times)
        height, slope = start.evaluate(
            [self.surface.height, self.rate], rate=[*start.field, np.float64(1)]
        )
        return height, slope * self.job.settings.direction

    def states(self, points: np.ndarray, times: np.ndarray) -> Cells:
        start, cells = self.path.times[points], self.path.cells(points)
        records = new_records(self.job, cells, start)
        fields = fields_of(self.job, records)
        fields["stop"][:] = times.clip(np.nextafter(start, np.inf))
        integrate(make_engine(self.job), self.job, cells, records)
        return Cells(fields["seen"], cells.parameters)

    def zeros(
        self, points: np.ndarray, far: np.ndarray, near: np.ndarray, of: int
    ) -> tuple[np.ndarray, Cells]:
        """Where the height (0) or its slope (1) changes sign, by the Illinois method."""
        far_value = self.heights(self.states(points, far), far)[of]
        cells = self.states(points, near)
        near_value = self.heights(cells, near)[of]
        for _ in range(_MAX_ITERATIONS):
            time = near - near_value * (near - far) / (near_value - far_value)
            moving = abs(time - near) > 2 * np.spacing(near)
            if not moving.any():
                break
            time = np.where(moving, time, near)
            cells = self.states(points, time)
            value = self.heights(cells, time)[of]
            passed = moving & (np.sign(value) != np.sign(near_value))
            far, far_value = (
                np.where(passed, near, far),
                np.where(passed, near_value, far_value / 2),
            )
            near, near_value = time, value
        return near, cells


@np.errstate(all="ignore")
def crossings(path: Trajectory, surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    """The elapsed times and the states (one row each) after the start."""
    follower, times = _Follower(path, surface), path.times
    heights, slopes = follower.heights(path.cells(np.arange(len(times))), times)
    if abs(heights[0]) <= 1e-14 * np.nanmax(abs(heights[:2]), initial=0):
        heights[0] = 0
    # The direction is that of the model's own time.
    heights, slopes = (x * follower.job.settings.direction for x in (heights, slopes))
    low, high, first, last = (
        heights[:-1].copy(),
        heights[1:].copy(),
        times[:-1].copy(),
        times[1:].copy(),
    )
    # Where the height turns near zero, the orbit may cross and come back between two points.
    reach = np.maximum(abs(slopes[:-1]), abs(slopes[1:])) * np.diff(times)
    turns = (
        (slopes[:-1] * slopes[1:] < 0)
        & (low * high > 0)
        & (np.minimum(abs(low), abs(high)) < reach)
    )
    if len(grazing := np.flatnonzero(turns)):
        time, cells = follower.zeros(grazing, first[grazing], last[grazing], of=1)
        turning = follower.heights(cells, time)[0] * follower.job.settings.direction
        for ends, moments, chosen in (
            (high, last, low[grazing] < 0),
            (low, first, low[grazing] > 0),
        ):
            ends[grazing[chosen]], moments[grazing[chosen]] = turning[chosen], time[chosen]
    # A wrapped angle also changes sign where it jumps, against its slope.
    is_jump = (slopes[:-1] < 0) & (slopes[1:] < 0) & bool(surface.phases)
    before = np.flatnonzero((low < 0) & (high >= 0) & ~is_jump)
    if not len(before):
        return times[:0], path.states.T[:0]
    time, cells = follower.zeros(before, first[before], last[before], of=0)
    true = abs(follower.heights(cells, time)[0]) <= 1e-4 * (high - low)[before]
    return time[true], cells.states.T[true]
