"""Damped Newton steps with multiple shooting, for many seeds at once.

An orbit of period p is p points with P(x_k) = x_(k+1), counted round the cycle. With the gaps r_k =
P(x_k) - x_(k+1) and the derivatives D_k, Newton's corrections obey

    d_(k+1) = D_k d_k + r_k.

Each point is corrected by itself, so an error grows over one leg only, however unstable the whole
orbit is. A conserved energy adds the equation H(x_0) = E, and an unknown shift along its gradient
that keeps the system square. That shift vanishes at the solution.
"""

from typing import NamedTuple

import numpy as np

from gpumap.periodic.return_map import Legs, ReturnMap

_MOST_STEPS = 60
_LONGEST_STEP = 0.5
"""No point moves by more than this share of the components' sizes in one step."""
_LEAST_DAMPING = 2.0**-9
_PATIENCE = 12
"""A seed is given up if this many steps have not shortened its gaps by a third."""
_MOST_CONDENSED_GROWTH = 1e6
"""Up to this growth the corrections follow from the product of the derivatives. Beyond it that
product has lost too many digits, and all the equations are solved together."""
_LAST_STEP = 1e-8
"""An orbit counts only if Newton's next step is this short. Small gaps alone prove little where a
multiplier is near 1."""


class Cycles(NamedTuple):
    """The points of some cycles of one period, as (cycle, point, component)."""

    points: np.ndarray
    parameters: np.ndarray
    energies: np.ndarray | None
    """The energy at which each is held."""

    def take(self, chosen: np.ndarray) -> "Cycles":
        return Cycles(
            self.points[chosen],
            self.parameters[chosen],
            None if self.energies is None else self.energies[chosen],
        )

    @property
    def of_each_point(self) -> np.ndarray:
        """The parameters, as (cycle, point, parameter)."""
        return np.repeat(self.parameters[:, None], self.points.shape[1], axis=1)


def as_rows(array: np.ndarray) -> np.ndarray:
    """Return one row for each point of each cycle."""
    return array.reshape(array.shape[0] * array.shape[1], array.shape[2])


def legs_of(
    return_map: ReturnMap, cycles: Cycles, limits: np.ndarray | None = None
) -> tuple[Legs, np.ndarray]:
    """Return the legs and their gaps, with the axes (cycle, point) in front."""
    shape = cycles.points.shape[:2]
    parameters = cycles.of_each_point
    legs = return_map.legs(
        as_rows(cycles.points), as_rows(parameters), None if limits is None else limits.ravel()
    )
    legs = Legs(*(x.reshape(*shape, *x.shape[1:]) for x in legs))
    return legs, return_map.gaps(legs.images, np.roll(cycles.points, -1, axis=1), parameters)


def energy_terms(
    return_map: ReturnMap, states: np.ndarray, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the energies, and their gradients by components that count in their sizes."""
    model = return_map.at(states, parameters)
    return model.energy, model.gradient.T * return_map.sizes


def _solve(
    matrix: np.ndarray, right: np.ndarray, energy: tuple[np.ndarray, np.ndarray] | None
) -> np.ndarray:
    """A further conserved quantity leaves the matrix singular, and then the shortest solution
    serves."""
    size = right.shape[1]
    if energy is not None:
        gradient = np.pad(energy[0], [(0, 0), (0, size - energy[0].shape[1])])
        missing = energy[1]
        matrix = np.pad(matrix, [(0, 0), (0, 1), (0, 1)])
        matrix[:, -1, :-1] = matrix[:, :-1, -1] = gradient
        right = np.c_[right, missing]
    if size > 64:
        try:
            return np.asarray(np.linalg.solve(matrix, right[..., None])[:, :size, 0])
        except np.linalg.LinAlgError:
            pass
    return np.asarray((np.linalg.pinv(matrix, 1e-11) @ right[..., None])[:, :size, 0])


def _corrections(
    derivatives: np.ndarray, gaps: np.ndarray, energy: tuple[np.ndarray, np.ndarray] | None
) -> np.ndarray:
    count, period, size = gaps.shape
    product = np.eye(size) + np.zeros((count, 1, 1))
    drift = np.zeros((count, size, 1))
    growth = np.zeros(count)
    for k in range(period):
        product = derivatives[:, k] @ product
        drift = derivatives[:, k] @ drift + gaps[:, k, :, None]
        growth = np.fmax(growth, abs(product).max(axis=(1, 2)))
    is_mild = (growth <= _MOST_CONDENSED_GROWTH) | (period == 1)
    found = np.zeros_like(gaps)

    def of(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        return energy and (energy[0][chosen], energy[1][chosen])

    found[is_mild, 0] = _solve(np.eye(size) - product[is_mild], drift[is_mild, :, 0], of(is_mild))
    for k in range(period - 1):
        found[:, k + 1] = (derivatives[:, k] @ found[:, k, :, None])[..., 0] + gaps[:, k]
    wild = np.flatnonzero(~is_mild)
    each = max(2**22 // (period * size) ** 2, 1)
    for chosen in (wild[first : first + each] for first in range(0, len(wild), each)):
        blocks = np.zeros((len(chosen), period, size, period, size))
        for k in range(period):
            blocks[:, (k + 1) % period, :, k] = -derivatives[chosen, k]
        matrix = np.eye(period * size) + blocks.reshape(len(chosen), period * size, -1)
        right = np.roll(gaps[chosen], 1, axis=1).reshape(len(chosen), -1)
        found[chosen] = _solve(matrix, right, of(chosen)).reshape(-1, period, size)
    return found


def converge(return_map: ReturnMap, guesses: Cycles) -> tuple[Cycles, np.ndarray]:
    """Return the best points that each guess has reached, and whether they are a periodic orbit."""
    best = guesses._replace(points=guesses.points.copy())
    count = len(guesses.points)
    steps = np.zeros_like(best.points)
    limits = np.full(best.points.shape[:2], return_map.longest_leg)
    merit = np.full(count, np.inf)
    earlier = np.full(count, np.inf)
    damping = np.ones(count)
    length = np.full(count, np.inf)
    active = np.flatnonzero(np.isfinite(best.points).all(axis=(1, 2)))
    for number in range(_MOST_STEPS):
        if not len(active):
            break
        trial = best.take(active)
        moved = trial.points + damping[active, None, None] * steps[active] * return_map.sizes
        points = return_map.onto_surface(as_rows(moved), as_rows(trial.of_each_point)).reshape(
            moved.shape
        )
        legs, gaps = legs_of(return_map, trial._replace(points=points), limits[active])
        square = (gaps**2).sum(axis=(1, 2))
        energy = None
        if trial.energies is not None:
            values, gradients = energy_terms(return_map, points[:, 0], trial.parameters)
            slopes = np.linalg.norm(gradients, axis=1)
            energy = gradients / slopes[:, None], (trial.energies - values) / slopes
            square += energy[1] ** 2
        is_better = (np.sqrt(square) < merit[active]) & np.isfinite(legs.derivatives).all(
            axis=(1, 2, 3)
        )
        better = active[is_better]
        best.points[better] = points[is_better]
        merit[better] = np.sqrt(square[is_better])
        limits[better] = 4 * legs.times[is_better].max(axis=1, keepdims=True)
        steps[better] = _corrections(
            legs.derivatives[is_better],
            gaps[is_better],
            energy and (energy[0][is_better], energy[1][is_better]),
        )
        length[better] = abs(steps[better]).max(axis=(1, 2))
        damping[active] *= np.where(is_better, 4, 0.25)
        damping[better] = np.minimum(damping[better], np.minimum(_LONGEST_STEP / length[better], 1))
        # A step that gains nothing at the level of the noise is the last.
        is_done = (length[active] < return_map.noise) | (~is_better & (length[active] < _LAST_STEP))
        is_done |= ~(
            damping[active] * np.maximum(length[active] / _LONGEST_STEP, 1) >= _LEAST_DAMPING
        )
        is_done |= ~np.isfinite(merit[active])
        if number % _PATIENCE == 0:
            is_done |= merit[active] > earlier[active] / 1.5
            earlier = merit.copy()
        active = active[~is_done]
    return best, (length < max(_LAST_STEP, 100 * return_map.noise)) & (
        merit < max(1e-9, 100 * return_map.noise)
    )
