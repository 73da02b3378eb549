"""The stages that a fixed-step method must define, and the working state on which they act."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

from gpumap.numerics.energy import energy_of
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.trace.control import Flag, everywhere, loop
from gpumap.trace.lanes import Lanes
from gpumap.trace.memory import Slots, backup, local
from gpumap.trace.tracer import current


class Stepper(ABC):
    """A frame's state and vectors during a run of steps, held in registers as far as they fit.

    A step is an outer stage, the middle stages, and the outer stage again. One step's last stage
    and the next step's first are of one kind, so `join` takes them as one.
    """

    spare_registers: ClassVar[int] = 4
    """A stage needs about this many registers beside the state and the vectors."""

    def __init__(self, orbit: TracedOrbit, frame: Frame) -> None:
        self.orbit = orbit
        self.frame = frame
        # A compiler that runs out of registers spills the state too, on which all else waits.
        self.fits = (
            orbit.size + frame.vectors.size + self.spare_registers <= current().target.registers
        )
        self.state = local(orbit.size)
        self.state.copy(frame.state)
        copy = local(frame.vectors.size) if self.fits else backup(frame.vectors.size)
        copy.copy(frame.vectors)
        if self.fits:
            self._moving = copy
            self._old = frame.vectors
        else:  # The vectors move within the record, and the copy serves to undo that.
            self._moving = frame.vectors
            self._old = copy

    def each_vector(self) -> Iterator[Slots]:
        return (
            self._moving.row(j, self.orbit.size)
            for j in loop(0, self.frame.count, unroll=self.fits)
        )

    def undo(self, only: Flag) -> None:
        """Take these lanes back to where the run of steps began."""
        self.state.copy(self.frame.state, only)
        self._moving.copy(self._old, only)

    def put_back(self) -> None:
        """Store the state and the vectors in the record."""
        self.orbit.put_state(self.frame, self.state.read())
        if self.fits:
            self.frame.vectors.copy(self._moving)

    @abstractmethod
    def join(self, steps: Lanes, time: Lanes) -> None:
        """Take the outer stage. `steps` is the signed sum of the two steps that meet at this
        time."""

    @abstractmethod
    def middle(self, step: Lanes, time: Lanes) -> None:
        """Take the stages between two outer ones. `step` is positive, also in a backward run."""

    @abstractmethod
    def peek(self, step: Lanes | None, time: Lanes) -> tuple[Vector, Vector]:
        """Return the state and its derivative as they would be after the outer stage that ends
        this signed step. Nothing changes. Without a step, they are returned as they stand."""

    def energy(self) -> Lanes:
        """Return the energy. Call it after `put_back`."""
        return energy_of(self.orbit, self.frame, self.orbit.now)

    def is_too_coarse(self, step: Lanes) -> Flag:
        """Tell whether the step just taken was too long, in a way that the energy may not show."""
        return everywhere(False)

    @property
    def can_be_calm(self) -> bool:
        return False

    def is_calm(self, step: Lanes) -> Flag:
        """Tell, by a cheap test, where the step just taken was surely fine and passed no event."""
        raise NotImplementedError
