"""One Wisdom-Holman step in the kernel: Kepler drifts and kicks, each with its exact tangent."""

from functools import reduce
from itertools import accumulate

import numpy as np

from gpumap.formula.graph import ZERO
from gpumap.integrators.stepper import Stepper
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.planets import gravity
from gpumap.planets.kepler import ROW, Arc, each, position_and_velocity, solve
from gpumap.planets.schemes import SCHEMES
from gpumap.trace.control import Counter, Flag, Whole, everywhere, loop, repeat
from gpumap.trace.lanes import Lanes
from gpumap.trace.memory import ConstantArray, Slots
from gpumap.trace.tracer import current

_MOST_UNROLLED = 2
"""With more planets than this, a loop compiles faster and runs as fast."""


class PlanetStepper(Stepper):
    spare_registers = 90

    def __init__(self, orbit: TracedOrbit, frame: Frame, scheme: str, is_rough: bool) -> None:
        super().__init__(orbit, frame)
        self.drifts, self.kicks = SCHEMES[scheme]["drift"], SCHEMES[scheme]["kick"]
        self.is_rough = is_rough
        self.gravity = gravity.Gravity(orbit)

    def _read(self, slots: Slots, body: Whole) -> list[np.ndarray]:
        return [each(part.read()) for part in position_and_velocity(slots, body)]

    def _follow(self, body: Whole, arc: Arc) -> None:
        r, v = self._read(self.state, body)
        for vector in self.each_vector():
            dr, dv = self._read(vector, body)
            for part, values in zip(position_and_velocity(vector, body), arc.tangent(r, v, dr, dv)):
                part.write(values)
        for part, values in zip(position_and_velocity(self.state, body), arc.end(r, v)):
            part.write(values)

    def _drift(self, length: Lanes, live: Flag) -> None:
        """Move each planet along its Kepler orbit.

        A CPU hides latencies by solving for all of them at once. A GPU lacks the registers for
        that.
        """
        count = self.orbit.size // 6
        length = length.rounded
        together = count if current().target.width > 1 else 1
        for first in range(0, count, together):
            bodies = [self._read(self.state, first + i) for i in range(together)]
            r, v = np.array(bodies).transpose(1, 2, 0)
            mu = self.orbit.record[gravity.MU].part(first, together).read()
            solved = solve(r, v, each(mu), length, live, self.is_rough)
            for i in loop(0, together, unroll=together <= _MOST_UNROLLED):
                self._follow(first + i, Arc(solved.row(i, ROW), length))

    def _kick(self, length: Lanes, time: Lanes) -> None:
        self.gravity.kick(self.state, self.each_vector(), length)
        if set(self.orbit.equations.parts["pushes"]) != {ZERO}:
            self._push(self.state, "pushes", length, time)
            for vector in self.each_vector():
                self._push(vector, "push_rates", length, time)

    def _push(self, slots: Slots, part: str, length: Lanes, time: Lanes) -> None:
        """Add the kick of the user's potential to the state, or its tangent to a vector."""
        orbit = self.orbit
        half = self.orbit.size // 2
        old = slots.read()
        changes = orbit.evaluate(
            orbit.equations.parts[part], self.state.read(), time, self.frame, [*old, 0.0]
        )
        slots.part(half, half).write(v + length * a for v, a in zip(old[half:], changes))

    def join(self, steps: Lanes, time: Lanes) -> None:
        """Drifts are not merged, as events need the state at every step."""

    def middle(self, step: Lanes, time: Lanes) -> None:
        signed = self.orbit.signed(step)
        stage = Counter(0)
        begins_with_drift = len(self.drifts) > len(self.kicks)
        drifts = ConstantArray(self.drifts)
        kicks = ConstantArray(self.kicks)
        nodes = ConstantArray(accumulate(self.drifts, initial=None if begins_with_drift else 0.0))

        def drift(index: Whole) -> None:
            self._drift(drifts[index] * signed, step > 0.0)

        def kick(index: Whole) -> None:
            self._kick((kicks[index] * signed).rounded, time + nodes[index] * step)

        outer, inner = (drift, kick) if begins_with_drift else (kick, drift)
        with repeat() as leave_if:
            index = stage.get()
            outer(index)
            leave_if(index >= min(len(self.drifts), len(self.kicks)))
            inner(index)
            stage.set(index + 1)
        self.gravity.measure(self.state)

    def undo(self, only: Flag) -> None:
        super().undo(only)
        self.gravity.measure(self.state)

    def energy(self) -> Lanes:
        parts = self.orbit.equations.parts
        state = self.frame.state.read()
        kinetic, potential = self.orbit.evaluate([*parts["kinetic"], *parts["potential"]], state)
        return kinetic.rounded + potential - self.gravity.binding_energy()

    def peek(self, step: Lanes | None, time: Lanes) -> tuple[Vector, Vector]:
        state = self.state.read()
        return state, self.orbit.right_sides(self.frame, state, time)

    def is_too_coarse(self, step: Lanes) -> Flag:
        """The energy is blind to light bodies, so each pair's passage is held against the step."""
        orbit = self.orbit
        state = self.state.read()
        names = ("pair_distances", "pair_speeds", "pair_mu")
        pairs = zip(*(orbit.evaluate(orbit.equations.parts[name], state) for name in names))
        angles = (orbit.record[x].get() for x in (gravity.PASSAGE_ANGLE, gravity.FALL_ANGLE))
        squares = [((step / angle) * (step / angle)).rounded for angle in angles]
        coarse = []
        for (distance, speed, mu), (first, _) in zip(pairs, gravity.pairs_of(orbit.design.system)):
            fall, stirring = squares[first > 0] * mu, speed * 1e-8
            deflects = mu * mu > stirring * stirring * distance
            coarse.append(
                (deflects & (squares[0] * speed > distance))
                | (fall * fall > distance * distance * distance)
            )
        return reduce(Flag.__or__, coarse, everywhere(False))

    @property
    def can_be_calm(self) -> bool:
        equations = self.orbit.equations
        return not (
            self.orbit.design.system.has_own_events or equations.switches or equations.features
        )

    def is_calm(self, step: Lanes) -> Flag:
        return self.gravity.is_calm(self.state, step)
