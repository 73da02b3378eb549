"""The table of a map that is applied once for each row, as the elements of a ring are."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node


@dataclass(frozen=True, eq=False)
class RowTable:
    columns: np.ndarray
    """With the axes (column, row). Formulas read them as symbols of the role "row"."""

    @property
    def count(self) -> int:
        return int(self.columns.shape[1])

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(
            repr(self.columns.shape).encode() + self.columns.tobytes()
        ).hexdigest()

    def __repr__(self) -> str:
        return f"RowTable({self.digest})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RowTable) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def with_worked_out(self, formulas: Sequence[Node]) -> tuple["RowTable", list[Node]]:
        """What depends on the row alone, such as the cosine of a phase, becomes a column too."""

        def is_of_row(node: Node) -> bool:
            return bool(node.symbols) and all(role == "row" for role, _ in node.symbols)

        parts = [x for x in graph.ordered(formulas, is_of_row) if x.args and is_of_row(x)]
        parts = [x for x in parts if graph.split_scale(x)[1].args]
        found = evaluate_arrays(parts, {"row": self.columns}, self.count)
        if not (is_finite := np.isfinite(found).all(axis=0)).all():
            raise InputError(
                f"the map is not finite in row {np.argmin(is_finite)}, counted from 0; guard a "
                "division by a column, or its root, with where"
            )
        symbols = {x: graph.symbol("row", i) for i, x in enumerate(parts, len(self.columns))}
        return RowTable(np.vstack([self.columns, found])), graph.substitute(formulas, symbols)
