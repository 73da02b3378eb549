"""The warnings about a published fit whose numbers mean something else in the paper."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gpumap.formula.units import CONSTANTS, MASS
from gpumap.planets import names
from gpumap.planets.elements import CARTESIAN
from gpumap.planets.system import PlanetarySystem
from gpumap.wording import some

Values = list[dict[str, np.ndarray]]
"""Each body's values in the cells, as `InitialElements.values` gives them."""
_OF_FITS = ("T_transit", "K", "msini")
_EDGE_ON = 0.5
"""An orbit counts as seen edge-on where the cosine of its inclination is smaller."""
_NOTICED_SHIFT = 0.05
"""A satellite is warned of if it changes its pair's orbital speed by more than this share."""
_SECOND_STAR = 0.1
"""From this share of the first body's mass on, a companion changes a mass from K by over 6%."""


class FitDoubts:
    def __init__(self, system: PlanetarySystem, parameters: np.ndarray, given: Values) -> None:
        self.system = system
        self.orbits = system.planets.orbits
        self.names = self.orbits.names
        self.parameters = parameters
        self.given = given
        self.planets = range(1, len(self.names))

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.orbits.sizes(self.parameters)

    def _retrograde_longitudes(self) -> Iterator[str]:
        """Within a degree of 180 the orbit lies in the plane, where papers count as we do."""
        found = []
        for body in self.planets:
            cosine = np.cos(self.given[body].get("inc", np.zeros(1)))
            if ((cosine <= 0) & (cosine > -np.cos(np.radians(1)))).any():
                keys = (x for x in ("l", "pomega") if x in self.system.written[body])
                found += [f"{key} of {self.names[body]}" for key in keys]
        if found:
            yield (
                f"where inc is over 90 degrees, longitudes ({some(found)}) count against the "
                "motion, as in REBOUND; a fit has pomega = Omega + omega and l = pomega + M there "
                "too, so give its omega and M"
            )

    def _missing_inclinations(self) -> Iterator[str]:
        written = self.system.written
        steep = [
            body
            for body in self.planets
            if "inc" in written[body]
            and np.nanmedian(abs(np.cos(self.given[body]["inc"]))) < _EDGE_ON
        ]
        is_fit = any(key in body for body in written for key in _OF_FITS)
        flat = [
            self.names[body]
            for body in self.planets
            if written[body].keys().isdisjoint(("inc", *CARTESIAN))
            and (is_fit or self.orbits.primaries[body] in steep)
        ]
        if steep and flat:
            yield (
                f"the missing inc of {some(flat)} counts as 0, which is across the orbit of "
                f"{self.names[steep[0]]}; give every planet's and moon's inc"
            )

    def _unmarked_masses(self) -> Iterator[str]:
        unit = self.system.units.label(MASS)
        heavy = [
            body["name"]
            for body, given in zip(self.system.document["bodies"], self.given)
            if np.nanmedian(given["m"] / self.given[0]["m"]) > 1
            and (text := str(body.get("m", body.get("msini", ""))))
            and names.words_behind(text, self.system.texts).isdisjoint(CONSTANTS)
        ]
        if unit and heavy and len(self.names) > 2:
            yield (
                f"{self.names[0]} is lighter than {some(heavy)}, as masses count in {unit}; name "
                'the unit, as in m = "4.5*Mearth" or "1.2*Msun"'
            )

    def _velocities_of_a_pair(self) -> Iterator[str]:
        for body in (x for x in self.planets if "K" in self.system.written[x]):
            masses = [0, *(np.nanmedian(x["m"] / self.given[0]["m"]) for x in self.given[1:body])]
            if self.orbits.is_jacobi(body) and max(masses) > _SECOND_STAR:
                yield (
                    f"K gives the mass of {self.names[body]} from that of {self.names[0]} alone, "
                    "though it circles several heavy bodies; give its m or msini"
                )

    def _heavy_satellites(self) -> Iterator[str]:
        for body, primary in enumerate(self.orbits.primaries):
            if not primary:
                continue
            own, outer = self.given[body], self.given[primary]
            speeds = np.sqrt(own["mu"] / self.sizes[body] * self.sizes[primary] / outer["mu"])
            if np.nanmedian(own["m"] / (own["m"] + outer["m"]) * speeds) > _NOTICED_SHIFT:
                yield (
                    f"the elements of {self.names[primary]} are its own, and not those of its "
                    f"pair with {self.names[body]}, whose centre of mass has a very different orbit"
                )

    def warnings(self) -> Iterator[str]:
        yield from self._retrograde_longitudes()
        yield from self._missing_inclinations()
        yield from self._unmarked_masses()
        yield from self._velocities_of_a_pair()
        yield from self._heavy_satellites()
