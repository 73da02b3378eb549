"""What the resets make of the initial states, in NumPy: which conditions hold there, and which
surfaces a start has passed already."""

from copy import copy
from typing import NamedTuple

import numpy as np

from gpumap.formula.crossings import ResetEquations
from gpumap.numerics.design import Design
from gpumap.numerics.snapshot import Snapshot
from gpumap.trace.formats import FORMATS

_PROBE = 1e-4
"""An orbit at rest is followed for this share of its time scale, to see where it is heading."""


class _Around(NamedTuple):
    """The model at some states, on the sides that they come from and on those that they go to.
    The two differ only on a border."""

    behind: Snapshot
    ahead: Snapshot

    def enters(self, reset: ResetEquations) -> np.ndarray:
        return np.asarray(_holds(self.ahead, reset) & ~_holds(self.behind, reset))

    def leaves(self, reset: ResetEquations) -> np.ndarray:
        return np.asarray(_holds(self.behind, reset) & ~_holds(self.ahead, reset))


def _holds(model: Snapshot, reset: ResetEquations) -> np.ndarray:
    return np.asarray(model.evaluate([reset.holds])[0] > 0)


def _is_along(reset: ResetEquations, change: np.ndarray) -> np.ndarray:
    direction = reset.surface.direction
    return np.asarray((change * direction if direction else abs(change)) > 0)


class ResetStarts:
    def __init__(self, design: Design, start: Snapshot, span: float) -> None:
        self.equations = design.equations
        self.start = start
        self.reach = np.minimum(start.timescale, span)
        self.hair = FORMATS[design.precision].pick(1e-10, 1e-6) * self.reach
        """A state that would reach a border within this time is on it."""
        self.around = self._around(start.state)

    def _height_and_rate(
        self, place: int, model: Snapshot, state: np.ndarray, delay: float | np.ndarray = 0.0
    ) -> np.ndarray:
        argument = self.equations.switches[place].argument
        slope = self.start.evaluate(self.equations.right_sides, delay, state=state)
        nodes = [argument, self.equations.rates[argument]]
        return model.evaluate(nodes, delay, rate=[*slope, np.float64(1)], state=state)

    def _later(self, state: np.ndarray, share: float) -> np.ndarray:
        """One step of the midpoint rule, which shows an acceleration too."""
        right_sides = self.equations.right_sides
        time = share * self.reach
        middle = state + 0.5 * time * self.start.evaluate(right_sides, state=state)
        return np.asarray(state + time * self.start.evaluate(right_sides, 0.5 * time, state=middle))

    def _around(self, state: np.ndarray) -> _Around:
        around = _Around(copy(self.start), copy(self.start))
        later = self._later(state, _PROBE)
        delay = _PROBE * self.reach
        for model, sense in zip(around, (-1, 1)):
            model.state = state
            model.sides = self.start.sides.copy()
            for place, switch in enumerate(self.equations.switches):
                height, rate = self._height_and_rate(place, model, state)
                change = model.evaluate([switch.argument], delay, state=later)[0] - height
                heading = sense * np.where(rate == 0, change, rate)
                level = np.round(height) if switch.counts else 0
                is_on_border = (abs(height - level) <= self.hair * abs(rate)) & (heading != 0)
                if switch.counts:
                    sides = level - (heading < 0), np.floor(height)
                else:
                    sides = heading > 0, height > 0
                model.sides[place] = np.where(is_on_border, *sides)
        return around

    def _is_allowed(self, reset: ResetEquations) -> np.ndarray:
        return np.asarray(self.start.evaluate([reset.surface.condition])[0] > 0)

    def _is_due(self, reset: ResetEquations) -> np.ndarray:
        """A ball that starts on its wall and moves away has bounced already. It is not turned
        back through the wall."""
        start = self.start
        if not reset.is_condition:
            return np.zeros(start.count, bool)
        holds = (start.evaluate([reset.surface.formula])[0] > 0) | _holds(start, reset)
        if (leaves := self.around.leaves(reset)).any():
            holds &= ~(leaves & self._around(start.evaluate(reset.state)).enters(reset))
        return np.asarray(holds & self._is_allowed(reset))

    def due_and_sides(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where each reset fires before the first step, and the sides to start on.

        An orbit that only enters its conditions at the start is put just before their borders. It
        then has the deviation vectors of its neighbours, which fire by the flow.
        """
        resets = self.equations.resets
        due = np.array([self._is_due(x) for x in resets])
        enters = np.array([self.around.enters(x) for x in resets])
        by_flow = due & (enters | ~due).all(axis=0)
        sides = self.start.sides.copy()
        for reset, own in zip(resets, by_flow):
            borders = list(reset.borders)
            sides[borders] = np.where(own, self.around.behind.sides[borders], sides[borders])
        return due & ~by_flow, sides

    def moves_through(self, reset: ResetEquations) -> np.ndarray:
        """Tell where the start is on the reset's surface, and has the side beyond it already."""
        behind, ahead = (x.sides[reset.switch] for x in self.around)
        is_past = self.start.sides[reset.switch] == ahead
        return np.asarray(_is_along(reset, ahead - behind) & is_past & self._is_allowed(reset))

    def is_behind_barrier(self, reset: ResetEquations) -> np.ndarray:
        """Tell where the start lies beyond a threshold or a wall: a surface from which the reset
        sends the orbit back. One that only kicks or counts has orbits on both its sides."""
        place = reset.switch
        direction = reset.surface.direction
        own = [x for x in self.equations.resets if x.switch == place]
        is_two_sided = any(x.surface.direction != direction for x in own) or not direction
        if place is None or is_two_sided or self.equations.switches[place].counts:
            return np.zeros(self.start.count, bool)
        is_beyond = np.array([x.sides[place] == (direction > 0) for x in self.around]).all(axis=0)
        is_beyond &= self._height_and_rate(place, self.start, self.start.state)[0] != 0
        sends_back = np.zeros(self.start.count, bool)
        for share in (0.0, _PROBE):
            state, delay = self._later(self.start.state, share), share * self.reach
            new_state = self.start.evaluate(reset.state, delay, state=state)
            (height, rate), (new_height, new_rate) = (
                direction * self._height_and_rate(place, self.start, x, delay)
                for x in (state, new_state)
            )
            sends_back |= new_height < height - self.hair * abs(rate)
            sends_back |= (rate != 0) & (rate * new_rate <= 0)
        return np.asarray(is_beyond & sends_back & self._is_allowed(reset))
