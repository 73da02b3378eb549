"""Writes a model's table from components, and checks its force against the library's."""

import math
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, first_line
from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.parser import parse
from gpumap.formula.tokens import tokenize
from gpumap.inputs.model import read_system

_FORCE_TOLERANCE = 1e-7


@cache
def _shapes() -> dict[str, str]:
    return tomllib.loads(Path(__file__).with_name("shapes.toml").read_text(encoding="utf-8"))


def written(value: Any) -> str:
    """A formula or a number, fit to stand in a product."""
    text = value if isinstance(value, str) else repr(float(value))
    return (
        text
        if text.isidentifier() or (text[0].isdigit() and not isinstance(value, str))
        else f"({text})"
    )


def call(shape: str, *arguments: Any) -> str:
    return f"{shape}({', '.join(x if isinstance(x, str) else repr(float(x)) for x in arguments)})"


def total(terms: Sequence[tuple[float, str]]) -> str:
    return (
        " + ".join(f"{written(weight)}*{written(term)}" for weight, term in terms if weight) or "0"
    )


def cutoff(r: str, alpha: float, radius: float) -> str:
    """The density r^-alpha exp(-(r/radius)^2), of unit mass."""
    s = 1 - alpha / 2
    if s > 0:
        return call("cutoff", r, radius, s, math.gamma(s) / math.gamma(s + 0.5))
    if s == 0:
        raise ValueError("alpha = 2 needs the exponential integral")
    norm = math.gamma(s + 0.5)
    return call("steep_cutoff", r, radius, s, math.gamma(s + 1) / norm, norm)


class Place(NamedTuple):
    """Formulas for where and when a component is evaluated."""

    x: str = "x"
    y: str = "y"
    z: str = "z"
    t: str = "t"
    speed: float = 0.0
    """How fast these axes turn."""

    @property
    def xyz(self) -> tuple[str, str, str]:
        return self.x, self.y, self.z

    @property
    def r(self) -> str:
        return call("radius", *self.xyz)


class Builder:
    def __init__(self) -> None:
        self.definitions: dict[str, str] = {}

    def name(self, stem: str, formula: str) -> str:
        name = f"{stem}{len(self.definitions) + 1}"
        self.definitions[name] = formula
        return name

    def turned(self, place: Place, angle: float | str, speed: float = 0.0) -> Place:
        """The axes of a figure at this angle. Without its own speed it turns with the frame."""
        terms = [written(angle)] * bool(angle)
        if speed and not math.isclose(speed, place.speed, rel_tol=1e-12):
            terms.append(f"{written(speed - place.speed)}*{place.t}")
        place = place._replace(speed=0.0) if speed else place
        if not terms:
            return place
        turn = self.name("angle", " + ".join(terms))
        x = self.name("x", f"{place.x}*cos({turn}) + {place.y}*sin({turn})")
        return place._replace(
            x=x, y=self.name("y", f"{place.y}*cos({turn}) - {place.x}*sin({turn})")
        )

    def moved(self, place: Place, matrix: np.ndarray, offset: np.ndarray) -> Place:
        if np.array_equal(matrix, np.eye(3)) and not offset.any():
            return place
        rows = (total([*zip(row, place.xyz), (shift, "1")]) for row, shift in zip(matrix, offset))
        x, y, z = (self.name(stem, row) for stem, row in zip("xyz", rows))
        return place._replace(x=x, y=y, z=z)

    def table(self, potentials: Sequence[str], speed: float) -> dict[str, Any]:
        parts = {f"Phi{i}": text for i, text in enumerate(potentials, len(self.definitions) + 1)}
        define = self.definitions | parts
        for _ in range(2):  # Shapes use shapes.
            words = {token.text for text in define.values() for token in tokenize(text)}
            define |= {x: text for x, text in _shapes().items() if x.partition("(")[0] in words}
        frame = f" - {written(speed)}*(x*vy - y*vx)" * bool(speed)
        return {
            "hamiltonian": " + ".join([f"(vx^2 + vy^2 + vz^2)/2{frame}", *parts]),
            "coordinates": ["x", "y", "z"],
            "momenta": ["vx", "vy", "vz"],
            "define": define,
        }


class Reference(NamedTuple):
    """What the library makes of one component, in the model's units and frame."""

    name: str
    evaluate: Callable[[np.ndarray, float], Sequence[float]]
    """Gives the potential and its gradient at a point and a time."""
    length: float
    """Points are tried from far within this length to far beyond it."""
    times: Sequence[float] = (0.0,)

    def probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Points, as columns, and their times. Each time meets every range of distances."""
        count = max(24, 8 * len(self.times))
        directions = np.random.default_rng(0).normal(size=(3, count))
        return directions * self.length * np.geomspace(0.03, 10, count), np.resize(
            self.times, count
        )

    def table(self) -> np.ndarray:
        points, times = self.probes()
        with refusing(self.name):
            return np.array([self.evaluate(x, time) for x, time in zip(points.T, times)], float).T


@contextmanager
def refusing(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The library's private attributes may have moved.
        raise InputError(f"{name} cannot be written as a formula ({first_line(error)})") from None


def checked_gaps(table: dict[str, Any], references: Sequence[Reference]) -> list[float]:
    """Refuses a finished model in which a component's force is not the library's.

    Returns the constant that each component's potential lacks.
    """
    system, gaps = read_system(table), []
    parts = [parse(name, system.names) for name in system.definitions if name.startswith("Phi")]
    for part, reference in zip(parts, references, strict=True):
        (points, times), theirs = reference.probes(), reference.table()
        nodes = [part, *gradient(part, system.state[:3])]
        ours = evaluate_arrays(nodes, {"state": list(points), "time": [times]}, len(times))
        sizes = np.linalg.norm(theirs[1:], axis=0)
        allowed = _FORCE_TOLERANCE * (sizes + 1e-3 * sizes.max())
        if not (np.linalg.norm(ours[1:] - theirs[1:], axis=0) <= allowed).all():
            raise InputError(
                f"{reference.name} cannot be written as a formula (ours gives another force)"
            )
        gap = float(np.median(theirs[0] - ours[0]))
        gaps.append(gap if abs(gap) > 1e-12 * abs(theirs[0]).max() else 0.0)
    return gaps
