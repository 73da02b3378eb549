"""Models that the user writes as formulas: a Hamiltonian, a Lagrangian, a flow or a map."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from gpumap.errors import InputError, located
from gpumap.formula import angles, definitions, graph
from gpumap.formula.calculus import Budget
from gpumap.formula.graph import Node
from gpumap.formula.parser import Names, parse
from gpumap.formula.system import System
from gpumap.formula.tokens import MAX_LENGTH
from gpumap.formula.units import Units
from gpumap.models.kind import ModelKind, Motion
from gpumap.settings import values
from gpumap.settings.names import checked_name

MAX_DIMENSION = 128
_LISTS = {
    "hamiltonian": ("coordinates", "momenta"),
    "lagrangian": ("coordinates", "velocities"),
    "flow": ("variables",),
    "map": ("variables",),
}
LIST_KEYS = {
    "coordinates": "The names of the coordinates of a Hamiltonian or a Lagrangian.",
    "momenta": "The name of each coordinate's momentum.",
    "velocities": "The name of each coordinate's velocity.",
    "variables": "The names of the variables of a flow or a map.",
}


def _variable_lists(table: Mapping[str, Any], kind: str) -> dict[str, list[str]]:
    needed = _LISTS[kind]
    lists: dict[str, list[str]] = {}
    for key in LIST_KEYS:
        with located(f"model.{key}"):
            if (key in table) != (key in needed):
                raise InputError(f"a {kind} takes {' and '.join(needed)}, as lists of names")
            if key in table:
                lists[key] = [checked_name(item) for item in values.listed(table[key])]
                if not 1 <= len(lists[key]) * len(needed) <= MAX_DIMENSION:
                    raise InputError(f"the state must have from 1 to {MAX_DIMENSION} components")
    if len({len(names) for names in lists.values()}) > 1:
        one = "momentum" if kind == "hamiltonian" else "velocity"
        raise InputError(f"model.{needed[1]}: give one {one} for each coordinate")
    return lists


def _formulas(texts: list[str], kind: str, variables: tuple[str, ...], names: Names) -> list[Node]:
    single = len(_LISTS[kind]) > 1
    with located(f"model.{kind}"):
        if not single and len(texts) != len(variables):
            raise InputError(f"{len(variables)} variables need as many formulas, not {len(texts)}")
        if (length := sum(map(len, texts))) > MAX_LENGTH:
            raise InputError(f"the formulas have {length} characters; the limit is {MAX_LENGTH}")
    formulas = []
    budget = Budget()
    for index, text in enumerate(texts):
        with located(f"model.{kind}" + ("" if single else f" (for {variables[index]})")):
            formulas.append(budget.spend(parse(text, names)))
            if any(node.op == "unwrapped" for node in graph.ordered(formulas[-1:])):
                raise InputError("unwrapped serves conditions and outputs only")
    return formulas


class Formulas(ModelKind):
    kinds: ClassVar = {
        "hamiltonian": "H(q, p, t), with the lists coordinates and momenta.",
        "lagrangian": "L(q, v, t), at most quadratic in v, with coordinates and velocities.",
        "flow": "One time derivative for each of variables.",
        "map": "One new value for each of variables.",
    }
    own_keys = LIST_KEYS

    def __init__(self, table: Mapping[str, Any], kind: str, units: Units) -> None:
        self._table = table
        self._kind = kind
        self._lists = _variable_lists(table, kind)
        self.variables = self.angles = tuple(x for names in self._lists.values() for x in names)

    @classmethod
    def misplaced(cls, key: str, kind: str) -> str:
        return f"model.{key}: {kind} have their own variables; remove this key"

    def read(self, symbols: Names, constants: Names, texts: definitions.Texts) -> Motion:
        symbols = {**constants, **symbols}
        with located("model.define"):
            meanings = definitions.define(texts, symbols)
        kind = self._kind
        is_one = len(self._lists) > 1
        with located(f"model.{kind}"):
            given = [self._table[kind]] if is_one else values.listed(self._table[kind])
            written = [values.text(x) for x in given]
        formulas = _formulas(written, kind, self.variables, {**symbols, **meanings})
        document = {kind: written[0] if is_one else written, **self._lists}
        return Motion(tuple(formulas), meanings, document)

    def finished(self, system: System) -> System:
        """Find the angles in which the flow or the energy is not periodic after all."""
        if system.is_map or not system.periods:
            return system
        with located(f"model.{system.kind}"):
            seams = angles.not_periodic(system, system.right_sides)
            tilts = angles.not_periodic(system, [system.energy]) if system.is_mechanical else ()
        return replace(system, seams=seams, tilts=tuple(x for x in tilts if x not in seams))
