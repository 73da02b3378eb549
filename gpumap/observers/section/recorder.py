"""The section as a feature of a run: its record fields, datasets, warnings and comparison."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.surfaces import Trigger
from gpumap.formula.system import System
from gpumap.formula.units import TIME
from gpumap.numerics.comparison import CheckedRun, Rule, as_columns, columns_of, counts_differ
from gpumap.numerics.datasets import Category, Dataset, LastAxis, ResultView
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.feature import Changes
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Control, HostControls, HostRecord, Record, Widths
from gpumap.numerics.recorder import Ended, Recorder
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Watcher
from gpumap.observers.section import period
from gpumap.observers.section.keeper import (
    COUNT,
    section_of,
)
from gpumap.observers.section.ring import CrossingRing, latest_crossings
from gpumap.observers.section.setting import SECTION, USUAL_KEEP, as_table, describe, surface_of
from gpumap.observers.section.watcher import SectionWatcher
from gpumap.settings import values
from gpumap.settings.common import CommonSettings

_MOST_NAMED_PERIODS = 12
_LEEWAY = 0.02
"""Two methods' points and times count as equal within this share, as their final states do."""


def _table(settings: CommonSettings) -> dict[str, Any]:
    return settings[SECTION] or {}


def _keep(settings: CommonSettings) -> int:
    return int(_table(settings).get("keep", USUAL_KEEP))


def shown_components(design: Design) -> tuple[int, ...]:
    """Rank the components for a picture: the one whose extremes are taken, or a conjugate pair that
    the surface leaves free, comes first."""
    system, surface, half = design.system, design.system.section, design.size // 2
    assert surface is not None
    used = [index for role, index in surface.formula.symbols if role == "state"]
    single = used if len(used) == 1 else []
    if surface.trigger is Trigger.EXTREME:
        return tuple(dict.fromkeys([*single, *range(design.size)]))
    free = [i for i in range(design.size) if i not in single]
    if surface.trigger is Trigger.RESET:  # What the reset sets to a constant shows nothing.
        free = [i for i in free if system.resets[int(surface.formula.value)].state[i].varies]
    if system.is_mechanical:
        pairs = [(i, i + half) for i in range(half) if {i, i + half} <= set(free)]
        free = list(dict.fromkeys([*(i for pair in pairs for i in pair), *free]))
    return tuple(free or [0])


def _period_categories(result: ResultView, periods: np.ndarray) -> list[Category]:
    """Each short period has a colour of its own, which is the same in every picture."""
    most = _MOST_NAMED_PERIODS
    return [
        *(Category(f"period {x}", periods == x, x - 1) for x in range(1, most + 1)),
        Category(f"over {most}", periods > most, "#7a7f87"),
        Category("no period", periods == 0, "#14162e"),
    ]


def _periods(orbits: Ended, latest: np.ndarray) -> np.ndarray:
    settings, design, record, first = orbits.settings, orbits.design, orbits.record, orbits.first
    times, states = latest[..., 0], latest[..., 1:]
    sizes = np.fmax(
        np.fmax.reduce(abs(states[:, -period.FEWEST_POINTS :]), axis=1),
        first.sizes(settings.span).T,
    )
    sizes = np.fmax(sizes, record.amplitude.T) if Record.amplitude in record else sizes
    wraps = np.full_like(sizes, np.inf)
    for index, length in design.equations.periods.items():
        sizes[:, index], wraps[:, index] = first.evaluate([length])[0] / np.pi, np.pi
    points, counts = states / sizes[:, None], record[COUNT.present][0].astype(np.int64)
    if design.system.depends_on_time and section_of(design).surface.trigger is not Trigger.CLOCK:
        # The same state may come at another phase of the forcing, and then the waits differ.
        waits = np.diff(times, axis=1)
        waits /= np.fmax.reduce(waits[:, -period.FEWEST_POINTS :], axis=1)[:, None]
        points = np.concatenate([points[:, 1:], waits[..., None]], axis=2)
        counts, wraps = counts - 1, np.pad(wraps, [(0, 0), (0, 1)], constant_values=np.inf)
    noise = period.noise_of(
        settings.tolerance, settings.precision == "single", design.system.is_map
    )
    return period.periods_of(points, counts, wraps, noise)


def _spread_points(rows: np.ndarray) -> np.ndarray:
    """Return the first, the middle and the last of each cell's kept points or times."""
    kept = np.isfinite(rows.reshape(*rows.shape[:2], -1)[..., 0]).sum(axis=1)
    places = ((kept - 1).clip(0)[:, None] * np.array([0, 0.5, 1])).astype(int)
    return as_columns(rows[np.arange(len(rows))[:, None], places])


@dataclass(frozen=True)
class Section(Recorder):
    settings = (SECTION,)
    outlasts_saturation = True
    stops: bool = False
    ring: CrossingRing = field(default_factory=lambda: CrossingRing(USUAL_KEEP))

    @classmethod
    def is_used(cls, settings: CommonSettings) -> bool:
        return bool(settings[SECTION])

    @classmethod
    def default_indicators(cls, table: Mapping[str, Any]) -> list[str] | None:
        value = table.get(SECTION.key)
        is_asked = isinstance(value, Mapping) or (
            (values.is_formula(value) or values.is_truth(value)) and as_table(value) is not None
        )
        return ["li"] if is_asked else None

    def completed(self, settings: CommonSettings, system: System) -> Changes:
        for indicator in settings.by_key["indicators"] if "stop_after" in _table(settings) else ():
            if indicator.needs_whole_run:
                raise InputError(
                    f"run.section: {indicator.name} needs the whole run; remove stop_after"
                )
        return {}

    def configured(self, settings: CommonSettings) -> Self:
        stop_after = _table(settings).get("stop_after", np.inf)
        ring = CrossingRing(max(_keep(settings), period.FEWEST_POINTS), stop_after)
        return replace(self, stops=stop_after < np.inf, ring=ring)

    def compiled(self, settings: CommonSettings, system: System) -> System:
        with values.knowing(system):
            return replace(system, section=surface_of(_table(settings), system))

    def controls(self, settings: CommonSettings, system: System) -> dict[Control, float]:
        return self.ring.controls(settings)

    def fields(self, design: Design) -> Widths:
        return self.ring.fields(design) | ({Record.own_stop: 1} if self.stops else {})

    def growing_fields(self, settings: CommonSettings, system: System) -> Widths:
        return self.ring.growing_fields(system)

    def size_setting(self, settings: CommonSettings) -> str | None:
        return "lower keep in run.section"

    def unusable(
        self, design: Design, start: Snapshot, controls: HostControls
    ) -> np.ndarray | bool:
        return self.ring.unusable(design, start, controls)

    def start_motion(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        if self.stops:
            record.own_stop[:] = np.inf

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        self.ring.start(design, record, start, controls)

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        return [SectionWatcher(orbit)]

    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        kept = Dataset("section", ("point",), outlasts_exit=True, yields_name=True)
        points = shown_components(design)
        return {
            "section": kept._replace(
                label=f"section ({describe(_table(settings), design.system)})",
                axes=("point", "component"),
                cloud_components=points,
            ),
            "section_time": kept._replace(label="time of the crossing", dimension=TIME),
            "crossings": kept._replace(label="crossings", axes=()),
            "period": Dataset("period", categories=_period_categories, yields_name=True),
        }

    def last_axes(self, settings: CommonSettings, system: System) -> dict[str, LastAxis]:
        return {"point": LastAxis(np.arange(_keep(settings)), yields_name=True)}

    def read_out(self, orbits: Ended) -> Arrays:
        settings, keep = orbits.settings, _keep(orbits.settings)
        counts = orbits.record[COUNT.present][0].astype(np.int64)
        latest = latest_crossings(orbits.record, orbits.design.size, self.ring.length)
        # The NaN that stand for missing crossings move from the front to the back.
        places = (np.arange(keep) + (keep - counts.clip(max=keep))[:, None]) % keep
        kept = latest[np.arange(len(counts))[:, None], places + (latest.shape[1] - keep)]
        return {
            "section": kept[..., 1:],
            "section_time": settings.origin + settings.direction * kept[..., 0],
            "crossings": counts,
            "period": np.where(orbits.lost, -1, _periods(orbits, latest)).astype(np.int32),
        }

    def _tally(self, result: ResultView) -> tuple[int, int, Counter[int]]:
        """Count all crossings, the orbits that have none, and the orbits of each period."""
        total, without, periods = 0, 0, Counter[int]()
        for cells in result.blocks():
            counts, own = (result.read(result.own_name(x), cells) for x in ("crossings", "period"))
            total, without = (
                total + int(counts.sum()),
                without + int(((counts == 0) & (own >= 0)).sum()),
            )
            periods.update(
                dict(zip(*(x.tolist() for x in np.unique(own[own >= 0], return_counts=True))))
            )
        return total, without, periods

    def summary_lines(self, result: ResultView) -> Iterator[str]:
        total, without, periods = self._tally(result)
        surface = describe(_table(result.settings), result.system)
        none = f"; {without:,} orbits have none" if without and total else ""
        yield f"section ({surface}): {total:,} crossings{none}"
        if common := [x for x, _ in periods.most_common(9) if x][:8]:
            named = {str(x): periods[x] for x in sorted(common)}
            named |= {
                "other": periods.total() - periods[0] - sum(named.values()),
                "none": periods[0],
            }
            shares = (f"{x} ({count / periods.total():.2%})" for x, count in named.items() if count)
            yield "periods: " + ", ".join(shares)

    def warnings(self, result: ResultView) -> Iterator[str]:
        section = _table(result.settings)
        if not self._tally(result)[0]:
            yield (
                f"no orbit crosses the section ({describe(section, result.system)}); check "
                "run.section, or raise run.t_max"
            )
        elif wanted := section.get("stop_after"):
            counts, periods = result.own_name("crossings"), result.own_name("period")
            short = sum(
                int(((result.read(counts, x) < wanted) & (result.read(periods, x) >= 0)).sum())
                for x in result.blocks()
            )
            if short:
                yield f"{short:,} orbits reached run.t_max before their crossing number {wanted:,}"

    def leading_panels(self, result: ResultView) -> list[str]:
        """Over two parameters the points of one line of cells would say less than all periods."""
        total, _, periods = self._tally(result)
        names = ["section"] if total else []
        if periods.total() - periods[0] > 0.01 * periods.total():
            names.insert(0 if len(result.parameter_axes) > 1 else 1, "period")
        return list(map(result.own_name, names))

    def rules(self, run: CheckedRun) -> dict[str, Rule]:
        points, times, counts, periods = map(
            run.own_name, ("section", "section_time", "crossings", "period")
        )
        origin = run.settings.origin

        def points_apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            thirds = zip(np.split(a[:, 1:], 3, axis=1), np.split(b[:, 1:], 3, axis=1))
            gaps = [run.start.gaps(*pair, run.settings.span) for pair in thirds]
            # With one crossing more or less, the points are not the same ones.
            return np.asarray(np.hstack([a[:, :1] * 0, *gaps]) * (a[:, :1] == b[:, :1]) > _LEEWAY)

        return {
            points: Rule(
                lambda x: np.hstack([as_columns(x[counts]), _spread_points(x[points])]),
                points_apart,
            ),
            times: Rule(
                lambda x: abs(_spread_points(x[times]) - origin),
                lambda a, b: (
                    abs(a - b) > _LEEWAY * b + (b[:, 2:] - b[:, :1]) / min(_keep(run.settings), 8)
                ),
            ),
            counts: Rule(columns_of(counts), counts_differ),
            # One method may have settled when the other has not quite.
            periods: Rule(columns_of(periods), lambda a, b: (a != b) & (a > 0) & (b > 0), True),
        }
