"""Finds the period with which a model is forced, from the way in which its formulas use t."""

from gpumap.formula import graph
from gpumap.formula.calculus import gradient
from gpumap.formula.graph import Node
from gpumap.formula.surfaces import Trigger
from gpumap.formula.system import System

_TURN = graph.scaled(2, graph.PI)


def _period_of(node: Node) -> Node | None:
    """The period in t of a wave or a sawtooth whose phase grows in proportion to t."""
    if node.op not in ("sin", "cos", "tan", "mod") or not node.args[0].uses("time"):
        return None
    phase, length = node.args[0], node.args[1] if node.op == "mod" else _TURN
    (speed,) = gradient(phase, [graph.TIME])
    has_stairs = any(
        x.op in graph.CORNER_FUNCTIONS and x.uses("time") for x in graph.ordered([phase])
    )
    if speed.varies or length.varies or has_stairs or speed == graph.ZERO:
        return None
    return graph.product(length, graph.reciprocal(speed))


def forcing_periods(system: System) -> list[Node] | None:
    """The period of each wave and of each regular kick. None means that t also acts in some other
    way, and an empty list that the model does not depend on t."""
    roots, periods = list(system.formulas), list[Node]()
    for surface, state in system.resets:
        roots += [surface.condition, *state]
        (periods if surface.trigger is Trigger.CLOCK else roots).append(surface.formula)
    leaves = graph.ordered(roots, lambda node: _period_of(node) is not None)
    if graph.TIME in leaves:
        return None
    return list(dict.fromkeys([*periods, *filter(None, map(_period_of, leaves))]))
