"""What an integrator declares."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from gpumap.formula.system import System
from gpumap.kernels.dense_output import DenseOutput, Step, interpolate
from gpumap.kernels.design import Controls, Design, Fields, Widths
from gpumap.kernels.orbit import Orbit
from gpumap.kernels.scales import Start
from gpumap.trace.lanes import Lanes, Real

COEFFICIENTS = json.loads(Path(__file__).with_name("coefficients.json").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Integrator:
    name: ClassVar[str]
    adaptive: ClassVar[bool] = False
    narrow_fields: ClassVar[tuple[str, ...]] = ()
    """Those of its `fields` that have the precision of the state."""
    bootstrap_rounds: ClassVar[tuple[int, ...]] = (2,)
    """The inner nodes of each round that raises the order of its dense output."""
    order: int = 0
    """For methods whose order follows from the tolerance."""

    @classmethod
    def configured(cls, tolerance: float, scheme: str | None = None) -> Integrator:
        return cls()

    @staticmethod
    def check(system: System, fixed_step: float | None) -> None:
        """Refuse a model that the method cannot integrate."""

    def fields(self, design: Design) -> Widths:
        """Its fields of the record, which start as zeros."""
        return {}

    def start(self, design: Design, fields: Fields, start: Start, controls: Controls) -> None:
        """Set `step` and its own fields, with NumPy."""
        raise NotImplementedError

    def step(self, orbit: Orbit) -> None:
        """Do a bounded amount of work on each running orbit, and take the samples on the way."""
        raise NotImplementedError

    def dense_output(self, orbit: Orbit, step: Step) -> DenseOutput:
        return interpolate(orbit, step, self.bootstrap_rounds)

    def radians_in_step(self, orbit: Orbit, length: Lanes) -> Real:
        """The most that the state's fastest oscillation turns in a step of this length."""
        return 1.0

    def is_outmatched(
        self, design: Design, start: Start, step: np.ndarray, reached: Any, controls: Controls
    ) -> np.ndarray:
        """Where the design's fallback would serve better than this step.

        `reached` is how far each orbit had come when it asked to be redone, or 0 at its start.
        """
        raise NotImplementedError

    def refine(self, before: Fields, after: Fields, controls: Controls) -> np.ndarray:
        """Prepare the new start of orbits that asked to be redone. Returns which can be."""
        raise NotImplementedError
