"""What kernels evaluate for a model's section and its resets."""

from collections.abc import Callable
from typing import NamedTuple

from gpumap.formula import angles, graph
from gpumap.formula.calculus import rates
from gpumap.formula.followed import Followed, follow
from gpumap.formula.graph import Node
from gpumap.formula.kernel_traits import kernel_traits
from gpumap.formula.surfaces import Reset, Surface, Trigger
from gpumap.formula.switches import Switchboard
from gpumap.formula.system import System


def _height(system: System, surface: Surface) -> Node:
    """The quantity that passes zero, or a whole number, where a flow crosses the surface."""
    if surface.trigger is not Trigger.EXTREME:
        return surface.formula
    slopes = graph.substitute(system.right_sides, angles.wrapping(system, system.seams))
    motion = {graph.symbol("rate", i): rate for i, rate in enumerate([*slopes, graph.ONE])}
    return graph.substitute(rates([surface.formula], system.size), motion)[0]


def _with_turns(system: System, surface: Surface) -> Surface:
    return surface.rewritten(lambda node: angles.with_turns(system, [node])[0])


class ResetEquations(NamedTuple):
    surface: Surface
    switch: int | None
    """The number of the switch that ends a step on the surface, or None for a clock."""
    state: list[Node]
    changes: list[Node]
    """How the new state changes with the old one and with the time. See `calculus.rates`."""

    @classmethod
    def of(cls, system: System, reset: Reset, board: Switchboard) -> "ResetEquations":
        surface, switch = _with_turns(system, reset.surface), None
        if surface.trigger is not Trigger.CLOCK:
            counts = surface.trigger is Trigger.WHOLE_NUMBER
            # A switch keeps its count from step to step, so its angles must not be wrapped.
            unwrapped = [index for index, _ in system.periods] * counts
            heights = angles.with_turns(system, [_height(system, surface)], unwrapped)
            switch = board.number_of(board.freeze(heights)[0], counts)
        state = angles.with_turns(system, reset.state)
        return cls(surface, switch, state, rates(state, system.size))

    @property
    def nodes(self) -> list[Node]:
        return [self.surface.formula, self.surface.condition, *self.state, *self.changes]

    def rewritten(self, new: Callable[[Node], Node]) -> "ResetEquations":
        state, changes = (list(map(new, nodes)) for nodes in (self.state, self.changes))
        return ResetEquations(self.surface.rewritten(new), self.switch, state, changes)


class SectionEquations(NamedTuple):
    surface: Surface
    height: Followed | None
    """This is None where no step need be searched: for a map, a clock or a reset."""

    @classmethod
    def of(cls, system: System, section: Surface) -> "SectionEquations":
        surface = _with_turns(system, section)
        if system.is_map or surface.trigger in (Trigger.CLOCK, Trigger.RESET):
            return cls(surface, None)
        return cls(
            surface, follow(_height(system, surface), kernel_traits(system).close_approaches)
        )

    @property
    def nodes(self) -> list[Node]:
        return [self.surface.formula, self.surface.condition]

    def rewritten(self, new: Callable[[Node], Node]) -> "SectionEquations":
        return SectionEquations(
            self.surface.rewritten(new), self.height and self.height.rewritten(new)
        )
