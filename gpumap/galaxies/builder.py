"""Writes a model's table from components, and checks its force against the library's."""

import math
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, first_line, located, notify, quoted
from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.parser import parse
from gpumap.formula.tokens import tokenize
from gpumap.galaxies.sampling import Component
from gpumap.galaxies.tabulation import ORDER, WORST_SILENT_ERROR, Tabulated, tabulate
from gpumap.inputs.model import read_system
from gpumap.settings import values

_FORCE_TOLERANCE = 1e-7


class NoFormula(Exception):
    """With these parameters the component must be tabulated."""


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
        raise NoFormula  # It needs the exponential integral.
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


class Tabulating(NamedTuple):
    """What the user has asked about tables."""

    always: bool = False
    radii: tuple[float, float] | None = None
    """In the model's unit of length."""

    @classmethod
    def of(cls, always: Any, radii: Any) -> "Tabulating":
        with located("tabulate"):
            always = values.truth(always)
        if radii is None:
            return cls(always)
        with located("radii"):
            ends = list(map(values.positive, values.listed(radii)))
            if len(ends) != 2 or not 10 * ends[0] <= ends[1] <= 1e12 * ends[0]:
                raise InputError(
                    f"expected two radii, a factor of 10 to 1e12 apart, not {quoted(radii)}"
                )
        return cls(always, (ends[0], ends[1]))


class Builder:
    def __init__(self, tabulating: Tabulating, length: float = 1.0, unit: str = "") -> None:
        """`length` is the library's unit of length in the model's, which is named `unit`."""
        self.tabulating, self.length, self.unit = tabulating, length, unit
        self.definitions: dict[str, str] = {}
        self.fields: dict[str, Any] = {}
        self.tables: list[Tabulated] = []
        self.warnings: list[str] = []
        self._outside_cusps: list[str] = []

    def _field(self, stem: str, values: np.ndarray, axes: list[np.ndarray]) -> str:
        name = f"{stem}{len(self.tables)}"
        self.fields[name] = {"values": values, "axes": axes, "order": ORDER, "boundless": True}
        return name

    def _report(self, name: str, table: Tabulated) -> None:
        errors, (inner, outer) = table.arrays["errors"], (x * self.length for x in table.radii)
        text = (
            f"{name} is a table of {' x '.join(str(len(x)) for x in table.axes)} points. From "
            f"r = {inner:.2g} to {outer:.3g}{f' {self.unit}'.rstrip()}, its worst force error at "
            f"{len(errors)} places is {errors.max():.0e}, and the median {np.median(errors):.0e}"
        )
        if errors.max() > WORST_SILENT_ERROR:
            self.warnings.append(text)
        else:
            notify(text)

    def tabulated(self, component: Component, at: Place) -> str:
        """The formula of a component's table, and of its far field beyond the table."""
        radii = self.tabulating.radii
        table = tabulate(component, radii and (radii[0] / self.length, radii[1] / self.length))
        self.tables.append(table)
        self._report(component.name, table)
        squares = [f"{written(x)}^2" for x in at.xyz]
        if softened := float(table.arrays["softened"]):
            self._outside_cusps.append(f"{' + '.join(squares)} > {written(softened)}^2")
        beyond = self.name(
            "beyond", f"max(1, ({' + '.join(squares)})/{written(table.radii[1] ** 2)})"
        )
        arguments = []
        for variables, is_signed, core in table.coordinates:
            square = " + ".join(squares[i] for i in variables)
            arguments.append(
                f"2*asinh({at.xyz[variables[0]]}/({written(core)}*sqrt({beyond})))"
                if is_signed
                else f"log1p(({square})/({written(core**2)}*{beyond}))"
            )
        near = call(self._field("table", table.arrays["values"], table.axes), *arguments)
        shift, fade = (
            call(self._field(x, table.arrays[x], [table.arrays["s"]]), f"log({beyond})")
            for x in ("shift", "fade")
        )
        return f"{shift} + {fade}*{near}"

    def name(self, stem: str, formula: str) -> str:
        name = f"{stem}{len(self.definitions) + 1}"
        self.definitions[name] = formula
        return name

    def turned(self, place: Place, angle: float | str, speed: float = 0.0) -> Place:
        """The axes of a figure at this angle. Without its own speed it turns with the frame."""
        terms = [written(angle)] if angle else []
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
        frame = f" - {written(speed)}*(x*vy - y*vx)" if speed else ""
        valid = " and ".join(dict.fromkeys(self._outside_cusps))
        return {
            "hamiltonian": " + ".join([f"(vx^2 + vy^2 + vz^2)/2{frame}", *parts]),
            "coordinates": ["x", "y", "z"],
            "momenta": ["vx", "vy", "vz"],
            "define": define,
            **({"fields": self.fields} if self.fields else {}),
            **({"valid": valid} if valid else {}),
        }


class Reference(NamedTuple):
    """What the library makes of one component, in the model's units and frame."""

    name: str
    evaluate: Callable[[np.ndarray, float], Sequence[float]]
    """Gives the potential and its gradient at a point and a time."""
    length: float
    """Points are tried from far within this length to far beyond it."""
    times: Sequence[float] = (0.0,)
    tolerance: float = _FORCE_TOLERANCE
    reach: tuple[float, float] = (0.03, 10.0)
    """In units of `length`."""
    least_agreement: float = 1.0
    """A table has had its own test. This one finds a wrong frame, and must overlook the few places
    where a library's quadrature fails."""

    def of_tables(self, tables: Sequence[Tabulated], unit: float) -> "Reference":
        """The reference for a component that consists of these tables, if of any."""
        if not tables:
            return self
        inner, outer = (unit * x / self.length for x in tables[0].radii)
        worst = max(float(x.arrays["errors"].max()) for x in tables)
        reach = np.clip(self.reach, 2 * inner, outer / 3)
        return self._replace(
            tolerance=max(30 * worst, 1e-3), reach=(reach[0], reach[1]), least_agreement=0.9
        )

    def probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Points, as columns, and their times. Each time meets every range of distances."""
        count = max(24, 8 * len(self.times))
        directions = np.random.default_rng(0).normal(size=(3, count))
        return directions * self.length * np.geomspace(*self.reach, count), np.resize(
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
        allowed = reference.tolerance * (sizes + 1e-3 * sizes.max())
        agree = np.linalg.norm(ours[1:] - theirs[1:], axis=0) <= allowed
        if agree.mean() < reference.least_agreement:
            raise InputError(
                f"{reference.name} cannot be written as a formula (ours gives another force); "
                "try tabulate=True"
            )
        gap = float(np.median(theirs[0] - ours[0]))
        gaps.append(gap if abs(gap) > 1e-5 * reference.tolerance * abs(theirs[0]).max() else 0.0)
    return gaps
