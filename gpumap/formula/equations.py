"""A model's right sides and their Jacobian, as one graph that every kernel is built from."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, located
from gpumap.formula import angles, cusps, graph, narrow_features, spline_calls
from gpumap.formula.calculus import MAX_OPERATIONS, gradient, hessian, rates, rounding_sizes
from gpumap.formula.crossings import ResetEquations, SectionEquations
from gpumap.formula.evaluate import evaluate_arrays, weighted_sum
from gpumap.formula.followed import Followed, follow
from gpumap.formula.graph import Node
from gpumap.formula.kernel_traits import kernel_traits
from gpumap.formula.lowering import expand_powers, hoist_constants
from gpumap.formula.narrow_features import NarrowFeature
from gpumap.formula.spline import Table
from gpumap.formula.switches import Switch, Switchboard
from gpumap.formula.system import System
from gpumap.formula.turns import Windings, with_lifts
from gpumap.formula.zeros import with_simple_comparisons


class Term(NamedTuple):
    """One non-zero element of the Jacobian: factor * entries[entry], or the factor alone."""

    column: int
    factor: Fraction
    entry: int | None


class Margin(NamedTuple):
    """A quantity that turns negative where an event begins."""

    node: Node
    event: int
    kinks: tuple[Node, ...]
    gate: Node | None


@dataclass(frozen=True)
class Equations:
    right_sides: list[Node]
    """The time derivative of the state, or its image under a map."""
    entries: list[Node]
    """The Jacobian's distinct elements, without those that are plain numbers."""
    jacobian: list[list[Term]]
    energy: Node | None
    events: list[Node]
    """The conditions that end an orbit."""
    extras: list[Node]
    switches: list[Switch]
    margins: list[Margin]
    features: list[NarrowFeature]
    rates: dict[Node, Node]
    """The rate of change of each switch's argument, margin, kink, gate and feature."""
    rounding: dict[Node, Node]
    """See `calculus.rounding_sizes`. It has each switch's argument, and the margins of the user's
    own events."""
    followed: list[Followed]
    followed_rates: dict[Node, Node]
    """The rate of change of all that the followed formulas watch."""
    sided_energy: Node | None
    """H or L on the present side of each jump. It is set only if the energy itself might jump."""
    fastest_border: float
    """The highest `degree` of a switch's argument or a margin."""
    is_polynomial: bool
    counts_turns: bool
    periods: dict[int, Node]
    windings: list[Node]
    """What the slots of the angles that are formulas should hold. These follow the variables' own
    among the record's `turns`. See turns.py."""
    constants: list[Node]
    """The expressions of parameters that the symbols of the role "constant" stand for."""
    parts: dict[str, list[Node]]
    """See `System.kernel_parts`."""
    resets: list[ResetEquations]
    section: SectionEquations | None
    lengths: list[Node]
    """See `System.lengths`."""
    tables: list[Table]
    """What the splines among all these formulas look up."""
    cell_sizes: dict[int, float]
    """For each variable that is the argument of a field, the width of a cell."""
    vector_slack: float
    """How many times the tolerance the vectors may err."""

    def tangent(self, row: int, entries: Any, vector: Sequence[Any]) -> Any:
        """One component of Jacobian times vector, for any kind of number."""
        return weighted_sum(
            [
                (factor, vector[column] if entry is None else entries[entry] * vector[column])
                for column, factor, entry in self.jacobian[row]
            ]
        )

    @cached_property
    def tangent_formulas(self) -> list[Node]:
        """Jacobian times vector, in symbols of the roles "entry" and "rate"."""
        return [
            graph.combine((factor, _times_rate(column, entry)) for column, factor, entry in row)
            for row in self.jacobian
        ]

    @cached_property
    def coupling_formulas(self) -> list[Node]:
        """The same with the size of each element, and without the diagonal."""
        return [
            graph.combine(
                (abs(factor), _times_rate(j, entry, as_size=True))
                for j, factor, entry in row
                if j != i
            )
            for i, row in enumerate(self.jacobian)
        ]

    @property
    def turn_slots(self) -> int:
        return len(self.periods) + len(self.windings)

    @cached_property
    def is_large(self) -> bool:
        """Whether a copy of the model in every stage would outgrow the instruction cache."""
        nodes = [node for node in graph.ordered([*self.right_sides, *self.entries]) if node.args]
        if spline_calls.calls_in(nodes):
            return True
        return sum(len(x.args) - 1 if x.op in ("sum", "mul") else 30 for x in nodes) > 80

    @cached_property
    def keeps_volume(self) -> bool:
        """Whether a map's determinant is 1 or -1, whatever its functions' values are."""
        size, random = len(self.right_sides), np.random.default_rng(0)
        atoms = [x for x in graph.ordered(self.entries) if x.op not in ("sum", "mul", "const")]
        numbers = {x: graph.const(random.uniform(0.5, 1.5)) for x in atoms}
        try:
            trial = graph.substitute(self.entries, numbers)
        except InputError:  # The products of a long map overflow. To say no is always safe.
            return False
        entries = evaluate_arrays(trial, {}, 1)[:, 0]
        matrix = [
            [self.tangent(row, entries, list(unit)) for row in range(size)] for unit in np.eye(size)
        ]
        with np.errstate(all="ignore"):
            return bool(abs(abs(np.linalg.det(matrix)) - 1) < 1e-14)

    @cached_property
    def is_newtonian(self) -> bool:
        """Whether q' = p and p' = F(q, t). Methods then need to carry only half the stages."""
        half = len(self.right_sides) // 2
        if "tangent" in self.parts:  # The empty Jacobian tells nothing.
            return False
        velocities = [graph.symbol("state", half + i) for i in range(len(self.right_sides) - half)]
        columns = (term.column for row in self.jacobian[half:] for term in row)
        return self.right_sides[:half] == velocities and all(column < half for column in columns)


def _jacobian(system: System) -> list[list[Node]]:
    if not kernel_traits(system).needs_jacobian:
        return [[graph.ZERO] * system.size] * system.size
    if not system.is_hamiltonian:
        return [gradient(formula, system.state) for formula in system.right_sides]
    rows, half = hessian(system.generating_function, system.state), system.size // 2
    return [*rows[half:], *([graph.scaled(-1, node) for node in row] for row in rows[:half])]


def _lowered(
    groups: list[list[Node]], limit: int, uncounted: list[Node]
) -> tuple[dict[Node, Node], list[Node]]:
    """Return what kernels evaluate for each node, and the constants that this needs."""
    counted = [node for group in groups for node in group]
    given = [*counted, *uncounted]
    nodes, constants = hoist_constants(given)
    # This comes last, because rebuilding a graph merges products into powers again.
    nodes = expand_powers(nodes)
    if sum(len(node.args) for node in graph.ordered(nodes[: len(counted)])) > 2 * limit:
        raise InputError(f"the derivatives need more than {limit} operations")
    return dict(zip(given, nodes)), constants


def _is_polynomial(nodes: Sequence[Node]) -> bool:
    return all(
        node.op in ("symbol", "sum", "mul")
        or (node.op == "power" and 0 < node.value < 8 and node.value.denominator == 1)
        for node in graph.ordered(nodes)
        if node.varies
    )


def _term(column: int, node: Node, entries: dict[Node, int]) -> Term:
    """Make one term of the Jacobian. Its entry keeps the factor but not the sign, so that one
    multiplication serves all vectors."""
    factor, bare = graph.split_scale(node)
    if bare == graph.ONE:
        return Term(column, factor, None)
    entry = entries.setdefault(graph.scaled(abs(factor), bare), len(entries))
    return Term(column, factor / abs(factor), entry)


def _times_rate(column: int, entry: int | None, as_size: bool = False) -> Node:
    """One entry of the Jacobian, or its size, times a vector's component."""
    rate = graph.symbol("rate", column)
    if entry is None:
        return rate
    factor = graph.symbol("entry", entry)
    return graph.plain_product(Node("abs", (factor,)) if as_size else factor, rate)


def _derive(system: System) -> Equations:
    system = with_lifts(system)
    size = system.size
    board = Switchboard(simplifies_zeros=system.mends_borders)
    motion = [*system.right_sides, *(node for row in _jacobian(system) for node in row)]
    seams = angles.wrapping(system, system.seams)
    motion, formulas = graph.substitute(motion, seams), graph.substitute(system.formulas, seams)
    energy = graph.substitute([system.checked_energy] if system.conserves_energy else [], seams)
    events = [angles.as_observed(system, node) for node in system.events]
    extras = angles.with_turns(system, system.extras)
    energy = angles.with_turns(system, energy, system.tilts)
    counted = [] if system.is_map else angles.under_stairs(system, [*motion, *events])
    motion, formulas, events = (
        angles.with_turns(system, x, counted) for x in (motion, formulas, events)
    )

    parts = kernel_traits(system).kernel_parts
    margins: list[Margin] = []
    rounding: dict[Node, Node] = {}
    found: list[NarrowFeature] = []
    may_jump = system.is_mechanical and bool(
        {"less", "floor", "mod"} & {x.op for x in graph.ordered(formulas)}
    )
    if not system.is_map:
        motion = board.freeze(motion)
        parts = {name: board.freeze(nodes) for name, nodes in parts.items()}
        formulas = board.freeze(formulas) if board.switches or may_jump else formulas
        searched = with_simple_comparisons(events) if system.mends_borders else events
        for number, event in enumerate(searched):
            for margin in board.freeze(narrow_features.margins(event), corners=False):
                kinks = tuple(narrow_features.kinks(margin))
                margins.append(Margin(margin, number, kinks, narrow_features.gate(margin)))
    resets = [ResetEquations.of(system, reset, board) for reset in system.resets]
    section = system.section and SectionEquations.of(system, system.section)
    borders = [*(x.argument for x in board.switches), *(x.node for x in margins)]
    if not system.is_map:
        # The usual events are as smooth as the motion, wherever their gates are open.
        usual = {x.node for x in margins if x.event in system.usual_events}
        own_borders = [x for x in borders if x not in usual]
        found = narrow_features.features(formulas, own_borders)
        if system.mends_borders:
            rounding = dict(zip(own_borders, rounding_sizes(own_borders)))
    if system.rounds_cusps:
        motion, found = cusps.rounded_off(motion, size, found)
    found = [x for x in found if x.node not in kernel_traits(system).watched_by_integrator]
    windings = Windings(system).followed
    continuous = angles.unwrapping(system, [index for index, _ in system.periods])
    slots = graph.substitute([node for x in windings for node in x.slots], continuous)
    if not system.is_map:
        for feature in (x for winding in windings for x in winding.features):
            found.append(feature._replace(node=graph.substitute([feature.node], continuous)[0]))
    watched = [*borders, *(kink for x in margins for kink in x.kinks), *(x.node for x in found)]
    watched += [x.gate for x in margins if x.gate]
    changes, periods = rates(watched, size), dict(system.periods)
    sided = formulas[:1] if may_jump else []
    approaches = kernel_traits(system).close_approaches
    followed = [follow(node, approaches) for node in angles.with_turns(system, system.followed)]
    scanned = [node for x in followed for node in x.watched]
    scanned += section.height.watched if section and section.height else []
    scanned_rates = rates(scanned, size)
    lowered, constants = _lowered(
        [
            motion,
            energy,
            events,
            extras,
            watched,
            changes,
            sided,
            list(periods.values()),
            slots,
            list(system.lengths),
            *parts.values(),
            *(x.nodes for x in (*resets, section) if x),
        ],
        MAX_OPERATIONS * kernel_traits(system).operation_allowance,
        # They grow with the outputs and the borders, which are counted.
        [*scanned, *scanned_rates, *rounding.values()],
    )
    entries: dict[Node, int] = {}
    rows = ([lowered[x] for x in motion[size * (i + 1) : size * (i + 2)]] for i in range(size))
    jacobian = [
        [_term(column, node, entries) for column, node in enumerate(row) if node != graph.ZERO]
        for row in rows
    ]
    return Equations(
        right_sides=[lowered[node] for node in motion[:size]],
        entries=list(entries),
        jacobian=jacobian,
        energy=lowered[energy[0]] if energy else None,
        events=[lowered[node] for node in events],
        extras=[lowered[node] for node in extras],
        switches=[x._replace(argument=lowered[x.argument]) for x in board.switches],
        margins=[
            Margin(
                lowered[x.node],
                x.event,
                tuple(lowered[y] for y in x.kinks),
                x.gate and lowered[x.gate],
            )
            for x in margins
        ],
        features=[x._replace(node=lowered[x.node]) for x in found],
        rates={lowered[node]: lowered[change] for node, change in zip(watched, changes)},
        rounding={lowered[node]: lowered[size] for node, size in rounding.items()},
        followed=[x.rewritten(lowered.__getitem__) for x in followed],
        followed_rates={lowered[x]: lowered[rate] for x, rate in zip(scanned, scanned_rates)},
        sided_energy=lowered[sided[0]] if sided else None,
        fastest_border=max(map(narrow_features.degree, borders), default=0.0),
        is_polynomial=_is_polynomial(motion[:size]),
        counts_turns=any(node.uses("turns") for node in lowered),
        periods={index: lowered[period] for index, period in periods.items()},
        windings=[lowered[node] for node in slots],
        constants=constants,
        parts={name: [lowered[node] for node in nodes] for name, nodes in parts.items()},
        resets=[x.rewritten(lowered.__getitem__) for x in resets],
        section=section and section.rewritten(lowered.__getitem__),
        lengths=[lowered[node] for node in system.lengths],
        tables=spline_calls.tables_in(list(lowered.values())),
        cell_sizes=spline_calls.cell_sizes(system.formulas),
        vector_slack=spline_calls.tolerances_for(motion[:size], system.is_mechanical).vector_slack,
    )


@lru_cache(maxsize=64)
def _derived_once(system: System) -> Equations:
    with located(f"model.{system.kind}"):
        return _derive(system)


def equations_of(system: System) -> Equations:
    return _derived_once(system.without_data)


def is_separable(system: System) -> bool:
    """Whether H = T(p) + V(q, t)."""
    if not system.is_hamiltonian:
        return False
    half, sides = system.size // 2, system.right_sides
    momenta = {node.value for node in system.state[half:]}
    others = {node.value for node in (*system.state[:half], graph.TIME)}
    return not any(node.symbols & others for node in sides[:half]) and not any(
        node.symbols & momenta for node in sides[half:]
    )
