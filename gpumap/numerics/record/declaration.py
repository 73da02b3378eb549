"""How a feature declares its record fields, its controls and the roles of its formulas.

    _OWN = Owner("megno")
    SUMS = _OWN.field("sums")

Code reaches each through the declared object, and never by its name. So a slip is an error, and two
features may use the same name.
"""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

_LIKENESS = 0.83
"""One wrong letter in six leaves two names this much alike."""


class DeclarationError(Exception):
    """A feature uses what it has not declared, or two declarations clash. It is gpumap's fault or a
    plug-in's, and never the user's."""


@dataclass(frozen=True, eq=False, repr=False)
class Declared:
    owner: str
    name: str

    @property
    def key(self) -> str:
        """Kept states store a record field under this, so a change of it needs a migration."""
        return f"{self.owner}.{self.name}"

    @property
    def label(self) -> str:
        """Its name in printed code."""
        return f"{self.owner}_{self.name}"

    def __repr__(self) -> str:
        return self.key


class Place(IntEnum):
    """Where a kernel finds a record field. A record's rows are in this order."""

    LANE = 0
    """A CPU's lane copies it when it takes an orbit, and back when it is done."""
    BUFFER = 1
    """It is large, so a lane copies it only around a pause. It is no part of a kept state."""
    TILE = 2
    """It is too large to copy. Kernels reach it in the tile, with `gather` and `scatter`."""


@dataclass(frozen=True, eq=False, repr=False)
class RecordField(Declared):
    """Some slots of each orbit's record. How many depends on the run; see `Feature.fields`."""

    is_narrow: bool = False
    """Whether it is float32 in single precision. All others stay float64."""
    is_kept: bool = True
    """False if a record that goes on can work it out again."""
    place: Place = Place.LANE
    needs_mask: bool = True
    """Whether each write must say in which lanes it holds. Otherwise an orbit would change whenever
    its neighbour is due."""


class Control(Declared):
    """A number that all orbits share. A new value compiles nothing."""


class Role(Declared):
    """What some formulas are for, which a feature wants the kernel to evaluate."""


class Undoable(NamedTuple):
    """Progress that a scan makes ahead of the record's `state`.

    The two differ after steps that were undone, and where an orbit ends within a step that an
    extended run will take again.
    """

    present: RecordField
    committed: RecordField
    """The same as of the record's `state`."""


Widths = dict[RecordField, int]
"""How many slots each record field has. One with none may still be read, and is empty."""


@dataclass(frozen=True)
class Owner:
    """A feature, or another part of gpumap, as it signs its declarations."""

    name: str

    def field(
        self,
        name: str,
        *,
        is_narrow: bool = False,
        is_kept: bool = True,
        place: Place = Place.LANE,
        needs_mask: bool = True,
    ) -> RecordField:
        return RecordField(self.name, name, is_narrow, is_kept, place, needs_mask)

    def undoable(self, name: str) -> Undoable:
        return Undoable(self.field(name), self.field(f"committed_{name}"))

    def control(self, name: str) -> Control:
        return Control(self.name, name)

    def role(self, name: str) -> Role:
        return Role(self.name, name)


def check_names(declared: Iterable[Declared]) -> None:
    """Refuse names that files or printed code could not tell apart."""
    by_label: dict[str, Declared] = {}
    for one in declared:
        if not (one.label.isidentifier() and one.label.isascii()):
            raise DeclarationError(f"{one.key} must consist of letters, digits and _")
        if by_label.setdefault(one.label, one) is not one:
            raise DeclarationError(f"{one.key} is declared twice; give each owner its own name")


def check_hooks(subclass: type) -> None:
    """Refuse a method that looks like a misspelt one of a base class, as nothing would call it."""
    inherited = [x for base in subclass.__bases__ for x in dir(base) if not x.startswith("_")]
    for name, member in vars(subclass).items():
        if callable(member) and name not in inherited and not name.startswith("_"):
            for hook in difflib.get_close_matches(name, inherited, n=1, cutoff=_LIKENESS):
                raise DeclarationError(f"{subclass.__name__}.{name} looks like a slip for {hook}")
