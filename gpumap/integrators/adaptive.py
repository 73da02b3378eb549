"""The methods that estimate their error, and the control of their steps.

    next step = step * SAFETY * (tolerance / error)^(1/order)

See Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I (1993).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from gpumap.integrators import error_scales, rounding
from gpumap.integrators.base import Integrator
from gpumap.numerics.design import Design
from gpumap.numerics.feature import Changes
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import HostControls, HostRecord, Record, Widths
from gpumap.numerics.record.declaration import DeclarationError
from gpumap.numerics.report import Ended, Report
from gpumap.numerics.situation import Situation
from gpumap.numerics.snapshot import Snapshot
from gpumap.settings.common import SINGLE_TOLERANCE, CommonSettings
from gpumap.status import Cause
from gpumap.trace.control import Flag, Whole
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, all_finite, dot, maximum, minimum, where, worst
from gpumap.trace.memory import Slots, local, shared, variables
from gpumap.trace.vector_math import rough_root

SAFETY = 0.9
MAX_GROWTH = 4.0
_MAX_SHRINKAGE = 0.2
"""These three are within the textbook's usual ranges, and are not tuned to any model."""
_SHRINKAGE_ON_OVERFLOW = 64


def growth(error: Lanes, order: int) -> Lanes:
    """Return the factor on the next step, from the squared error in units of the tolerance."""
    factor = minimum(MAX_GROWTH, SAFETY / rough_root(error, 2 * order))
    return where(error.is_finite, maximum(factor, _MAX_SHRINKAGE), _MAX_SHRINKAGE)


class _AdaptiveReport(Report):
    remedies: ClassVar = {
        Cause.ROUNDING: (
            "lost many digits to the rounding of a large time or coordinate; count it from nearer "
            "by"
        ),
        Cause.UNDERFLOW: (
            "[has|have] a variable that fell below the range of numbers, and stays zero where it "
            "would grow again; write the model for its logarithm"
        ),
    }

    def doubts(self, orbits: Ended) -> np.ndarray:
        return np.where(error_scales.has_underflown(orbits), Cause.UNDERFLOW, Cause.NONE)


class Adaptive(Integrator):
    """A method that chooses its steps from an estimate of their error."""

    report_class = _AdaptiveReport

    adaptive = True
    first_step: ClassVar[float] = 0.05
    """The first step is this share of the orbit's time scale."""

    def cheaper_rungs(self, situation: Situation, is_single: bool) -> list[Changes]:
        tolerances = (1e-3, 1e-4, 1e-5, 1e-6) if is_single else (1e-5, 1e-6, 1e-7, 1e-9)
        return [{"tolerance": x} for x in tolerances if x > situation.settings.tolerance]

    def fields(self, design: Design) -> Widths:
        return {Record.amplitude: design.size} | error_scales.fields(design)

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        longest = np.minimum(start.timescale, controls.span)
        record.step[:] = np.minimum(self.first_step * longest, controls.max_step)
        record.amplitude[:] = start.amplitude(controls.span)
        error_scales.start(record)


class Attempt:
    """A method's attempt at a step of one frame."""

    def __init__(self, orbit: TracedOrbit, frame: Frame) -> None:
        self._orbit = orbit
        self._frame = frame
        self.state = local(orbit.size)
        self.vectors = shared(frame.vectors.size)
        self.error = variables([0.0])
        """The squared relative error."""
        self.slopes = local(2 * orbit.size)
        """The state's derivative at both ends of the step; a rough one will do at the far end."""
        self.carry = local(orbit.record.carry.size)
        """What rounding has dropped from the state, if the method keeps that."""

    def check_complete(self) -> None:
        parts = {"set_state": self.state, "set_vector": self.vectors, "slopes.write": self.slopes}
        for call, slots in parts.items():
            if slots.size and not slots.traced.is_written:
                raise DeclarationError(f"the integrator's attempt lacks a call of {call}")

    def set_state(self, state: Sequence[Lanes], error: Sequence[Lanes]) -> None:
        self.state.write(state)
        scales = [maximum(abs(x), size) for x, size in zip(state, error_scales.of(self._orbit))]
        relative = [e / scale for e, scale in zip(error, scales)]
        self.error.set(where(all_finite(state), dot(relative, relative), float("nan")))

    def set_vector(self, j: Whole, vector: Vector, error: Vector) -> None:
        frame = self._frame
        slack = self._orbit.equations.vector_slack
        self.vectors.row(j, frame.size).write(vector)
        square = frame.dot(vector, vector)
        relative = frame.dot(error, error) / maximum(float_format().tiny, square) + 0.0 * square
        self.error.set(worst(self.error.get(), relative * slack**-2))


class Embedded(Adaptive):
    """A method that tries a step of a given length, and tells its error. Its steps land on the
    samples, unless it `interpolates`."""

    @property
    def error_order(self) -> int:
        """The local error estimate grows as this power of the step."""
        raise NotImplementedError

    def attempt(self, orbit: TracedOrbit, frame: Frame, step: Lanes) -> Attempt:
        """Try a step from the frame's state and vectors, and leave those as they are."""
        raise NotImplementedError

    def single_precision_problem(self, settings: CommonSettings) -> str | None:
        if settings.tolerance >= SINGLE_TOLERANCE:
            return None
        return f"float32 cannot meet a tolerance below {SINGLE_TOLERANCE:g}; raise run.tolerance"

    def fields(self, design: Design) -> Widths:
        return super().fields(design) | {rounding.NOISE: 1}


class Path(ABC):
    """One frame's state and vectors ahead of the record's, as functions of a fraction of the
    record's `step`."""

    first_slope: Vector
    """The state's derivative at the start."""

    @abstractmethod
    def reach(self, safety: float) -> Lanes:
        """Return up to which fraction it meets the tolerance, times `safety`. It is at most 1, and
        0 or NaN where the attempt is of no use."""

    @abstractmethod
    def state_after(self, fraction: Lanes) -> tuple[Vector, Vector]:
        """Return the state and its derivative."""

    @abstractmethod
    def write_vectors(self, fraction: Lanes, into: Slots, only: Flag | None = None) -> None: ...

    @abstractmethod
    def strays(self, end: Vector, slope: Vector, length: Lanes) -> Flag:
        """Tell where the orbit leaves this path within this time, although `reach` allows it."""

    def log_volume_after(self, fraction: Lanes) -> Lanes | None:
        """Return the logarithm of the growth of volumes, if the vectors do not show it."""
        return None

    def next_step(self, unit: Lanes, natural: Lanes, length: Lanes, stands: Flag) -> Lanes:
        """`unit` was tried, `natural` meets the tolerance, and `length` was taken."""
        proposal = where(length < natural, natural, MAX_GROWTH * length)
        return where(stands, proposal, unit / _SHRINKAGE_ON_OVERFLOW)

    def look_back(self, tried: Flag, stands: Flag) -> Flag:
        """Learn from the attempt once the record is up to date, and tell where it was finite."""
        return stands


class Continuous(Adaptive):
    """A method whose attempt is its dense output. Its steps ignore the samples."""

    @property
    def interpolates(self) -> bool:
        return True

    def single_precision_problem(self, settings: CommonSettings) -> str | None:
        return f"{self.name} gains only at tolerances beyond float32; use dopri8"

    def attempt(self, orbit: TracedOrbit, frame: Frame) -> Path:
        raise NotImplementedError
