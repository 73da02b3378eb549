"""The moments at which a feature may act in the kernel.

Drivers, events and resets tell all watchers what happens, and know none of them by name.
"""

from collections.abc import Sequence
from typing import NamedTuple

from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import Undoable
from gpumap.numerics.record.declaration import check_hooks
from gpumap.numerics.sample import Sample
from gpumap.numerics.scan import Scanner
from gpumap.trace.control import Flag, everywhere
from gpumap.trace.lanes import Lanes


class Moment(NamedTuple):
    """A state that the record does not hold. Only the lanes in `only` may change."""

    state: Vector
    time: Lanes
    only: Flag


class Watcher:
    """A feature's traced part. Each method leaves its operations in the kernel."""

    progress: Sequence[Undoable] = ()
    """The record fields that `at_crossing` changes. They are undone with the steps."""

    records_scans: bool = False
    """Whether at a recorded sample it reads what its scanner has found up to that very time."""

    def __init_subclass__(cls) -> None:
        check_hooks(cls)

    def __init__(self, orbit: TracedOrbit) -> None:
        self.orbit = orbit
        self.record = orbit.record
        self.peers: Sequence[Watcher] = ()
        """All watchers of the kernel."""

    def scanner(self) -> Scanner | None:
        """Return what looks inside each step of a flow for it."""
        return None

    def before_attempt(self) -> None:
        """Act before a step or a run of steps is tried, whether that will stand or not."""

    def between_fixed_steps(self, moment: Moment) -> None:
        """Act within a run of fixed steps. The state lacks the last stage of its step, which moves
        no coordinate."""

    def before_renormalising(self, moved: Flag) -> None:
        """Act on the frames as a step or a run of steps has left them."""

    def after_step(self, moved: Flag) -> None:
        """Act after a step or a run of steps, with renormalised frames."""

    def at_sample(self, sample: Sample) -> None:
        """Act at a sample, also in the transient. It may make this one the last."""

    def at_exit(self, sample: Sample) -> None:
        """Act where an event ends the orbit between two samples."""

    def at_crossing(self, moment: Moment, number: Lanes) -> None:
        """Act at the crossing of the section that has this number, from 1."""

    def before_reset(self, moment: Moment) -> None:
        """Act on the surface of a reset."""

    def after_reset(self, before: Vector, moment: Moment, fired: list[Flag]) -> None:
        """`fired` says for each reset where it has happened."""

    def allows_stride(self) -> Flag:
        """Tell where a map may make many iterations without a sample."""
        return everywhere(type(self).at_sample is Watcher.at_sample)
