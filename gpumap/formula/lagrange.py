"""The Euler-Lagrange equations of an L that is at most quadratic in the velocities.

(d2L/dv2) v' = dL/dq - (d2L/dv dq) v - d2L/dv dt
"""

from collections.abc import Sequence

from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.calculus import gradient, hessian
from gpumap.formula.graph import TIME, ZERO, Node, difference, product, total


def energy(lagrangian: Node, velocities: Sequence[Node]) -> Node:
    momenta = gradient(lagrangian, velocities)
    return difference(total(map(product, velocities, momenta)), lagrangian)


def _solve(rows: list[list[Node]]) -> list[Node]:
    """Gauss's elimination on rows that end with their right side."""
    size = len(rows)
    for k in range(size):
        pivot = next((i for i in range(k, size) if rows[i][k] != ZERO), None)
        if pivot is None:
            raise InputError("the kinetic energy must hold every velocity to the second power")
        rows[k], rows[pivot] = rows[pivot], rows[k]
        for row in rows[k + 1 :]:
            ratio = product(row[k], graph.reciprocal(rows[k][k]))
            row[:] = [difference(x, product(ratio, y)) for x, y in zip(row, rows[k])]
    solution = [ZERO] * size
    for k in reversed(range(size)):
        rest = difference(
            rows[k][size], total(map(product, rows[k][k + 1 : size], solution[k + 1 :]))
        )
        solution[k] = product(rest, graph.reciprocal(rows[k][k]))
    return solution


def accelerations(lagrangian: Node, state: Sequence[Node]) -> list[Node]:
    half = len(state) // 2
    velocities, speeds = state[half:], {x.value for x in state[half:]}
    curvatures = hessian(lagrangian, [*state, TIME])[half : 2 * half]
    if any(x.symbols & speeds for row in curvatures for x in row[half:-1]):
        raise InputError("it must be at most quadratic in the velocities; give the Hamiltonian")
    rows = []
    for force, row in zip(gradient(lagrangian, state[:half]), curvatures):
        inertial = total([*map(product, row[:half], velocities), row[-1]])
        rows.append([*row[half:-1], difference(force, inertial)])
    return _solve(rows)
