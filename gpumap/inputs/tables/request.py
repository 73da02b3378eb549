"""Which columns a run wants of a table, and which of a table's columns those are."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.tokens import normal_name

ID = "/id"
"""The key of the column that identifies the orbits. No formula can have this name."""


class Table(NamedTuple):
    columns: dict[str, np.ndarray]
    """The columns that were found, by the run's names for them."""
    origins: dict[str, str | int]
    """Each column's name in the file, or its number from 1."""
    warnings: tuple[str, ...] = ()
    units: Mapping[str, Any] = {}
    """The unit that a column names, as text or as an astropy unit."""
    commented_units: Mapping[str, str] = {}
    """Those that only a comment names. Earlier releases ignored them, so a program may convert such
    a column by hand."""


_BRACKETS = re.compile(r"\[([^\[\]]*)\]$|[\[(]([^\[(]*)[\])]$")


def _without_unit(cell: str) -> str:
    return normal_name(_BRACKETS.sub("", cell).strip())


def unit_in(cell: str) -> str:
    """Return what stands in brackets at the end of a header's cell."""
    match = _BRACKETS.search(cell.strip())
    return (match[1] or match[2] or "") if match else ""


@dataclass(frozen=True)
class Request:
    required: Sequence[str]
    optional: Sequence[str] = ()
    """These are taken only if a column has that very name, as `E` is seldom the parameter `e`."""
    renamed: dict[str, str | int] = field(default_factory=dict)
    may_have_gaps: Sequence[str] = ()
    """In these columns a missing number is NaN, and no error."""
    in_any_case: Sequence[str] = ()
    """These optional names are found in any letter case, as the required ones are."""
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """What archives call a column. These count where no column has the name itself."""

    def hint(self, cells: Sequence[str] = ()) -> str:
        """Its example is a name that these cells lack."""
        names = (x for x in (*self.required, *self.optional) if x != ID)
        name = next((x for x in names if self._find(x, cells) is None), "x")
        examples = f'{{ {name} = "{name}0" }} or {{ {name} = 2 }}'
        return f"name the columns, or say which is which, as in grid.columns = {examples}"

    def _find(self, name: str, cells: Sequence[str]) -> int | None:
        wanted = self.renamed.get(name, name)
        if isinstance(wanted, int):
            return wanted - 1 if wanted <= len(cells) else None
        spellings = [list(map(normal_name, cells)), list(map(_without_unit, cells))]
        targets = [normal_name(wanted)] * 2
        others = [x.casefold() for x in (*self.required, *self.optional) if x != name]
        if name in (*self.required, *self.in_any_case) and wanted.casefold() not in others:
            spellings.append([cell.casefold() for cell in spellings[1]])
            targets.append(targets[0].casefold())
        for pool, target in zip(spellings, targets):
            if pool.count(target) > 1:
                if name not in self.required:  # `near_misses` then warns that neither is taken.
                    return None
                raise InputError(f"the header names '{wanted}' twice")
            if target in pool:
                return pool.index(target)
        aliases = () if name in self.renamed else self.aliases.get(name, ())
        return next((spellings[1].index(x) for x in aliases if x in spellings[1]), None)

    def missing(self, cells: Sequence[str]) -> list[str]:
        return [str(self.renamed.get(x, x)) for x in self.required if self._find(x, cells) is None]

    def match(self, cells: Sequence[str]) -> dict[str, int] | None:
        """Where a header has each name, or None if it lacks one."""
        if self.missing(cells):
            return None
        places = {name: self._find(name, cells) for name in (*self.required, *self.optional)}
        taken = {places[name] for name in self.renamed if name in places}
        found = {
            x: i
            for x, i in places.items()
            if i is not None and (x in self.required or i not in taken)
        }
        for name, place in found.items():
            if place in taken and name not in self.renamed:
                raise InputError(
                    f"grid.columns gives the column of '{name}' to another; give '{name}' one too"
                )
        return found

    def ignoring(self, name: str, reason: object) -> str:
        """The warning about an optional column that holds no numbers."""
        return (
            f"the column '{name}' does NOT set {name} ({reason}); mend it, or say "
            f'grid.columns = {{ {name} = "" }}'
        )

    def near_misses(self, cells: Sequence[str], places: Mapping[str, int]) -> list[str]:
        """Warnings of unused columns that differ from an optional name only in letter case."""
        unused = [cell for i, cell in enumerate(cells) if i not in places.values()]
        return [
            f"the column '{cell}' is NOT taken for {name}; grid.columns can say that it is"
            for name in self.optional
            for cell in unused
            if name not in places and _without_unit(cell).casefold() == name.casefold()
        ]

    @property
    def is_by_number(self) -> bool:
        is_number = [isinstance(self.renamed.get(name), int) for name in self.required]
        return bool(is_number) and all(is_number)

    def by_position(self, width: int) -> dict[str, int]:
        """Return each name's column in a table that has no header."""
        if self.is_by_number and (found := self.match([""] * width)):
            return found
        if not self.required:
            raise InputError(f"has no column that names a parameter; {self.hint()}")
        if self.renamed or width != len(self.required):
            names = ", ".join(name for name in self.required if name != ID)
            raise InputError(f"has {width} column(s) without names, for {names}; {self.hint()}")
        return {name: place for place, name in enumerate(self.required)}


def as_ids(cells: Sequence[str] | np.ndarray) -> np.ndarray:
    """Return the ids as whole numbers if all of them are, to the last digit, and otherwise as
    text."""
    texts = [str(cell) for cell in cells]
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,18}", x) and abs(int(x)) < 2**63 for x in texts):
        return np.array(list(map(int, texts)), np.int64)
    return np.array(texts, str)
