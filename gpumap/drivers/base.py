"""The end of a step, which is the same for every method.

A driver lets its method attempt a step, has the step searched and scanned, and stores it in the
record. Drivers differ in that, and in nothing after it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from gpumap.drivers.kernel_design import KernelDesign
from gpumap.drivers.sampling import Arrival, take_sample
from gpumap.hybrid.borders import Reached, fire_at_start, pass_borders
from gpumap.integrators import error_scales
from gpumap.integrators.base import Integrator
from gpumap.numerics.orbit import TracedOrbit
from gpumap.status import Cause, Status
from gpumap.trace.control import Flag, when
from gpumap.trace.lanes import where

Method = TypeVar("Method", bound=Integrator)


class TakenStep(NamedTuple):
    """A step, or a run of steps, whose end the record holds."""

    tended: Flag
    """The lanes whose frames have moved, and should be renormalised now."""
    watched: Flag
    """Those of them that watchers should see."""
    reached: Reached | None
    """The events, jumps and resets at which it has ended. It is None if the model has none."""
    end_unsound: Callable[[], Flag]
    """Ends the orbits that cannot go on, and returns the others. It sees renormalised frames."""
    arrival: Arrival | None
    """Where it has landed on a sample. It is None if the driver has taken its samples already."""


class Driver(ABC, Generic[Method]):
    def __init__(self, design: KernelDesign, method: Method, orbit: TracedOrbit) -> None:
        self.design = design
        self.method = method
        self.orbit = orbit
        self.record = orbit.record
        self.watchers = design.watchers(orbit)

    @abstractmethod
    def advance(self) -> TakenStep:
        """Do a bounded amount of work on each running orbit."""

    def take_step(self) -> None:
        orbit = self.orbit
        for watcher in self.watchers:
            watcher.before_attempt()
        orbit.follow_windings()
        fire_at_start(orbit, self.watchers)
        step = self.advance()
        if step.reached:
            pass_borders(orbit, self.watchers, step.reached)
        for watcher in self.watchers:
            watcher.before_renormalising(step.tended)
        for frame in orbit.frames:
            frame.renormalise(step.tended)
        self.observe(step, step.end_unsound())

    def observe(self, step: TakenStep, is_sound: Flag) -> None:
        for watcher in self.watchers:
            watcher.after_step(step.watched)
        if step.arrival:
            due = step.arrival.due & is_sound
            with when(due.any()):
                arrival = step.arrival._replace(due=due)
                take_sample(self.design, self.orbit, self.watchers, arrival)

    def fail_on_underflow(self, tried: Flag, finite: Flag) -> Flag:
        """End the orbits whose adaptive step has shrunk to nothing, and return those that run."""
        error_scales.relax(self.orbit, tried)
        failed = tried & self.orbit.step_underflows
        with when(failed.any(), rare=True):
            cause = where(finite, float(Cause.SINGULARITY), float(Cause.LEFT_DOMAIN))
            self.orbit.end(failed & self.orbit.running, Status.FAILED, cause)
        return self.orbit.running
