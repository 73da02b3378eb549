"""Blanes and Moan's splitting of order 6. See J. Comput. Appl. Math. 142, 313 (2002).

For H = T(p) + V(q, t), a step of length h alternates 12 kicks with 11 drifts:

    p -= b_i h dV/dq,    q += a_i h dT/dp

The deviation vectors follow the exact tangent of each.
"""

from fractions import Fraction
from itertools import accumulate

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.equations import is_separable
from gpumap.formula.evaluate import weighted_sum
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.integrators.base import COEFFICIENTS
from gpumap.integrators.fixed_step import FixedStep
from gpumap.integrators.stepper import Stepper
from gpumap.numerics.design import Design
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import HostControls
from gpumap.numerics.snapshot import Snapshot
from gpumap.settings.common import CommonSettings
from gpumap.trace.control import loop
from gpumap.trace.lanes import Lanes
from gpumap.trace.memory import ConstantArray
from gpumap.trace.tracer import current

KICKS: list[float] = COEFFICIENTS["srkn11b"]["kick"]
DRIFTS: list[float] = COEFFICIENTS["srkn11b"]["drift"]
Shear = tuple[range, dict[int | None, Lanes]]
"""A kick or a drift, as the vectors see it: the rows that move, and the Jacobian's entries times
the stage's length."""


def _affine(node: Node) -> tuple[Fraction, Node, Fraction]:
    """Write the node as slope * core + offset, and return those three."""
    slope, offset = Fraction(1), Fraction(0)
    while node.op == "sum" and len(node.args) == 1:
        shift, (factor,) = node.value
        slope, node, offset = slope * factor, node.args[0], offset + slope * shift
    return slope, node, offset


class _Splitting(Stepper):
    waiting: tuple[Shear, ...] = ()
    """The vectors have yet to take these stages. They take a step's last drift together with the
    next kick."""

    def shear(self, rows: range, length: Lanes, time: Lanes) -> Shear:
        """Move the coordinates (a drift) or the momenta (a kick). The vectors follow later."""
        orbit = self.orbit
        equations = self.orbit.equations
        used = equations.entries_of(rows) if self.frame.count else []
        nodes = [
            *(equations.right_sides[row] for row in rows),
            *(equations.entries[e] for e in used),
        ]
        forms = [_affine(node) for node in nodes]
        cores = orbit.evaluate([core for _, core, _ in forms], self.state.read(), time, self.frame)
        # Constants multiply the length, not each value: LLVM then shares the equal products.
        changes = [
            weighted_sum(
                [(1 if slope > 0 else -1, length * float(abs(slope)) * core), (offset, length)]
            )
            for (slope, _, offset), core in zip(forms, cores)
        ]
        for row, change in zip(rows, changes):
            self.state[row] += change
        return rows, {None: length, **dict(zip(used, changes[len(rows) :]))}

    def follow(self, *shears: Shear) -> None:
        jacobian = self.orbit.equations.jacobian
        shears = (*self.waiting, *shears)
        self.waiting = ()
        for slots in self.each_vector():
            vector = slots.read()
            for rows, entries in shears:
                for row in rows:
                    # With the vector as the first factor, a minus sign folds into the fused
                    # product.
                    terms = [
                        (factor, vector[column] * entries[entry])
                        for column, factor, entry in jacobian[row]
                    ]
                    vector[row] = weighted_sum(terms, start=vector[row]).rounded
            for row in {row for rows, _ in shears for row in rows}:
                slots[row] = vector[row]

    def join(self, steps: Lanes, time: Lanes) -> None:
        self.follow(
            self.shear(range(self.orbit.size // 2, self.orbit.size), KICKS[0] * steps, time)
        )

    def middle(self, step: Lanes, time: Lanes) -> None:
        size = self.orbit.size
        signed = self.orbit.signed(step)
        drifts = ConstantArray(DRIFTS)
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
                shears.append(self.shear(range(size // 2), drifts[stage] * signed, time))
                moment = time + nodes[stage] * step
                shears.append(self.shear(range(size // 2, size), kicks[stage + 1] * signed, moment))
            self.follow(*shears)
        self.waiting = (self.shear(range(size // 2), DRIFTS[-1] * signed, time),)

    def peek(self, step: Lanes | None, time: Lanes) -> tuple[Vector, Vector]:
        state = self.state.read()
        half = self.orbit.size // 2
        if step is not None:
            forces = self.orbit.right_sides(self.frame, state, time)[half:]
            state[half:] = [p + KICKS[0] * step * force for p, force in zip(state[half:], forces)]
        return state, self.orbit.right_sides(self.frame, state, time)


class Symplectic(FixedStep):
    name = "symplectic"
    error_order = 6

    def check_model(self, system: System, settings: CommonSettings) -> None:
        if not is_separable(system):
            raise InputError(
                "run.integrator: symplectic needs a Hamiltonian of the form T(p) + V(q, t); "
                "use auto"
            )
        super().check_model(system, settings)

    def stepper(self, orbit: TracedOrbit, frame: Frame) -> Stepper:
        return _Splitting(orbit, frame)

    def natural_step(self, design: Design, start: Snapshot, controls: HostControls) -> np.ndarray:
        # The scheme's energy error on an oscillator is near 1e-7 * (step / timescale)^6. This also
        # bounds the error of the deviation vectors, of which the energy tells nothing.
        return np.asarray(min(12 * controls.tolerance ** (1 / 6), 1.0) * start.timescale)
