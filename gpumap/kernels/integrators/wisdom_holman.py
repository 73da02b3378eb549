"""Wisdom and Holman's splitting into Kepler drifts and kicks, in Jacobi coordinates.

The schemes are Laskar and Robutel's SABA (2001), and ABA(10,6,4) of Blanes et al. (2013).
"""

import json
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.graph import ZERO
from gpumap.formula.system import System
from gpumap.kernels.dense_output import DenseOutput, Step
from gpumap.kernels.design import Controls, Design, Fields, Widths
from gpumap.kernels.frame import Frame
from gpumap.kernels.integrators import encke, gravity
from gpumap.kernels.integrators.base import Integrator
from gpumap.kernels.integrators.body import Body
from gpumap.kernels.integrators.fixed_step import FixedStep
from gpumap.kernels.integrators.kepler import ROW, Arc, each, solve
from gpumap.kernels.orbit import Orbit, Vector
from gpumap.kernels.scales import Start
from gpumap.trace.control import Counter, Flag, Whole, everywhere, loop, repeat
from gpumap.trace.lanes import Lanes
from gpumap.trace.memory import Slots, Table
from gpumap.trace.tracer import current

SCHEMES = json.loads(Path(__file__).with_name("splittings.json").read_text(encoding="utf-8"))
_ERRORS = {
    "saba1": (0.1, 2, 0.1, 2),
    "saba2": (0.01, 4, 0.03, 2),
    "saba3": (3e-4, 6, 0.02, 2),
    "saba4": (1e-5, 8, 0.01, 2),
    "aba1064": (1e-7, 10, 3e-5, 4),
}
"""The relative error is near a eps x^m + b eps^2 x^n, for a step of x radians at pericentre and a
perturbation eps. These are (a, m, b, n)."""
_WIDEST_FALL = 0.25
"""In radians of a circular orbit of one planet about another."""
_LEEWAY = 10.0
"""A passage may err by so many times the tolerance before its orbit is redone."""


_STAGES_IN_DOPRI8_STEP = (0, 10, 17, 30, 42)
"""What a step of DOPRI8 costs in drifts with their kicks, by the number of planets. It was measured
with one vector on eight lanes, and hardly grows beyond four planets."""
_DOPRI8_RADIANS = 0.17
"""Its step on a round orbit at a tolerance of 1e-12."""
_STEPS_WORTH_COMPILING = 1e5
"""With more planets DOPRI8 compiles for a minute, which an orbit that ends soon is not worth."""


def _widest_angle(scheme: str) -> float:
    """Beyond so many radians a step, a passage is not resolved at all."""
    return 0.75 + 0.25 * len(SCHEMES[scheme]["kick"])


def pericentre_rate(start: Start) -> np.ndarray:
    """The highest angular speed of any body's Kepler orbit."""
    r, v = start.state.reshape(2, -1, 3, start.count)
    mu, momentum = start.part("mu"), np.cross(r, v, axis=1)
    square, distance = (momentum**2).sum(axis=1), np.sqrt((r**2).sum(axis=1))
    e = np.sqrt((1 + square / mu * ((v**2).sum(axis=1) / mu - 2 / distance)).clip(0))
    return np.asarray(((mu * (1 + e)) ** 2 / square**1.5).max(axis=0))


def is_unfit(start: Start) -> np.ndarray:
    """Where Kepler orbits are a poor first approximation, or so eccentric that steps which
    resolve the pericentre are wasted everywhere else."""
    typical = np.minimum(start.rate, 2 * start.mean_motions.max(axis=0))
    return np.asarray((start.perturbation > 0.1) | (pericentre_rate(start) > 300 * typical))


def _passage_angle(scheme: str, size: np.ndarray, tolerance: float) -> np.ndarray:
    """The most radians of one body's passage by another that a step may take."""
    a, m, _, _ = _ERRORS[scheme]
    return np.asarray(
        np.minimum((_LEEWAY * tolerance / (a * size)) ** (1 / m), _widest_angle(scheme))
    )


def natural_angle(scheme: str, size: np.ndarray, tolerance: float) -> np.ndarray:
    """`size` is `Start.perturbation`."""
    _, m, b, n = _ERRORS[scheme]
    passage = _passage_angle(scheme, size, tolerance) / max(_LEEWAY ** (1 / m), 2)
    return np.asarray(np.minimum(passage, (tolerance / (b * size**2)) ** (1 / n)))


class _Planets(Body):
    spare_registers = 90

    def __init__(self, orbit: Orbit, frame: Frame, scheme: str) -> None:
        super().__init__(orbit, frame)
        self.drifts, self.kicks = SCHEMES[scheme]["drift"], SCHEMES[scheme]["kick"]
        self.gravity = gravity.Gravity(orbit)

    def _own(self, slots: Slots, body: Whole) -> list[Slots]:
        """A body's position and velocity."""
        return [slots.part(start + body * 3, 3) for start in (0, self.orbit.size // 2)]

    def _read(self, slots: Slots, body: Whole) -> list[np.ndarray]:
        return [each(part.read()) for part in self._own(slots, body)]

    def _follow(self, body: Whole, arc: Arc) -> None:
        r, v = self._read(self.state, body)
        for vector in self.each_vector():
            dr, dv = self._read(vector, body)
            for part, values in zip(self._own(vector, body), arc.tangent(r, v, dr, dv)):
                part.write(values)
        for part, values in zip(self._own(self.state, body), arc.end(r, v)):
            part.write(values)

    def _drift(self, length: Lanes, live: Flag) -> None:
        """A CPU hides latencies by solving for all bodies at once. A GPU lacks the registers."""
        count, length = self.orbit.size // 6, length.rounded
        together = count if current().target.width > 1 else 1
        for first in range(0, count, together):
            bodies = [self._read(self.state, first + i) for i in range(together)]
            r, v = np.array(bodies).transpose(1, 2, 0)
            mu = self.orbit.record.mu.part(first, together).read()
            solved = solve(r, v, each(mu), length, live)
            for i in loop(0, together):
                self._follow(first + i, Arc(solved.row(i, ROW), length))

    def _kick(self, length: Lanes, time: Lanes) -> None:
        self.gravity.kick(self.state, self.each_vector(), length)
        if set(self.orbit.equations.parts["pushes"]) != {ZERO}:
            self._push(self.state, "pushes", length, time)
            for vector in self.each_vector():
                self._push(vector, "push_rates", length, time)

    def _push(self, slots: Slots, part: str, length: Lanes, time: Lanes) -> None:
        orbit, half, old = self.orbit, self.orbit.size // 2, slots.read()
        changes = orbit.evaluate(
            orbit.equations.parts[part], self.state.read(), time, self.frame, [*old, 0.0]
        )
        slots.part(half, half).write(v + length * a for v, a in zip(old[half:], changes))

    def join(self, steps: Lanes, time: Lanes) -> None:
        """Drifts are not merged, as events need the state at every step."""

    def middle(self, step: Lanes, time: Lanes) -> None:
        signed, stage = self.orbit.signed(step), Counter(0)
        drifts, kicks, nodes = Table(self.drifts), Table(self.kicks), Table(accumulate(self.drifts))
        with repeat() as leave_if:
            index = stage.get()
            self._drift(drifts[index] * signed, step > 0.0)
            leave_if(index >= len(self.kicks))
            self._kick((kicks[index] * signed).rounded, time + nodes[index] * step)
            stage.set(index + 1)
        self.gravity.measure(self.state)

    def undo(self, only: Flag) -> None:
        super().undo(only)
        self.gravity.measure(self.state)

    def energy(self) -> Lanes:
        parts, state = self.orbit.equations.parts, self.frame.state.read()
        kinetic, potential = self.orbit.evaluate([*parts["kinetic"], *parts["potential"]], state)
        return kinetic.rounded + potential - self.gravity.binding_energy()

    def peek(self, step: Lanes | None, time: Lanes) -> tuple[Vector, Vector]:
        state = self.state.read()
        return state, self.orbit.field(self.frame, state, time)

    def is_too_coarse(self, step: Lanes) -> Flag:
        """The energy is blind to light bodies, so each pair's passage is held against the step."""
        orbit, state = self.orbit, self.state.read()
        names = ("pair_distances", "pair_speeds", "pair_mu")
        pairs = zip(*(orbit.evaluate(orbit.equations.parts[name], state) for name in names))
        squares = [
            ((step / angle) * (step / angle)).rounded for angle in orbit.record.widest_angle.read()
        ]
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


@dataclass(frozen=True)
class WisdomHolman(FixedStep):
    name = "wisdom-holman"
    narrow_fields = ("widest_angle", "was_calm", *gravity.FIELDS)
    error_order = 3
    least_refinement = 0.5
    scheme: str = "saba1"

    @classmethod
    def configured(cls, tolerance: float, scheme: str | None = None) -> Integrator:
        return cls(scheme=scheme or "saba1")

    @staticmethod
    def check(system: System, fixed_step: float | None) -> None:
        if system.planets is None:
            raise InputError("run.integrator: wisdom-holman needs model.bodies; use auto")
        if fixed_step is None and not system.conserves_energy:
            raise InputError("run.step: a potential that changes in time needs a step, or dopri8")

    def body(self, orbit: Orbit, frame: Frame) -> Body:
        return _Planets(orbit, frame, self.scheme)

    def dense_output(self, orbit: Orbit, step: Step) -> DenseOutput:
        return encke.dense_output(orbit, step, self.bootstrap_rounds)

    def radians_in_step(self, orbit: Orbit, length: Lanes) -> Lanes:
        """A drift is exact, so a step may hold any number of orbits."""
        return orbit.record.mean_motion.get() * length

    def natural_step(self, design: Design, start: Start, controls: Controls) -> np.ndarray:
        system = design.system
        if not (system.is_perturbed or system.has_own_events):
            return np.full(start.count, np.inf)  # A drift is exact, and nothing needs watching.
        return np.asarray(
            natural_angle(self.scheme, start.perturbation, controls["tolerance"])
            / pericentre_rate(start)
        )

    def is_outmatched(
        self, design: Design, start: Start, step: np.ndarray, reached: Any, controls: Controls
    ) -> np.ndarray:
        if not design.system.is_perturbed:
            return np.zeros(start.count, bool)
        planets, most = design.size // 6, len(_STAGES_IN_DOPRI8_STEP) - 1
        radians = _DOPRI8_RADIANS * (max(controls["tolerance"] / 100, 1e-13) / 1e-12) ** (1 / 8)
        longest = min(controls["span"], controls["max_step"])
        their_step = np.minimum(radians / start.mean_motions.max(axis=0), longest)
        their_cost = _STAGES_IN_DOPRI8_STEP[min(planets, most)] / their_step
        is_dearer = len(SCHEMES[self.scheme]["drift"]) / step > their_cost
        is_worth_it = (planets <= most) | (reached / step > _STEPS_WORTH_COMPILING)
        return np.asarray(is_unfit(start) | (is_dearer & is_worth_it))

    def fields(self, design: Design) -> Widths:
        angles = {"widest_angle": 2}  # of a passage, and of a fall between planets
        own = {"was_calm": 1, "mean_motion": bool(design.followed_outputs)}
        return super().fields(design) | angles | own | gravity.fields(design.system)

    def start(self, design: Design, fields: Fields, start: Start, controls: Controls) -> None:
        super().start(design, fields, start, controls)
        fields["widest_angle"][:] = [[_widest_angle(self.scheme)], [_WIDEST_FALL]]
        fields["mean_motion"][:] = start.mean_motions.max(axis=0)
        if not controls["fixed_step"]:
            angle = _passage_angle(self.scheme, start.perturbation, controls["tolerance"])
            fall = (100 * _LEEWAY * controls["tolerance"] / _ERRORS[self.scheme][2]) ** 0.25
            fields["widest_angle"][:] = angle, np.minimum(angle, min(fall, _WIDEST_FALL))
        if not design.system.is_perturbed:
            fields["widest_angle"][:] = np.inf
        gravity.start_fields(design.system, start, fields)

    def rounding_terms(self, orbit: Orbit, flow: Vector) -> Vector:
        (kinetic,) = orbit.evaluate(orbit.equations.parts["kinetic"], orbit.record.state.read())
        return [
            4.0 * len(SCHEMES[self.scheme]["drift"]) ** 0.5 * x
            for x in (orbit.record.energy.get(), kinetic)
        ]
