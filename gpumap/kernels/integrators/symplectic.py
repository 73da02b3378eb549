"""Blanes and Moan's splitting of order 6 for H = T(p) + V(q, t), with its exact tangent map."""

from fractions import Fraction

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.equations import is_separable
from gpumap.formula.evaluate import weighted_sum
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.kernels.design import Controls, Design, Fields, Widths
from gpumap.kernels.frame import Frame
from gpumap.kernels.integrators.base import COEFFICIENTS, Integrator
from gpumap.kernels.observer import observe, track_energy
from gpumap.kernels.orbit import Orbit
from gpumap.kernels.scales import Start
from gpumap.status import Status
from gpumap.trace.control import Flag, loop, repeat, when
from gpumap.trace.lanes import Lanes, all_finite, ceil, dot, maximum, minimum, where
from gpumap.trace.memory import Slots, Table, local, variables

KICKS: list[float] = COEFFICIENTS["srkn11b"]["kick"]
DRIFTS: list[float] = COEFFICIENTS["srkn11b"]["drift"]
STEPS_PER_CHECK = 16
"""The most symplectic steps between two checks of the energy."""
ROUNDING_VARIANCE = 16 * 2.0**-104
"""What one symplectic step's rounding may add to the squared energy error, at six sigma."""
MAX_REFINEMENT = 4096
"""An orbit fails when it needs a step this much shorter than its first."""


def _affine(node: Node) -> tuple[Fraction, Node, Fraction]:
    """The node as slope * core + offset."""
    slope, offset = Fraction(1), Fraction(0)
    while node.op == "sum" and len(node.args) == 1:
        shift, (factor,) = node.value
        slope, node, offset = slope * factor, node.args[0], offset + slope * shift
    return slope, node, offset


class _Body:
    """A frame's state and vectors, held in registers as far as they fit."""

    def __init__(self, orbit: Orbit, frame: Frame) -> None:
        self.orbit, self.frame = orbit, frame
        self.state, self.vectors = local(orbit.size), local(frame.vectors.size)
        self.state.copy(frame.state)
        self.vectors.copy(frame.vectors)

    def shear(self, rows: range, length: Lanes, time: Lanes) -> None:
        """Move the coordinates (a drift) or the momenta (a kick) for the given time."""
        orbit, equations = self.orbit, self.orbit.equations
        used = equations.entries_of(rows) if self.frame.count else []
        nodes = [*(equations.field[row] for row in rows), *(equations.entries[e] for e in used)]
        forms = [_affine(node) for node in nodes]
        cores = orbit.evaluate([core for _, core, _ in forms], self.state.read(), time)
        # Constants multiply the length, not each value: LLVM then shares the equal products.
        changes = [
            weighted_sum(
                [(1 if slope > 0 else -1, length * float(abs(slope)) * core), (offset, length)]
            )
            for (slope, _, offset), core in zip(forms, cores)
        ]
        for row, change in zip(rows, changes):
            self.state[row] += change
        entries = dict(zip(used, changes[len(rows) :]))
        for j in self.frame.each():
            vector: Slots = self.vectors.row(j, orbit.size)
            old = vector.read()
            for row in rows:
                terms = [
                    (factor, (length if entry is None else entries[entry]) * old[column])
                    for column, factor, entry in equations.jacobian[row]
                ]
                vector[row] = weighted_sum(terms, start=old[row])

    def put_back(self, running: Flag) -> None:
        self.frame.state.write(self.orbit.wrapped(self.state.read()))
        self.frame.vectors.copy(self.vectors)
        self.frame.renormalise(running)


def _take_steps(orbit: Orbit, step: Lanes, planned: Lanes, running: Flag) -> Lanes:
    """Returns the steps taken: fewer than planned after an escape. Resting lanes step by 0."""
    half, last = orbit.size // 2, len(DRIFTS) - 1
    bodies = [_Body(orbit, frame) for frame in orbit.frames]
    drifts, kicks = Table(DRIFTS), Table(KICKS)
    time, taken, length = variables([orbit.now]), variables([0.0]), variables([step])

    def drift(weight: Lanes) -> None:
        time.set(time.get() + weight)
        for body in bodies:
            body.shear(range(half), weight, time.get())

    def kick(weight: Lanes) -> None:
        for body in bodies:
            body.shear(range(half, orbit.size), weight, time.get())

    kick(KICKS[0] * step)
    with repeat() as leave_if:
        current = length.get()
        for stage in loop(0, last):
            drift(drifts[stage] * current)
            kick(kicks[stage + 1] * current)
        drift(DRIFTS[last] * current)
        moving = current > 0.0
        taken.set(taken.get() + 1.0, moving)
        moving &= (taken.get() < planned) & ~orbit.escapes(bodies[0].state.read(), time.get())
        length.set(where(moving, current, 0.0))
        # The last kick of a step and the first of the next are one.
        kick(KICKS[0] * (current + length.get()))
        leave_if(~moving.any())
    for body in bodies:
        body.put_back(running)
    return taken.get()


def _breaks_energy_bound(orbit: Orbit, flow: list[Lanes], steps: Lanes) -> Flag:
    """Whether the energy error exceeds the bound plus what rounding alone explains."""
    record, half = orbit.record, orbit.size // 2
    slopes = [*flow[half:], *flow[:half]]
    terms = [record.energy.get(), *(x * slope for x, slope in zip(record.state.read(), slopes))]
    noise = record.energy_noise.get() + steps * dot(terms, terms)
    record.energy_noise.set(noise)
    excess = maximum(0.0, record.energy_drift.get() - record.energy_bound.get())
    return ~(excess * excess <= ROUNDING_VARIANCE * noise)


def _dividing(step: np.ndarray | float, span: float) -> np.ndarray:
    return np.asarray(span / np.ceil(span / step * (1 - 1e-12)).clip(1))


class Symplectic(Integrator):
    name = "symplectic"

    @staticmethod
    def check(system: System, fixed_step: float | None) -> None:
        if not is_separable(system):
            raise InputError(
                "run.integrator: symplectic needs a Hamiltonian of the form T(p) + V(q, t); "
                "use auto"
            )
        if fixed_step is None and not system.conserves_energy:
            raise InputError(
                "run.step: a time-dependent H has no energy to steer by; give symplectic a step"
            )

    def fields(self, design: Design) -> Widths:
        return {"energy_bound": 1, "energy_noise": 1} if design.system.conserves_energy else {}

    def start(self, design: Design, fields: Fields, start: Start, controls: Controls) -> None:
        tolerance, fixed = controls["tolerance"], controls["fixed_step"]
        # The scheme's energy error on an oscillator is near 1e-7 * (step / timescale)^6. This also
        # bounds the error of the deviation vectors, of which the energy tells nothing.
        step = fixed or min(12 * tolerance ** (1 / 6), 1.0) * start.timescale
        fields["step"][:] = _dividing(step, controls["span"])
        if design.system.conserves_energy:
            scale = np.where(start.energy_is_zero, start.energy_size.clip(max=1), abs(start.energy))
            fields["energy_bound"][:] = np.inf if fixed else tolerance * scale

    def refine(self, before: Fields, after: Fields, controls: Controls) -> np.ndarray:
        excess = np.nan_to_num(before["energy_drift"] / before["energy_bound"], nan=np.inf)
        step = before["step"] * (0.85 * excess ** (-1 / 6)).clip(0.25, 0.85)
        hopeful = step[0] >= after["step"][0] / MAX_REFINEMENT
        after["step"][:] = _dividing(step, controls["span"])
        return np.asarray(hopeful)

    def step(self, orbit: Orbit) -> None:
        record, running, target = orbit.record, orbit.running, orbit.next_sample
        remaining = orbit.time_until(target)
        pieces = maximum(ceil(remaining / record.step.get() - 1e-3), 1.0)
        length = where(running, remaining / pieces, 0.0)
        taken = _take_steps(orbit, length, minimum(pieces, float(STEPS_PER_CHECK)), running)
        record.elapsed.set(record.elapsed.get() + taken * length)
        arrived = running & taken.equals(pieces)
        orbit.arrive(arrived, target)

        state = record.state.read()
        flow = track_energy(orbit, state, orbit.now, running)
        numbers = [
            x for frame in orbit.frames for x in (*frame.state.read(), *frame.squares.read())
        ]
        broken = running & ~all_finite(numbers)
        if orbit.equations.energy is not None:
            broken |= running & _breaks_energy_bound(orbit, flow, taken)
        escaped = running & ~broken & orbit.escapes(state, orbit.now)
        with when((broken | escaped).any(), rare=True):
            orbit.end(escaped, Status.ESCAPED)
            orbit.end(broken, Status.FAILED)
            if orbit.equations.energy is not None:
                orbit.end(broken & record.energy_bound.get().is_finite, Status.REDO)
        due = arrived & ~broken & ~escaped
        with when(due.any()):
            observe(orbit, orbit.frames, target, due, flow)
