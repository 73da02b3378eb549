"""Prince and Dormand's Runge-Kutta pair RK8(7)13M. See J. Comput. Appl. Math. 7, 67 (1981)."""

import math
from dataclasses import dataclass, replace
from typing import Self

from gpumap.formula.cusps import with_cusps_marked
from gpumap.integrators.base import StepCost
from gpumap.integrators.runge_kutta import Pair, RungeKutta
from gpumap.numerics.design import Design
from gpumap.numerics.situation import Situation
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import Carry, Setting, one_of

_SAMPLES_WORTH_INTERPOLATING = 6.0
"""A step with its dense output costs about three plain ones, and vectors shorten it further."""
_MOST_RADIANS = 0.5
"""At a tolerance of 1e-12, a step is hardly ever longer than this share of the time scale."""
SAMPLING = Setting[str | None](
    "sampling",
    one_of(("landing", "dense")),
    'Whether the steps of `dopri8` end on each sample, `"landing"`, or samples come from the '
    '[dense output](integrators.md#samples), `"dense"`.',
    shown_default="the cheaper",
    carry=Carry.CHOSEN_ONCE,
    dropped_by=("integrator",),
)


@dataclass(frozen=True)
class Dopri8(RungeKutta):
    name = "dopri8"
    pair = Pair("dopri8", 8)
    settings = (SAMPLING,)
    checked_by = "bulirsch-stoer"
    stands_in = True
    bootstrap_rounds = (2, 4)
    precise_rounds = (2, 4, 4, 6)
    is_dense: bool = False

    def step_cost(self, design: Design) -> StepCost:
        return StepCost(40, 250) if self.is_dense else StepCost(13, 60)

    @property
    def interpolates(self) -> bool:
        return self.is_dense

    def configured(self, settings: CommonSettings) -> Self:
        return replace(self, is_dense=settings[SAMPLING] == "dense")

    def choose(self, key: str, situation: Situation) -> Choice | None:
        settings, system = situation.settings, situation.system
        if key != SAMPLING.key or not settings.rules.may_interpolate:
            return None
        # A polynomial cannot follow a field's knots or a cusp, and bodies sample once a radian.
        if system.fields or with_cusps_marked(system).rounds_cusps or situation.start.knows_scales:
            return None
        least = _SAMPLES_WORTH_INTERPOLATING * settings.span
        radians = _MOST_RADIANS * (settings.tolerance / 1e-12) ** (1 / 8)
        longest = min(radians * situation.time_scales.along_orbits, settings.max_step or math.inf)
        if not (longest > least and (step := situation.mean_step()) > least):
            return None
        reason = f"A step could span {step / settings.span:.2g} samples if it did not land on each."
        return Choice(key, "dense", reason)
