"""Order or chaos, by each indicator's threshold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import TIME
from gpumap.formula.parser import parse
from gpumap.inputs.settings import read_thresholds
from gpumap.results.reader import Selection, Store


def threshold_at(formula: str, times: Any) -> np.ndarray:
    times = np.asarray(times, float)
    values = evaluate_arrays([parse(formula, {"t": TIME})], {"time": [times.ravel()]}, times.size)
    return values.reshape(times.shape)


class Classifier:
    """Verdicts are 1 for chaotic, 0 for regular, and NaN for an orbit without indicators."""

    def __init__(self, store: Store, thresholds: Mapping[str, Any] | None = None) -> None:
        self.store, self.settings = store, store.run.settings
        with located("thresholds"):
            self.thresholds = read_thresholds(
                self.settings.thresholds | dict(thresholds or {}),
                store.run.system.size,
                self.settings.indicators,
            )

    def verdicts(self, name: str, cells: Selection = (), history: bool = False) -> np.ndarray:
        """A saturated value is judged at the time when it was frozen."""
        if name not in self.thresholds:
            usable = ", ".join(self.thresholds) or "none in this result"
            raise InputError(f"cannot classify by {quoted(name)}; indicators that can: {usable}")
        if history and not self.store.job.design.history:
            raise InputError("this result has no history; run it with record_every")
        indicator = self.settings.indicators[self.settings.names.index(name)]
        values = self.store.read(f"{name}_history" if history else name, cells)
        times = self.store.job.history_times if history else np.array(self.settings.t_max)
        if indicator.saturation:
            frozen = self.store.read(f"{name}_t_sat", cells)
            times = np.fmin(frozen[..., None] if history else frozen, times)
        limit = threshold_at(self.thresholds[name], times)
        chaotic = values < limit if indicator.decays else values > limit
        return np.where(np.isnan(values), np.nan, chaotic)

    def share(self, name: str, history: bool = False) -> np.ndarray:
        """The chaotic share of the orbits that have indicators; with `history`, against time."""
        length = len(self.store.job.history_times) if history else 1
        chaotic, judged = np.zeros(length), np.zeros(length)
        for cells in self.store.blocks(length):
            verdicts = self.verdicts(name, cells, history).reshape(-1, length)
            chaotic += np.nansum(verdicts, axis=0)
            judged += np.isfinite(verdicts).sum(axis=0)
        return chaotic / np.where(judged > 0, judged, np.nan)

    def disagreement(self, cells: Selection = ()) -> np.ndarray:
        """0 where all indicators say regular, 1 where all say chaotic, the share in between."""
        if not self.thresholds:
            raise InputError("this result has no indicator with a threshold")
        return np.asarray(np.mean([self.verdicts(name, cells) for name in self.thresholds], axis=0))
