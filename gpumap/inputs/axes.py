"""One axis of a grid: evenly spaced, so in its logarithm, a list of values, what is allowed, or
repeats of the cell."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.settings import values

MAX_POINTS = 10**7
_MAX_LISTED = 10**5
_AMBIGUOUS = "an array of three, {}, is ambiguous"
_REMEDY = 'write a list [first, last, count], or {"values": ...}'


@dataclass(frozen=True)
class Axis:
    first: float
    last: float
    count: int
    is_log: bool = False
    listed: tuple[float, ...] | None = None
    is_allowed: bool = False
    """Whether `first` and `last` are shares of the span that the energy allows."""
    near: float | None = None
    warning: str | None = field(default=None, compare=False)
    repeats: bool = False
    """Whether it only numbers the members of an ensemble, from 0."""
    first_place: int = 0
    """Where its first point lies on the axis that it was cut from. Random starts go by that."""

    def points(self, indices: np.ndarray | None = None) -> np.ndarray:
        """The values that numpy.linspace or geomspace has at these indices."""
        indices = np.arange(self.count) if indices is None else indices
        if self.listed is not None:
            return np.asarray(np.array(self.listed)[indices])
        first, last = (
            np.log10(np.abs([self.first, self.last])) if self.is_log else (self.first, self.last)
        )
        points = indices * ((last - first) / max(self.count - 1, 1)) + first
        if self.is_log:
            points = np.where(indices == 0, self.first, np.copysign(10**points, self.first))
        return np.where((indices == self.count - 1) & (self.count > 1), self.last, points)

    @property
    def middle(self) -> float:
        if self.listed is not None:
            return self.listed[self.count // 2]
        if self.repeats:
            return self.first + self.count // 2
        return (
            float(replace(self, count=3).points()[1])
            if self.is_log
            else (self.first + self.last) / 2
        )

    def over(self, first: float, last: float, count: int) -> "Axis":
        return Axis(
            first, last, count, self.is_log and first * last > 0, None, self.is_allowed, self.near
        )

    def held_at(self, value: float) -> "Axis":
        """Return an axis of this one value, which has the random starts of the nearest point."""
        nearest = int(np.argmin(abs(self.points() - value)))
        return Axis(value, value, 1, first_place=self.first_place + nearest)

    @property
    def is_plain(self) -> bool:
        """Whether [first, last, count] describes it."""
        return not (self.is_log or self.listed or self.is_allowed or self.repeats)

    @property
    def table(self) -> dict[str, Any]:
        if self.repeats:
            return {"count": self.count}
        if self.listed is not None:
            return {"values": list(self.listed)}
        if self.is_allowed:
            table: dict[str, Any] = {"allowed": self.count}
            table |= {} if self.near is None else {"near": self.near}
            is_whole = (self.first, self.last) == ((0, 1) if self.count > 1 else (0.5, 0.5))
            return table if is_whole else table | {"part": [self.first, self.last]}
        scale = "log" if self.is_log else "linear"
        return {"first": self.first, "last": self.last, "count": self.count, "scale": scale}


def _spaced(items: list[Any], is_log: bool = False) -> Axis:
    first = values.number(items[0])
    last = values.number(items[1])
    count = values.count(items[2], MAX_POINTS)
    if count > 1 and not 0 < abs(last - first) < math.inf:
        raise InputError("first and last must differ, by a finite amount")
    if is_log and not (min(first, last) > 0 or max(first, last) < 0):
        raise InputError("on a log scale, first and last must lie on one side of zero")
    return Axis(first, last, count, is_log)


def _listed(value: Any) -> Axis:
    items = values.listed(value)
    if not 1 <= len(items) <= _MAX_LISTED:
        raise InputError(f"give 1 to {_MAX_LISTED:,} values")
    points = tuple(map(values.number, items))
    if len(set(points)) < len(points):
        raise InputError("a value is there twice")
    return Axis(points[0], points[-1], len(points), listed=points)


def _from_array(array: Any) -> Axis:
    points = [values.number(item) for item in values.listed(array)]
    if len(points) != 3 or hasattr(array, "unit"):
        return _listed(points)
    is_even = math.isclose(points[1] - points[0], points[2] - points[1], rel_tol=1e-9)
    if not (points[2].is_integer() and points[2] >= 1):
        raise InputError(f"{_AMBIGUOUS.format(quoted(points))}; {_REMEDY}")
    doubt = f"{_AMBIGUOUS.format(quoted(points))}, and counts as first, last and count; {_REMEDY}"
    return replace(_spaced(points), warning=doubt if is_even else None)


def _allowed(table: dict[str, Any]) -> Axis:
    if strays := table.keys() - {"allowed", "near", "part"}:
        raise InputError(f"allowed finds the ends itself; remove {min(strays)}")
    with located("allowed"):
        count = values.count(table["allowed"], MAX_POINTS)
    with located("near"):
        near = values.number(table["near"]) if "near" in table else None
    with located("part"):
        part = values.listed(table.get("part", [0, 1] if count > 1 else [0.5, 0.5]))
        if len(part) != 2:
            raise InputError("expected two shares of the span, such as [0.25, 0.5]")
        return replace(_spaced([*part, count]), is_allowed=True, near=near)


def read_axis(value: Any) -> Axis:
    if isinstance(value, range) or hasattr(value, "__array__"):
        return _from_array(value)
    if isinstance(value, list | tuple):
        if len(value) != 3:
            raise InputError(
                f"expected [first, last, count] or {{ values = [...] }}, not {quoted(value)}"
            )
        return _spaced(list(value))
    if not hasattr(value, "keys"):
        raise InputError(f"expected [first, last, count], not {quoted(value)}")
    table = values.table(
        value, ("first", "last", "count", "scale", "values", "allowed", "near", "part")
    )
    if "allowed" in table:
        return _allowed(table)
    if list(table) == ["values"]:
        return _listed(table["values"])
    if list(table) == ["count"]:
        with located("count"):
            count = values.count(table["count"], MAX_POINTS)
        return Axis(0.0, count - 1.0, count, repeats=True)
    if table.keys() - {"scale"} != {"first", "last", "count"}:
        raise InputError(
            "give first, last, count and perhaps scale, or else values, allowed or a count alone"
        )
    with located("scale"):
        scale = values.choice(table.get("scale", "linear"), ("linear", "log"))
    return _spaced([table[key] for key in ("first", "last", "count")], scale == "log")
