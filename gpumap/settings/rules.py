"""The rules under which a run is computed, where releases have differed and no key says so.

A new run takes the defaults here. A stored run keeps its own to its end, so that one map never
mixes two rules. To change a rule, add an option whose default is the new behaviour, and give stored
runs the old value in results/migration/absent.py.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class Rules:
    has_verdict: bool = True
    """Whether the kernel follows the verdict, and the result has `verdict`, `cause` and `event`."""
    needs_lasting_growth: bool = True
    """Whether an orbit is chaotic only if the growth of its vector lasts."""
    fewest_radians: float = 60.0
    """How many of its own time scales an orbit needs before it can be called regular. At half of
    this, the direction of the first vector still turns regular cells of open Henon-Heiles into
    chaotic ones."""
    is_independent_of_units: bool = True
    """Whether the verdict follows the natural vector, and ill-matched units get it as the first."""
    checks_sampled_extremes: bool = True
    """Whether an output's extreme over the samples is held against that over the whole orbit."""
    keeps_values_at_exit: bool = True
    """Whether an escaped orbit keeps the indicators that mean something for it, such as `ld`."""
    lets_shadow_leave: bool = True
    """Whether a cell goes on when only its shadow orbit has met an event."""
    maps_keep_volume: bool = True
    """Whether GALI uses the fact that a map keeps volumes, and so needs no QR factor."""
    tests_labels: bool = True
    """Whether a cell's label is tested before it is given: that a forbidden cell has no root beside
    a pole or an edge, that a map which overflows has not escaped, that a period is that of a cycle,
    and that rounding has not ended the orbit."""
    has_oblique_vectors: bool = True
    """Whether the first vectors that gpumap chooses have a part in every direction. Otherwise the
    very first lies along the gradient of the energy."""
    keeps_small_digits: bool = True
    """Whether a component that has become small has its error measured against its present size."""
    tells_growth_from_chaos: bool = True
    """Whether the verdict sees that an orbit comes to rest or only grows, and how fast it moves."""
    mends_borders: bool = True
    """Whether resets follow wrapped angles and tell of the surfaces that they pass, flat surfaces
    count by their simple zeros, and an orbit goes on past a closed gap or a cusp."""
    counts_all_turns: bool = True
    """Whether `unwrapped` follows an angle through `mod` and `atan2`, and an output takes an angle
    that swings about zero in one piece."""
    may_interpolate: bool = True
    """Whether the plan may let dopri8 take its samples from the dense output."""
    compensates_single: bool = True
    """Whether a flow in single precision makes up for the rounding of its periods, of dopri8's
    coefficients, and of the sums in a symplectic step."""
    reads_as_published: bool = True
    """Whether planets and stars are read with the defaults that fit published data: the events
    `collision` and `stripped`, librations in the invariable plane, stars in frames of their own,
    and tables with gaps."""
    tells_drift_from_chaos: bool = True
    """Whether the verdict sees that an orbit spirals in or out, or leaves for good."""
    reads_as_downloaded: bool = True
    """Whether a field has netCDF4's masks, and longitudes that wrap or count in any turn."""
    gives_up_at_poles: bool = True
    """Whether an orbit that stays beside a pole of the sphere meets the step limit early."""
    widest_symplectic_step: float = 1.4
    """The first guess of a symplectic step is at most so many radians, however loose the
    tolerance."""
    datasets: tuple[str, ...] | None = None
    """The datasets that the run began with, by their names in the result. None stands for all that
    it can compute."""


_OF_READING: ContextVar[Rules | None] = ContextVar("the rules of reading", default=None)


@contextmanager
def reading_under(rules: Rules) -> Iterator[None]:
    """Within this, a [model] and a [grid] mean what they meant for a run with these rules.

    A reader that asks `rules_of_reading` writes the old meaning into its document, with the keys
    that a user would take. So the document means the same wherever it is read later.
    """
    token = _OF_READING.set(rules)
    try:
        yield
    finally:
        _OF_READING.reset(token)


def rules_of_reading() -> Rules:
    return _OF_READING.get() or Rules()
