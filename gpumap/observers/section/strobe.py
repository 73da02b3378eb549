"""A stroboscopic section: the state at each tick of a clock, read off the steps' dense output."""

from collections.abc import Callable

from gpumap.numerics import clock
from gpumap.numerics.dense_output import DenseOutput, Step
from gpumap.numerics.orbit import Vector
from gpumap.numerics.scan import MOST_PIECES, Scanner
from gpumap.observers.section.keeper import (
    INTERVAL,
    SIDE,
    Keeper,
)
from gpumap.status import Cause
from gpumap.trace.control import Flag, repeat, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, Real, floor, maximum, minimum
from gpumap.trace.memory import variables
from gpumap.trace.tracer import current


class Strobe(Scanner):
    """The times are known, so nothing need be sought."""

    def __init__(self, keeper: Keeper) -> None:
        super().__init__(keeper.orbit, [], is_final=True)
        self.keeper = keeper
        self.passed = keeper.record[SIDE.present]

    def begin(self, state: Vector, slope: Vector, only: Flag) -> None:
        super().begin(state, slope, only)
        self.keeper.begin(only)

    def commit(self, only: Flag) -> None:
        self.keeper.commit(only)

    def _look(
        self,
        step: Step,
        radians: Real,
        only: Flag,
        dense_output: Callable[[Step], DenseOutput],
    ) -> list[Vector]:
        orbit = self.orbit
        interval = self.orbit.record[INTERVAL].get()
        end = step.time + step.length
        # In single precision the steps' lengths are rounded, and their sum with them.
        latest = end + clock.leeway(orbit, end) + float_format().pick(0.0, 4e-6) * step.length
        with when((only & (self._tick() <= latest)).any(), rare=True):
            current().forget()
            dense = dense_output(step)
            budget = variables([MOST_PIECES])
            with repeat() as leave_if:
                tick = self._tick()
                due = only & (tick <= latest)
                leave_if(~(due & (budget.get() > 0.0)).any())
                share = minimum(maximum((tick - step.time) / step.length, 0.0), 1.0)
                self.keeper.cross(dense(share)[0], tick, due)
                self.passed.set(self.passed.get() + 1.0, due)
                budget.set(budget.get() - 1.0)
            is_behind = only & (self._tick() <= latest)
            self.passed.set(floor((latest + orbit.controls.transient) / interval), is_behind)
            orbit.record.doubt.set(float(Cause.UNRESOLVED_OUTPUT), is_behind)
        return []

    def _tick(self) -> Lanes:
        return clock.next_tick(self.orbit, self.orbit.record[INTERVAL].get(), self.passed.get())
