"""The deviation vectors that each choice of `deviations` starts with."""

import numpy as np

from gpumap.formula.kernel_traits import kernel_traits
from gpumap.jobs.job import Job
from gpumap.numerics import deviations
from gpumap.numerics.snapshot import Snapshot

ILL_MATCHED = 1e4
"""Components whose sizes differ by more than this make any orbit look chaotic to an indicator."""
ANOTHER = "another"
"""The audit's choice, which no user can make: "natural" with the second vector as the first."""
NATURAL = ("natural", "natural-gradient", ANOTHER)
"""With these choices the first vector is the natural direction itself."""
_OBLIQUE_SHARE = 0.2
_GRADIENTS = ("gradient", "natural-gradient")


def mismatch(sizes: np.ndarray) -> np.ndarray:
    """Return for each orbit the ratio of its largest component's size to its smallest's."""
    return np.asarray(sizes.max(axis=0) / sizes.min(axis=0))


def scaled_mismatch(job: Job, start: Snapshot) -> np.ndarray:
    """Return the `mismatch` that is left in the run's scales."""
    scales = deviations.scales_of(job.design, job.controls, start)
    return mismatch(start.sizes(job.settings.span) / scales)


def _is_oblique(job: Job) -> bool:
    """The gradient of the energy never leaves a line or a plane of symmetry, and so misses an
    instability across it."""
    choice = job.settings.deviations
    return choice == ANOTHER or (
        job.settings.rules.has_oblique_vectors and choice not in _GRADIENTS
    )


def natural_direction(job: Job, start: Snapshot) -> np.ndarray:
    """The first vector of `deviations = "auto"`, with each component measured in its own size."""
    sizes = start.sizes(job.settings.span)
    count = min(2 if job.settings.deviations == ANOTHER else 1, job.system.size)
    if not kernel_traits(job.system).has_telling_energy:
        return np.asarray(deviations.generic_basis(job.system.size)[count - 1][:, None] * sizes)
    basis = deviations.oblique_basis if _is_oblique(job) else deviations.gradient_basis
    return np.asarray(basis(start.gradient * sizes, count)[-1] * sizes)


def _within(job: Job, start: Snapshot, scales: np.ndarray, components: list[int]) -> np.ndarray:
    """Return a basis of these components. Its vectors are zero in all others."""
    size = len(components)
    choice = job.settings.deviations
    found = np.zeros((size, len(scales), start.count))
    if choice == "canonical":
        found[:, components] = np.eye(size)[:, :, None]
        return found
    # A vector that leaves the body's period unchanged would grow only late, and its MEGNO would be
    # far from 2. So the first one mainly widens the orbit, with a part in every other direction.
    generic = deviations.generic_basis(size)[int(choice == ANOTHER), :, None]
    sizes = start.sizes(job.settings.span)[components]
    share = 1.0 if choice == ANOTHER else _OBLIQUE_SHARE
    direction = start.widening[components] + share * generic * sizes
    found[:, components] = deviations.gradient_basis(direction / scales[components], size)
    return found


def of(job: Job, start: Snapshot, scales: np.ndarray) -> np.ndarray:
    """Return the vectors in units of the scales, with the axes (vector, component, orbit)."""
    count = job.design.vectors
    choice = job.settings.deviations
    has_energy = kernel_traits(job.system).has_telling_energy
    if (followed := job.settings.follow) and len(followed.first) < job.system.size:
        groups = [list(followed.first), [i for i in followed.kept if i not in followed.first]]
        return np.concatenate([_within(job, start, scales, x) for x in groups if x])[:count]
    if choice in NATURAL:
        return deviations.gradient_basis(natural_direction(job, start) / scales, count)
    if choice == "oblique" or (choice == "auto" and has_energy and _is_oblique(job)):
        return deviations.oblique_basis(start.gradient * scales, count)
    if choice in ("auto", "gradient") and has_energy:
        return deviations.gradient_basis(start.gradient * scales, count)
    given = deviations.given_scales(job.design, job.controls)
    return deviations.fixed_basis(choice, given)[:count, :, None]
