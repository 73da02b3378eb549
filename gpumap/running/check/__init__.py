"""Whether a result stands: a sample of its cells, computed again in several ways."""

from dataclasses import dataclass

import numpy as np

from gpumap.results.reader import Store
from gpumap.running.check import trials
from gpumap.running.check.cells import CheckedCells
from gpumap.running.check.labels import by_grouping_again
from gpumap.running.check.plain_map import by_plain_iteration
from gpumap.wording import counted

_TRIALS = (
    trials.by_repeating,
    trials.one_by_one,
    trials.by_distribution,
    trials.as_same_map,
    trials.as_the_audit,
    trials.with_finer_samples,
    trials.of_energy,
    trials.of_doubts,
    by_plain_iteration,
    by_grouping_again,
)
_FOR_FULL_ACCURACY = (trials.one_by_one, trials.by_distribution, by_plain_iteration)
"""A result of accuracy = "map" has its own bounds in place of theirs."""


@dataclass(frozen=True)
class Check:
    """From `Result.check`. It is true if the result stands, and prints as the report."""

    stands: bool
    report: str

    def __bool__(self) -> bool:
        return self.stands

    def __repr__(self) -> str:
        return self.report


@np.errstate(all="ignore")
def check_result(store: Store, wanted: int) -> Check:
    computable = store.computable_part()
    sample = CheckedCells(computable, wanted)
    own = [x for x in _TRIALS if not (sample.full and x in _FOR_FULL_ACCURACY)]
    findings = [finding for trial in own for finding in trial(sample)]
    remedies = dict.fromkeys(x.remedy for x in findings if x.remedy)
    blank = [name for name, rows in sample.stored.items() if np.isnan(rows).all()]
    left_out = [name for name in store.dimensions if name not in computable.dimensions]
    compared = [name for name in (*sample.stored, *sample.labels) if name not in blank]
    lines = [
        f"{counted(sample.count, '[cell|cells]')} computed again, {sample.other_method}",
        *(f"{x.text} (FAILED)" if x.remedy else x.text for x in findings),
        "compared: " + ", ".join(compared),
    ]
    if blank:
        lines.append("NOT tested, as none of these cells has a value: " + ", ".join(blank))
    if left_out:
        lines.append("NOT tested, as this gpumap no longer computes them: " + ", ".join(left_out))
    if remedies:
        lines.append("the result does NOT stand; " + "; ".join(remedies))
    elif blank or left_out:
        lines.append("the result stands in the datasets that were compared")
    else:
        lines.append("the result stands")
    return Check(not remedies, "\n".join(lines))
