"""The closing summary of a result."""

import numpy as np

from gpumap.formula.smoothness import corners
from gpumap.inputs.grid import cell_count
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.status import Status

TRUSTED_ENERGY_ERROR = 1e-6


def _status_lines(store: Store) -> list[str]:
    counts = dict.fromkeys(Status, 0)
    for cells in store.blocks():
        status = store.read("status", cells)
        for code in counts:
            counts[code] += int((status == code).sum())
    parts = [f"{count:,} {code.name.lower()}" for code, count in counts.items() if count]
    return ["status: " + ", ".join(parts)]


def _share_lines(classifier: Classifier) -> list[str]:
    shares = {name: classifier.share(name)[0] for name in classifier.thresholds}
    parts = [f"{name} {share:.2%}" for name, share in shares.items() if np.isfinite(share)]
    return ["chaotic share: " + ", ".join(parts)] if parts else []


def _energy_lines(store: Store) -> list[str]:
    worst, doubtful = np.nan, 0
    for cells in store.blocks():
        status = store.read("status", cells)
        errors = store.read("energy_error", cells)
        errors = errors[(status == Status.COMPLETED) | (status == Status.SATURATED)]
        worst = np.fmax.reduce(errors, initial=worst)
        doubtful += int((~(errors <= TRUSTED_ENERGY_ERROR)).sum())
    lines = [f"worst energy error: {worst:.1e}"] if np.isfinite(worst) else []
    if doubtful:
        settings = store.run.settings
        key, value = ("step", settings.step) if settings.step else ("tolerance", settings.tolerance)
        lines.append(
            f"warning: {doubtful:,} cells have an energy error above {TRUSTED_ENERGY_ERROR:.0e} "
            f"and cannot be trusted; lower run.{key} (now {value:g})"
        )
    return lines


def _spectrum_lines(store: Store) -> list[str]:
    outside = sum(store.read("ssn_outside", cells).sum() for cells in store.blocks())
    if not outside:
        return []
    return [
        f"warning: {outside:,.0f} stretching numbers lie outside run.ssn_range = "
        f"{store.run.settings.ssn_range}; widen it"
    ]


def _corner_lines(store: Store) -> list[str]:
    system = store.run.system
    found = corners(system.formulas) if system.is_hamiltonian else []
    if not (found and store.run.settings.indicators):
        return []
    return [
        f"warning: if {found[0]} makes the force jump, the indicators miss that jump; "
        "smooth the corner in model.hamiltonian"
    ]


def summarise(classifier: Classifier) -> str:
    store = classifier.store
    run, attrs = store.run, store.attrs
    size = f"{cell_count(run.grid):,} orbits"
    if len(run.grid.shape) > 1:
        size += f" ({' x '.join(map(str, run.grid.shape))})"
    lines = [
        f"{run.system.title}: {size} to t = {run.settings.t_max:g}",
        f"{attrs['integrator']} on {attrs['backend']} ({attrs['device']}): "
        f"{attrs['compute_seconds']:.3g} s in the kernels",
        *_status_lines(store),
        *_share_lines(classifier),
        *(_energy_lines(store) if run.system.conserves_energy else []),
        *(_spectrum_lines(store) if store.job.has_spectra else []),
        *_corner_lines(store),
    ]
    return "\n".join(lines)
