"""The values of `grid.fixed`: numbers, or formulas of what else a cell has."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.formula import graph
from gpumap.formula.components import arrays_among
from gpumap.formula.definitions import in_order
from gpumap.formula.evaluate import evaluate_arrays, evaluate_constant
from gpumap.formula.input_traits import input_traits
from gpumap.formula.parser import Names, parse, parse_for_components
from gpumap.formula.system import Cells, System, carrier_of
from gpumap.formula.tokens import free_names, tokenize
from gpumap.inputs.draws import Draws
from gpumap.settings import values
from gpumap.settings.names import checked_name

Fixed = dict[str, float | str]


class OfComponent(str):
    """An array's formula, for one of its components."""

    place: int
    length: int


def with_components(fixed: Fixed, system: System, others: Collection[str]) -> Fixed:
    """An array's entry serves those of its components that have no value from elsewhere."""
    arrays = arrays_among(system.symbols)
    found: Fixed = {}
    for name, value in fixed.items():
        for place, component in enumerate(arrays.get(name, ())):
            if component in fixed or component in others:
                continue
            if isinstance(value, str):
                value = OfComponent(value)
                value.place, value.length = place, len(arrays[name])
            found[component] = value
    return found | {name: value for name, value in fixed.items() if name not in arrays}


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
    texts = {x for x in fixed.values() if isinstance(x, str)}
    return {token.text for text in texts for token in tokenize(text)}


def free_words(fixed: Mapping[str, float | str], system: System) -> list[str]:
    """The names in the formulas that neither the model nor the parser knows, or that would
    yield."""
    texts = dict.fromkeys(x for x in fixed.values() if isinstance(x, str))
    words = dict.fromkeys(word for text in texts for word in free_names(text))
    return [x for x in words if x not in (*system.symbols, *system.definitions)]


def check_new_names(system: System, names: Collection[str], used: Collection[str]) -> None:
    """A name that the model lacks and no formula uses is a slip."""
    known = [*system.variables, *system.parameters, "energy"]
    arrays = arrays_among(system.symbols)
    for name in (x for x in names if x not in system.symbols):
        if (stem := name.partition("[")[0]) in arrays:
            raise InputError(f"{quoted(name)} is none of {arrays[stem][0]} to {arrays[stem][-1]}")
        if name in system.definitions:
            raise InputError(f"{quoted(name)} is a formula of model.define; choose another name")
        if name not in (*known, *used, *system.grid_names):
            raise InputError(
                f"unknown key {quoted(name)}, which no formula of grid.fixed uses; "
                + suggestion(name, known)
            )
        checked_name(name)


def _parsed(value: float | str, names: Names) -> graph.Node:
    if isinstance(value, OfComponent):
        return parse_for_components(value, names, [value.place], value.length)[0]
    return parse(value, names) if isinstance(value, str) else graph.const(float(value))


class Derivation:
    """Completes cells, of which the names `given` are known. Formulas may use the `unknown` too."""

    def __init__(
        self,
        system: System,
        fixed: Mapping[str, float | str],
        given: Collection[str],
        unknown: str | None = None,
    ) -> None:
        self.system = system
        self.unknown = unknown
        given = [*given, *filter(None, [unknown])]
        own = [x for x in dict.fromkeys([*given, *fixed]) if x not in system.symbols]
        self.symbols = system.symbols | {x: graph.symbol("own", i) for i, x in enumerate(own)}
        self.draws = Draws()
        known = {*given, *fixed, *system.parameters, "t"}
        names = system.names | self.symbols
        by_symbol = {x.value: own for own, x in self.symbols.items()}
        formulas = {}
        needs: dict[str, set[str]] = {}
        for name, value in fixed.items():
            with located("grid.energy" if name == "energy" else f"grid.fixed.{name}"):
                node = _parsed(value, self.draws.functions(name) | names)
                by_symbol |= {x.value: own for own, x in self.draws.symbols.items()}
                if node.uses("initial", "row"):
                    raise InputError("needs the initial state or a row, which has no value there")
                formulas[name], needs[name] = node, {by_symbol[x] for x in node.symbols}
                if missing := sorted(needs[name] - known - self.draws.symbols.keys()):
                    raise InputError(f"needs '{missing[0]}', which has no value at that point")
                if not node.symbols:
                    values.number(evaluate_constant(node))
        with located("grid.fixed"):
            self.formulas = {name: formulas[name] for name in in_order(needs)}
        self._needs = needs
        if unknown and unknown in self.sources(["energy"]):
            raise InputError(f"grid.energy: it needs '{unknown}', which follows from the energy")

    def sources(self, names: Collection[str]) -> set[str]:
        """Return these names, and all from which their values follow."""
        found = set(names)
        for name in reversed(self.formulas):
            found |= self._needs[name] if name in found else set()
        return found

    def in_terms_of_unknown(self, formula: graph.Node) -> graph.Node:
        """Put their formulas in place of the names that follow from the unknown."""
        for name in reversed(self.formulas):
            if self.unknown in self.sources([name]):
                (formula,) = graph.substitute([formula], {self.symbols[name]: self.formulas[name]})
        return formula

    def inputs(self, known: Mapping[str, Any]) -> dict[str, dict[int, Any]]:
        """Return the values as `evaluate` takes them."""
        inputs: dict[str, dict[int, Any]] = {}
        for name, symbol in (self.symbols | self.draws.symbols).items():
            if name in known:
                inputs.setdefault(symbol.value[0], {})[symbol.value[1]] = np.float64(known[name])
        return inputs

    def values(self, given: Mapping[str, Any], count: int, time: float) -> dict[str, Any]:
        """Until the unknown is given, it and all that follows from it are NaN."""
        unknown = {self.unknown: np.nan} if self.unknown else {}
        known: dict[str, Any] = {**self.system.parameters, "t": time, **self.draws.medians}
        known |= {**unknown, **given}
        inputs = self.inputs(known)
        for name, formula in self.formulas.items():
            role, index = self.symbols[name].value
            known[name] = evaluate_arrays([formula], inputs, count)[0]
            inputs.setdefault(role, {})[index] = known[name]
        return known | {carrier_of(x): known[x] for x in self.system.grid_names if x in known}

    def cells(self, known: Mapping[str, Any], count: int) -> Cells:
        """A cell with a parameter that is no number is forbidden."""
        system = self.system
        cells = Cells(np.empty((system.size, count)), np.empty((len(system.parameters), count)))
        for row, name in zip(cells.parameters, system.parameters):
            row[:] = known[name]
        cells.states[:] = input_traits(system).initial_states(cells.parameters, known["t"])
        for row, name in zip(cells.states, system.variables):
            row[:] = known.get(name, row)
        of_model = cells.parameters[: system.model_parameter_count]
        cells.states[:, ~np.isfinite(of_model).all(axis=0)] = np.nan
        return cells
