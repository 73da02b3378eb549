"""Solves (shift - J) x = b for a Jacobian J, by an LU factorisation that knows its zeros.

Lanes cannot choose pivots of their own, so the diagonal serves. A poor pivot shows as a large error
of the step. The step then shrinks, which raises the shift until the diagonal dominates.
"""

from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.trace.lanes import Lanes, lanes
from gpumap.trace.memory import shared


class ShiftedJacobian:
    def __init__(self, orbit: TracedOrbit, entries: Vector, shift: Lanes) -> None:
        rows = [
            {j: lanes(-float(x)) if k is None else entries[k] * -float(x) for j, x, k in terms}
            for terms in orbit.equations.jacobian
        ]
        for i, row in enumerate(rows):
            row[i] = shift + row[i] if i in row else shift
            for k in range(i):
                if k in row:
                    factor = row[k] = (row[k].rounded * rows[k][k]).rounded
                    for j in (j for j in rows[k] if j > k):
                        change = -factor * rows[k][j].rounded
                        row[j] = row[j].rounded + change if j in row else change
            row[i] = 1.0 / row[i]
        self._places = {
            key: n for n, key in enumerate((i, j) for i, x in enumerate(rows) for j in x)
        }
        self._columns = [sorted(row) for row in rows]
        self._factors = shared(len(self._places))
        """L below the diagonal, U above it, and on it the inverses of U's diagonal."""
        self._factors.write(rows[i][j] for i, j in self._places)

    def solve(self, right_side: Vector) -> Vector:
        x = [value.rounded for value in right_side]
        for i, columns in enumerate(self._columns):
            for j in (j for j in columns if j < i):
                x[i] = x[i] - self._factors[self._places[i, j]] * x[j]
        for i, columns in reversed(list(enumerate(self._columns))):
            for j in (j for j in columns if j > i):
                x[i] = x[i] - self._factors[self._places[i, j]] * x[j]
            x[i] = (x[i] * self._factors[self._places[i, i]]).rounded
        return x
