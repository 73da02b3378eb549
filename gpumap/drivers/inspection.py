"""Finds the fixed steps that were too coarse, or that may have passed an event or a jump."""

from gpumap.hybrid.search import EventDetector, ValuesAndRates
from gpumap.integrators.fixed_step import WAS_CALM
from gpumap.integrators.stepper import Stepper
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.trace.control import Flag, loop, when
from gpumap.trace.lanes import Lanes, where
from gpumap.trace.memory import Slots, shared, variables
from gpumap.trace.tracer import current


class StepInspector:
    """Looks at each step in a run of steps, and marks the lanes that need a closer look."""

    def __init__(self, orbit: TracedOrbit, steppers: list[Stepper], time: Slots) -> None:
        self.detector = EventDetector(orbit)
        self.steppers = steppers
        self.time = time
        self.suspect, self.coarse = variables([0.0]), variables([0.0])
        self._start = variables(self._mark(None))

    def values_and_rates(self, closed: Lanes | None) -> Vector:
        signed = None if closed is None else self.detector.orbit.signed(closed)
        states, slopes = zip(*(stepper.peek(signed, self.time.get()) for stepper in self.steppers))
        return self.detector.values_and_rates(states, slopes, self.time.get())

    def _mark(self, closed: Lanes | None) -> Vector:
        """Return what is kept of the point between two steps. `closed` is the step that ends
        there."""
        return self.values_and_rates(closed)

    @property
    def before(self) -> Vector:
        """The watched quantities and their rates at the start of each lane's last step."""
        return self._start.read()

    def both_ends(self) -> tuple[ValuesAndRates, ValuesAndRates]:
        """Return the watched quantities and their rates at both ends of each lane's last step."""
        return self.before, self.values_and_rates(None)

    def inspect(self, step: Lanes, moving: Flag) -> Vector:
        """Look at the step just taken, and return the mark of its end."""
        self.coarse.set(1.0, moving & self.steppers[0].is_too_coarse(step))
        after = self.values_and_rates(step)
        doubt = moving & self.detector.suspects(self.before, after, step)
        # This is a branch, so that the processor can begin the next step without waiting for the
        # test.
        with when(doubt.any(), rare=True):
            self.suspect.set(1.0, doubt)
        return after

    def go_on(self, mark: Vector, moving: Flag) -> None:
        self._start.write(mark, moving)


class SparingInspector(StepInspector):
    """Looks only at the steps that the stepper cannot prove calm. It keeps the state between two
    steps, and works the watched quantities out only when it needs them."""

    def _mark(self, closed: Lanes | None) -> Vector:
        return self.steppers[0].state.read()

    @property
    def before(self) -> Vector:
        return self._at_state(self._start.read())

    def _at_state(self, state: Vector) -> Vector:
        orbit = self.detector.orbit
        time = self.time.get()
        return self.detector.values_and_rates(
            [state], [orbit.right_sides(orbit.frames[0], state, time)], time
        )

    def both_ends(self) -> tuple[ValuesAndRates, ValuesAndRates]:
        """They are rarely needed and would not fit the registers, so they go through memory."""
        size = self._start.size
        width = 2 * len(self.detector.equations.rates)
        states, found = shared(2 * size), shared(2 * width)
        states.write([*self._start.read(), *self._mark(None)])
        for end in loop(0, 2):
            found.row(end, width).write(self._at_state(states.row(end, size).read()))
        return found.row(0, width), found.row(1, width)

    def inspect(self, step: Lanes, moving: Flag) -> Vector:
        """Both ends must be calm: a body may rush in from pericentre, and be slow by the end."""
        was_calm = self.detector.orbit.record[WAS_CALM]
        is_calm = self.steppers[0].is_calm(step)
        wary = moving & ~(is_calm & (was_calm.get() > 0.0))
        was_calm.set(where(is_calm, 1.0, 0.0), moving)
        with when(wary.any(), rare=True):
            # Without this, the usual path would keep values in registers for this rare one.
            current().forget()
            super().inspect(step, wary)
            was_calm.set(0.0, self.suspect.get() > 0.0)  # Such a step may be undone.
        return self._mark(step)
