"""What an integrator declares."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from gpumap.formula.system import System
from gpumap.numerics.dense_output import DenseOutput, Step, interpolate
from gpumap.numerics.design import Design
from gpumap.numerics.feature import Changes, Feature
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.situation import Situation
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import Carry, Setting, one_of
from gpumap.trace.lanes import Lanes, Real

COEFFICIENTS = json.loads(Path(__file__).with_name("coefficients.json").read_text(encoding="utf-8"))


FALLBACK = Setting[str | None](
    "fallback",
    one_of(["dopri8"]),
    "The method that takes over the cells which the integrator serves badly.",
    shown_default='set by `integrator = "auto"`',
    carry=Carry.CHOSEN_ONCE,
    dropped_by=("integrator",),
)
"""A fixed-step method that has this among its settings also writes `is_outmatched`."""


class StepCost(NamedTuple):
    """About how much work one step is."""

    stages: float
    """Evaluations of the model."""
    sums: float
    """Further operations for each component of the state and of the vectors."""


@dataclass(frozen=True)
class Integrator(Feature):
    """A method that advances the state and the deviation vectors.

    It derives from `Embedded`, `Continuous` or `FixedStep`, each of which has its driver. It knows
    nothing of what is observed along the orbit, or of what ends it. Its `start` sets the first
    step.
    """

    name: ClassVar[str]
    adaptive: ClassVar[bool] = False
    is_for_maps: ClassVar[bool] = False
    is_for_stiff_flows: ClassVar[bool] = False
    checked_by: ClassVar[str] = "dopri8"
    """The other method with which `check` computes cells again."""
    is_for_any_flow: ClassVar[bool] = True
    """If not, it was chosen for a kind of model that no other method serves as well."""
    stands_in: ClassVar[bool] = False
    """Whether accuracy = "map" tries it in place of the run's own method."""
    selftest_run: ClassVar[tuple[str, dict[str, Any]] | None] = None
    """A preset and a small grid for `gpumap selftest`, if it cannot integrate Henon-Heiles."""
    bootstrap_rounds: ClassVar[tuple[int, ...]] = (2,)
    """Each number is a round that raises the order of its dense output, with that many inner
    nodes. See dense_output.py."""
    precise_rounds: ClassVar[tuple[int, ...]] = (2, 4, 4)
    """The same where the dense output should be as accurate as the steps."""

    @property
    def interpolates(self) -> bool:
        """Whether samples are read off the dense output, so that steps need not land on them."""
        return False

    def step_cost(self, design: Design) -> StepCost:
        return StepCost(12, 60)

    def cheaper_rungs(self, situation: Situation, is_single: bool) -> list[Changes]:
        """Return what accuracy = "map" may try, from the cheapest on."""
        return []

    def check_model(self, system: System, settings: CommonSettings) -> None:
        """Refuse a model that the method cannot integrate."""

    def accuracy_setting(self, settings: CommonSettings) -> Setting[Any]:
        """The setting to lower for more accuracy."""
        found: Setting[Any] = vars(CommonSettings)["tolerance"]
        return found

    def description(self, settings: CommonSettings) -> str:
        """Return its name as the summary shows it."""
        return self.name

    def step_rule(self, settings: CommonSettings) -> str:
        """Say how long its steps are, for the plan."""
        return "each keeps its error within the tolerance"

    def rounds_for(self, orbit: TracedOrbit) -> tuple[int, ...]:
        is_precise = orbit.design.needs_precise_dense_output
        return self.precise_rounds if is_precise else self.bootstrap_rounds

    def dense_output(self, orbit: TracedOrbit, step: Step) -> DenseOutput:
        return interpolate(orbit, step, self.rounds_for(orbit))

    def radians_in_step(self, orbit: TracedOrbit, length: Lanes) -> Real:
        """Return the most that the state's fastest oscillation turns in a step of this length."""
        return 1.0
