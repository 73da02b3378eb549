"""The warnings about bodies whose numbers may not mean what the user takes them for."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node
from gpumap.formula.result_traits import Starts
from gpumap.formula.units import CONSTANTS, SPEED
from gpumap.planets import names, ordering, radians
from gpumap.planets.elements import ANGLES
from gpumap.planets.fit_doubts import FitDoubts, Values
from gpumap.planets.plane import STEEP_DEGREES, STEEP_SINE_SQUARE, angular_momentum
from gpumap.planets.system import PlanetarySystem
from gpumap.wording import some

_LARGEST_RADIANS = {"inc": 1.01 * np.pi} | dict.fromkeys(
    ("Omega", "omega", "pomega", "M", "f", "l"), 6.1 * np.pi
)
"""A mean longitude may be the sum of three angles of up to a turn each."""
_FEWEST_PERIODS_AWAY, _MOST_PERIODS_AWAY = 100, 1000
"""A time of transit or pericentre is warned of beyond so many periods from t_start. The first limit
holds for all of them together where that is 0, as it is for a user who has not thought of it."""
_HEAVIEST_PLANET = 0.1
"""A K that gives more than this share of the star's mass may be in the wrong unit."""


@dataclass
class Doubts:
    system: PlanetarySystem
    starts: Starts

    def __post_init__(self) -> None:
        self.orbits = self.system.planets.orbits
        self.parameters = self.starts.parameters

    @cached_property
    def _values(self) -> Values:
        return self.orbits.values(self.parameters)

    @cached_property
    def _given(self) -> dict[str, dict[str, np.ndarray]]:
        """Each planet's values in the cells, with angles in radians."""
        return dict(list(zip(self.orbits.names, self._values))[1:])

    def _impossible(self) -> Iterator[str]:
        for cells, reason in self.orbits.problems(self.parameters, self.starts.t_start):
            yield f"{self.starts.named(cells)} forbidden: {reason}"

    def _out_of_range(self) -> Iterator[str]:
        for name, given in zip(self.orbits.names, self._values):
            if (is_negative := given.get("R", np.zeros(1)) < 0).any():
                yield f"{self.starts.named(is_negative)} run with a negative R of {name}, as 0"
            inc = given.get("inc", np.zeros(1))
            if (is_odd := (inc < 0) | ((inc > 1.0001 * np.pi) & self.orbits.has_degrees)).any():
                yield (
                    f"{self.starts.named(is_odd)} run with an inc of {name} outside 0 to 180 "
                    f"degrees, such as {np.degrees(inc[is_odd][0]):g}"
                )

    def _degrees_as_radians(self) -> Iterator[str]:
        found = []
        for name, given in self._given.items():
            is_open = given.get("e", np.zeros(1)) >= 1
            for key, limit in _LARGEST_RADIANS.items():
                # On a hyperbola the mean anomaly is no angle, and grows without bound.
                sizes = np.where(is_open & (key in ("M", "l")), 0, abs(given.get(key, np.zeros(1))))
                if (largest := np.fmax.reduce(sizes)) > limit:
                    found.append(f"{key} = {largest:g} of {name}")
        if found:
            yield (
                f"{some(found)} may be meant as degrees, but angles are radians; write them as "
                '"30*deg", or set units = { angle = "deg" }'
            )

    def _with_grid_formulas(self, node: Node) -> Node:
        for _ in self.starts.formulas_of_grid:  # They may use each other.
            (node,) = graph.substitute([node], self.starts.formulas_of_grid)
        return node

    def _radians_as_degrees(self) -> Iterator[str]:
        found = []
        for name, body in list(zip(self.orbits.names, self.system.written))[1:]:
            for key in (x for x in ANGLES if x in body):
                quarters = np.fmax.reduce(abs(np.degrees(self._given[name][key]))) / (np.pi / 2)
                is_arc = np.isclose(quarters, (1, 2, 4), rtol=1e-4).any()
                if is_arc or radians.gives_radians(self._with_grid_formulas(body[key])):
                    found.append(f"{key} of {name}")
        if found:
            yield (
                f'{some(found)} may be in radians, but angle = "deg" takes it as degrees; divide '
                'it by deg, as in "atan2(h, k)/deg", or give ecosw and esinw'
            )
        formulas = [x for body in self.system.written for x in body.values()]
        waves = radians.taken_as_radians([*formulas, *self.starts.formulas_of_grid.values()])
        for name in dict.fromkeys(
            x for x in self.system.degrees if self.system.symbols[x] in waves
        ):
            yield f"{name} is in degrees, but sin, cos and tan take radians; write sin({name}*deg)"

    def _velocity_units(self) -> Iterator[str]:
        if not (unit := self.system.units.label(SPEED)):
            return
        star = self.orbits.masses(self.parameters)[0]
        for body, given in zip(self.system.document["bodies"][1:], self._given.values()):
            words = names.words_behind(str(body.get("K", "")), self.system.texts)
            share = np.nanmedian(given["m"] / star) if "K" in body else 0
            if share > _HEAVIEST_PLANET and words.isdisjoint(CONSTANTS):
                yield (
                    f"K gives {body['name']} {share:.3g} times the star's mass, as it counts in "
                    f'{unit}; for m/s, write K = "{body["K"]}*metre/s"'
                )

    def _order(self) -> Iterator[str]:
        bodies = self.orbits.names
        found = sorted(ordering.misplaced(self.orbits, self.parameters), key=lambda x: -x[2])
        for outer, inner, share in found[:1]:
            effect = "the integrator's Jacobi coordinates suit them badly"
            if self.orbits.is_jacobi(outer) or self.orbits.is_jacobi(inner):
                effect = "their Jacobi elements refer to the wrong centre of mass"
            where = "" if share == 1 else f" in {max(share, 0.01):.0%} of the cells"
            remedy = "list the bodies from the inside out, or set model.sort = true"
            if share < 1:
                remedy = 'map the two sides apart, or set model.elements = "heliocentric"'
            yield (
                f"{bodies[inner]} lies inside {bodies[outer]}{where} but is listed after it, out "
                f"of order, so {effect}; {remedy}"
            )

    def _epoch(self) -> Iterator[str]:
        start, end = self.starts.t_start, self.starts.t_max
        periods = self.orbits.periods(self.parameters)[1:]
        away = {
            f"{key} of {name}": np.nanmin(abs(given[key] - start) / period, initial=np.inf)
            for (name, given), period in zip(self._given.items(), periods)
            for key in ("T", "T_transit")
            if key in given
        }
        away = {key: count for key, count in away.items() if count < np.inf}
        farthest = max(away, key=away.__getitem__, default="")
        is_unset = not start and min(away.values(), default=0) > _FEWEST_PERIODS_AWAY
        if self.system.is_perturbed and (is_unset or away.get(farthest, 0) > _MOST_PERIODS_AWAY):
            yield (
                f"the elements hold at t_start = {start:.12g}, but {farthest} lies "
                f"{away[farthest]:,.0f} periods from that, over which the phases are lost; set "
                "run.t_start to the fit's epoch, and count all dates alike"
            )
        if 0 < end < start / 2:
            yield (
                f"t_max = {end:.12g} is a date before t_start, so the run goes backward by "
                f'{start - end:.6g}; for a duration, write t_max = "{start:.12g} + {end:.12g}"'
            )

    @cached_property
    def _words(self) -> dict[str, set[str]]:
        """The words of each formula that is evaluated along the orbit, by its key."""
        return {
            key: names.words_behind(text, self.system.texts)
            for key, text in self.starts.texts.items()
            if not key.startswith(("model.define", "model.bodies")) or ".acceleration" in key
        }

    def _hidden_names(self) -> Iterator[str]:
        system = self.system
        words = set().union(*self._words.values())
        found = {}
        for name, (stem, body) in names.every_name(self.orbits.names).items():
            dotted = names.spellings(stem, body)[1]
            own = system.names.get(name) if name in words and dotted not in words else None
            theirs = system.names.get(dotted)
            if isinstance(own, Node) and not own.varies and theirs not in (None, own):
                found[name] = dotted
        if found:
            verbs = "hide the bodies' names, and stay"
            if len(found) == 1:
                verbs = "hides the body's name, and stays"
            yield (
                f"your own {some(list(found))} {verbs} constant in formulas; for the values along "
                f"the orbit, write {some(list(found.values()))}"
            )

    def _is_steep(self) -> bool:
        states = self.orbits.states(self.parameters, self.starts.t_start)
        inputs = {"state": states, "parameter": self.parameters}
        momentum = evaluate_arrays(angular_momentum(self.system.planets), inputs, states.shape[1])
        squares = momentum**2
        return bool(
            (squares[:2].sum(axis=0) > float(STEEP_SINE_SQUARE) * squares.sum(axis=0)).any()
        )

    def _tilted_longitudes(self) -> Iterator[str]:
        system = self.system
        if "plane" in system.document or len(self.orbits.names) < 3:
            return
        keys = [
            key
            for key, words in self._words.items()
            if any(stem in ("l", "pomega") for stem, _ in system.stems_among(words))
            and not key.endswith(".initial")
            and not (key.endswith(".libration") and system.librates_in_own_plane)
        ]
        if keys and self._is_steep():
            yield (
                f"the system is tilted by over {STEEP_DEGREES} degrees, which distorts the "
                f'longitudes in {keys[0]}; set model.plane = "invariable", or "reference" if you '
                "mean that"
            )

    @np.errstate(all="ignore")
    def warnings(self) -> list[str]:
        has_degrees = self.orbits.has_degrees
        return [
            *self._impossible(),
            *self._out_of_range(),
            *(self._radians_as_degrees() if has_degrees else self._degrees_as_radians()),
            *self._velocity_units(),
            *FitDoubts(self.system, self.parameters, self._values).warnings(),
            *self._order(),
            *self._epoch(),
            *self._hidden_names(),
            *self._tilted_longitudes(),
        ]
