"""Blanes and Moan's splitting of order 6. See J. Comput. Appl. Math. 142, 313 (2002).

For H = T(p) + V(q, t), a step of length h alternates 12 kicks with 11 drifts:

    p -= b_i h dV/dq,    q += a_i h dT/dp

The deviation vectors follow the exact tangent of each. In a rotating frame a drift also turns the
state: see rotating_frame.py.
"""

import math
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.equations import is_separable
from gpumap.formula.evaluate import weighted_sum
from gpumap.formula.graph import Node
from gpumap.formula.lowering import expand_powers
from gpumap.formula.system import System
from gpumap.integrators.base import COEFFICIENTS, FALLBACK, StepCost
from gpumap.integrators.fixed_step import STEP, FixedStep
from gpumap.integrators.rotating_frame import Plane, Turn, angular_speed, rotating_plane
from gpumap.integrators.stepper import Stepper
from gpumap.numerics.design import Design
from gpumap.numerics.feature import Changes
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import HostControls, Owner, Widths
from gpumap.numerics.situation import Situation
from gpumap.numerics.snapshot import Snapshot
from gpumap.settings.common import CommonSettings
from gpumap.trace.control import Whole, loop, when
from gpumap.trace.lanes import Lanes, where
from gpumap.trace.memory import ConstantArray, Indices, local
from gpumap.trace.tracer import current

KICKS: list[float] = COEFFICIENTS["srkn11b"]["kick"]
DRIFTS: list[float] = COEFFICIENTS["srkn11b"]["drift"]
_WIDEST_SHORTENING = 16
"""An orbit that needs a step so many times shorter than its first has a close approach, which an
adaptive method passes more cheaply."""
_DIFFERENT_DRIFTS = (len(DRIFTS) + 1) // 2
"""The scheme is symmetric, so the later drifts repeat these."""
TURNS = Owner("symplectic").field("turns", is_kept=False, is_narrow=True, needs_mask=False)
"""The last step's length, and the frame's `Turn` in each of its different drifts."""


class Shear(NamedTuple):
    """A kick or a drift, as the vectors see it."""

    rows: range
    entries: dict[int | None, Lanes]
    """Those of the Jacobian, times the stage's length."""
    turn: Turn | None = None


def _affine(node: Node) -> tuple[Fraction, Node, Fraction]:
    """Write the node as slope * core + offset, and return those three."""
    slope, offset = Fraction(1), Fraction(0)
    while node.op == "sum" and len(node.args) == 1:
        shift, (factor,) = node.value
        slope, node, offset = slope * factor, node.args[0], offset + slope * shift
    return slope, node, offset


@lru_cache(maxsize=16)
def _without(formulas: tuple[Node, ...], components: range) -> list[Node]:
    zeros = {graph.symbol("state", i): graph.ZERO for i in components}
    return expand_powers(graph.substitute(formulas, zeros))


class _Splitting(Stepper):
    waiting: tuple[Shear, ...] = ()
    """The vectors have yet to take these stages. They take a step's last drift together with the
    next kick."""

    def __init__(self, orbit: TracedOrbit, frame: Frame) -> None:
        super().__init__(orbit, frame)
        self.plane = rotating_plane(orbit.design.system.without_data)
        half = orbit.size // 2
        self.coordinates, self.momenta = range(half), range(half, orbit.size)
        self.jacobian = [
            [x for x in terms if (x.column < half) != (row < half)]
            for row, terms in enumerate(orbit.equations.jacobian)
        ]
        """It lacks the terms of a rotating frame."""
        self.lost = local(orbit.size if orbit.design.compensates else 0)
        """What rounding has dropped from the state. The next stage makes up for it."""
        self.lost.fill(0.0)

    def _add(self, row: int, change: Lanes) -> None:
        old = self.state[row]
        if self.lost.size:
            change = self.lost[row] + change
        self.state[row] = old + change
        if self.lost.size:
            self.lost[row] = change - (self.state[row] - old)

    def shear(self, rows: range, length: Lanes, time: Lanes) -> Shear:
        """Move the coordinates (a drift) or the momenta (a kick). The vectors follow later."""
        orbit = self.orbit
        equations = self.orbit.equations
        entries = {x.entry for row in rows for x in self.jacobian[row] if x.entry is not None}
        used = sorted(entries) if self.frame.count else []
        sides = [equations.right_sides[row] for row in rows]
        if self.plane:  # The frame's terms are linear in the very components that move.
            sides = _without(tuple(sides), rows)
        forms = [_affine(node) for node in (*sides, *(equations.entries[e] for e in used))]
        cores = orbit.evaluate([core for _, core, _ in forms], self.state.read(), time, self.frame)
        # Constants multiply the length, not each value: LLVM then shares the equal products.
        changes = [
            weighted_sum(
                [(1 if slope > 0 else -1, length * float(abs(slope)) * core), (offset, length)]
            )
            for (slope, _, offset), core in zip(forms, cores)
        ]
        for row, change in zip(rows, changes):
            self._add(row, change)
        return Shear(rows, {None: length, **dict(zip(used, changes[len(rows) :]))})

    def drift(self, stage: Whole, step: Lanes, time: Lanes) -> Shear:
        length = ConstantArray(DRIFTS)[stage] * self.orbit.signed(step)
        shear = self.shear(self.coordinates, length, time)
        if not self.plane:
            return shear
        place = Indices(min(k, len(DRIFTS) - 1 - k) for k in range(len(DRIFTS)))[stage]
        factors = self.orbit.record[TURNS].part(1 + 2 * place, 2).read()
        turn = Turn(*(where(step > 0.0, x, 0.0) for x in factors))
        for row, factor, column in turn.shears(self.plane, self.orbit.size):
            self._add(row, self.state[column] * factor)
        return shear._replace(turn=turn)

    def _renew_turns(self, plane: Plane, step: Lanes) -> None:
        """Most steps are as long as the last, so the record keeps the sines."""
        kept = self.orbit.record[TURNS]
        is_new = (step > 0.0) & ~step.equals(kept[0])
        with when(is_new.any(), rare=True):
            angle = (angular_speed(self.orbit, plane).rounded * self.orbit.signed(step)).rounded
            for k in loop(0, _DIFFERENT_DRIFTS):
                kept.part(1 + 2 * k, 2).write(Turn.by(ConstantArray(DRIFTS)[k] * angle), is_new)
            kept.put(0, step, is_new)

    def follow(self, *shears: Shear) -> None:
        shears = (*self.waiting, *shears)
        self.waiting = ()
        moved = {row for x in shears for row in (range(self.orbit.size) if x.turn else x.rows)}
        for slots in self.each_vector():
            vector = slots.read()
            for rows, entries, turn in shears:
                for row in rows:
                    # With the vector as the first factor, a minus sign folds into the fused
                    # product.
                    terms = [
                        (factor, vector[column] * entries[entry])
                        for column, factor, entry in self.jacobian[row]
                    ]
                    vector[row] = weighted_sum(terms, start=vector[row]).rounded
                for row, factor, column in (
                    turn.shears(self.plane, len(vector)) if turn and self.plane else ()
                ):
                    vector[row] = (vector[row] + vector[column] * factor).rounded
            for row in moved:
                slots[row] = vector[row]

    def join(self, steps: Lanes, time: Lanes) -> None:
        self.follow(self.shear(self.momenta, KICKS[0] * steps, time))

    def middle(self, step: Lanes, time: Lanes) -> None:
        if self.plane:
            self._renew_turns(self.plane, step)
        signed = self.orbit.signed(step)
        kicks = ConstantArray(KICKS)
        nodes = ConstantArray(accumulate(DRIFTS))
        # Vectors that do not fit the registers take two stages each time that they are loaded.
        together = 1 if self.fits or self.orbit.equations.is_large else 2
        # A GPU saves the loop's own instructions. A CPU would run out of its cache of decoded ones.
        equations = self.orbit.equations
        is_short = (
            current().target.width == 1 and equations.is_polynomial and not equations.is_large
        )
        for visit in loop(0, (len(DRIFTS) - 1) // together, unroll=is_short):
            shears = []
            for stage in (visit * together + k for k in range(together)):
                shears.append(self.drift(stage, step, time))
                moment = time + nodes[stage] * step
                shears.append(self.shear(self.momenta, kicks[stage + 1] * signed, moment))
            self.follow(*shears)
        self.waiting = (self.drift(len(DRIFTS) - 1, step, time),)

    def peek(self, step: Lanes | None, time: Lanes) -> tuple[Vector, Vector]:
        state = self.state.read()
        half = self.orbit.size // 2
        if step is not None:
            sides = self.orbit.equations.right_sides[half:]
            sides = _without(tuple(sides), self.momenta) if self.plane else sides
            forces = self.orbit.evaluate(sides, state, time, self.frame)
            state[half:] = [p + KICKS[0] * step * force for p, force in zip(state[half:], forces)]
        return state, self.orbit.right_sides(self.frame, state, time)


class Symplectic(FixedStep):
    name = "symplectic"
    error_order = 6
    stands_in = True
    settings = (STEP, FALLBACK)

    def step_cost(self, design: Design) -> StepCost:
        shears = 6 if rotating_plane(design.system.without_data) else 0
        return StepCost(len(DRIFTS), shears * len(DRIFTS) / design.size)

    def check_model(self, system: System, settings: CommonSettings) -> None:
        if not (is_separable(system) or rotating_plane(system.without_data)):
            raise InputError(
                "run.integrator: symplectic needs a Hamiltonian of the form T(p) + V(q, t), in a "
                "frame that is at rest or rotates about the origin; use auto"
            )
        super().check_model(system, settings)

    def cheaper_rungs(self, situation: Situation, is_single: bool) -> list[Changes]:
        """With a tolerance each orbit guards its own energy, so that is safer than one step."""
        if situation.system.conserves_energy:
            tolerances = (1e-4, 1e-6) if is_single else (1e-4, 1e-6, 1e-8)
            fallback = None if situation.settings.by_key["integrator"] == self.name else "dopri8"
            return [{"tolerance": x, FALLBACK.key: fallback} for x in tolerances]
        span = situation.settings.span
        fewest = math.ceil(span / min(situation.time_scales.along_orbits, span))
        return [{STEP.key: span / (fewest * x)} for x in (1, 2, 4)]

    def is_outmatched(
        self,
        design: Design,
        start: Snapshot,
        step: np.ndarray,
        reached: Any,
        controls: HostControls,
    ) -> np.ndarray:
        first = np.minimum(self.natural_step(design, start, controls), controls.span)
        return np.asarray(_WIDEST_SHORTENING * step < np.minimum(first, controls.max_step))

    def fields(self, design: Design) -> Widths:
        rotates = rotating_plane(design.system.without_data)
        return super().fields(design) | {TURNS: 1 + 2 * _DIFFERENT_DRIFTS if rotates else 0}

    def stepper(self, orbit: TracedOrbit, frame: Frame) -> Stepper:
        return _Splitting(orbit, frame)

    def natural_step(self, design: Design, start: Snapshot, controls: HostControls) -> np.ndarray:
        # The scheme's energy error on an oscillator is near 1e-7 * (step / timescale)^6. This also
        # bounds the error of the deviation vectors, of which the energy tells nothing.
        radians = min(12 * controls.tolerance ** (1 / 6), design.rules.widest_symplectic_step)
        return np.asarray(radians * start.timescale)
