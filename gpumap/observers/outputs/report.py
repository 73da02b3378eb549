"""The outputs' datasets, with their warnings and comparison."""

from collections.abc import Iterable
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gpumap.formula.turns import lost_turns
from gpumap.numerics.comparison import CheckedRun, Comparison, columns_of
from gpumap.numerics.datasets import Dataset, ResultView
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.feature import Changes
from gpumap.numerics.report import Ended, Report
from gpumap.observers.outputs import readings
from gpumap.observers.outputs.history import Entry
from gpumap.observers.outputs.recipes import LIBRATION
from gpumap.observers.outputs.record_fields import recipes_of, swings_of
from gpumap.observers.outputs.setting import OUTPUTS, formulas_of, ways_of, with_history
from gpumap.settings.common import CommonSettings
from gpumap.status import Cause, Status

_LEEWAY, _STATE_ERROR = 0.02, 1e-5
"""Two methods' outputs may differ by the first share, plus what the second share of the state's
size makes of them. An output that is zero in theory shows only each method's own error."""
_WORDS = {
    "initial": "first value",
    "final": "last value",
    "min": "least value",
    "max": "greatest value",
    LIBRATION: "amplitude of libration",
}


def _history_name(output: str, settings: CommonSettings) -> str:
    name = f"{output}_history"
    while name in settings[OUTPUTS]:
        name += "_"
    return name


class OutputsReport(Report):
    remedies: ClassVar = {
        Cause.MISSED_EXTREME: (
            "[has|have] an output whose samples plainly miss its true min or max; add "
            'over = "orbit" to it, or over = "samples" if you mean those'
        ),
        Cause.WRAPPED_OUTPUT: (
            "[has|have] an output of an angle that swings through 0, and is read wrapped into "
            "[0, period); write unwrapped(angle), or mod(angle, period) if you mean that"
        ),
        Cause.UNRESOLVED_OUTPUT: (
            "[has|have] an output or a section that swings too often within one step to be "
            "followed; set run.max_step"
        ),
    }

    def read_out(self, orbits: Ended) -> Arrays:
        has_none = orbits.lost & (orbits.record.status[0] != Status.ESCAPED)
        ways = ways_of(orbits.settings)
        rows = readings.read_out(recipes_of(ways, orbits.design), orbits.record)
        swings = swings_of(ways, orbits.design)
        final = [np.where(has_none, np.nan, row) for row in swings.merged(rows, rows)]
        found = dict(zip(orbits.settings[OUTPUTS], final))
        if recorded := with_history(orbits.settings):
            entry = Entry(swings, orbits.design.system, tuple(recorded.values()))
            histories = entry.read_out(orbits.settings, orbits.record, final)
            found |= {_history_name(x, orbits.settings): y for x, y in zip(recorded, histories)}
        return found

    def doubts(self, orbits: Ended) -> np.ndarray:
        ways = ways_of(orbits.settings)
        recipes = recipes_of(ways, orbits.design)
        swings = swings_of(ways, orbits.design)
        rows = readings.read_out(recipes, orbits.record) if swings.twins else []
        missed = swings.merged(rows, readings.missed_extremes(recipes, orbits.record))
        is_torn = np.zeros(len(orbits.lost), bool)
        for twin in swings.twins:
            is_torn |= swings.choice(twin, rows)[1]
        causes = [Cause.WRAPPED_OUTPUT, Cause.MISSED_EXTREME]
        return np.select([is_torn, np.any(missed[: len(ways)], axis=0)], causes, Cause.NONE)

    def warnings(self, result: ResultView) -> Iterable[str]:
        formulas = formulas_of(result.settings, result.system)
        return lost_turns(replace(result.system, extras=tuple(formulas)))

    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        found = {}
        for name, output in settings[OUTPUTS].items():
            kind, text = next(iter(output.items()))
            found[name] = Dataset(
                name,
                outlasts_exit=True,
                long_name=f"{name}: the {_WORDS.get(kind, kind)} of {text}",
                is_about_whole_run=kind not in ("initial", "final"),
                misleads_at_exit=kind == LIBRATION,
            )
        for name in with_history(settings):
            found[_history_name(name, settings)] = found[name]._replace(
                axes=("time",), yields_name=True, long_name=f"{found[name].long_name}, so far"
            )
        return found

    def leading_panels(self, result: ResultView) -> list[str]:
        return list(result.settings[OUTPUTS])

    def comparisons(self, run: CheckedRun) -> dict[str, Comparison]:
        settings = run.settings
        found = {}
        floors = readings.sensitivity(run.design, run.start, settings.span, _STATE_ERROR)
        for name, recipe, floor in zip(
            settings[OUTPUTS], recipes_of(ways_of(settings), run.design), floors
        ):
            floor = floor[:, None] * (settings.duration if recipe.kind == "integral" else 1)

            def apart(a: np.ndarray, b: np.ndarray, floor: np.ndarray = floor) -> np.ndarray:
                typical = abs(b) + np.median(abs(b[np.isfinite(b)]).tolist() or 0)
                return np.asarray(abs(a - b) > _LEEWAY * typical + floor)

            found[name] = Comparison(columns_of(name), apart)
            if name in with_history(settings):
                history = run.own_name(_history_name(name, settings))
                found[history] = Comparison(columns_of(history), apart)
        return found

    def at_half_dt(self, settings: CommonSettings) -> tuple[list[str], Changes]:
        """Outputs become true ones, unless the user has said by name what they are over."""
        true = {x: y | {"over": "orbit"} for x, y in settings[OUTPUTS].items() if "over" not in y}
        return list(true), {OUTPUTS.key: true}
