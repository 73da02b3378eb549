"""The scales of a planetary system, which follow from each body's Kepler orbit."""

from functools import cached_property

import numpy as np

from gpumap.formula import graph
from gpumap.numerics.snapshot import Snapshot, snapshot
from gpumap.planets.system import PlanetarySystem, planetary


class PlanetarySnapshot(Snapshot):
    knows_scales = True

    @cached_property
    def perturbation(self) -> np.ndarray:
        """The kicks' size, against the star's pull."""
        mu = self.part("mu")

        def against_the_star(part: str, state: np.ndarray) -> np.ndarray:
            r = state.reshape(2, -1, 3, self.count)[0]
            forces = self.evaluate(self.equations.parts[part], state=state).reshape(r.shape)
            ratios = np.sqrt((forces**2).sum(axis=1)) * (r**2).sum(axis=1) / mu
            return np.asarray(ratios.max(axis=0))

        largest = np.maximum(against_the_star("kicks", self.state), mu[-1] / mu[0] - 1)
        # The force of a user's potential, such as that of a flattened star, may peak at pericentre.
        if set(self.equations.parts["pushes"]) != {graph.ZERO}:
            largest = np.fmax(largest, against_the_star("pushes", self._at_pericentres))
        return np.asarray(largest)

    @property
    def _at_pericentres(self) -> np.ndarray:
        """The state with each body's position moved to the pericentre of its Kepler orbit."""
        r, v = self.state.reshape(2, -1, 3, self.count)
        mu = self.part("mu")[:, None]
        momentum = np.cross(r, v, axis=1)
        towards = np.cross(v, momentum, axis=1) / mu - r / self._distances_and_speeds[0][:, None]
        e = np.sqrt((towards**2).sum(axis=1, keepdims=True))
        nearest = towards / e * (momentum**2).sum(axis=1, keepdims=True) / (mu * (1 + e))
        return np.array([np.where(e > 1e-6, nearest, r), v]).reshape(self.state.shape)

    @cached_property
    def _distances_and_speeds(self) -> np.ndarray:
        return np.asarray(
            np.sqrt(sum(self.state.reshape(2, -1, 3, self.count).transpose(2, 0, 1, 3) ** 2))
        )

    @cached_property
    def _orbital_rates(self) -> np.ndarray:
        return np.asarray(np.sqrt(self.part("mu") / self._distances_and_speeds[0] ** 3))

    @cached_property
    def mean_motions(self) -> np.ndarray:
        """An open orbit has the rate of a circular one at its present distance."""
        distances, speeds = self._distances_and_speeds
        inverse_axes = 2 / distances - speeds**2 / self.part("mu")
        bound = np.sqrt(self.part("mu") * inverse_axes**3)
        return np.where(inverse_axes > 0, bound, self._orbital_rates)

    @property
    def pericentre_rate(self) -> np.ndarray:
        """The highest angular speed of any body's Kepler orbit."""
        r, v = self.state.reshape(2, -1, 3, self.count)
        mu = self.part("mu")
        momentum = np.cross(r, v, axis=1)
        square = (momentum**2).sum(axis=1)
        distance = np.sqrt((r**2).sum(axis=1))
        e = np.sqrt((1 + square / mu * ((v**2).sum(axis=1) / mu - 2 / distance)).clip(0))
        return np.asarray(((mu * (1 + e)) ** 2 / square**1.5).max(axis=0))

    @cached_property
    def energy_size(self) -> np.ndarray:
        return np.asarray(abs(self.energy) + 4 * self.part("kinetic")[0])

    @cached_property
    def rate(self) -> np.ndarray:
        return np.asarray(np.fmax(self._orbital_rates.max(axis=0), self._satellite_rate))

    @cached_property
    def _satellite_rate(self) -> np.ndarray:
        """The highest mean motion of a body about a primary other than the star."""
        planets = planetary(self.system).planets
        moons = [body for body, primary in enumerate(planets.orbits.primaries) if primary]
        periods = self.evaluate([planets.further_names(body)["P"] for body in moons])
        return np.asarray(np.nan_to_num(2 * np.pi / periods).max(axis=0, initial=0))

    @property
    def typical_pace(self) -> np.ndarray:
        """A comet that starts at its pericentre is soon much slower."""
        return np.asarray(
            np.minimum(
                self.pace, 3 * self.mean_motions.max(axis=0) + self._satellite_rate + self.wave_rate
            )
        )

    @property
    def mixing_rate(self) -> np.ndarray:
        return np.asarray(self._orbital_rates.min(axis=0))

    @property
    def widening(self) -> np.ndarray:
        positions, velocities = np.split(self.state, 2)
        return np.concatenate([positions, 0 * velocities])

    def _axes_and_periods(self) -> np.ndarray:
        planets = planetary(self.system).planets
        bodies = range(1, planets.count)
        nodes = [(planets.elements(i)["a"], planets.further_names(i)["P"]) for i in bodies]
        return np.array([self.evaluate(list(own)) for own in zip(*nodes)])

    def drift_since(self, first: Snapshot) -> np.ndarray:
        """Neighbours part by a share of the angle that they have covered. That angle grows with the
        mean motion, and what it does to the state with the orbit's size or its speed."""
        if self.system.conserves_energy:
            return super().drift_since(first)
        assert isinstance(first, PlanetarySnapshot)
        wider, slower = np.log(self._axes_and_periods() / first._axes_and_periods())
        drift = np.maximum(-slower, 0) + np.maximum(wider, wider - slower)
        return np.tile(np.nan_to_num(drift, posinf=0.0).clip(0).repeat(3, axis=0), (2, 1))

    def sizes(self, span: float) -> np.ndarray:
        distances, speeds = self._distances_and_speeds
        speeds = np.maximum(speeds, distances * self._orbital_rates)
        return np.concatenate([distances, speeds]).repeat(3, axis=0)


snapshot.register(PlanetarySystem, PlanetarySnapshot)
