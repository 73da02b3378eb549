"""Order or chaos, by the verdict or by an indicator's threshold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.inputs.settings import read_thresholds
from gpumap.results.reader import Selection, Store
from gpumap.settings import values
from gpumap.status import Verdict


class Classifier:
    """Judges cells: 1 for chaotic, 0 for regular, and NaN where there is no judgement."""

    def __init__(self, store: Store, thresholds: Mapping[str, Any] | str | None = None) -> None:
        self.store = store
        self.settings = store.run.settings
        system = store.run.system
        chosen = self.settings.indicators
        with values.knowing(system, store.run.grid.swept), located("thresholds"):
            given = read_thresholds({} if thresholds is None else thresholds, system.size, chosen)
            self.reported = self.settings.thresholds | given
            """The thresholds that the user has set or asked for."""
            self.thresholds = read_thresholds("paper", system.size, chosen) | self.reported
            self._limits = {
                x: values.formula(text, of_time=True) for x, text in self.thresholds.items()
            }
        self.own = store.own("verdict")

    def leading(self, name: Any) -> str:
        """The name, or without one that of the verdict. Without that, MEGNO stands in."""
        if name is None and not (self.own or "megno" in self.thresholds):
            usable = ", ".join(self.thresholds) or "none in this result"
            raise InputError(f"this result has no verdict; name an indicator ({usable})")
        return (self.own or "megno") if name is None else values.text(name)

    def verdicts(self, name: str, cells: Selection = (), history: bool = False) -> np.ndarray:
        """A saturated value is judged at the time when it was frozen."""
        if name == self.own and not history:
            codes = self.store.read(name, cells)
            return np.where(codes == Verdict.NONE, np.nan, codes == Verdict.CHAOTIC)
        if name not in self.thresholds:
            usable = ", ".join(self.thresholds) or "none in this result"
            raise InputError(f"cannot classify by {quoted(name)}; indicators that can: {usable}")
        if history and not self.store.job.design.history:
            raise InputError("this result has no history; run it with record_every")
        indicator = self.settings.indicators[self.settings.names.index(name)]
        found = self.store.read(f"{name}_history" if history else name, cells)
        times = self.store.job.history_times if history else np.array(self.settings.duration)
        if indicator.saturation and f"{name}_t_sat" in self.store.dimensions:
            frozen = self.store.read(f"{name}_t_sat", cells)
            times = np.fmin(frozen[..., None] if history else frozen, times)
        limit = evaluate_arrays([self._limits[name]], {"time": [times.ravel()]}, times.size)
        limit = limit.reshape(times.shape)
        chaotic = found < limit if indicator.decays else found > limit
        unjudged = np.isnan(found)
        if indicator.decays and name in self.settings.saturation:
            # By then regular orbits saturate too.
            floor = self.settings.saturation[name]
            unjudged |= (found <= floor) & (limit < floor)
        return np.where(unjudged, np.nan, chaotic)

    def contradiction(self, name: str) -> str | None:
        """A warning, if the indicator's threshold contradicts the verdict on many cells."""
        if self.own in (None, name):
            return None
        contrary = judged = 0
        for cells in self.store.blocks():
            codes = self.store.read(str(self.own), cells)
            decided = (codes == Verdict.REGULAR) | (codes == Verdict.CHAOTIC)
            contrary += int((decided & (self.verdicts(name, cells) == 1 - codes)).sum())
            judged += int((codes != Verdict.NONE).sum())
        if contrary <= 0.1 * judged:
            return None
        return (
            f"the threshold of {name} contradicts the verdict on {contrary / judged:.0%} of the "
            "cells; it assumes conservative motion with scales near 1, so trust the verdict"
        )

    def contradictions(self) -> list[str]:
        """Return a warning for each threshold of the user's that contradicts the verdict."""
        return list(filter(None, map(self.contradiction, self.reported)))

    def share(self, name: str, history: bool = False) -> np.ndarray:
        """The chaotic share of the orbits that have indicators; with `history`, against time."""
        length = len(self.store.job.history_times) if history else 1
        chaotic = np.zeros(length)
        judged = np.zeros(length)
        for cells in self.store.blocks(length):
            verdicts = self.verdicts(name, cells, history).reshape(-1, length)
            chaotic += np.nansum(verdicts, axis=0)
            judged += np.isfinite(verdicts).sum(axis=0)
        return chaotic / np.where(judged > 0, judged, np.nan)

    def disagreement(self, cells: Selection = ()) -> np.ndarray:
        """0 where all indicators say regular, 1 where all say chaotic, the share in between."""
        if not self.thresholds:
            raise InputError("this result has no indicator with a threshold")
        votes = np.array([self.verdicts(name, cells) for name in self.thresholds])
        voters = np.isfinite(votes).sum(axis=0)
        return np.asarray(np.nansum(votes, axis=0) / np.where(voters > 0, voters, np.nan))
