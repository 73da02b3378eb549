"""The closing summary of a result."""

import numpy as np

from gpumap.inputs.cells import allowed_cells, cell_count
from gpumap.results.advice import Advisor
from gpumap.results.census import Census
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.status import STORED_STATUSES, Verdict


def _verdict_lines(census: Census) -> list[str]:
    if not census.judged:
        return []
    kinds = (Verdict.REGULAR, Verdict.CHAOTIC, Verdict.UNDECIDED)
    return [
        "verdict: "
        + ", ".join(f"{census.verdicts[x] / census.judged:.2%} {x.name.lower()}" for x in kinds)
    ]


def _share_lines(classifier: Classifier) -> list[str]:
    shares = {name: classifier.share(name)[0] for name in classifier.reported}
    parts = [f"{name} {share:.2%}" for name, share in shares.items() if np.isfinite(share)]
    return ["chaotic share: " + ", ".join(parts)] if parts else []


def _energy_lines(store: Store, error: float) -> list[str]:
    run = store.run
    if not np.isfinite(error):
        return []
    masses = np.ones((1, 1))
    if run.system.planets:
        masses = run.system.planets.orbits.masses(allowed_cells(run.grid, 64).parameters)[1:]
    # Without any massive planet, format 3 has the energy of the massless ones.
    is_blind = (masses == 0).any(axis=0) & ((masses > 0).any(axis=0) | (run.first_format < 3))
    if is_blind.any() and error == 0:
        return []
    return [
        f"worst energy error: {error:.1e}"
        + ", which massless bodies have no part in" * bool(is_blind.any())
    ]


def summarise(classifier: Classifier) -> str:
    store = classifier.store
    run, attrs, census = store.run, store.attrs, Census(store)
    advisor, settings = Advisor(store, census), run.settings
    size = f"{cell_count(run.grid):,} orbits"
    if len(run.grid.shape) > 1:
        size += f" ({' x '.join(map(str, run.grid.shape))})"
    size += f" from t = {settings.t_start:g}" * bool(settings.t_start)
    statuses = (
        f"{census.statuses[x]:,} {x.name.lower()}" for x in STORED_STATUSES if census.statuses[x]
    )
    events = [f"{census.events[i]:,} {name}" for i, name in enumerate(run.system.event_names)]
    method = attrs["integrator"] + f" ({settings.scheme})" * bool(settings.scheme)
    if handed_over := census.integrators[1]:
        method += f", and {settings.fallback} for {handed_over:,} cells,"
    method += " in single precision" * (settings.precision == "single")
    lines = [
        *_verdict_lines(census),
        f"{run.system.title}: {size} to t = {settings.t_max:g}",
        f"{method} on {attrs['backend']} ({attrs['device']}): "
        f"{attrs['compute_seconds']:.3g} s in the kernels",
        "status: " + ", ".join(statuses),
        *["events: " + ", ".join(events)] * (len(events) > 1),
        *_share_lines(classifier),
        *_energy_lines(store, census.worst_energy_error),
        *(f"warning: {text}" for text in (*advisor.warnings(), *classifier.contradictions())),
        *(f"note: {text}" for text in advisor.notes()),
    ]
    return "\n".join(lines)
