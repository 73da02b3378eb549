"""Gragg's midpoint rule, extrapolated to zero step. The order is fixed, so lanes stay in step."""

from gpumap.cpu.adaptive import Trial, adaptive_step
from gpumap.cpu.frame import Frame
from gpumap.cpu.lanes import Lanes
from gpumap.cpu.memory import Slots, Table, local, variables
from gpumap.cpu.orbit import Orbit
from gpumap.cpu.trace import Whole, loop
from gpumap.numerics.coefficients import extrapolation


def _attempt(orbit: Orbit, frame: Frame, step: Lanes, trial: Trial) -> None:
    """Arrays hold the state, then each vector, as changes from the start: that rounds less."""
    size, now = orbit.size, orbit.now
    substeps, weights, error_weights = map(Table, extrapolation(orbit.design.order))
    first, slope, older, newer, total, error = (local(size + frame.vectors.size) for _ in range(6))

    def moved(start: Slots, changes: Slots, row: Whole) -> list[Lanes]:
        return [x + change for x, change in zip(start.read(), changes.row(row, size).read())]

    def find_slope(into: Slots, time: Lanes) -> None:
        field, entries = orbit.linearise(moved(frame.state, newer, 0), time)
        into.row(0, size).write(field)
        for j in frame.each():
            into.row(j + 1, size).write(
                orbit.tangent(entries, moved(frame.vector(j), newer, j + 1))
            )

    for array in (newer, total, error):
        array.fill(0.0)
    find_slope(first, now)
    for column in loop(0, orbit.design.order):
        substep = step / substeps[column]
        for i in newer.indices():
            older[i], newer[i] = 0.0, substep * first[i]
        taken = variables([1.0])
        for _ in loop(1, 2 * (column + 1)):
            find_slope(slope, now + taken.get() * substep)
            taken.set(taken.get() + 1.0)
            for i in newer.indices():
                older[i], newer[i] = newer[i], older[i] + (substep + substep) * slope[i]
        for i in newer.indices():
            total[i] += weights[column] * newer[i]
            error[i] += error_weights[column] * newer[i]

    trial.set_state(moved(frame.state, total, 0), error.row(0, size).read())
    for j in frame.each():
        vector = moved(frame.vector(j), total, j + 1)
        trial.set_vector(trial.vectors.row(j, size), vector, error.row(j + 1, size).read())


def step(orbit: Orbit) -> None:
    adaptive_step(orbit, _attempt, error_order=2 * orbit.design.order - 1)
