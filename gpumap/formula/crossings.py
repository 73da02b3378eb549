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
from gpumap.formula.zeros import with_simple_zeros


def _height(system: System, surface: Surface) -> Node:
    """The quantity that passes zero, or a whole number, where a flow crosses the surface."""
    height = surface.formula
    if surface.trigger is Trigger.EXTREME:
        slopes = graph.substitute(system.right_sides, angles.wrapping(system, system.seams))
        motion = {graph.symbol("rate", i): rate for i, rate in enumerate([*slopes, graph.ONE])}
        (height,) = graph.substitute(rates([height], system.size), motion)
    if system.mends_borders and surface.trigger is not Trigger.WHOLE_NUMBER:
        return with_simple_zeros(height)
    return height


def _with_turns(system: System, surface: Surface) -> Surface:
    if system.mends_borders and surface.trigger is Trigger.WHOLE_NUMBER:
        surface = surface._replace(
            formula=angles.with_curved_terms_wrapped(system, surface.formula)
        )
    return surface.rewritten(lambda node: angles.with_turns(system, [node])[0])


def _frozen(system: System, node: Node, board: Switchboard, counts: bool = False) -> Node:
    """A switch keeps its count from step to step, so the angles that it counts must not be
    wrapped."""
    counted = angles.under_stairs(system, [node]) if system.mends_borders else []
    if counts:
        counted = [index for index, _ in system.periods]
    return board.freeze(angles.with_turns(system, [node], counted))[0]


class ResetEquations(NamedTuple):
    surface: Surface
    switch: int | None
    """The number of the switch that ends a step on the surface. A clock and a condition have
    none."""
    holds: Node
    """Its `when`, in terms of the switches' sides, or else 0."""
    borders: tuple[int, ...]
    """The switches whose change may set it off."""
    state: list[Node]
    changes: list[Node]
    """How the new state changes with the old one and with the time. See `calculus.rates`."""

    @classmethod
    def of(cls, system: System, reset: Reset, board: Switchboard) -> "ResetEquations":
        surface = _with_turns(system, reset.surface)
        switch = None
        holds = graph.ZERO
        borders: tuple[int, ...] = ()
        if surface.trigger is Trigger.CONDITION:
            holds = _frozen(system, surface.formula, board)
            borders = board.behind(holds)
        elif surface.trigger is not Trigger.CLOCK:
            counts = surface.trigger is Trigger.WHOLE_NUMBER
            switch = board.number_of(
                _frozen(system, _height(system, surface), board, counts), counts
            )
            borders = (switch,)
        state = angles.with_turns(system, reset.state)
        return cls(surface, switch, holds, borders, state, rates(state, system.size))

    @property
    def is_clock(self) -> bool:
        return self.surface.trigger is Trigger.CLOCK

    @property
    def is_condition(self) -> bool:
        return self.surface.trigger is Trigger.CONDITION

    @property
    def is_equation(self) -> bool:
        """Whether it was given with `at`."""
        return self.surface.trigger in (Trigger.ZERO, Trigger.WHOLE_NUMBER)

    @property
    def nodes(self) -> list[Node]:
        surface = self.surface
        return [surface.formula, surface.condition, self.holds, *self.state, *self.changes]

    def rewritten(self, new: Callable[[Node], Node]) -> "ResetEquations":
        return self._replace(
            surface=self.surface.rewritten(new),
            holds=new(self.holds),
            state=list(map(new, self.state)),
            changes=list(map(new, self.changes)),
        )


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
