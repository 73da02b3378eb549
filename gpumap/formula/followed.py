"""Formulas that are followed along the continuous motion, and not only read at the samples.

Within a step such a formula is known at a few points only. To be sure that nothing happens between
them, the kernel also watches the formula's corners and jumps, and its narrow features.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

from gpumap.formula import graph, narrow_features
from gpumap.formula.graph import Node
from gpumap.formula.narrow_features import DIP, NarrowFeature
from gpumap.formula.switches import Switch


class Followed(NamedTuple):
    node: Node
    corners: tuple[Switch, ...]
    """The formula has a corner or a jump where one of these switches changes its side."""
    features: tuple[NarrowFeature, ...]
    has_roots: bool
    """A root has a sharp corner where its argument touches zero, and no switch shows that."""
    degree: float
    """How many times as fast as the state it can oscillate."""
    steepness: float
    """The highest power by which it divides, and at least 1."""

    @property
    def watched(self) -> list[Node]:
        return [self.node, *(x.argument for x in self.corners), *(x.node for x in self.features)]

    def rewritten(self, new: Callable[[Node], Node]) -> "Followed":
        return self._replace(
            node=new(self.node),
            corners=tuple(x._replace(argument=new(x.argument)) for x in self.corners),
            features=tuple(x._replace(node=new(x.node)) for x in self.features),
        )


def _is_root(node: Node) -> bool:
    return node.op == "power" and node.value > 0 and node.value.denominator != 1


def _corner(node: Node) -> Switch | None:
    # atan2 jumps where its first argument changes sign, which a root never does.
    if node.op == "abs" or (node.op == "atan2" and not _is_root(node.args[0])):
        return Switch(node.args[0], counts=False)
    if node.op in ("less", "min", "max"):
        return Switch(graph.difference(*node.args), counts=False)
    if node.op == "floor":
        return Switch(node.args[0], counts=True)
    if node.op == "mod":
        return Switch(graph.product(node.args[0], graph.reciprocal(node.args[1])), counts=True)
    return None


def follow(root: Node, close_approaches: Sequence[Node] = ()) -> Followed:
    """`close_approaches` are squared distances whose dips a single step may pass whole."""
    nodes = [
        node for node in graph.ordered([root], graph.is_continuous) if node.args and node.varies
    ]
    corners = dict.fromkeys(x for x in map(_corner, nodes) if x and x.argument.varies)
    # A root stays small where its argument dips, so it cannot hide a peak as a fraction can.
    gentle = {graph.split_scale(node.args[0])[1] for node in nodes if _is_root(node)}
    gentle -= {
        graph.split_scale(node.args[0])[1]
        for node in nodes
        if node.op == "log" or (node.op == "power" and node.value < 0)
    }
    narrow = [
        x for x in narrow_features.features([], [root]) if x.kind != DIP or x.node not in gentle
    ]
    narrow += [NarrowFeature(DIP, node) for node in close_approaches]
    return Followed(
        root,
        tuple(corners),
        tuple(dict.fromkeys(narrow)),
        any(map(_is_root, nodes)),
        narrow_features.degree(root),
        max([1.0, *(-float(node.value) for node in nodes if node.op == "power")]),
    )


def smooth_square(node: Node) -> Node | None:
    """The square of sqrt(u) or abs(u), which has the same extremes without their corner at 0."""
    scale, bare = graph.split_scale(node)
    if scale > 0 and bare.op == "abs":
        return graph.scaled(scale**2, graph.product(bare.args[0], bare.args[0]))
    if scale > 0 and bare.op == "power" and bare.value == Fraction(1, 2):
        return graph.scaled(scale**2, bare.args[0])
    return None
