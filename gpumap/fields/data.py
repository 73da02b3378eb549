"""The data of one field, known by its digest.

A run's text names its data by that digest only. Whoever has the data, be it a model, a result or a
cluster's worker, keeps it alive here, and all others find it here.
"""

import hashlib
import json
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError

_living: "weakref.WeakValueDictionary[str, Data]" = weakref.WeakValueDictionary()
_lock = threading.RLock()


class Coordinate(NamedTuple):
    points: np.ndarray
    """They ascend. Dates are seconds since the first."""
    first_date: str | None = None
    is_longitude: bool = False


def digest_of(values: np.ndarray, coordinates: Sequence[Coordinate]) -> str:
    digest = hashlib.sha256(repr((values.shape, values.dtype.str)).encode())
    for points, *facts in coordinates:
        digest.update(points.tobytes() + repr(facts).encode())
    digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


@dataclass(eq=False)
class Data:
    digest: str
    coordinates: tuple[Coordinate, ...]
    held: np.ndarray | None
    """The values, with NaN where they are missing. A result does not hold those of a large file."""
    sources: list[list[Any]] = field(default_factory=list)
    """Where it has been read from, each time as a `Source` is stored."""
    surveys: dict[str, Any] = field(default_factory=dict)
    """What reading a model must know about the values, so that a result opens without them."""
    made: dict[Any, Any] = field(default_factory=dict)
    """The coefficients of the splines through it."""

    folders: list[Path] = field(default_factory=list)
    """Where the results that name it lie now. Its files may have moved with them."""

    def remembered(self, key: Any, make: Callable[[], Any]) -> Any:
        with _lock:
            if key not in self.made:
                self.made[key] = make()
            return self.made[key]

    def as_arrays(self, with_values: bool) -> dict[str, np.ndarray]:
        facts = {
            "digest": self.digest,
            "coordinates": [facts for _, *facts in self.coordinates],
            "sources": self.sources,
            "surveys": self.surveys,
        }
        arrays = {"facts": np.frombuffer(json.dumps(facts).encode(), np.uint8)}
        arrays |= {f"axis {i}": x.points for i, x in enumerate(self.coordinates)}
        return arrays | ({"values": self.held} if with_values and self.held is not None else {})

    def __reduce__(self) -> tuple[Any, ...]:
        return from_arrays, (self.as_arrays(with_values=True),)


class Digest(str):
    """A digest in a run's tables, which keeps its data alive for as long as those live."""

    data: Data

    def __new__(cls, data: Data) -> "Digest":
        text = super().__new__(cls, data.digest)
        text.data = data
        return text

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self.data.digest,)


def shared(data: Data) -> Data:
    """Return the one living copy of this data, with all that either copy knows."""
    with _lock:
        known = _living.setdefault(data.digest, data)
        known.held = data.held if known.held is None else known.held
        known.sources += [x for x in data.sources if x not in known.sources]
        known.surveys |= data.surveys
        return known


def from_values(values: np.ndarray, coordinates: Sequence[Coordinate], *sources: list[Any]) -> Data:
    return shared(Data(digest_of(values, coordinates), tuple(coordinates), values, list(sources)))


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Data:
    facts, values = json.loads(arrays["facts"].tobytes()), arrays.get("values")
    coordinates = tuple(
        Coordinate(arrays[f"axis {i}"], *own) for i, own in enumerate(facts["coordinates"])
    )
    if values is not None and digest_of(values, coordinates) != facts["digest"]:
        raise ValueError("the stored data of a field is not the run's")
    return shared(Data(facts["digest"], coordinates, values, facts["sources"], facts["surveys"]))


def find(digest: str) -> Data | None:
    return _living.get(digest)


def living(digest: str) -> Data:
    if (data := find(digest)) is None:
        raise InputError("the data of a field is gone; keep the model or the result that holds it")
    return data
