"""The resets as a feature of a run: their record fields, counts and warnings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.angles import holds_clear_of_seam, implied_wrappings
from gpumap.formula.crossings import ResetEquations
from gpumap.formula.graph import Node
from gpumap.formula.surfaces import Trigger
from gpumap.formula.system import System
from gpumap.hybrid.chains import TURNED_WITHIN
from gpumap.hybrid.reset_starts import ResetStarts
from gpumap.hybrid.resets import COUNTS, DUE_AT_START, FIRST_ENERGY, WAITS
from gpumap.hybrid.ticks import INTERVALS, PASSED
from gpumap.hybrid.walls import FASTEST, GLIDED
from gpumap.numerics import clock
from gpumap.numerics.comparison import CheckedRun, Comparison, columns_of, counts_differ
from gpumap.numerics.datasets import Dataset, ResultView
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.record import HostControls, HostRecord, Record, Widths
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.report import Ended, Report
from gpumap.numerics.snapshot import Snapshot
from gpumap.settings.common import CommonSettings
from gpumap.status import Cause
from gpumap.trace.formats import FORMATS


def _intervals(design: Design) -> list[Node]:
    return [x.surface.formula for x in design.equations.resets if x.is_clock]


def _count_names(system: System) -> list[str]:
    return [f"{name}_count" for name in system.reset_names]


def _wrapped_conditions(system: System) -> Iterator[str]:
    for name, (surface, _) in zip(system.reset_names, system.resets):
        if surface.trigger is Trigger.CONDITION:
            wrappings = implied_wrappings(surface.formula)
            wrappings = [
                x for x in wrappings if not holds_clear_of_seam(system, surface.formula, x)
            ]
            for wrapping in wrappings[:1]:
                angle = system.variables[system.state.index(wrapping.args[0])]
                yield (
                    f"the `when` of the reset '{name}' reads {angle} wrapped into [0, period); "
                    f'write mod({angle}, period) if you mean that, or at = "{angle} = ..." to fire '
                    "in each turn"
                )


def _plain_share(orbits: Ended) -> float:
    """No rounding explains a difference of this share."""
    return FORMATS[orbits.design.precision].pick(1e-8, 1e-3)


def _has_sunk(orbits: Ended, reset: ResetEquations) -> np.ndarray:
    """Mark the orbits that have glided along a border of this reset, and end plainly beyond it."""
    found = np.zeros(len(orbits.lost), bool)
    equations = orbits.design.equations
    for place in reset.borders if GLIDED in orbits.record else ():
        change = orbits.record[GLIDED][place]
        if len(cells := np.flatnonzero(change)):
            argument = equations.switches[place].argument
            height, size = orbits.last(cells).evaluate([argument, equations.rounding[argument]])
            found[cells] |= change[cells] * height > _plain_share(orbits) * size
    return found


def _is_left_within(orbits: Ended) -> np.ndarray:
    """Mark the orbits that a reset has turned within its condition, and that end there in a state
    which it would change again."""
    found = np.zeros(len(orbits.lost), bool)
    if TURNED_WITHIN not in orbits.record:
        return found
    for reset, has_turned in zip(orbits.design.equations.resets, orbits.record[TURNED_WITHIN]):
        if len(cells := np.flatnonzero(has_turned)):
            last = orbits.last(cells)
            holds, allowed = last.evaluate([reset.surface.formula, reset.surface.condition]) > 0
            changes = abs(last.evaluate(reset.state) - last.state)
            is_plain = (changes > _plain_share(orbits) * abs(last.state)).any(axis=0)
            glides = orbits.record[GLIDED][list(reset.borders)][:, cells].any(axis=0)
            found[cells] |= holds & allowed & is_plain & ~glides
    return found


class _ResetsReport(Report):
    remedies: ClassVar = {
        Cause.PILED_UP: (
            "failed where [its|their] resets pile up, as those of a ball that comes to rest, or "
            "set each other off without end; t_end has that time"
        ),
        Cause.PASSED_SURFACE: (
            "passed the `at` surface of a reset without firing it: at the start, by another reset, "
            "at an angle's seam or from rest on it; if it should fire there, write it with `when`, "
            'as in when = "v >= 1", and write a lasting contact into the flow'
        ),
        Cause.STILL_HOLDS: (
            "[has|have] a reset whose `when` still held after it, so that it could not fire again; "
            "start outside the condition, let its `set` take the state out of it, or write a "
            "lasting contact or a clamp into the flow"
        ),
    }

    def doubts(self, orbits: Ended) -> np.ndarray:
        """An orbit that starts beyond a barrier is in doubt, unless it has come back to meet it."""
        design = orbits.design
        has_passed = np.zeros(len(orbits.lost), bool)
        if design.rules.mends_borders and any(x.is_equation for x in design.equations.resets):
            starts = ResetStarts(design, orbits.first, orbits.controls.span)
            for reset, count in zip(design.equations.resets, orbits.record[COUNTS]):
                if reset.is_equation:
                    has_passed |= starts.moves_through(reset)
                    has_passed |= starts.is_behind_barrier(reset) & (count == 0)
        still_holds = _is_left_within(orbits)
        for reset in design.equations.resets:
            found = still_holds if reset.is_condition else has_passed
            found |= _has_sunk(orbits, reset)
        return np.select(
            [has_passed, still_holds], [Cause.PASSED_SURFACE, Cause.STILL_HOLDS], Cause.NONE
        )

    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        return {
            name: Dataset(name.replace("_", " "), outlasts_exit=True, yields_name=True)
            for name in _count_names(design.system)
        }

    def read_out(self, orbits: Ended) -> Arrays:
        """An orbit that ended within its transient has none."""
        counts = orbits.record[COUNTS] * (orbits.record.time >= 0)
        return dict(zip(_count_names(orbits.design.system), counts.astype(np.int64)))

    def _totals(self, result: ResultView) -> dict[str, int]:
        names = zip(result.system.reset_names, map(result.own_name, _count_names(result.system)))
        return {
            x: sum(int(result.read(y, cells).sum()) for cells in result.blocks()) for x, y in names
        }

    def summary_lines(self, result: ResultView) -> Iterator[str]:
        if totals := self._totals(result):
            yield "resets: " + ", ".join(f"{count:,} {name}" for name, count in totals.items())

    def warnings(self, result: ResultView) -> Iterator[str]:
        if (totals := self._totals(result)) and not any(totals.values()):
            yield "no orbit meets a reset; check the surfaces and directions in model.resets"
        yield from _wrapped_conditions(result.system)
        yield from self._intervals_in_doubt(result)

    def _intervals_in_doubt(self, result: ResultView) -> Iterator[str]:
        system = result.system
        clocks = [
            name
            for name, (surface, _) in zip(system.reset_names, system.resets)
            if surface.trigger is Trigger.CLOCK and surface.formula.symbols
        ]
        if clocks and result.settings.rules.has_verdict:
            causes = (result.read(result.own_name("cause"), cells) for cells in result.blocks())
            if any((x == Cause.UNDEFINED_START).any() for x in causes):
                yield f"model.resets.{clocks[0]}: a cell fails where `every` is not above zero"

    def overview(self, result: ResultView) -> list[str]:
        """A clock without a condition counts alike in all cells."""
        pairs = zip(result.system.reset_names, _count_names(result.system))
        written = result.system.document.get("resets", {})
        return [result.own_name(y) for x, y in pairs if set(written[x]) != {"every", "set"}][:2]

    def comparisons(self, run: CheckedRun) -> dict[str, Comparison]:
        names = map(run.own_name, _count_names(run.design.system))
        return {name: Comparison(columns_of(name), counts_differ) for name in names}


@dataclass(frozen=True)
class Resets(Recorder):
    report_class = _ResetsReport

    def check_settings(self, settings: CommonSettings, system: System) -> None:
        if system.resets and settings.direction < 0:
            raise InputError(
                "run.t_max: a model with resets cannot run backward, as a reset need not have an "
                "inverse"
            )

    def fields(self, design: Design) -> Widths:
        resets, clocks = len(design.equations.resets), len(_intervals(design))
        energy = int(resets > 0 and design.system.conserves_energy)
        conditions = resets if any(x.is_condition for x in design.equations.resets) else 0
        has_walls = design.rules.mends_borders and any(x.borders for x in design.equations.resets)
        return {
            COUNTS: resets,
            DUE_AT_START: conditions,
            TURNED_WITHIN: conditions if has_walls else 0,
            **dict.fromkeys((FASTEST, GLIDED), len(design.equations.switches) if has_walls else 0),
            WAITS: 3 if resets else 0,
            PASSED: clocks,
            INTERVALS: clocks,
            FIRST_ENERGY: energy,
            Record.energy_weight: energy,
        }

    def unusable(self, design: Design, start: Snapshot, controls: HostControls) -> np.ndarray:
        return np.asarray(
            clock.is_no_interval(start.evaluate(_intervals(design)), controls).any(axis=0)
        )

    def start_motion(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        record[INTERVALS][:] = start.evaluate(_intervals(design))
        record[PASSED][:] = clock.ticks_until(record.time, record[INTERVALS], controls)
        record[WAITS][:1] = record.time
        if DUE_AT_START in record:
            due, sides = ResetStarts(design, start, controls.span).due_and_sides()
            is_first = record.time == -controls.transient  # A later state has had its resets.
            record[DUE_AT_START][:] = due & is_first
            record.sides[:] = np.where(is_first, sides, record.sides)
        if FIRST_ENERGY in record:
            record[FIRST_ENERGY][:] = np.where(start.energy_is_zero, 1, abs(start.energy))
            record.energy_weight[:] = 1

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        record[COUNTS][:] = 0
