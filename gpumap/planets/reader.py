"""A planetary system, from the keys `bodies`, `G`, `elements` and `potential` of [model]."""

import math
from collections.abc import Collection, Mapping
from dataclasses import fields
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.formula import definitions, graph
from gpumap.formula.calculus import gradient
from gpumap.formula.functions import Function
from gpumap.formula.graph import ZERO, Node, total
from gpumap.formula.parser import Names, parse
from gpumap.formula.system import System
from gpumap.formula.tokens import tokenize
from gpumap.formula.units import (
    DEGREE,
    LENGTH,
    MASS,
    NUMBER,
    SPEED,
    TIME,
    Dimension,
    Units,
    unit_of,
)
from gpumap.models.kind import ModelKind, Motion
from gpumap.planets import (
    elements,
    traits,  # noqa: F401 - this registers them for the systems made here
)
from gpumap.planets.events import UsualEvents
from gpumap.planets.jacobi import Planets
from gpumap.planets.osculating import ANGLES_AND_TIMES
from gpumap.planets.system import PlanetarySystem, Terms
from gpumap.settings import values
from gpumap.settings.names import checked_name

MAX_BODIES = 22
_STEMS = ("a", "e", "inc", "m", *ANGLES_AND_TIMES, *(f"h{key}" for key in elements.CARTESIAN))
_BODY_KEYS = ("name", "m", *elements.ELEMENTS, *elements.CARTESIAN, "primary", "acceleration")
_DIMENSIONS = (
    {"m": MASS, "P": TIME, "T": TIME}
    | dict.fromkeys(("a", "q", "x", "y", "z"), LENGTH)
    | dict.fromkeys(("vx", "vy", "vz"), SPEED)
)
_GHOST = Fraction(1, 10**60)
"""The share of the star's mass with which a massless body feels the potential."""


def _as_stored(value: Any) -> str | float:
    return values.text(value) if values.is_formula(value) else values.number(value)


def _check_keys(table: dict[str, Any], is_first: bool) -> None:
    for keys in elements.ALTERNATIVES:
        if len(table.keys() & keys) > 1:
            raise InputError(f"give one of {', '.join(keys)}")
    if is_first and set(table) != {"m"}:
        raise InputError("the first body is the star: give its m, and no elements")
    is_cartesian = not table.keys().isdisjoint(elements.CARTESIAN)
    if is_cartesian and not table.keys().isdisjoint(elements.ELEMENTS):
        raise InputError("give either elements or a Cartesian state")
    if not (is_first or is_cartesian or table.keys() & {"a", "P", "q"}):
        raise InputError("give its a, its P or its q, or else x, y, z, vx, vy, vz")


def _stored_value(key: str, value: Any, earlier: list[str], units: Units) -> Any:
    if key == "primary":
        if (name := checked_name(value)) not in earlier:
            raise InputError(f"{quoted(name)} is no earlier body; {suggestion(name, earlier)}")
        return name
    if key == "acceleration":
        if len(components := values.listed(value)) != 3:
            raise InputError("give three formulas, for x, y and z")
        return list(map(_as_stored, components))
    if hasattr(value, "unit") and units.texts:
        if unit_of(value.unit).dimension != _DIMENSIONS.get(key, NUMBER):
            raise InputError(f"{quoted(value)} has the wrong kind of unit")
        if key in elements.ANGLES and units.has_degrees:
            return math.degrees(values.number(value))
    return _as_stored(value)


def _read_bodies(value: Any, units: Units) -> list[dict[str, Any]]:
    """Each body's table, with its name, and with numbers and formulas as they will be stored."""
    bodies = []
    for number, item in enumerate(values.listed(value)):
        with located(f"body {number}"):
            table = values.table(item, _BODY_KEYS)
            name = checked_name(table.pop("name", f"body{number}"))
            _check_keys(table, is_first=not number)
            bodies.append({"name": name})
            for key, given in table.items():
                with located(key):
                    bodies[-1][key] = _stored_value(
                        key, given, [x["name"] for x in bodies[:-1]], units
                    )
    if not 2 <= len(bodies) <= MAX_BODIES:
        raise InputError(f"give 2 to {MAX_BODIES} bodies")
    if len({body["name"] for body in bodies}) < len(bodies):
        raise InputError("two bodies have one name")
    return bodies


def _free_of(words: set[str], texts: definitions.Texts) -> definitions.Texts:
    """The definitions that need none of these words."""
    words = words - {name for name, _ in texts}
    while bound := {
        x for x, text in texts.items() if {y.text for y in tokenize(text)} & words - set(x[1] or ())
    }:
        texts = {head: text for head, text in texts.items() if head not in bound}
        words |= {name for name, _ in bound}
    return texts


def _constant(value: Any, names: Names) -> Node:
    node = parse(values.text(value), names)
    if node.varies:
        raise InputError(f"{quoted(value)} may depend on parameters only")
    return node


class PlanetReader(ModelKind):
    kinds: ClassVar = {"bodies": "The star, then the other bodies from the inside out."}
    own_keys: ClassVar = {
        "G": "The constant of gravitation.",
        "elements": '"jacobi" or "heliocentric".',
        "potential": "An extra potential energy, of positions and time.",
    }

    def __init__(self, table: Mapping[str, Any], kind: str, units: Units) -> None:
        with located("model.bodies"):
            self._table = table
            self._units = units
            self._bodies = _read_bodies(table[kind], units)
        planets = [body["name"] for body in self._bodies[1:]]
        self.variables = tuple(
            f"{v}{x}_{name}" for v in ("", "v") for name in planets for x in "xyz"
        )

    @classmethod
    def misplaced(cls, key: str, kind: str) -> str:
        return f"model.{key} belongs to a model of bodies"

    def read(self, symbols: Names, constants: Names, texts: definitions.Texts) -> Motion:
        self._symbols = symbols
        self._texts = texts
        # G is the bodies' own name, which the units only give a default for.
        self._constants = {name: x for name, x in constants.items() if name != "G"}
        self._read_elements()
        with located("model.potential"):
            self._potential_text = values.text(self._table.get("potential", ""))
        document: dict[str, Any] = {"bodies": self._bodies}
        document |= {x: _as_stored(self._table[x]) for x in self.own_keys if x in self._table}
        events = None if "events" in self._table else UsualEvents(self.planets).conditions()
        return Motion(self._terms.flat, self.meanings, document, events or {})

    def finished(self, system: System) -> System:
        shared = {x.name: getattr(system, x.name) for x in fields(system)}
        return PlanetarySystem(
            **shared,
            planets=self.planets,
            terms=self._terms,
            further_names=dict(self.yielding_names),
            known_dimensions=self._dimensions(),
            degrees=self._parameters_as(elements.ANGLES) if self._units.has_degrees else [],
        )

    def _parameters_as(self, keys: Collection[str]) -> list[str]:
        """Return the parameters that stand, just as they are, for one of these keys of a body."""
        texts = (str(body[key]).strip() for body in self._bodies for key in keys if key in body)
        return [text for text in texts if text in self._symbols]

    def _dimensions(self) -> dict[str, Dimension]:
        stems = _DIMENSIONS | {f"h{key}": _DIMENSIONS[key] for key in elements.CARTESIAN}
        found = {f"{stem}_{x['name']}": own for stem, own in stems.items() for x in self._bodies}
        users = {*self._symbols, *(name for name, _ in self._texts)} - set(self.variables)
        found = {name: own for name, own in found.items() if name not in users}
        return found | {
            x: own for key, own in _DIMENSIONS.items() for x in self._parameters_as([key])
        }

    def _read_elements(self) -> None:
        bodies, table, texts = self._bodies, self._table, self._texts
        symbols = {**self._constants, **self._symbols}
        # An element may use a definition, unless that needs the bodies themselves.
        words = {
            "distance",
            "G",
            *(stem + x["name"] for stem in ("", *(f"{x}_" for x in _STEMS)) for x in bodies),
        }
        with located("model.define"):
            names = {
                **symbols,
                **definitions.define(_free_of(words - set(symbols), texts), symbols),
            }
        with located("model.G"):
            gravity = _constant(table["G"], names) if "G" in table else self._usual_gravity()
        with located("model.elements"):
            kind = values.choice(table.get("elements", "jacobi"), ("jacobi", "heliocentric"))
        formulas = []
        for body in bodies:
            formulas.append({"m": ZERO})
            for key in (x for x in body if x not in ("name", "primary", "acceleration")):
                with located(f"model.bodies: {body['name']}: {key}"):
                    formulas[-1][key] = self._element(key, body[key], {"G": gravity, **names})
        if formulas[0]["m"] == ZERO:
            raise InputError("model.bodies: the star needs a mass")
        own_names = tuple(body["name"] for body in bodies)
        self.orbits = elements.InitialElements(
            own_names,
            tuple(formulas),
            gravity,
            kind == "heliocentric",
            tuple(own_names.index(x["primary"]) if "primary" in x else None for x in bodies),
            self._units.has_degrees,
        )
        self.planets = Planets(self.orbits)
        users = {*self._symbols, *(name for name, _ in texts)}
        further = (self.planets.further_names(i).items() for i in range(1, len(bodies)))
        named = {f"{key}_{name}": x for name, own in zip(own_names[1:], further) for key, x in own}
        self.yielding_names = {name: x for name, x in named.items() if name not in users}
        self._markers = {x: graph.symbol("body", i) for i, x in enumerate(own_names)}
        self._by_node = {
            marker if x in self._constants else names.get(x, marker): i
            for i, (x, marker) in enumerate(self._markers.items())
        }

    def _usual_gravity(self) -> Node:
        if not self._units.texts.keys() - {"angle"}:
            return graph.ONE
        if "G" not in self._units.constants:
            raise InputError(
                "give it, or the units of length, time and mass, from which it follows"
            )
        return self._units.constants["G"]

    def _element(self, key: str, value: Any, names: Names) -> Node:
        node = _constant(value, names)
        if key not in elements.ANGLES or not self._units.has_degrees:
            return node
        if {x.text for x in tokenize(values.text(value))} & {
            "deg",
            "pi",
            "π",
        } - self._symbols.keys():
            raise InputError('angle = "deg" makes this degrees already; leave deg and pi out')
        return graph.product(node, DEGREE)

    def _distance(self, *ends: Node) -> Node:
        if not all(end in self._by_node for end in ends) or ends[0] == ends[1]:
            raise InputError("distance takes the names of two bodies")
        return self.planets.distance(*(self._by_node[end] for end in ends))

    def _meanings(self, masses: list[Node]) -> dict[str, Node | Function]:
        """A user's own name hides any that the bodies bring."""
        found: dict[str, Node | Function] = {"G": self.orbits.gravity, **self._markers}
        for body, name in enumerate(self.orbits.names):
            found[f"m_{name}"] = masses[body]
            if body:
                own = self.planets.elements(body)
                found |= {f"{key}_{name}": node for key, node in own.items()}
        found["distance"] = Function(self._distance, range(2, 3))
        taken = {*self._symbols, *(name for name, _ in self._texts)}
        found = {name: meaning for name, meaning in found.items() if name not in taken}
        with located("model.define"):
            return found | definitions.define(self._texts, self._names_with(found))

    def _names_with(self, meanings: Names) -> Names:
        return {**self._constants, **self.yielding_names, **self._symbols, **meanings}

    def _accelerations(self) -> list[Node]:
        found = []
        names = self._names_with(self.meanings)
        for body in self._bodies[1:]:
            with located(f"model.bodies: {body['name']}: acceleration"):
                found += [parse(values.text(x), names) for x in body.get("acceleration", [0] * 3)]
        return found

    @cached_property
    def meanings(self) -> dict[str, Node | Function]:
        return self._meanings(self.planets.masses)

    def _potential(self, meanings: Names) -> Node:
        with located("model.potential"):
            node = parse(self._potential_text or "0", self._names_with(meanings))
            velocities = self.planets.state[len(self.planets.state) // 2 :]
            if node.symbols & {x.value for x in velocities}:
                raise InputError("it may depend on positions, but not on velocities or elements")
        return node

    def _potential_per_mass(self) -> Node:
        """The sum over the bodies, as their masses go to zero."""
        if not self._potential_text:
            return ZERO
        star, *others = self.planets.masses
        masses = [graph.symbol("mass", i) for i in range(len(others))]
        slopes = gradient(self._potential(self._meanings([star, *masses])), masses)
        return graph.substitute([total(slopes)], dict(zip(masses, others)))[0]

    @cached_property
    def _terms(self) -> Terms:
        planets = self.planets
        potential = self._potential(self.meanings)
        for name, mass, position in zip(self.orbits.names, planets.masses, planets.positions):
            if mass == ZERO and set(gradient(potential, position)) != {ZERO}:
                raise InputError(
                    f"model.potential: it is an energy, so its terms for {name} need the factor "
                    f"m_{name}"
                )
        # The potential's force is divided by the masses, so they must not be zero.
        ghost = graph.scaled(_GHOST, planets.masses[0])
        inertias = [x if x.op == "const" and x.value else total([x, ghost]) for x in planets.masses]
        felt = self._potential(self._meanings(inertias)) if self._potential_text else ZERO
        pushes = planets.pushes(felt, inertias)
        return Terms(
            planets.energy(potential),
            planets.kicks(pushes),
            potential,
            pushes,
            planets.mu[1:],
            *planets.test_particle_energy(self._potential_per_mass()),
            self._accelerations(),
        )
