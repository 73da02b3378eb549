"""Variables with a period. Records hold them wrapped, and count their turns where that matters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.formula.turns import Windings

_PROBES = 48
"""So many scattered states are tried, to tell whether a formula is periodic."""
_IMPLIED = "implied"
"""This marks a mod that the user has not written."""


def _with_waves_for_splines(roots: Sequence[Node]) -> list[Node]:
    """Replace each spline by a formula with the same periods. The scattered states may lie outside
    its data, and a result must open without that data."""
    new: dict[Node, Node] = {}
    for node in graph.ordered(roots):
        new[node] = graph.rebuild(node, [new[arg] for arg in node.args])
        if node.op == "spline":
            waves = [graph.const(2.0 * len(node.args))]
            for axis, x in zip(node.value.spline.axes, new[node].args):
                rate = 2 * np.pi / axis.period if axis.period else 1 / (axis.last - axis.first)
                phase = graph.product(graph.const(rate), x)
                waves.append(Node("sin", [phase]))
            new[node] = graph.total(waves)
    return [new[root] for root in roots]


def not_periodic(system: System, nodes: Sequence[Node]) -> tuple[int, ...]:
    """The angles whose turn changes some node's value, tried at scattered states."""
    used = {index for node in nodes for role, index in node.symbols if role == "state"}
    angles = [(index, period) for index, period in system.periods if index in used]
    if not angles:
        return ()
    random = np.random.default_rng(0)
    inputs: dict[str, Any] = {
        "state": list(
            random.uniform(-1, 1, (system.size, _PROBES)) + 1.1 * (np.arange(_PROBES) % 2)
        ),
        "parameter": list(np.array(list(system.parameters.values()))),
        "time": [random.uniform(0, 9, _PROBES)],
        "row": system.some_rows(_PROBES),
    }
    periods = evaluate_arrays([period for _, period in system.periods], inputs, _PROBES)
    lengths = {index: length for (index, _), length in zip(system.periods, periods)}
    for index, length in lengths.items():
        inputs["state"][index] = length * random.uniform(0, 1, _PROBES)
    nodes = _with_waves_for_splines(nodes)
    plain = evaluate_arrays(nodes, inputs, _PROBES)

    def changed_share(turns: Mapping[int, Any]) -> float:
        state = [
            x + turns[i] * lengths[i] if i in turns else x for i, x in enumerate(inputs["state"])
        ]
        turned = evaluate_arrays(nodes, inputs | {"state": state}, _PROBES)
        with np.errstate(invalid="ignore"):
            return float(
                (abs(turned - plain) > 1e-9 * (abs(turned) + abs(plain))).mean(axis=1).max()
            )

    # A network has too many angles to turn each alone, and mostly none that matters.
    if system.has_arrays and not changed_share(
        {i: random.integers(0, 2, _PROBES) for i, _ in angles}
    ):
        return ()
    return tuple(index for index, _ in angles if changed_share({index: 1}) > 0.1)


def wrapping(system: System, angles: Sequence[int]) -> dict[Node, Node]:
    state, periods = system.state, dict(system.periods)
    return {state[index]: Node("mod", (state[index], periods[index]), _IMPLIED) for index in angles}


def implied_wrappings(observed: Node) -> list[Node]:
    """Return the calls of mod that `as_observed` has put around the angles of a formula."""
    return [x for x in graph.ordered([observed]) if x.op == "mod" and x.value == _IMPLIED]


def holds_clear_of_seam(system: System, condition: Node, wrapped: Node) -> bool:
    """Whether a condition changes within a turn of this wrapped angle and never at its seam, as
    that for a disc on a torus does. It is tried at scattered states."""
    if condition.uses("initial") or _without_unwrapped(condition):
        return False
    count = 4096
    random = np.random.default_rng(0)
    inputs: dict[str, Any] = {
        "row": system.some_rows(count),
        "state": list(random.uniform(-2, 2, (system.size, count))),
        "parameter": list(np.array(list(system.parameters.values()))),
        "time": [random.uniform(0, 9, count)],
    }
    for index, period in system.periods:
        (length,) = evaluate_arrays([period], inputs, count)
        inputs["state"][index] = length * random.uniform(0, 1, count)
    ends = [graph.substitute([condition], {wrapped: x})[0] for x in (graph.ZERO, wrapped.args[1])]
    within, first, last = evaluate_arrays(
        _with_waves_for_splines([condition, *ends]), inputs, count
    )
    return bool((first == last).all() and (within != first).any())


def under_stairs(system: System, roots: Sequence[Node]) -> list[int]:
    """Return the angles that stand under a floor or a mod. Those functions count turns, so the
    angles must not be wrapped."""
    stairs = [node for node in graph.ordered(roots) if node.op in ("floor", "mod")]
    return [i for i, _ in system.periods if any(("state", i) in x.symbols for x in stairs)]


def unwrapping(system: System, angles: Sequence[int]) -> dict[Node, Node]:
    """Return each angle's continuous value. It uses symbols of the role "turns", one for each
    angle in the order of `periods`."""
    return {
        system.state[index]: graph.total(
            [system.state[index], graph.product(graph.symbol("turns", place), period)]
        )
        for place, (index, period) in enumerate(system.periods)
        if index in angles
    }


def _without_unwrapped(root: Node) -> dict[Node, Node]:
    calls = [node for node in graph.ordered([root]) if node.op == "unwrapped"]
    return {node: graph.symbol("unwrapped", i) for i, node in enumerate(calls)}


def read_wrapped(system: System, root: Node) -> tuple[int, ...]:
    """The angles whose wrapping shows in a condition or an output."""
    (hidden,) = graph.substitute([root], dict.fromkeys(_without_unwrapped(root), graph.TIME))
    sides = [x for x in graph.ordered([hidden]) if x.op == "less"] if _is_logic(hidden) else []
    return not_periodic(system, [graph.difference(*x.args) for x in sides] or [hidden])


def _is_logic(node: Node) -> bool:
    return node.op in graph.LOGIC or (node.op == "sum" and [x.op for x in node.args] == ["less"])


def _wrapped_outside_calls(root: Node, replacements: dict[Node, Node]) -> Node:
    calls = _without_unwrapped(root)
    (hidden,) = graph.substitute([root], calls | replacements)
    return graph.substitute([hidden], {symbol: call for call, symbol in calls.items()})[0]


def as_observed(system: System, root: Node) -> Node:
    """A condition or an output, in which an angle is wrapped unless `unwrapped` is around it."""
    calls = _without_unwrapped(root)
    if not (calls or system.periods):
        return root
    if any(x.op == "unwrapped" for call in calls for x in graph.ordered(call.args)):
        raise InputError("unwrapped cannot stand within unwrapped")
    return _wrapped_outside_calls(root, wrapping(system, read_wrapped(system, root)))


def with_curved_terms_wrapped(system: System, turns: Node) -> Node:
    """A surface that counts turns may also hold an angle in another way, as in x + y^2. That one
    is read wrapped."""
    (hidden,) = graph.substitute([turns], dict.fromkeys(_without_unwrapped(turns), graph.TIME))
    curved = not_periodic(system, gradient(hidden, system.state))
    return _wrapped_outside_calls(turns, wrapping(system, curved)) if curved else turns


def with_turns(system: System, roots: Sequence[Node], everywhere: Sequence[int] = ()) -> list[Node]:
    """The roots with `unwrapped` written out, and with the angles `everywhere` unwrapped too."""
    inside = unwrapping(system, [index for index, _ in system.periods])
    calls = [node for node in graph.ordered(roots) if node.op == "unwrapped"]
    arguments = [call.args[0] for call in calls]
    if calls:
        arguments = list(map(Windings(system).continuous, arguments))
    written = dict(zip(calls, graph.substitute(arguments, inside)))
    done = {node: node for node in inside.values()}  # An earlier call has written these out.
    return graph.substitute(roots, unwrapping(system, everywhere) | written | done)
