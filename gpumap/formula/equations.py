"""A model's right sides and their Jacobian, as one graph that every kernel is built from."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

from gpumap.errors import InputError, located
from gpumap.formula import graph
from gpumap.formula.calculus import MAX_OPERATIONS, gradient, hessian
from gpumap.formula.evaluate import weighted_sum
from gpumap.formula.graph import Node
from gpumap.formula.lowering import expand_powers, hoist_constants
from gpumap.formula.system import System


class Term(NamedTuple):
    """One non-zero element of the Jacobian: factor * entries[entry], or the factor alone."""

    column: int
    factor: Fraction
    entry: int | None


@dataclass(frozen=True)
class Equations:
    field: list[Node]
    """The time derivative of the state, or its image under a map."""
    entries: list[Node]
    """The Jacobian's distinct elements that are no plain numbers."""
    jacobian: list[list[Term]]
    energy: Node | None
    escape: Node | None
    periods: dict[int, Node]
    constants: list[Node]
    """The expressions of parameters that the symbols of the role "constant" stand for."""

    def tangent(self, row: int, entries: Any, vector: Sequence[Any]) -> Any:
        """One component of Jacobian times vector, for any kind of number."""
        return weighted_sum(
            [
                (factor, vector[column] if entry is None else entries[entry] * vector[column])
                for column, factor, entry in self.jacobian[row]
            ]
        )

    @property
    def is_large(self) -> bool:
        """Whether a copy of the model in every stage would outgrow the instruction cache."""
        nodes = [node for node in graph.ordered([*self.field, *self.entries]) if node.args]
        return sum(len(x.args) - 1 if x.op in ("sum", "mul") else 30 for x in nodes) > 80

    @property
    def is_newtonian(self) -> bool:
        """Whether q' = p and p' = F(q, t). Methods then need to carry only half the stages."""
        half = len(self.field) // 2
        velocities = [graph.symbol("state", half + i) for i in range(len(self.field) - half)]
        columns = (term.column for row in self.jacobian[half:] for term in row)
        return self.field[:half] == velocities and all(column < half for column in columns)

    def entries_of(self, rows: range) -> list[int]:
        used = {term.entry for row in rows for term in self.jacobian[row]}
        return sorted(entry for entry in used if entry is not None)


def _hamiltons_order(by_state: list[Any], negate: Any) -> list[Any]:
    half = len(by_state) // 2
    return [*by_state[half:], *map(negate, by_state[:half])]


def right_sides(system: System) -> list[Node]:
    if not system.is_hamiltonian:
        return list(system.formulas)
    slopes = gradient(system.formulas[0], system.state)
    return _hamiltons_order(slopes, lambda node: graph.scaled(-1, node))


def _jacobian(system: System) -> list[list[Node]]:
    if not system.is_hamiltonian:
        return [gradient(formula, system.state) for formula in system.formulas]
    rows = hessian(system.formulas[0], system.state)
    return _hamiltons_order(rows, lambda row: [graph.scaled(-1, node) for node in row])


def _wrapped_escape(system: System) -> list[Node]:
    if system.escape is None:
        return []
    state = system.state
    wraps = {state[index]: Node("mod", (state[index], period)) for index, period in system.periods}
    return graph.substitute([system.escape], wraps)


def _term(column: int, node: Node, entries: dict[Node, int]) -> Term:
    """An entry keeps its factor, but for the sign: one multiplication then serves all vectors."""
    factor, bare = graph.split_scale(node)
    if bare == graph.ONE:
        return Term(column, factor, None)
    entry = entries.setdefault(graph.scaled(abs(factor), bare), len(entries))
    return Term(column, factor / abs(factor), entry)


@lru_cache(maxsize=64)
def equations_of(system: System) -> Equations:
    with located(f"model.{system.kind}"):
        groups = [
            right_sides(system),
            list(system.formulas) if system.conserves_energy else [],
            _wrapped_escape(system),
            [period for _, period in system.periods],
            *_jacobian(system),
        ]
        nodes, constants = hoist_constants([node for group in groups for node in group])
        nodes = expand_powers(nodes)  # Last, as rebuilding a graph merges products into powers.
        if sum(len(node.args) for node in graph.ordered(nodes)) > 2 * MAX_OPERATIONS:
            raise InputError(f"the derivatives need more than {MAX_OPERATIONS} operations")
    remaining = iter(nodes)
    field, energy, escape, periods, *rows = [[next(remaining) for _ in group] for group in groups]
    entries: dict[Node, int] = {}
    jacobian = [
        [_term(column, node, entries) for column, node in enumerate(row) if node != graph.ZERO]
        for row in rows
    ]
    return Equations(
        field,
        list(entries),
        jacobian,
        energy[0] if energy else None,
        escape[0] if escape else None,
        {index: period for (index, _), period in zip(system.periods, periods, strict=True)},
        constants,
    )


def is_separable(system: System) -> bool:
    """Whether H = T(p) + V(q, t)."""
    if not system.is_hamiltonian:
        return False
    half, field = system.size // 2, equations_of(system).field
    momenta = {node.value for node in system.state[half:]}
    others = {node.value for node in (*system.state[:half], graph.TIME)}
    return not any(node.symbols & others for node in field[:half]) and not any(
        node.symbols & momenta for node in field[half:]
    )
