"""What the outputs over the continuous motion share: their slots in the record."""

from typing import ClassVar

from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.scan import Piece, Seeker, roughness
from gpumap.trace.control import Flag
from gpumap.trace.lanes import narrow


class OutputSeeker(Seeker):
    """`followed` holds each result as far as the scan has come, and `followed_at_state` as of the
    record's `state`. They differ after steps that were undone, and where an orbit ends within a
    step that an extended run will take again."""

    kinds: ClassVar[tuple[str, ...]]

    def __init__(self, orbit: TracedOrbit) -> None:
        design, self.orbit, self.record = orbit.design, orbit, orbit.record
        recipes = [design.outputs[place] for place in design.followed_outputs]
        self.places = [i for i, recipe in enumerate(recipes) if recipe.kind in self.kinds]
        self.recipes = [recipes[i] for i in self.places]
        self.formulas = [design.equations.followed[i] for i in self.places]
        self.is_adaptive = design.integrator.adaptive
        self.is_rough: list[Flag] = []
        self.moves: list[Flag] = []
        """Whether each formula changes at all in the present step."""

    def survey(self, whole: Piece) -> None:
        """A conserved quantity has no rate. It is read at the ends of the steps only, as the dense
        output between them errs more than they do, and would pass for an error of the orbit."""
        self.is_rough = [roughness([x], whole.courses).is_wanted for x in self.formulas]
        self.moves = []
        for number, (formula, is_rough) in enumerate(zip(self.formulas, self.is_rough)):
            _, first, end, last = whole.courses[formula.node]
            rate, noise = (
                abs(first) + abs(last),
                narrow(self.record.followed_noise[self.places[number]]),
            )
            if self.recipes[number].is_squared:  # The rate of u^2 is 2 u times that of u.
                rate, noise = rate * rate, 4.0 * noise * noise * (abs(end) + noise * noise)
            self.moves.append(is_rough | (rate > noise))

    def begin(self, only: Flag) -> None:
        for place in self.places:
            self.record.followed.put(place, self.record.followed_at_state[place], only)

    def commit(self, only: Flag) -> None:
        for place in self.places:
            self.record.followed_at_state.put(place, self.record.followed[place], only)
