"""A planetary system, from `bodies` and the other keys of [model] that go with it."""

from collections.abc import Collection, Mapping
from dataclasses import fields
from fractions import Fraction
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.formula import definitions, graph
from gpumap.formula.calculus import gradient
from gpumap.formula.functions import Function
from gpumap.formula.graph import ZERO, Node, total
from gpumap.formula.parser import Names, parse
from gpumap.formula.system import System
from gpumap.formula.tokens import tokenize
from gpumap.formula.units import DEGREE, Dimension, Units
from gpumap.models.kind import ModelKind, Motion
from gpumap.planets import (
    elements,
    events,
    traits,  # noqa: F401 - this registers them for the systems made here
)
from gpumap.planets.bodies import DIMENSIONS, NO_FORMULAS, as_stored, read_bodies
from gpumap.planets.fits import as_plain_elements
from gpumap.planets.jacobi import Planets
from gpumap.planets.names import every_name, spelled
from gpumap.planets.ordering import inside_out
from gpumap.planets.plane import InvariablePlane
from gpumap.planets.radians import added_symbols, has_arcs
from gpumap.planets.system import PlanetarySystem, Terms
from gpumap.settings import values
from gpumap.settings.rules import rules_of_reading

_GHOST = Fraction(1, 10**60)
"""The share of the star's mass with which a massless body feels the potential."""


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
        "transit_at": "The value of omega + f at a T_transit, in degrees: 90 or 270.",
        "sort": "Whether to order the bodies from the inside out.",
        "default_events": "true keeps the default events beside your own, and a list some of them.",
        "plane": 'The plane of the angles in formulas: "reference" or "invariable".',
    }

    def __init__(self, table: Mapping[str, Any], kind: str, units: Units) -> None:
        with located("model.bodies"):
            self._table = table
            self._units = units
            self._bodies = read_bodies(table[kind], units)
        planets = [body["name"] for body in self._bodies[1:]]
        self.variables = tuple(
            f"{v}{x}_{name}" for v in ("", "v") for name in planets for x in "xyz"
        )

    @classmethod
    def misplaced(cls, key: str, kind: str) -> str:
        return f"model.{key} belongs to a model of bodies"

    def rewritten(
        self,
        symbols: Names,
        constants: Names,
        texts: definitions.Texts,
        parameters: Mapping[str, float],
    ) -> dict[str, Any] | None:
        """The sorted bodies are stored, so that other parameters cannot change their order."""
        with located("model.sort"):
            if not values.truth(self._table.get("sort", False)):
                return None
        self._read_elements(symbols, constants, texts)
        order = inside_out(self.orbits, np.array(list(parameters.values())))
        return {**self._table, "bodies": [self._bodies[i] for i in order], "sort": False}

    def read(self, symbols: Names, constants: Names, texts: definitions.Texts) -> Motion:
        self._read_elements(symbols, constants, texts)
        document: dict[str, Any] = {"bodies": self._bodies}
        formulas = (x for x in ("G", "elements", "potential", "transit_at") if x in self._table)
        document |= {key: as_stored(self._table[key]) for key in formulas}
        document |= self._chosen_defaults()
        self._kinds = self._event_kinds(document.get("default_events"))
        self._plane = None
        if document.get("plane") == "invariable":
            self._plane = InvariablePlane.of(self.planets, only_if_steep=False)
        self.yielding_names = self._yielding_names()
        with located("model.potential"):
            self._potential_text = values.text(self._table.get("potential", ""))
        usual = events.UsualEvents(self.planets, self._kinds).conditions()
        later = {name: usual.pop(name) for name in events.LATER if name in usual}
        return Motion(self._terms.flat, self.meanings, document, usual, later)

    def _chosen_defaults(self) -> dict[str, Any]:
        """Return the keys `default_events` and `plane`, where they are not today's defaults."""
        table = self._table
        found: dict[str, Any] = {}
        if not rules_of_reading().reads_as_published:
            found = {} if "events" in table else {"default_events": list(events.FIRST)}
            found["plane"] = "reference"
        with located("model.default_events"):
            if values.is_truth(given := table.get("default_events")):
                found["default_events"] = values.truth(given)
            elif given is not None:
                given = [given] if isinstance(given, str) else values.listed(given)
                found["default_events"] = [values.choice(x, events.IN_WORDS) for x in given]
        with located("model.plane"):
            if "plane" in table:
                found["plane"] = values.choice(table["plane"], ("reference", "invariable"))
        return found

    def _event_kinds(self, chosen: bool | list[str] | None) -> tuple[str, ...]:
        if chosen is None and "events" in self._table:
            # A radius serves nothing else. An empty table still turns all events off.
            has_radii = self._table["events"] and any("R" in body for body in self._bodies)
            return ("collision",) if has_radii else ()
        if isinstance(chosen, list):
            return tuple(name for name in events.IN_WORDS if name in chosen)
        return () if chosen is False else tuple(events.IN_WORDS)

    def finished(self, system: System) -> System:
        shared = {x.name: getattr(system, x.name) for x in fields(system)}
        return PlanetarySystem(
            **shared,
            planets=self.planets,
            terms=self._terms,
            further_names=dict(self.yielding_names),
            known_dimensions=self._dimensions(),
            degrees=self._parameters_in_degrees(),
            written=self._written,
            texts=self._texts,
            usual_kinds=self._kinds,
            tilted_names=cache(self._tilted_names),
        )

    def _parameters_in_degrees(self) -> list[str]:
        angles = (body[key] for body in self._written for key in elements.ANGLES if key in body)
        added = added_symbols(angles) if self._units.has_degrees else ()
        return [name for name, symbol in self._symbols.items() if symbol in added]

    def _parameters_as(self, keys: Collection[str]) -> list[str]:
        """Return the parameters that stand, just as they are, for one of these keys of a body."""
        texts = (str(body[key]).strip() for body in self._bodies for key in keys if key in body)
        return [text for text in texts if text in self._symbols]

    def _dimensions(self) -> dict[str, Dimension]:
        stems = DIMENSIONS | {f"h{key}": DIMENSIONS[key] for key in elements.CARTESIAN}
        found = {name: x for body in self.orbits.names for name, x in spelled(stems, body).items()}
        users = self._users_names - set(self.variables)
        found = {name: own for name, own in found.items() if name not in users}
        return found | {
            x: own for key, own in DIMENSIONS.items() for x in self._parameters_as([key])
        }

    def _read_elements(self, symbols: Names, constants: Names, texts: definitions.Texts) -> None:
        self._symbols = symbols
        self._texts = texts
        self._users_names = {*symbols, *(name for name, _ in texts)}
        # G is the bodies' own name, which the units only give a default for.
        self._constants = {name: x for name, x in constants.items() if name != "G"}
        table = self._table
        symbols = {**self._constants, **symbols}
        own_names = tuple(body["name"] for body in self._bodies)
        # An element may use a definition, unless that needs the bodies themselves.
        words = {"distance", "G", *own_names, *every_name(own_names)}
        with located("model.define"):
            names = {
                **symbols,
                **definitions.define(_free_of(words - set(symbols), texts), symbols),
            }
        with located("model.G"):
            gravity = _constant(table["G"], names) if "G" in table else self._usual_gravity()
        with located("model.elements"):
            kind = values.choice(table.get("elements", "jacobi"), ("jacobi", "heliocentric"))
        self._written = tuple(self._formulas(x, {"G": gravity, **names}) for x in self._bodies)
        if self._written[0]["m"] == ZERO:
            raise InputError("model.bodies: the star needs a mass")
        primaries = tuple(
            own_names.index(x["primary"]) if "primary" in x else None for x in self._bodies
        )
        is_heliocentric = kind == "heliocentric"
        bodies = self._plain_bodies(gravity, primaries, is_heliocentric)
        self.orbits = elements.InitialElements(
            own_names, bodies, gravity, is_heliocentric, primaries, self._units.has_degrees
        )
        self.planets = Planets(self.orbits)
        self._markers = {x: graph.symbol("body", i) for i, x in enumerate(own_names)}
        self._by_node = {
            marker if x in self._constants else names.get(x, marker): i
            for i, (x, marker) in enumerate(self._markers.items())
        }

    def _formulas(self, body: dict[str, Any], names: Names) -> dict[str, Node]:
        found = {}
        for key in (x for x in body if x not in NO_FORMULAS):
            with located(f"model.bodies: {body['name']}: {key}"):
                found[key] = _constant(body[key], names)
                words = {x.text for x in tokenize(values.text(body[key]))} - self._symbols.keys()
                converts = words & {"deg", "pi", "π"} and not has_arcs(found[key])
                if converts and key in elements.ANGLES and self._units.has_degrees:
                    raise InputError(
                        'angle = "deg" makes this degrees already; leave deg and pi out'
                    )
        return found

    def _plain_bodies(
        self, gravity: Node, primaries: tuple[int | None, ...], is_heliocentric: bool
    ) -> tuple[dict[str, Node], ...]:
        """Return each body's formulas with its mass, and with its angles in radians."""
        with located("model.transit_at"):
            if (transit := values.number(self._table.get("transit_at", 90))) not in (90, 270):
                raise InputError(f"must be 90 or 270, not {transit:g}")
        bodies = [self._written[0]]
        for body, written, primary in list(zip(self._bodies, self._written, primaries))[1:]:
            angles = written.keys() & elements.ANGLES if self._units.has_degrees else ()
            given = written | {key: graph.product(written[key], DEGREE) for key in angles}
            if "T_transit" in given:
                given["transit_at"] = graph.scaled(int(transit), DEGREE)
            about = bodies if primary is None and not is_heliocentric else [bodies[primary or 0]]
            inner = total(body["m"] for body in about)
            with located(f"model.bodies: {body['name']}"):
                bodies.append(as_plain_elements(given, gravity, bodies[0]["m"], inner))
        return tuple(bodies)

    def _usual_gravity(self) -> Node:
        if not self._units.texts.keys() - {"angle"}:
            return graph.ONE
        if "G" not in self._units.constants:
            raise InputError(
                "give it, or the units of length, time and mass, from which it follows"
            )
        return self._units.constants["G"]

    def _distance(self, *ends: Node) -> Node:
        if not all(end in self._by_node for end in ends) or ends[0] == ends[1]:
            raise InputError("distance takes the names of two bodies")
        return self.planets.distance(*(self._by_node[end] for end in ends))

    def _unhidden(self, by_body: Mapping[int, Mapping[str, Node]]) -> dict[str, Node]:
        """Give each body's quantities their names. A user's own name hides any of those."""
        named = (spelled(own, self.orbits.names[body]) for body, own in by_body.items())
        return {
            name: x for own in named for name, x in own.items() if name not in self._users_names
        }

    def _angles(self, plane: InvariablePlane | None) -> dict[str, Node]:
        planets = range(1, self.planets.count)
        return self._unhidden({body: plane.angles(body) for body in planets}) if plane else {}

    def _yielding_names(self) -> dict[str, Node]:
        planets = self.planets
        found = {}
        for body, given in enumerate(self.orbits.bodies):
            found[body] = {"R": given["R"]} if "R" in given else {}
            if body:
                state = [*planets.positions[body], *planets.velocities[body]]
                found[body] |= dict(zip(elements.CARTESIAN, state)) | planets.further_names(body)
        return self._unhidden(found) | self._angles(self._plane)

    def _meanings(
        self, masses: list[Node], plane: InvariablePlane | None = None
    ) -> dict[str, Node | Function]:
        """`plane` takes the place of the model's own."""
        found: dict[str, Node | Function] = {"G": self.orbits.gravity, **self._markers}
        found["distance"] = Function(self._distance, range(2, 3))
        found = {name: x for name, x in found.items() if name not in self._users_names}
        for body, mass in enumerate(masses):
            shape = self.planets.elements(body) if body else {}
            found |= self._unhidden({body: {"m": mass, **shape}})
        angles = self._angles(plane or self._plane)
        found |= {name: x for name, x in angles.items() if plane or name in found}
        with located("model.define"):
            return found | definitions.define(self._texts, self._names_with(found))

    def _names_with(self, meanings: Names) -> Names:
        return {**self._constants, **self.yielding_names, **self._symbols, **meanings}

    def _tilted_names(self) -> Names:
        plane = InvariablePlane.of(self.planets, only_if_steep=True)
        return self._names_with(self._meanings(self.planets.masses, plane))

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
