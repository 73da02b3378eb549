"""Blanes and Moan's splitting of order 6 for H = T(p) + V(q, t), with its exact tangent map."""

from fractions import Fraction
from itertools import accumulate

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.equations import is_separable
from gpumap.formula.evaluate import weighted_sum
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.kernels.design import Controls, Design
from gpumap.kernels.frame import Frame
from gpumap.kernels.integrators.base import COEFFICIENTS
from gpumap.kernels.integrators.fixed_step import Body, FixedStep
from gpumap.kernels.orbit import Orbit, Vector
from gpumap.kernels.scales import Start
from gpumap.trace.control import loop
from gpumap.trace.lanes import Lanes
from gpumap.trace.memory import Slots, Table

KICKS: list[float] = COEFFICIENTS["srkn11b"]["kick"]
DRIFTS: list[float] = COEFFICIENTS["srkn11b"]["drift"]


def _affine(node: Node) -> tuple[Fraction, Node, Fraction]:
    """The node as slope * core + offset."""
    slope, offset = Fraction(1), Fraction(0)
    while node.op == "sum" and len(node.args) == 1:
        shift, (factor,) = node.value
        slope, node, offset = slope * factor, node.args[0], offset + slope * shift
    return slope, node, offset


class _Splitting(Body):
    def shear(self, rows: range, length: Lanes, time: Lanes) -> None:
        """Move the coordinates (a drift) or the momenta (a kick) for the given time."""
        orbit, equations = self.orbit, self.orbit.equations
        used = equations.entries_of(rows) if self.frame.count else []
        nodes = [*(equations.field[row] for row in rows), *(equations.entries[e] for e in used)]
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

    def join(self, steps: Lanes, time: Lanes) -> None:
        self.shear(range(self.orbit.size // 2, self.orbit.size), KICKS[0] * steps, time)

    def middle(self, step: Lanes, time: Lanes) -> None:
        size, signed = self.orbit.size, self.orbit.signed(step)
        drifts, kicks, nodes = Table(DRIFTS), Table(KICKS), Table(accumulate(DRIFTS))
        for stage in loop(0, len(DRIFTS) - 1):
            self.shear(range(size // 2), drifts[stage] * signed, time)
            self.shear(
                range(size // 2, size), kicks[stage + 1] * signed, time + nodes[stage] * step
            )
        self.shear(range(size // 2), DRIFTS[-1] * signed, time)

    def peek(self, step: Lanes | None, time: Lanes) -> tuple[Vector, Vector]:
        state, half = self.state.read(), self.orbit.size // 2
        if step is not None:
            forces = self.orbit.field(self.frame, state, time)[half:]
            state[half:] = [p + KICKS[0] * step * force for p, force in zip(state[half:], forces)]
        return state, self.orbit.field(self.frame, state, time)


class Symplectic(FixedStep):
    name = "symplectic"
    error_order = 6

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

    def body(self, orbit: Orbit, frame: Frame) -> Body:
        return _Splitting(orbit, frame)

    def natural_step(self, design: Design, start: Start, controls: Controls) -> np.ndarray:
        # The scheme's energy error on an oscillator is near 1e-7 * (step / timescale)^6. This also
        # bounds the error of the deviation vectors, of which the energy tells nothing.
        return np.asarray(min(12 * controls["tolerance"] ** (1 / 6), 1.0) * start.timescale)
