"""The values of `grid.fixed`: numbers, or formulas of what else a cell has."""

from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.formula import graph
from gpumap.formula.definitions import in_order
from gpumap.formula.evaluate import evaluate_arrays, evaluate_constant
from gpumap.formula.input_traits import input_traits
from gpumap.formula.parser import parse
from gpumap.formula.system import Cells, System
from gpumap.formula.tokens import tokenize
from gpumap.settings import values
from gpumap.settings.names import checked_name

Fixed = dict[str, float | str]


def read_fixed(value: Any) -> Fixed:
    """A formula without names becomes its number."""
    fixed: Fixed = {}
    for name, item in values.table(value).items():
        with located(name):
            try:
                with values.knowing(None):
                    fixed[name] = values.number(item)
            except InputError:
                if not values.is_formula(item):
                    raise
                fixed[name] = values.text(item)
    return fixed


def words_of(fixed: Mapping[str, float | str]) -> set[str]:
    return {token.text for x in fixed.values() if isinstance(x, str) for token in tokenize(x)}


def free_words(fixed: Mapping[str, float | str], system: System) -> list[str]:
    """The names in the formulas that neither the model nor the parser knows, or that would
    yield."""
    found: dict[str, None] = {}
    for tokens in (tokenize(x) for x in fixed.values() if isinstance(x, str)):
        for token, following in pairwise(tokens):
            is_known = (
                token.text in (*system.symbols, *system.definitions, "pi", "π", "and", "or")
                or "." in token.text
            )
            if token.kind == "name" and not is_known and following.text not in ("(", "["):
                found[token.text] = None
    return list(found)


def check_new_names(system: System, names: Collection[str], used: Collection[str]) -> None:
    """A name that the model lacks and no formula uses is a slip."""
    known = [*system.variables, *system.parameters, "energy"]
    for name in names:
        if name in system.definitions:
            raise InputError(f"{quoted(name)} is a formula of model.define; choose another name")
        if name not in known and name not in used:
            raise InputError(
                f"unknown key {quoted(name)}, which no formula of grid.fixed uses; "
                + suggestion(name, known)
            )
        checked_name(name)


class Derivation:
    """Completes cells, of which the names `given` are known."""

    def __init__(
        self, system: System, fixed: Mapping[str, float | str], given: Collection[str]
    ) -> None:
        self.system = system
        own = [x for x in dict.fromkeys([*given, *fixed]) if x not in system.symbols]
        self.symbols = system.symbols | {x: graph.symbol("own", i) for i, x in enumerate(own)}
        by_symbol = {node.value: name for name, node in self.symbols.items()}
        known = {*given, *fixed, *system.parameters, "t"}
        formulas = {}
        needs = {}
        for name, value in fixed.items():
            with located("grid.energy" if name == "energy" else f"grid.fixed.{name}"):
                is_text = isinstance(value, str)
                node = (
                    parse(str(value), system.names | self.symbols)
                    if is_text
                    else graph.const(float(value))
                )
                formulas[name], needs[name] = node, {by_symbol[x] for x in node.symbols}
                if missing := sorted(needs[name] - known):
                    raise InputError(f"needs '{missing[0]}', which has no value at that point")
                if not node.symbols:
                    values.number(evaluate_constant(node))
        with located("grid.fixed"):
            self.formulas = {name: formulas[name] for name in in_order(needs)}

    def values(self, given: Mapping[str, Any], count: int, time: float) -> dict[str, Any]:
        known: dict[str, Any] = {**self.system.parameters, "t": time, **given}
        for name, formula in self.formulas.items():
            inputs: dict[str, dict[int, Any]] = {}
            for other, symbol in self.symbols.items():
                if other in known:
                    inputs.setdefault(symbol.value[0], {})[symbol.value[1]] = np.float64(
                        known[other]
                    )
            known[name] = evaluate_arrays([formula], inputs, count)[0]
        return known

    def cells(self, known: Mapping[str, Any], count: int) -> Cells:
        """A cell with a parameter that is no number is forbidden."""
        system = self.system
        cells = Cells(np.empty((system.size, count)), np.empty((len(system.parameters), count)))
        for row, name in zip(cells.parameters, system.parameters):
            row[:] = known[name]
        cells.states[:] = input_traits(system).initial_states(cells.parameters, known["t"])
        for row, name in zip(cells.states, system.variables):
            row[:] = known.get(name, row)
        cells.states[:, ~np.isfinite(cells.parameters).all(axis=0)] = np.nan
        return cells
