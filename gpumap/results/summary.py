"""The closing summary of a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpumap.formula.input_traits import input_traits
from gpumap.formula.result_traits import result_traits
from gpumap.inputs.cells import allowed_cells, cell_count
from gpumap.inputs.runfile import Run
from gpumap.results.advice import Advisor
from gpumap.results.census import Census, census_of
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.results.shares import counts_along, swept_axes
from gpumap.status import STORED_STATUSES, Status, Verdict
from gpumap.wording import counted

_MOST_VALUES = 20


def _among(census: Census) -> str:
    """Say of which orbits a share is, unless that is all of them."""
    ended = census.statuses[Status.COMPLETED] + census.statuses[Status.SATURATED]
    if ended == census.statuses.total():
        return ""
    lost = census.statuses[Status.ESCAPED] + census.statuses[Status.FAILED]
    which = (
        "survived"
        if lost
        else "are finished"
        if census.statuses[Status.UNFINISHED]
        else "are allowed"
    )
    return f", of the {counted(ended, '[orbit|orbits]')} that {which}"


def _verdict_lines(census: Census) -> list[str]:
    if not census.judged:
        return []
    kinds = (Verdict.REGULAR, Verdict.CHAOTIC, Verdict.UNDECIDED)
    shares = ", ".join(f"{census.verdicts[x] / census.judged:.2%} {x.name.lower()}" for x in kinds)
    return [f"verdict: {shares}{_among(census)}"]


def _fate_lines(store: Store, census: Census) -> list[str]:
    """The survivors' verdicts alone would make a system look calm that has mostly been lost."""
    ended = census.statuses[Status.ESCAPED]
    has_telling_verdict = census.judged and (census.has_telling_verdict or census.tells_chaos)
    if not ended or not (has_telling_verdict or input_traits(store.system).bodies):
        return []
    counts = {"ended by an event": ended}
    if census.judged:
        kinds = (Verdict.CHAOTIC, Verdict.REGULAR, Verdict.UNDECIDED)
        counts |= {x.name.lower(): census.verdicts[x] for x in kinds}
    if failed := census.statuses[Status.FAILED]:
        counts["failed"] = failed
    shares = ", ".join(f"{count / census.allowed:.2%} {name}" for name, count in counts.items())
    cells = counted(census.allowed, "allowed [cell|cells]")
    return [f"unstable: {census.unstable_share:.2%} of {cells}; {shares}"]


def _share_lines(classifier: Classifier, census: Census) -> list[str]:
    shares = {name: classifier.share(name)[0] for name in classifier.reported}
    parts = [f"{name} {share:.2%}" for name, share in shares.items() if np.isfinite(share)]
    return ["chaotic share: " + ", ".join(parts) + _among(census)] if parts else []


def _lines_by_value(store: Store) -> list[str]:
    lines = []
    for axis in (x for x in swept_axes(store) if len(store.scales[x]) <= _MOST_VALUES):
        counts = counts_along(store, axis)
        for i, value in enumerate(store.scales[axis] if counts else ()):
            total = sum(int(x[i]) for x in counts.values())
            shares = ", ".join(f"{x[i] / max(total, 1):.2%} {name}" for name, x in counts.items())
            said = (
                f"{shares}, of {counted(total, '[orbit|orbits]')}" if total else "no orbit counts"
            )
            lines.append(f"  {axis} = {value:.6g}: {said}")
    return ["shares:", *lines] if lines else []


def _energy_lines(store: Store, error: float) -> list[str]:
    run = store.run
    if not np.isfinite(error):
        return []
    caveat = result_traits(run.system).energy_caveat(lambda: allowed_cells(run.grid, 64).parameters)
    if caveat and error == 0:  # It would promise too much.
        return []
    return [f"worst energy error: {error:.1e}" + (f", {caveat}" if caveat else "")]


def _accuracy_lines(run: Run) -> list[str]:
    if run.settings.accuracy != "map" or not (choice := run.choices.get("accuracy")):
        return []
    return [f"accuracy: {choice.reason[0].lower()}{choice.reason[1:].removesuffix('.')}"]


def speeds(attrs: Mapping[str, Any], orbits: int) -> str:
    """The whole run includes compiling, the host's work and writing the result."""
    parts = []
    for key, where in (("compute_seconds", "in the kernels"), ("whole_seconds", "in all")):
        if key in attrs:
            rate = float(f"{orbits / attrs[key]:.3g}") if attrs[key] else 0.0
            per_second = f" ({rate:,.{0 if rate >= 100 else 2}f} orbits/s)" if rate else ""
            parts.append(f"{attrs[key]:.3g} s {where}{per_second}")
    return ", ".join(parts)


def summarise(classifier: Classifier) -> str:
    store = classifier.store
    run = store.run
    attrs = store.attrs
    census = census_of(store)
    advisor = Advisor(store, census)
    settings = run.settings
    size = counted(cell_count(run.grid), "[orbit|orbits]")
    if len(run.grid.shape) > 1:
        size += f" ({' x '.join(map(str, run.grid.shape))})"
    if settings.t_start:
        size += f" from t = {settings.t_start:g}"
    statuses = (
        f"{census.statuses[x]:,} {x.name.lower()}" for x in STORED_STATUSES if census.statuses[x]
    )
    events = [f"{census.events[i]:,} {name}" for i, name in enumerate(run.system.event_names)]
    method = store.job.integrator.description(settings)
    if handed_over := census.integrators[1]:
        cells = counted(handed_over, "[cell|cells]")
        method += f", and {store.job.fallback.integrator.name} for {cells},"
    if settings.precision == "single":
        method += " in single precision"
    verdict_leads = census.has_telling_verdict or census.tells_chaos
    lines = [
        *_fate_lines(store, census),
        *(_verdict_lines(census) if verdict_leads else []),
        f"{store.title}: {size} to t = {settings.t_max:g}",
        f"{method} on {attrs['backend']} ({attrs['device']})",
        "time: " + speeds(attrs, cell_count(run.grid) - census.statuses[Status.UNFINISHED]),
        "status: " + ", ".join(statuses),
        *(["events: " + ", ".join(events)] if len(events) > 1 else []),
        *([] if verdict_leads else _verdict_lines(census)),
        *_share_lines(classifier, census),
        *_lines_by_value(store),
        *store.from_features(lambda feature: feature.report.summary_lines(store)),
        *_energy_lines(store, census.worst_energy_error),
        *_accuracy_lines(run),
        *(f"audit: {text}" for text in store.audit[:1]),
        *(f"warning: {text}" for text in (*advisor.warnings(), *classifier.contradictions())),
        *(f"note: {text}" for text in advisor.notes()),
    ]
    return "\n".join(lines)
