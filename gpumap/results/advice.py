"""The summary's warnings: what in a result may mislead, and what to do about it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from gpumap.catalogue import FEATURES
from gpumap.errors import MissingDataError, quoted
from gpumap.formula.angles import read_wrapped
from gpumap.formula.result_traits import result_traits
from gpumap.formula.system import Cells
from gpumap.formula.units import read_unit
from gpumap.inputs.bar import contrary_bar
from gpumap.inputs.cells import cell_count, spread_indices
from gpumap.inputs.field_spans import times_beyond_data
from gpumap.inputs.runfile import Run
from gpumap.inputs.sun_fit import unfit_sun
from gpumap.jobs.first_vectors import ILL_MATCHED, scaled_mismatch
from gpumap.jobs.job import Job
from gpumap.numerics.snapshot import Snapshot, snapshot
from gpumap.numerics.stiffness import may_be_stiff, stiff_decay_rates
from gpumap.observers import poles, verdict
from gpumap.results.census import Census, trusted_energy_error
from gpumap.results.long_names import idle_labels
from gpumap.results.migration.quirks import known_faults
from gpumap.results.reader import Store
from gpumap.results.starts import starts_of
from gpumap.settings.common import FEWEST_CELLS_FOR_TRIAL
from gpumap.settings.values import texts_within
from gpumap.status import Cause, Status, Verdict
from gpumap.wording import counted

COARSEST_DT = 12
"""A dt of more time scales than this, which is about two periods, is warned of."""
_LONG_SECONDS = 3.0
_AGE_OF_UNIVERSE = read_unit("13.8 Gyr")
_CELLS_FOR_STIFFNESS = 128
_CRAWLING = 3e5
"""An orbit that lasts this many times its fastest decay has cost about 1e5 explicit steps."""
_COMMON_REMEDIES = {
    Cause.UNDEFINED_START: (
        "failed at the start, where a formula is not finite; move the grid off that point, or "
        "write a 0/0 such as x/(1 - exp(-x)) as 1/exprel(-x)"
    ),
    Cause.SINGULARITY: (
        "failed at a singularity, where the step shrank to nothing; soften it, or end such orbits "
        "before it with model.events"
    ),
    Cause.OVERFLOW: (
        "failed by overflow: the state grew without bound; end such orbits with model.escape, or "
        "for the exponents of a linear system start at zero"
    ),
    Cause.LEFT_DOMAIN: (
        "failed where a formula or its derivative is not finite, as a root of a negative number "
        "is; guard it with where, or end such orbits with model.events"
    ),
    Cause.SLIDING: (
        "failed as [it slides|they slide] along a jump of the right side; smooth the jump, as "
        "tanh(k*x) does for sign(x)"
    ),
    Cause.ENERGY_JUMP: (
        "failed where the energy itself jumps, which takes an infinite force; smooth that step, as "
        "with tanh"
    ),
    Cause.VANISHED_VECTOR: (
        "[has|have] no valid indicators, as [its|their] deviation vector vanished where the "
        "derivative is exactly zero or underflows; skip that point with run.transient, start "
        "beside it, or keep a tiny variable as its logarithm"
    ),
    Cause.LOST_ANGLE: (
        "lost the angle of an unwrapped atan2, whose arguments fell below the range of numbers; "
        "end such orbits earlier with model.events, or make the angle a variable"
    ),
}


def remedies(job: Job) -> dict[Cause, str]:
    """Return the warning for each cause. A stored cell may have one that its run can no longer
    give, so all features are asked. The run's own have the last word."""
    tables = [
        *(kind.report_class.remedies for kind in FEATURES),
        _COMMON_REMEDIES,
        *(feature.report.remedies for feature in job.features),
        poles.REMEDIES if job.system.lengths else {},
    ]
    return {cause: text for table in tables for cause, text in table.items()}


def coarse_dt(run: Run, time_scale: float) -> str | None:
    settings = run.settings
    sampled = [
        x.name for x in settings.indicators if x.needs_every_sample and x.report.needs_fine_samples
    ]
    sampled += [name for name, x in settings.outputs.items() if x.get("over") != "orbit"]
    if run.system.is_map or not sampled or not settings.span > COARSEST_DT * time_scale:
        return None
    return (
        f"run.dt = {settings.dt:g} is too coarse for orbits whose time scale is {time_scale:.2g}, "
        f'so the sampled values of {", ".join(sampled[:4])} are wrong; use dt = "auto"'
    )


def wrapped_conditions(run: Run) -> Iterator[str]:
    system = run.system
    for name, event in zip(system.event_names, system.events):
        for angle in (system.variables[index] for index in read_wrapped(system, event)[:1]):
            yield (
                f"the condition '{name}' reads {angle} wrapped into [0, period); write "
                f"unwrapped({angle}) for its continuous value, "
                f"or mod({angle}, period) if you mean that"
            )


def hidden_units(run: Run) -> Iterator[str]:
    """A speed's unit, of which one half is a name of the user's, such as a parameter s."""
    system = run.system
    own = {*system.symbols, *system.definitions}
    units = system.units.constants.keys() - own
    for key, text in texts_within(system.document, "model"):
        for pair in re.findall(r"\b(m|metre|km)\s*/\s*(s)\b", text):
            if (hidden := own.intersection(pair)) and units.intersection(pair):
                yield f"{key}: your own {min(hidden)} stands in {quoted(text)}, and is no unit"


def early_warnings(run: Run, time_scale: float) -> list[str]:
    """Return the warnings that need no orbit to be computed."""
    coarse = filter(None, [coarse_dt(run, time_scale)])
    own = result_traits(run.system).warnings(lambda: starts_of(run))
    return [
        *run.warnings,
        *coarse,
        *wrapped_conditions(run),
        *idle_labels(run),
        *hidden_units(run),
        *times_beyond_data(run.system, run.grid, run.settings),
        *own,
        *contrary_bar(run.grid, run.settings.t_max),
        *unfit_sun(run.grid),
    ]


def _if_data_is_at_hand(advice: Iterator[str]) -> list[str]:
    try:
        return list(advice)
    except MissingDataError as error:
        return [f"some advice is left out, as {error}"]


@dataclass
class Advisor:
    store: Store
    census: Census

    def __post_init__(self) -> None:
        self.run = self.store.run
        self.settings = self.store.run.settings

    def _ends(self, wanted: Verdict) -> tuple[Snapshot, Snapshot, np.ndarray]:
        return self._ends_of(self.census.examples[wanted])

    def _ends_of(self, indices: list[int]) -> tuple[Snapshot, Snapshot, np.ndarray]:
        """The model at both ends of these orbits, and how long they ran."""
        shape = self.run.grid.shape
        cells = self.run.grid.cells(np.array(indices))
        places = [tuple(map(int, np.unravel_index(index, shape))) for index in indices]
        finals, times = (self.store.read_cells(x, places) for x in ("final_state", "t_end"))
        first = snapshot(self.run.system, cells, self.settings.t_start)
        last = snapshot(
            self.run.system, Cells(finals.T, cells.parameters), times, self.settings.direction
        )
        return first, last, abs(times - self.settings.origin)

    def _undecided(self) -> Iterator[str]:
        counts = self.census.verdicts
        settings = self.settings
        causes = self.census.causes
        without_vectors = causes[Cause.VANISHED_VECTOR] + causes[Cause.LOST_VECTORS]
        with_false_growth = causes[Cause.SEPARATRIX] + causes[Cause.VECTOR_ERROR]
        undecided = counts[Verdict.UNDECIDED] - without_vectors - with_false_growth
        undecided -= causes[Cause.DEPARTED]
        # An FTLE is asked for over a given time.
        if undecided <= 0.05 * self.census.judged or settings.names == ["ftle"]:
            return
        first, last, times = self._ends(Verdict.UNDECIDED)
        if np.median(times) < 0.99 * settings.duration:
            yield "undecided orbits stopped at saturation; add megno, or set saturation = false"
            return
        rates = verdict.typical_rate(first.mixing_rate, last.mixing_rate, times)
        # Rates that are this low say only that the model's slopes vanish at both ends.
        rates = rates[rates * times > 1e-6]
        rate = np.quantile(rates, 0.25) if len(rates) else 0.0
        needed = 10 * self.settings.rules.fewest_radians / rate if rate else 0.0
        duration = float(f"{max(needed, 5 * settings.duration):.0e}")
        cells = counted(undecided, "[cell|cells]")
        if duration > (age := self.run.system.units.value_of(_AGE_OF_UNIVERSE) or np.inf):
            # That advice is generous, and a shorter run may still decide the faster half.
            could_do = len(rates) and settings.rules.fewest_radians < np.median(rates) * age
            if not could_do or settings.duration > age / 2:
                yield f"{cells} would need more than the age of the universe to be decided"
                return
            duration = float(f"{0.99 * age:.3g}")
        end = settings.origin + settings.direction * duration
        yield f"the run is too short to decide {cells}; try t_max = {end:.6g}"

    def _units(self) -> Iterator[str]:
        if not self.census.examples[Verdict.REGULAR] or self.settings.scales:
            return
        # A component may be tiny at the start alone, as in free flight between steep walls.
        *ends, _ = self._ends(Verdict.REGULAR)
        if min(np.median(scaled_mismatch(self.store.job, x)) for x in ends) > ILL_MATCHED:
            yield (
                "the variables differ in size by many powers of ten, which distorts the "
                'indicators (but not the verdict); set scales = "auto"'
            )

    def _drift(self) -> Iterator[str]:
        if self.run.system.conserves_energy or not self.census.examples[Verdict.REGULAR]:
            return
        first, last, _ = self._ends(Verdict.REGULAR)
        drift = last.drift_since(first)[list(self.store.job.design.deviating)]
        if drift.max() > verdict.NOTABLE_DRIFT:
            yield (
                "some regular orbits have spiralled in or out so far that this alone raises their "
                "indicators; the verdict allows for it, so trust that"
            )

    def _early_exit(self) -> Iterator[str]:
        counts = self.census.statuses
        system = self.run.system
        if not (stopped := counts[Status.SATURATED]):
            return
        hidden = []
        if system.events and (counts[Status.ESCAPED] or not system.conserves_energy):
            hidden.append("later escapes")
        if any("initial" not in x for x in self.settings.outputs.values()):
            hidden.append("the outputs' later values")
        if hidden:
            orbits = counted(stopped, "saturated [orbit|orbits]")
            yield (
                f"{orbits} stopped early, so {' and '.join(hidden)} are "
                "missing; set early_exit = false"
            )

    def _transient(self) -> Iterator[str]:
        system = self.run.system
        if (
            system.is_mechanical
            or self.settings.transient
            or any(x.needs_all_cells for x in self.store.datasets.values())  # They are tested.
            or not self.census.examples[Verdict.CHAOTIC]
        ):
            return
        _, last, _ = self._ends(Verdict.CHAOTIC)
        if np.median(last.shrinking) > 1e-6:
            yield "the system is dissipative, so the chaos may be a transient; see run.transient"

    def _stiffness(self) -> Iterator[str]:
        run = self.run
        if not may_be_stiff(run.system) or self.store.job.integrator.is_for_stiff_flows:
            return
        first, last, times = self._ends_of(spread_indices(run.grid, _CELLS_FOR_STIFFNESS).tolist())
        sizes = np.maximum(first.sizes(self.settings.span), abs(last.state))
        if stiff := int((stiff_decay_rates(last, sizes, times) * times > _CRAWLING).sum()):
            cells = counted(last.count, "sampled [cell|cells]")
            yield (
                f"{stiff:,} of {cells} ended stiff, where the steps of this integrator crawl; "
                'try integrator = "rosenbrock"'
            )

    def _faster(self) -> Iterator[str]:
        is_tuned = {"accuracy", "integrator", "tolerance", "step", "precision"} & set(
            self.run.given
        )
        is_long = self.store.attrs.get("compute_seconds", 0) > _LONG_SECONDS
        if is_long and not is_tuned and cell_count(self.run.grid) >= FEWEST_CELLS_FOR_TRIAL:
            yield 'accuracy = "map" (--accuracy map) may draw the same map several times as fast'

    def _ends_at_start(self) -> Iterator[str]:
        for number, count in sorted(self.census.events_at_start.items()):
            name = self.run.system.event_names[number] if number >= 0 else "escape"
            cells = counted(count, "[cell ends|cells end]")
            yield f"{cells} at the start, where the condition '{name}' holds already"

    def _older_release(self) -> Iterator[str]:
        for fault in known_faults(self.run, self.census.events):
            yield f"the release that began this run {fault}; run it again"

    def _energy(self) -> Iterator[str]:
        if doubtful := self.census.doubtful_energies:
            settings = self.settings
            accuracy = self.store.job.integrator.accuracy_setting(settings)
            remedy = (
                f"lower run.{accuracy.key} (now {settings[accuracy]:g})"
                if settings.precision == "double"
                else 'use precision = "double"'
            )
            yield (
                f"{counted(doubtful, '[cell has|cells have]')} an energy error above "
                f"{trusted_energy_error(self.run):.0e} "
                f"and cannot be trusted; {remedy}"
            )

    @np.errstate(all="ignore")
    def warnings(self) -> list[str]:
        causes = self.census.causes
        return [
            *(
                counted(causes[x], f"[cell|cells] {text}")
                for x, text in sorted(remedies(self.store.job).items())
                if causes[x]
            ),
            *early_warnings(self.run, self.store.attrs.get("time_scale", np.inf)),
            *self.store.audit[1:],
            *self._ends_at_start(),
            *self._older_release(),
            *self._early_exit(),
            *self._energy(),
            *_if_data_is_at_hand(self._units()),
            *_if_data_is_at_hand(self._drift()),
            *self._stiffness(),
            *self.store.from_features(lambda feature: feature.report.warnings(self.store)),
        ]

    @np.errstate(all="ignore")
    def notes(self) -> list[str]:
        advice = chain(self._undecided(), self._transient(), self._faster())
        return [*result_traits(self.run.system).notices, *_if_data_is_at_hand(advice)]
