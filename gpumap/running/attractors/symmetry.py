"""Finds the shifts and the rotation of the state that change nothing, such as a turn of all phases.

Each attractor of such a model comes as a continuous family, which counts as one. The motion v(x) is
a symmetry of the flow f if Df v = Dv f. For a constant or a linear v that is a linear system, which
a few scattered states settle. Here each component counts in its size.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from gpumap.formula.system import Cells, System
from gpumap.numerics.snapshot import snapshot

SAMPLES = 64
_MOST_TURNED = 24
"""A rotation is sought among at most so many components, as the work grows steeply with them."""
_ROUNDING, _SLACK = 1e-9, 1e-6


class Rotation(NamedTuple):
    """By the angle a, it takes x to x + sin(a) G x + (1 - cos(a)) G G x."""

    generator: np.ndarray
    gauge: np.ndarray
    """The phase of its product with a state is the angle by which that state is turned."""

    def turned(self, states: np.ndarray, angles: np.ndarray) -> np.ndarray:
        once = states @ self.generator.T
        twice = once @ self.generator.T
        angles = angles[..., None]
        return np.asarray(states + np.sin(angles) * once + (1 - np.cos(angles)) * twice)


class Symmetries(NamedTuple):
    """These act on states in the model's own units, with the components last."""

    shifts: tuple[tuple[int, np.ndarray], ...] = ()
    """Each with a component at which it is 1."""
    rotation: Rotation | None = None

    def reduced(self, states: np.ndarray) -> np.ndarray:
        """Return one and the same member of each state's family."""
        for pivot, shift in self.shifts:
            states = states - states[..., pivot, None] * shift
        if self.rotation:
            states = self.rotation.turned(states, -np.angle(states @ self.rotation.gauge))
        return states

    def moved(self, size: int) -> np.ndarray:
        """Mark the components that they change."""
        rows = [shift for _, shift in self.shifts]
        rows += list(self.rotation.generator.T) if self.rotation else []
        return np.asarray(np.reshape(rows, (-1, size)).any(axis=0))


def _solutions(rows: np.ndarray) -> np.ndarray:
    """Return a basis of the vectors that all rows take to zero, with one row a vector."""
    rows = np.nan_to_num(rows / abs(rows).max(axis=1, keepdims=True))
    return np.array(null_space(np.linalg.qr(rows, mode="r"), _ROUNDING).T)


def _without_noise(values: np.ndarray) -> np.ndarray:
    return np.where(abs(values) > _ROUNDING, values, 0)


def _with_pivots(basis: np.ndarray, is_angle: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Give each row one component at which it is 1, and the other rows are 0.

    An angle can serve only if a whole turn of it moves the others by whole turns, so its row's
    smallest one is taken.
    """
    pivots = []
    for number, row in enumerate(basis):
        moved = np.flatnonzero(abs(row) > _SLACK * abs(row).max())
        plain = moved[~is_angle[moved]]
        pivot = plain[abs(row[plain]).argmax()] if len(plain) else moved[0]
        row /= row[pivot]
        others = np.arange(len(basis)) != number
        basis[others] -= basis[others, pivot, None] * row
        pivots.append(pivot)
    shifts = []
    for pivot, row in zip(pivots, _without_noise(basis)):
        if not is_angle[pivot]:
            shifts.append((int(pivot), row))
            continue
        smallest = np.where(row == 0, np.inf, abs(row).round(6)).argmin()
        turns = row / row[smallest]
        if abs(turns - turns.round()).max() < _SLACK and not row[~is_angle].any():
            shifts.append((int(smallest), turns.round()))
    return shifts


class _Samples:
    """The model at some scattered states. Its arrays have one row a state."""

    def __init__(self, system: System, ends: Cells, sizes: np.ndarray, times: np.ndarray) -> None:
        self._system = system
        self._sizes = sizes
        self._random = np.random.default_rng(0)
        self._is_angle = np.isin(np.arange(system.size), [index for index, _ in system.periods])
        states = ends.states + sizes[:, None] * self._random.uniform(-0.5, 0.5, ends.states.shape)
        model = snapshot(system, Cells(states, ends.parameters), times)
        is_defined = np.isfinite(model.right_sides).all(axis=0)
        self.states = states.T[is_defined]
        self._parameters = ends.parameters[:, is_defined]
        self._times = times[is_defined]
        self._changes = self._changes_at(self.states)
        self._jacobians = model.jacobian_matrix[is_defined] * sizes / sizes[:, None]

    def _changes_at(self, states: np.ndarray) -> np.ndarray:
        """Return a flow's right sides, or the step of a map."""
        model = snapshot(self._system, Cells(states.T, self._parameters), self._times)
        return np.asarray(model.right_sides.T - (states if self._system.is_map else 0))

    def _holds(self, moved: np.ndarray, carried: Callable[[np.ndarray], np.ndarray]) -> bool:
        """A derivative does not show the jumps, so each symmetry is tried too."""
        errors = self._changes_at(moved) - carried(self._changes)
        return bool((abs(errors) <= _SLACK * abs(self._changes).max(axis=0)).all())

    def shifts(self) -> tuple[tuple[int, np.ndarray], ...]:
        found = []
        basis = _solutions(self._jacobians.reshape(-1, self._system.size))
        for pivot, row in _with_pivots(basis, self._is_angle):
            shift = row * self._sizes
            moved = self.states + self._random.uniform(-1, 1, (len(self.states), 1)) * shift
            if self._holds(moved, lambda x: x):
                found.append((pivot, shift / shift[pivot]))
        return tuple(found)

    def _linear_symmetries(self, free: np.ndarray) -> np.ndarray:
        """Return a basis of the matrices G with Df G x = G f, which act on the free components."""
        size = self._system.size
        states = self.states[:, free] / self._sizes[free]
        changes = self._changes[:, free] / self._sizes[free]
        rows = np.einsum("nij,nk->nijk", self._jacobians[:, :, free], states)
        rows -= np.einsum("ij,nk->nijk", np.eye(size)[:, free], changes)
        basis = _solutions(rows.reshape(-1, len(free) ** 2))
        matrices = np.zeros((len(basis), size, size))
        matrices[:, free[:, None], free] = basis.reshape(-1, len(free), len(free))
        return matrices

    def rotation(self, is_shifted: np.ndarray) -> Rotation | None:
        """Return it if it is the only one, and turns all its planes alike."""
        free = np.flatnonzero(~self._is_angle & ~is_shifted)
        if not 2 <= len(free) <= _MOST_TURNED or len(basis := self._linear_symmetries(free)) != 1:
            return None
        generator = _without_noise(basis[0] / abs(np.linalg.eigvals(basis[0])).max())
        square = generator @ generator
        if not abs(generator @ square + generator).max() < _SLACK * abs(generator).max():
            return None
        gauge = -self._random.normal(size=len(generator)) @ (square + 1j * generator)
        found = Rotation(generator * self._sizes[:, None] / self._sizes, gauge / self._sizes)
        angles = self._random.uniform(0, 2 * np.pi, len(self.states))
        holds = self._holds(found.turned(self.states, angles), lambda x: found.turned(x, angles))
        return found if holds else None


def symmetries_of(system: System, ends: Cells, sizes: np.ndarray, times: np.ndarray) -> Symmetries:
    """Return those that hold about all these ends, whatever their parameters are."""
    if system.resets or len((samples := _Samples(system, ends, sizes, times)).states) < 4:
        return Symmetries()
    shifts = samples.shifts()
    return Symmetries(shifts, samples.rotation(Symmetries(shifts).moved(system.size)))
