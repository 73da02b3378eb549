"""Writes a model's table from components, and checks its force against the library's."""

import math
import tomllib
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, first_line
from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_arrays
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
        parts = [self.name("Phi", formula) for formula in potentials]
        define = dict(self.definitions)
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


def checked_gap(
    name: str,
    write: Callable[[Builder], str],
    library: Callable[[np.ndarray, float], Sequence[float]],
    length: float,
    times: Sequence[float],
) -> float:
    """Refuses a component whose force is not the library's. Returns what its potential lacks.

    `library` gives the potential and its gradient, in the frame at rest.
    """
    random = np.random.default_rng(0)
    points = random.normal(size=(3, 24)) * length * np.geomspace(0.03, 10, 24)
    moments = np.resize(times, 24)
    try:
        builder = Builder()
        system = read_system(builder.table([write(builder)], 0.0))
        theirs = np.array([library(point, time) for point, time in zip(points.T, moments)], float).T
    except InputError:
        raise
    except Exception as error:  # The library's private attributes may have moved.
        raise InputError(f"{name} cannot be written as a formula ({first_line(error)})") from None
    nodes = [system.energy, *gradient(system.energy, system.state[:3])]
    ours = evaluate_arrays(nodes, {"state": [*points, *np.zeros((3, 1))], "time": [moments]}, 24)
    sizes = np.linalg.norm(theirs[1:], axis=0)
    allowed = _FORCE_TOLERANCE * (sizes + 1e-3 * sizes.max())
    if not (np.linalg.norm(ours[1:] - theirs[1:], axis=0) <= allowed).all():
        raise InputError(f"{name} cannot be written as a formula (ours gives another force)")
    gap = float(np.median(theirs[0] - ours[0]))
    return gap if abs(gap) > 1e-12 * abs(theirs[0]).max() else 0.0
