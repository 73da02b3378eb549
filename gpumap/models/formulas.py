"""Models that the user writes as formulas: a Hamiltonian, a Lagrangian, a flow or a map."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

from gpumap.errors import InputError, located
from gpumap.formula import angles, definitions, graph
from gpumap.formula.calculus import ALLOWANCE_IN_LOOPS, Budget
from gpumap.formula.graph import Node
from gpumap.formula.parser import Names, parse, parse_for_components
from gpumap.formula.system import System
from gpumap.formula.tokens import MAX_LENGTH
from gpumap.formula.units import Units
from gpumap.models.arrays import declared_names, read_sizes
from gpumap.models.kind import ModelKind, Motion
from gpumap.settings import values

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


class _Declared(NamedTuple):
    """One item of a list of variables."""

    written: str
    components: list[str]

    @property
    def is_array(self) -> bool:
        return [self.written] != self.components


def _variable_lists(table: Mapping[str, Any], kind: str) -> dict[str, list[_Declared]]:
    needed = _LISTS[kind]
    sizes = read_sizes(table)
    lists: dict[str, list[_Declared]] = {}
    counts = set()
    for key in LIST_KEYS:
        with located(f"model.{key}"):
            if (key in table) != (key in needed):
                raise InputError(f"a {kind} takes {' and '.join(needed)}, as lists of names")
            if key in table:
                items = values.listed(table[key])
                lists[key] = [_Declared(*declared_names(x, sizes, MAX_DIMENSION)) for x in items]
                counts.add(count := sum(len(x.components) for x in lists[key]))
                if not 1 <= count * len(needed) <= MAX_DIMENSION:
                    raise InputError(f"the state must have from 1 to {MAX_DIMENSION} components")
    if len(counts) > 1:
        one = "momentum" if kind == "hamiltonian" else "velocity"
        raise InputError(f"model.{needed[1]}: give one {one} for each coordinate")
    return lists


def _formulas(texts: list[str], kind: str, declared: list[_Declared], names: Names) -> list[Node]:
    single = len(_LISTS[kind]) > 1
    with located(f"model.{kind}"):
        if not single and len(texts) != len(declared):
            raise InputError(f"{len(declared)} variables need as many formulas, not {len(texts)}")
        if (length := sum(map(len, texts))) > MAX_LENGTH:
            raise InputError(f"the formulas have {length} characters; the limit is {MAX_LENGTH}")
    formulas: list[Node] = []
    has_arrays = any(x.is_array for x in declared)
    budget = Budget(allowance=ALLOWANCE_IN_LOOPS if has_arrays else 1)
    for text, own in zip(texts, declared):
        with located(f"model.{kind}" + ("" if single else f" (for {own.written})")):
            if own.is_array and not single:
                count = len(own.components)
                found = parse_for_components(text, names, range(count), count)
            else:
                found = [parse(text, names)]
            formulas += map(budget.spend, found)
            if any(node.op == "unwrapped" for node in graph.ordered(found)):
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
        self._declared = [x for own in self._lists.values() for x in own]
        self.variables = self.angles = tuple(x for own in self._declared for x in own.components)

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
        formulas = _formulas(written, kind, self._declared, {**symbols, **meanings})
        lists = {key: [x.written for x in own] for key, own in self._lists.items()}
        document = {kind: written[0] if is_one else written, **lists}
        return Motion(tuple(formulas), meanings, document)

    def finished(self, system: System) -> System:
        """Find the angles in which the flow or the energy is not periodic after all."""
        if system.is_map or not system.periods:
            return system
        with located(f"model.{system.kind}"):
            seams = angles.not_periodic(system, system.right_sides)
            tilts = angles.not_periodic(system, [system.energy]) if system.is_mechanical else ()
        return replace(system, seams=seams, tilts=tuple(x for x in tilts if x not in seams))
