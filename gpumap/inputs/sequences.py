"""The key `sequence` of [model]: a table, for each of whose rows the map is applied in turn."""

from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, located
from gpumap.formula import graph
from gpumap.formula.graph import Node
from gpumap.formula.sequence import RowTable
from gpumap.formula.system import SequenceSystem, System
from gpumap.formula.tokens import free_names, tokenize
from gpumap.formula.units import Units
from gpumap.inputs.array_files import read_sequence
from gpumap.numerics import sequence_snapshot  # noqa: F401 - this registers it
from gpumap.settings import values

MAX_NUMBERS = 500_000


class Columns(NamedTuple):
    by_name: dict[str, np.ndarray]
    warnings: tuple[str, ...] = ()

    @property
    def symbols(self) -> dict[str, Node]:
        return {name: graph.symbol("row", i) for i, name in enumerate(self.by_name)}


def _words(table: Mapping[str, Any]) -> list[str]:
    """Return the names in the formulas that may use a column, but for functions' arguments."""
    texts = [*values.listed(table["map"]), table.get("escape", "")]
    texts += values.table(table.get("events", {})).values()
    words = [word for text in texts for word in free_names(values.text(text))]
    for head, text in values.table(table.get("define", {})).items():
        own = {token.text for token in tokenize(head)}
        words += [word for word in free_names(values.text(text)) if word not in own]
    return list(dict.fromkeys(words))


def read_columns(table: Mapping[str, Any], declared: Collection[str], units: Units) -> Columns:
    if "sequence" not in table:
        return Columns({})
    with located("model.sequence"):
        if "map" not in table:
            raise InputError("it takes a map")
        words = _words(table)
        known = [x for x in words if x in declared or x in units.constants]
        found = read_sequence(table["sequence"], [x for x in words if x not in known], known)
        for name in found.columns.keys() & set(declared):
            raise InputError(f"'{name}' is a column and one of the model's own names; rename one")
        if not found.columns:
            raise InputError("no formula uses any of its columns")
        if (count := sum(map(len, found.columns.values()))) > MAX_NUMBERS:
            raise InputError(f"{count:,} numbers are more than the limit of {MAX_NUMBERS:,}")
    warnings = list(found.warnings)
    if labelled := [f"{name} in {unit}" for name, unit in found.units.items() if str(unit)]:
        warnings.append(f"units are NOT converted ({', '.join(labelled)})")
    columns = {name: np.array(found.columns[name], float) for name in sorted(found.columns)}
    return Columns(columns, tuple(f"model.sequence: {text}" for text in warnings))


def with_sequence(system: System, columns: Columns) -> System:
    if not columns.by_name:
        return system
    if system.resets:
        raise InputError("model.sequence: it cannot go with resets")
    with located("model.sequence"):
        table = RowTable(np.array(list(columns.by_name.values())))
        table, formulas = table.with_worked_out(system.formulas)
    written = {name: column.tolist() for name, column in columns.by_name.items()}
    system = replace(
        system,
        formulas=tuple(formulas),
        sequence=table,
        # An output or a section looks at whole iterations, where a column has no value.
        definitions={
            name: x
            for name, x in system.definitions.items()
            if not (isinstance(x, Node) and x.uses("row"))
        },
        document=system.document | {"sequence": written},
        reading_warnings=(*system.reading_warnings, *columns.warnings),
    )
    return SequenceSystem(**{x.name: getattr(system, x.name) for x in fields(system)})
