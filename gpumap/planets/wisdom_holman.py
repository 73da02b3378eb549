"""Wisdom and Holman's symplectic map, in Jacobi coordinates. See Astron. J. 102, 1528 (1991).

H = A + eps B, where A is each planet's Kepler motion and B is the rest. A step of length h is

    exp(c1 h A) exp(d1 h eps B) exp(c2 h A) ... exp(d1 h eps B) exp(c1 h A).

The coefficients are those of SABA (Laskar and Robutel, Celest. Mech. Dyn. Astron. 80, 39, 2001), of
their SBAB, which begins and ends with a kick, and of ABA(10,6,4)
(Blanes et al., Appl. Numer. Math. 68, 58, 2013).
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.system import System
from gpumap.integrators.base import FALLBACK, StepCost
from gpumap.integrators.fixed_step import GIVEN_STEP, STEP, WAS_CALM, FixedStep
from gpumap.integrators.stepper import Stepper
from gpumap.numerics.dense_output import DenseOutput, Step
from gpumap.numerics.design import Design
from gpumap.numerics.feature import Changes
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import HostControls, HostRecord, Owner, Widths
from gpumap.numerics.situation import Situation
from gpumap.numerics.snapshot import Snapshot
from gpumap.planets import encke, gravity
from gpumap.planets.schemes import (
    FOR_ROUGH_RUNS,
    SCHEMES,
    WIDEST_FALL,
    fall_angle,
    is_unfit,
    natural_angle,
    passage_angle,
    widest_angle,
)
from gpumap.planets.snapshot import PlanetarySnapshot
from gpumap.planets.stepper import PlanetStepper
from gpumap.planets.system import PlanetarySystem, planetary
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import Carry, Setting, one_of
from gpumap.trace.lanes import Lanes

SCHEME = Setting[str | None](
    "scheme",
    one_of(SCHEMES),
    f"The [splitting](planets.md#the-integrator) of `wisdom-holman`: {', '.join(SCHEMES)}.",
    shown_default="the cheapest",
    flag="NAME",
    carry=Carry.CHOSEN_ONCE,
)
_STAGES_IN_DOPRI8_STEP = (0, 10, 17, 30, 42)
"""What a step of DOPRI8 costs in drifts with their kicks, by the number of planets. It was measured
with one vector on eight lanes, and hardly grows beyond four planets."""
_DOPRI8_RADIANS = 0.17
"""DOPRI8 takes steps of this many radians on a round orbit, at a tolerance of 1e-12."""
_STEPS_WORTH_COMPILING = 1e5
"""With more planets DOPRI8 compiles for a minute, which an orbit that ends soon is not worth."""
_ROUGH_TOLERANCE = 1e-6
MEAN_MOTION = Owner("wisdom_holman").field("mean_motion")
"""That of the fastest body. Only scans need it."""


def _planetary(start: Snapshot) -> PlanetarySnapshot:
    assert isinstance(start, PlanetarySnapshot)
    return start


def _objection(start: PlanetarySnapshot) -> str | None:
    """Say why the method does not suit these cells, if it does not."""
    system = planetary(start.system)
    if system.resets:
        return "it cannot stop at resets"
    if system.has_accelerations:
        return "it cannot add the model's acceleration"
    if system.has_satellites:
        return "its Kepler orbits are about the star, and a moon's is not"
    if system.is_perturbed and not system.conserves_energy:
        return "a potential that changes in time leaves it no energy to steer by"
    if system.is_perturbed and (unfit := is_unfit(start)).mean() > 0.5:
        return (
            f"{unfit.sum()} of {start.count} sampled cells are strongly perturbed or very eccentric"
        )
    return None


def _suited_integrator(start: PlanetarySnapshot) -> Choice:
    if objection := _objection(start):
        return Choice("integrator", "dopri8", f"wisdom-holman does not suit, as {objection}.")
    if planetary(start.system).is_perturbed:
        reason = (
            "The bodies are near Kepler orbits: the other forces are typically "
            f"{np.median(start.perturbation):.2g} of the star's pull."
        )
    else:
        reason = "Nothing perturbs the Kepler orbits, which it follows exactly."
    return Choice("integrator", WisdomHolman.name, reason)


def _is_rough(settings: CommonSettings) -> bool:
    """Only a run that the trial and the audit hold against full accuracy may cut corners."""
    return settings.accuracy == "map" and settings.tolerance >= _ROUGH_TOLERANCE


def _cheapest_scheme(settings: CommonSettings, start: PlanetarySnapshot) -> Choice:
    """Return the scheme that meets the tolerance with the fewest stages in all. With a given
    step, that is the smallest one that is accurate at this step."""
    if not planetary(start.system).is_perturbed:
        return Choice(SCHEME.key, "saba1", "Without a perturbation the smallest scheme is exact.")
    given = settings[STEP]
    rate = start.pericentre_rate
    tolerance = max(settings.tolerance, 1e-8) if given else settings.tolerance
    longest = min(given or settings.span, settings.max_step or settings.span)

    def cost(scheme: str) -> tuple[float, float]:
        angle = natural_angle(scheme, start.perturbation, tolerance, _is_rough(settings))
        steps = np.median(np.ceil(longest * rate / angle))
        stages = len(SCHEMES[scheme]["drift"])
        return (steps, stages) if given else (steps * stages, 0)

    best = min((x for x in SCHEMES if _is_rough(settings) or x not in FOR_ROUGH_RUNS), key=cost)
    if given:
        reason = (
            f"It is the smallest scheme that comes nearest to an error of {tolerance:g} with steps "
            f"of {longest:g}."
        )
    else:
        reason = (
            f"It meets the tolerance of {tolerance:g} with the fewest stages: typically "
            f"{cost(best)[0]:g} in a time of {longest:g}."
        )
    return Choice(SCHEME.key, best, reason)


@dataclass(frozen=True)
class WisdomHolman(FixedStep):
    name = "wisdom-holman"
    settings = (STEP, SCHEME, FALLBACK)
    selftest_run = "two-planets", {"axes": {"axis": [8, 10, 8], "ecc": [0, 0.2, 4]}}
    precise_rounds = (2, 4)
    error_order = 3
    is_for_any_flow = False
    least_refinement = 0.5
    scheme: str = "saba1"
    is_rough: bool = False
    """Whether it takes longer steps, and solves Kepler's equation to fewer digits."""

    def step_cost(self, design: Design) -> StepCost:
        """A Kepler drift with its tangent counts as 25 operations for each component."""
        scheme = SCHEMES[self.scheme]
        return StepCost(len(scheme["kick"]) / 2, 25 * len(scheme["drift"]))

    def cheaper_rungs(self, situation: Situation, is_single: bool) -> list[Changes]:
        tolerances = (1e-4, 1e-6) if is_single else (1e-5, 1e-7, 1e-9)
        rungs = [{"tolerance": x, FALLBACK.key: situation.settings[FALLBACK]} for x in tolerances]
        # Where the samples limit the step, a higher order at the same step is the next dearer.
        return [rungs[0], rungs[0] | {SCHEME.key: "saba4"}, *rungs[1:]]

    def configured(self, settings: CommonSettings) -> Self:
        return replace(self, scheme=settings[SCHEME] or "saba1", is_rough=_is_rough(settings))

    def check_model(self, system: System, settings: CommonSettings) -> None:
        if not isinstance(system, PlanetarySystem):
            raise InputError("run.integrator: wisdom-holman needs model.bodies; use auto")
        if system.has_accelerations:
            raise InputError("run.integrator: wisdom-holman has no acceleration; use dopri8")
        if system.resets:
            raise InputError("run.integrator: wisdom-holman cannot stop at resets; use dopri8")
        if settings[STEP] is None and not system.conserves_energy:
            raise InputError("run.step: a potential that changes in time needs a step, or dopri8")

    def choose(self, key: str, situation: Situation) -> Choice | None:
        if key == "integrator":
            return _suited_integrator(_planetary(situation.start))
        if key == SCHEME.key:
            return _cheapest_scheme(situation.settings, _planetary(situation.start))
        is_auto = situation.was_left_open("integrator")
        if key == FALLBACK.key and is_auto and planetary(situation.system).is_perturbed:
            reason = "It takes over the cells where fixed steps fail, or would cost more."
            return Choice(key, "dopri8", reason)
        return None

    def description(self, settings: CommonSettings) -> str:
        return f"{self.name} ({self.scheme})"

    def stepper(self, orbit: TracedOrbit, frame: Frame) -> Stepper:
        return PlanetStepper(orbit, frame, self.scheme, self.is_rough)

    def dense_output(self, orbit: TracedOrbit, step: Step) -> DenseOutput:
        """Without a perturbation the remainder is rounding, which bootstrapping would amplify."""
        is_perturbed = planetary(orbit.design.system).is_perturbed
        return encke.dense_output(orbit, step, self.rounds_for(orbit) if is_perturbed else ())

    def radians_in_step(self, orbit: TracedOrbit, length: Lanes) -> Lanes:
        """A drift is exact, so a step may hold any number of orbits."""
        return orbit.record[MEAN_MOTION].get() * length

    def natural_step(self, design: Design, start: Snapshot, controls: HostControls) -> np.ndarray:
        system = planetary(design.system)
        start = _planetary(start)
        if not (system.is_perturbed or system.has_own_events or system.has_radii):
            return np.full(start.count, np.inf)  # A drift is exact, and nothing needs watching.
        return np.asarray(
            natural_angle(self.scheme, start.perturbation, controls.tolerance, self.is_rough)
            / start.pericentre_rate
        )

    def is_outmatched(
        self,
        design: Design,
        start: Snapshot,
        step: np.ndarray,
        reached: Any,
        controls: HostControls,
    ) -> np.ndarray:
        if not planetary(design.system).is_perturbed:
            return np.zeros(start.count, bool)
        start = _planetary(start)
        planets, most = design.size // 6, len(_STAGES_IN_DOPRI8_STEP) - 1
        radians = _DOPRI8_RADIANS * (max(controls.tolerance / 100, 1e-13) / 1e-12) ** (1 / 8)
        longest = min(controls.span, controls.max_step)
        their_step = np.minimum(radians / start.mean_motions.max(axis=0), longest)
        their_cost = _STAGES_IN_DOPRI8_STEP[min(planets, most)] / their_step
        is_dearer = len(SCHEMES[self.scheme]["drift"]) / step > their_cost
        is_worth_it = (planets <= most) | (reached / step > _STEPS_WORTH_COMPILING)
        return np.asarray(is_unfit(start) | (is_dearer & is_worth_it))

    def fields(self, design: Design) -> Widths:
        own = {WAS_CALM: 1, MEAN_MOTION: 1 if design.equations.followed_rates else 0}
        return super().fields(design) | own | gravity.fields(design.system)

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        super().start(design, record, start, controls)
        start = _planetary(start)
        record[MEAN_MOTION][:] = start.mean_motions.max(axis=0)
        passage, fall = record[gravity.PASSAGE_ANGLE], record[gravity.FALL_ANGLE]
        if not planetary(design.system).is_perturbed:
            passage[:] = fall[:] = np.inf
        elif controls[GIVEN_STEP]:
            passage[:] = widest_angle(self.scheme)
            fall[:] = WIDEST_FALL
        else:
            passage[:] = passage_angle(self.scheme, start.perturbation, controls.tolerance)
            fall[:] = np.minimum(passage, fall_angle(self.scheme, controls.tolerance))
        gravity.start_fields(design.system, start, record)

    def rounding_terms(self, orbit: TracedOrbit, right_sides: Vector) -> Vector:
        (kinetic,) = orbit.evaluate(orbit.equations.parts["kinetic"], orbit.record.state.read())
        return [
            4.0 * len(SCHEMES[self.scheme]["drift"]) ** 0.5 * x
            for x in (orbit.record.energy.get(), kinetic)
        ]
