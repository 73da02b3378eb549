"""The section's datasets, with their summary, warnings and comparison."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from gpumap.formula.surfaces import Trigger
from gpumap.formula.system import System
from gpumap.formula.units import TIME
from gpumap.numerics.comparison import CheckedRun, Comparison, as_columns, columns_of, counts_differ
from gpumap.numerics.datasets import Category, Dataset, LastAxis, ResultView
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.record import Record
from gpumap.numerics.report import Ended, Report
from gpumap.observers.section import period
from gpumap.observers.section.keeper import (
    COUNT,
    section_of,
)
from gpumap.observers.section.ring import latest_crossings
from gpumap.observers.section.setting import (
    describe,
    kept_crossings,
    ring_length,
    table_of,
)
from gpumap.observers.section.steadiness import is_steady
from gpumap.settings.common import CommonSettings
from gpumap.wording import counted

_MOST_NAMED_PERIODS = 12
_LEEWAY = 0.02
"""Two methods' points and times count as equal within this share, as their final states do."""


def shown_components(design: Design) -> tuple[int, ...]:
    """Rank the components for a picture: the one whose extremes are taken, or a conjugate pair that
    the surface leaves free, comes first."""
    system = design.system
    surface = design.system.section
    half = design.size // 2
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
        sizes[:, index] = first.evaluate([length])[0] / np.pi
        wraps[:, index] = np.pi
    points = states / sizes[:, None]
    counts = record[COUNT.present][0].astype(np.int64)
    is_clocked = section_of(design).surface.trigger is Trigger.CLOCK
    if design.system.depends_on_time and not is_clocked:
        # The same state may come at another phase of the forcing, and then the waits differ.
        waits = np.diff(times, axis=1)
        waits /= np.fmax.reduce(waits[:, -period.FEWEST_POINTS :], axis=1)[:, None]
        points = np.concatenate([points[:, 1:], waits[..., None]], axis=2)
        counts = counts - 1
        wraps = np.pad(wraps, [(0, 0), (0, 1)], constant_values=np.inf)
    noise = period.noise_of(
        settings.tolerance, settings.precision == "single", design.system.is_map
    )
    found = period.periods_of(points, counts, wraps, noise)
    has_surface = not design.system.is_map and not is_clocked
    if has_surface and design.rules.tests_labels and len(cells := np.flatnonzero(found)):
        crossings = latest[cells]
        crossings[..., 0] = settings.origin + settings.direction * crossings[..., 0]
        ends = settings.origin + settings.direction * record.time[0, cells]
        parameters = orbits.parameters.T[cells]
        found[cells] *= is_steady(
            design.system, crossings, found[cells], ends, parameters, sizes[cells], noise
        )
    return found


def _spread_points(rows: np.ndarray) -> np.ndarray:
    """Return the first, the middle and the last of each cell's kept points or times."""
    kept = np.isfinite(rows.reshape(*rows.shape[:2], -1)[..., 0]).sum(axis=1)
    places = ((kept - 1).clip(0)[:, None] * np.array([0, 0.5, 1])).astype(int)
    return as_columns(rows[np.arange(len(rows))[:, None], places])


class SectionReport(Report):
    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        kept = Dataset("section", ("point",), outlasts_exit=True, yields_name=True)
        points = shown_components(design)
        return {
            "section": kept._replace(
                label=f"section ({describe(table_of(settings), design.system)})",
                axes=("point", "component"),
                cloud_components=points,
            ),
            "section_time": kept._replace(label="time of the crossing", dimension=TIME),
            "crossings": kept._replace(label="crossings", axes=()),
            "period": Dataset("period", categories=_period_categories, yields_name=True),
        }

    def last_axes(self, settings: CommonSettings, system: System) -> dict[str, LastAxis]:
        return {"point": LastAxis(np.arange(kept_crossings(settings)), yields_name=True)}

    def read_out(self, orbits: Ended) -> Arrays:
        settings = orbits.settings
        keep = kept_crossings(orbits.settings)
        counts = orbits.record[COUNT.present][0].astype(np.int64)
        latest = latest_crossings(orbits.record, orbits.design.size, ring_length(settings))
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
        total = 0
        without = 0
        periods = Counter[int]()
        for cells in result.blocks():
            counts, own = (result.read(result.own_name(x), cells) for x in ("crossings", "period"))
            total = total + int(counts.sum())
            without = without + int(((counts == 0) & (own >= 0)).sum())
            periods.update(
                dict(zip(*(x.tolist() for x in np.unique(own[own >= 0], return_counts=True))))
            )
        return total, without, periods

    def summary_lines(self, result: ResultView) -> Iterator[str]:
        total, without, periods = self._tally(result)
        surface = describe(table_of(result.settings), result.system)
        none = f"; {counted(without, '[orbit has|orbits have]')} none" if without and total else ""
        yield f"section ({surface}): {counted(total, '[crossing|crossings]')}{none}"
        if common := [x for x, _ in periods.most_common(9) if x][:8]:
            named = {str(x): periods[x] for x in sorted(common)}
            named |= {
                "other": periods.total() - periods[0] - sum(named.values()),
                "none": periods[0],
            }
            shares = (f"{x} ({count / periods.total():.2%})" for x, count in named.items() if count)
            yield "periods: " + ", ".join(shares)

    def warnings(self, result: ResultView) -> Iterator[str]:
        section = table_of(result.settings)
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
                orbits = counted(short, "[orbit|orbits] reached run.t_max before [its|their]")
                yield f"{orbits} crossing number {wanted:,}"

    def leading_panels(self, result: ResultView) -> list[str]:
        """Over two parameters the points of one line of cells would say less than all periods."""
        total, _, periods = self._tally(result)
        names = ["section"] if total else []
        if periods.total() - periods[0] > 0.01 * periods.total():
            names.insert(0 if len(result.parameter_axes) > 1 else 1, "period")
        return list(map(result.own_name, names))

    def comparisons(self, run: CheckedRun) -> dict[str, Comparison]:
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
            points: Comparison(
                lambda x: np.hstack([as_columns(x[counts]), _spread_points(x[points])]),
                points_apart,
            ),
            times: Comparison(
                lambda x: abs(_spread_points(x[times]) - origin),
                lambda a, b: (
                    abs(a - b)
                    > _LEEWAY * b + (b[:, 2:] - b[:, :1]) / min(kept_crossings(run.settings), 8)
                ),
            ),
            counts: Comparison(columns_of(counts), counts_differ),
            # One method may have settled when the other has not quite.
            periods: Comparison(
                columns_of(periods), lambda a, b: (a != b) & (a > 0) & (b > 0), True
            ),
        }
