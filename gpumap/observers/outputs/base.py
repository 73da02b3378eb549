"""What the outputs over the continuous motion share: their slots in the record."""

from typing import ClassVar

from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.scan import Piece, Seeker, roughness
from gpumap.observers.outputs.recipes import Recipes
from gpumap.observers.outputs.record_fields import (
    FOLLOWED,
    NOISE,
)
from gpumap.trace.control import Flag
from gpumap.trace.lanes import narrow


class OutputSeeker(Seeker):
    kinds: ClassVar[tuple[str, ...]]

    def __init__(self, orbit: TracedOrbit, recipes: Recipes) -> None:
        design = orbit.design
        self.orbit = orbit
        self.record = orbit.record
        followed = [recipes[place] for place in recipes.followed]
        self.places = [i for i, recipe in enumerate(followed) if recipe.kind in self.kinds]
        self.recipes = [followed[i] for i in self.places]
        self.formulas = [design.equations.followed[i] for i in self.places]
        self.is_adaptive = design.is_adaptive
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
            rate = abs(first) + abs(last)
            noise = narrow(self.record[NOISE][self.places[number]])
            if self.recipes[number].is_squared:  # The rate of u^2 is 2 u times that of u.
                rate, noise = rate * rate, 4.0 * noise * noise * (abs(end) + noise * noise)
            self.moves.append(is_rough | (rate > noise))

    def begin(self, only: Flag) -> None:
        for place in self.places:
            self.record[FOLLOWED.present].put(place, self.record[FOLLOWED.committed][place], only)

    def commit(self, only: Flag) -> None:
        for place in self.places:
            self.record[FOLLOWED.committed].put(place, self.record[FOLLOWED.present][place], only)
