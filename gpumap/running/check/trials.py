"""The trials that a result must pass. Each yields what it has found, if it applies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpumap.inputs.runfile import Run
from gpumap.numerics.design import Arrays, rows_of
from gpumap.numerics.statistics import FEWEST_FOR_SIGNS, is_shifted, outliers
from gpumap.running.audit import disputes
from gpumap.running.audit.disputes import MOST_DIFFERING
from gpumap.running.audit.full_accuracy import against_full
from gpumap.running.audit.repeats import Finding
from gpumap.running.check.cells import CheckedCells
from gpumap.settings.common import MAP_ENERGY_ERROR, whole_multiple
from gpumap.status import DOUBTS, Cause, Status, Verdict
from gpumap.wording import counted

_MOST_IN_DOUBT = 0.05
"""A result fails if a larger share of the cells is in doubt. Every preset passes this."""
_ENSEMBLE = 16
"""The twins of each sensitive orbit, where those orbits are few."""
_MOST_FINER_CELLS = 64
_WORST_ENERGY_ERROR = {"double": 1e-3, "single": 1e-2}
_DOUBTS_ABOUT_THE_METHOD = (Cause.COARSE_STEP, Cause.ROUNDING)
"""Whether these did harm shows in the other trials."""


def _named(differences: Arrays) -> str:
    names = [name for name, cells in differences.items() if np.any(cells)]
    return f" ({', '.join(names)})" if names else ""


def _count(differences: Arrays) -> int:
    return int(np.any(list(differences.values()), axis=0).sum())


def _has_other_steps(run: Run) -> bool:
    """Whether it was extended from between two samples, where a run in one piece does not stop."""
    settings = run.settings
    lengths = (abs(end - settings.origin) for end in run.earlier_ends)
    return any(whole_multiple(x, settings.dt, abs(settings.origin)) is None for x in lengths)


def by_repeating(sample: CheckedCells) -> Iterator[Finding]:
    """The run's own method follows the same orbits bit for bit, on the same kind of processor.

    All their values must then agree, however chaotic they are.
    """
    stored = sample.stored
    repeated = sample.repeated
    store = sample.store
    same = (stored["final_state"] == repeated["final_state"]).all(axis=1)
    # An extended run may have one sample more, which leaves no trace in Taylor's orbit.
    is_exact = not (store.has_state and store.run.settings.integrator == "taylor")
    is_exact &= store.repeats_exactly
    if not (is_exact and same.any()):
        return
    differences = {
        name: same & ~np.isclose(rows, repeated[name], 1e-6, 0, True).reshape(len(same), -1).all(1)
        for name, rows in stored.items()
    }
    if _has_other_steps(store.run):
        # An orbit at rest ends on the same bits by any steps, but its values round otherwise.
        for name, comparison in sample.comparisons.by_name.items():
            if name in differences:
                differences[name] &= comparison.differ(stored, repeated)
    count = _count(differences)
    orbits = counted(same.sum(), "[orbit repeats|orbits repeat]")
    text = f"{orbits} bit for bit: {count:,} have other values"
    fails = count > MOST_DIFFERING * same.sum()
    yield Finding(text + _named(differences), "run it again" if fails else None)


def _unexplained(sample: CheckedCells, differences: Arrays) -> Arrays:
    """Without the cells where a twin differs too: after a chaotic transient, the first may have
    agreed by chance. Those count as sensitive from here on."""
    differences = {name: cells & sample.predictable for name, cells in differences.items()}
    if len(doubtful := np.flatnonzero(np.any(list(differences.values()), axis=0))):
        sample.predictable[doubtful] = sample.is_firm(doubtful, sample.comparisons.by_name)
    return {name: cells & sample.predictable for name, cells in differences.items()}


def one_by_one(sample: CheckedCells) -> Iterator[Finding]:
    comparisons = sample.comparisons.by_name
    found = _unexplained(
        sample, {x: comparisons[x].differ(sample.stored, sample.again) for x in comparisons}
    )
    count = _count(found)
    compared = sample.predictable.sum()
    orbits = counted(compared, "predictable [orbit|orbits]")
    text = f"{orbits}, one by one: {count:,} differ{_named(found)}"
    yield Finding(text, sample.more_accuracy if count > MOST_DIFFERING * compared else None)


def by_distribution(sample: CheckedCells) -> Iterator[Finding]:
    if not len(chosen := np.flatnonzero(~sample.predictable)):
        return
    stored = rows_of(sample.stored, chosen)
    again = rows_of(sample.again, chosen)
    shifted = {}
    for name, comparison in sample.comparisons_for(chosen).by_name.items():
        first, second = comparison.columns(stored), comparison.columns(again)
        # Each side in turn sets the tolerance, or the larger values would be favoured.
        apart = comparison.apart(first, second) & comparison.apart(second, first)
        shifted[name] = np.array(is_shifted(first, second, apart))
    how = "by distribution"
    if len(chosen) < FEWEST_FOR_SIGNS:
        how = f"each against {_ENSEMBLE} twins, which shows only gross errors"
        repeated = chosen.repeat(_ENSEMBLE)
        twins = sample.twins(chosen, _ENSEMBLE, widest=1e3)
        # The orbit itself is one of them: it may lie on a line of symmetry that its twins leave.
        for name, rows in twins.items():
            rows[::_ENSEMBLE] = again[name]
        for name, comparison in sample.comparisons_for(repeated).by_name.items():
            found = outliers(comparison, rows_of(sample.stored, repeated), twins, _ENSEMBLE)
            has_value = np.isfinite(comparison.columns(rows_of(sample.stored, repeated))).any(
                axis=1
            )
            fewest = max(has_value.sum() / _ENSEMBLE / 2, 1 if comparison.is_code else 0)
            shifted[name] |= found.sum() > fewest
    count = sum(map(bool, shifted.values()))
    orbits = counted(len(chosen), "sensitive [orbit|orbits]")
    text = f"{orbits}, {how}: {count} datasets differ{_named(shifted)}"
    yield Finding(text, sample.more_accuracy if count else None)


def as_same_map(sample: CheckedCells) -> Iterator[Finding]:
    if sample.full:
        yield against_full(sample.full, sample.cells, sample.stored, [sample.extremes()])


def as_the_audit(sample: CheckedCells) -> Iterator[Finding]:
    """Its trials of the values are left out, as `one_by_one` compares every dataset."""
    repeats = sample.audited
    if sample.store.own("verdict"):
        pair = [repeats.verdicts(x) == Verdict.CHAOTIC for x in (repeats.stored, repeats.again)]
        shares = " and ".join(f"{x.sum():,}" for x in pair)
        count = len(disputes.overturned(repeats))
        yield Finding(f"verdicts overturned: {count:,}, with {shares} chaotic")
    names = disputes.audited_names(repeats)
    for dispute in (*disputes.of_verdicts(repeats), *disputes.of_borders(repeats, names)):
        yield Finding(dispute.text(repeats), dispute.remedy(repeats))


def with_finer_samples(sample: CheckedCells) -> Iterator[Finding]:
    """What is meant to describe the orbit must not change with dt."""
    settings = sample.other.settings
    names = list[str]()
    changes: dict[str, Any] = {"dt": settings.span / 2, "record_every": None}
    for own_names, own_changes in (x.report.at_half_dt(settings) for x in settings.features):
        names += own_names
        changes |= own_changes
    names = [name for name in names if name in sample.comparisons.by_name]
    chosen = np.flatnonzero(sample.predictable)[:_MOST_FINER_CELLS]
    if sample.run.system.is_map or not (names and len(chosen)):
        return
    finer = sample.compute(sample.other, chosen, **changes)
    comparisons = sample.comparisons_for(chosen).by_name
    again = rows_of(sample.again, chosen)
    found = {name: np.zeros(sample.count, bool) for name in names}
    for name, cells in found.items():
        is_frozen = ~np.isnan(finer.get(f"{name}_t_sat", np.nan) + again.get(f"{name}_t_sat", 0))
        cells[chosen] = comparisons[name].differ(again, finer) & ~is_frozen
    count = _count(found := _unexplained(sample, found))
    orbits = counted(len(chosen), "predictable [orbit|orbits]")
    text = f"{orbits}, with half the dt: {count:,} differ{_named(found)}"
    remedy = (
        'lower run.dt, or take outputs over = "orbit"' if changes.get("outputs") else "lower run.dt"
    )
    yield Finding(text, remedy if count > MOST_DIFFERING * sample.predictable.sum() else None)


def of_energy(sample: CheckedCells) -> Iterator[Finding]:
    if not sample.run.system.conserves_energy:
        return
    stored, repeated = (x["energy_error"][:, None] for x in (sample.stored, sample.repeated))
    apart = ~np.isclose(stored, repeated, rtol=0.3, atol=1e-14)
    is_gross = np.median(abs(np.log10((stored + 1e-14) / (repeated + 1e-14)))) > 1.5
    if is_gross or is_shifted(stored, repeated, apart):
        yield Finding("the stored energy_error is not what the run gives", "run it again")
    limit = MAP_ENERGY_ERROR if sample.full else _WORST_ENERGY_ERROR[sample.run.settings.precision]
    errors = stored[sample.stored["status"] <= Status.SATURATED]
    if count := int((errors > limit).sum()):
        fails = count > _MOST_IN_DOUBT * len(errors)
        orbits = counted(count, "[orbit has|orbits have]")
        text = f"{orbits} an energy error above {limit:.0e}"
        yield Finding(text, sample.more_accuracy if fails else None)


def of_doubts(sample: CheckedCells) -> Iterator[Finding]:
    """A fault of the analysis, such as too short a window, comes out alike by every method."""
    causes = sample.repeated.get(sample.store.own("cause") or "", np.zeros(0))
    for cause in DOUBTS:
        is_doubt = cause != Cause.VANISHED_VECTOR and cause not in _DOUBTS_ABOUT_THE_METHOD
        if is_doubt and (count := int((causes == cause).sum())):
            in_doubt = counted(count, "[cell is|cells are]")
            text = f"{in_doubt} in doubt, by the cause {cause.name.lower()}"
            fails = count > _MOST_IN_DOUBT * sample.count
            yield Finding(text, "see the summary's warnings" if fails else None)
