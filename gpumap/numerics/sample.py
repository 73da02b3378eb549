"""What observers are given at each sample."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes, floor


def history_entry(orbit: TracedOrbit, time: Lanes, count: Lanes) -> tuple[Lanes, Flag]:
    """Return how many recorded times there have been up to the sample with this time and count,
    and whether it is one of them."""
    controls = orbit.controls
    entries = floor(count / controls.record_every)
    is_on_grid = time.equals((count * controls.dt).rounded)
    return entries, is_on_grid & (entries * controls.record_every).equals(count)


class Sample:
    """The orbits at one sample, with renormalised frames. Only lanes that are `due` may change."""

    def __init__(
        self,
        orbit: TracedOrbit,
        frames: Sequence[Frame],
        right_sides: Vector,
        time: Lanes,
        due: Flag,
        count: Lanes,
        preimage: Vector | None = None,
    ) -> None:
        self.orbit = orbit
        self.record = orbit.record
        self.design = orbit.design
        self.frame, self.shadow = frames[0], frames[-1]
        self.right_sides = right_sides
        self.time = time
        self.due = due
        self.count = count
        """How many samples there have been, with this one."""
        self.preimage = preimage
        """A map's state before its last iteration or stride."""
        self.interval = time - self.record.time.get()
        self.inverse_time = 1.0 / time
        self._done: set[Callable[..., None]] = set()

    @cached_property
    def log_norm(self) -> Lanes:
        return self.frame.log_norm(0)

    def once(self, update: Callable[..., None], *arguments: Any) -> None:
        """Call `update` with this sample, unless another indicator that shares it already has."""
        if update not in self._done:
            self._done.add(update)
            update(self, *arguments)
