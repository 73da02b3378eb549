"""What a method with a fixed step moves, and the stages that it must define."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

from gpumap.kernels.frame import Frame
from gpumap.kernels.orbit import TracedOrbit, Vector
from gpumap.kernels.sampling import energy_of
from gpumap.trace.control import Flag, everywhere, loop
from gpumap.trace.lanes import Lanes
from gpumap.trace.memory import Slots, backup, local
from gpumap.trace.tracer import current


class Stepper(ABC):
    """A frame's state and vectors, held in registers as far as they fit.

    A method's last stage and the next step's first are of one kind, and are taken as one.
    """

    spare_registers: ClassVar[int] = 4
    """What a stage needs beside the state and the vectors."""

    def __init__(self, orbit: TracedOrbit, frame: Frame) -> None:
        self.orbit, self.frame = orbit, frame
        # A compiler that runs out of registers spills the state too, on which all else waits.
        self.fits = (
            orbit.size + frame.vectors.size + self.spare_registers <= current().target.registers
        )
        self.state, self._copy = (
            local(orbit.size),
            (local if self.fits else backup)(frame.vectors.size),
        )
        self.state.copy(frame.state)
        self._copy.copy(frame.vectors)
        # Vectors that do not fit move within the record, and the copy serves to undo that.
        self._moving, self._old = (self._copy, frame.vectors)[:: 1 if self.fits else -1]

    def each_vector(self) -> Iterator[Slots]:
        return (
            self._moving.row(j, self.orbit.size)
            for j in loop(0, self.frame.count, unroll=self.fits)
        )

    def undo(self, only: Flag) -> None:
        self.state.copy(self.frame.state, only)
        self._moving.copy(self._old, only)

    def put_back(self) -> None:
        self.orbit.put_state(self.frame, self.state.read())
        if self.fits:
            self.frame.vectors.copy(self._moving)

    @abstractmethod
    def join(self, steps: Lanes, time: Lanes) -> None:
        """The outer stage, for the signed sum of the steps that end and begin at this time."""

    @abstractmethod
    def middle(self, step: Lanes, time: Lanes) -> None:
        """The stages between two outer ones. `step` is not signed."""

    @abstractmethod
    def peek(self, step: Lanes | None, time: Lanes) -> tuple[Vector, Vector]:
        """The state and its derivative as if a signed step had been closed."""

    def energy(self) -> Lanes:
        """After `put_back`."""
        return energy_of(self.orbit, self.frame, self.orbit.now)

    def is_too_coarse(self, step: Lanes) -> Flag:
        """After a step: whether it was too long in a way that the energy may not show."""
        return everywhere(False)

    @property
    def can_be_calm(self) -> bool:
        return False

    def is_calm(self, step: Lanes) -> Flag:
        """After a step: a cheap proof that it was not too coarse, and passed nothing."""
        raise NotImplementedError
