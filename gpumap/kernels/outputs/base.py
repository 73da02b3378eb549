"""What the outputs over the continuous motion share: their slots in the record."""

from typing import ClassVar

from gpumap.kernels.orbit import Orbit
from gpumap.kernels.scan import Seeker
from gpumap.trace.control import Flag


class OutputSeeker(Seeker):
    """`followed` holds each result as far as the scan has come, and `followed_at_state` as of the
    record's `state`. They differ after steps that were undone, and where an orbit ends within a
    step that an extended run will take again."""

    kinds: ClassVar[tuple[str, ...]]

    def __init__(self, orbit: Orbit) -> None:
        design, self.record = orbit.design, orbit.record
        recipes = [design.outputs[place] for place in design.followed_outputs]
        self.places = [i for i, recipe in enumerate(recipes) if recipe.kind in self.kinds]
        self.recipes = [recipes[i] for i in self.places]
        self.formulas = [design.equations.followed[i] for i in self.places]
        self.is_adaptive = design.integrator.adaptive

    def begin(self, only: Flag) -> None:
        for place in self.places:
            self.record.followed.put(place, self.record.followed_at_state[place], only)

    def commit(self, only: Flag) -> None:
        for place in self.places:
            self.record.followed_at_state.put(place, self.record.followed[place], only)
