"""gala's potentials as formulas or tables, each checked against gala's own gradient."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.galaxies.builder import (
    Builder,
    NoFormula,
    Place,
    Reference,
    Tabulating,
    call,
    checked_gaps,
    cutoff,
    refusing,
    total,
    written,
)
from gpumap.galaxies.sampling import Component
from gpumap.settings import values

Terms = list[tuple[float, str]]


def _logarithmic(builder: Builder, p: Any, at: Place) -> Terms:
    square = call("ellipsoid", *builder.turned(at, p.phi).xyz, p.q1, p.q2, p.q3, p.r_h)
    return [(p.v_c**2 / 2, call("log", square))]


def _lee_suto(_: Builder, p: Any, at: Place) -> Terms:
    b, c, u = 1 - (p.b / p.a) ** 2, 1 - (p.c / p.a) ** 2, f"{at.r}/{written(p.r_s)}"
    depth = p.v_c**2 / (math.log(2) - 0.5 + (math.log(2) - 0.75) * (b + c))
    direction = f"({written(b)}*{at.y}^2 + {written(c)}*{at.z}^2)/{at.r}^2"
    shapes = (call("lee_suto_0", u), call("lee_suto_1", u), f"{direction}*{call('lee_suto_2', u)}")
    return list(zip((depth, depth * (b + c) / 2, depth / 2), shapes))


def _stone(_: Builder, p: Any, at: Place) -> Terms:
    outer, inner = (call("pseudo_isothermal", f"{at.r}/{written(x)}") for x in (p.r_h, p.r_c))
    return [(2 * p.GM / (math.pi * (p.r_h - p.r_c)), f"{inner} - {outer}")]


_WRITERS: dict[str, Callable[[Builder, Any, Place], Terms]] = {
    "NullPotential": lambda b, p, at: [],
    "KeplerPotential": lambda b, p, at: [(-p.GM, f"1/{at.r}")],
    "HernquistPotential": lambda b, p, at: [(p.GM, call("hernquist", at.r, p.c))],
    "IsochronePotential": lambda b, p, at: [(p.GM, call("isochrone", at.r, p.b))],
    "JaffePotential": lambda b, p, at: [(p.GM, call("jaffe", at.r, p.c))],
    "PlummerPotential": lambda b, p, at: [(p.GM, call("plummer", at.r, p.b))],
    "StonePotential": _stone,
    "PowerLawCutoffPotential": lambda b, p, at: [(p.GM, cutoff(at.r, p.alpha, p.r_c))],
    "BurkertPotential": lambda b, p, at: [
        (p.G * p.rho * p.r0**2, call("burkert", f"{at.r}/{written(p.r0)}"))
    ],
    "NFWPotential": lambda b, p, at: [
        (p.GM, call("nfw", call("sqrt", call("ellipsoid", *at.xyz, p.a, p.b, p.c, 0)), p.r_s))
    ],
    "LeeSutoTriaxialNFWPotential": _lee_suto,
    "LogarithmicPotential": _logarithmic,
    "MiyamotoNagaiPotential": lambda b, p, at: [(p.GM, call("miyamoto_nagai", *at.xyz, p.a, p.b))],
    "KuzminPotential": lambda b, p, at: [(p.GM, call("kuzmin", *at.xyz, p.a))],
    "SatohPotential": lambda b, p, at: [(p.GM, call("satoh", *at.xyz, p.a, p.b))],
    "LongMuraliBarPotential": lambda b, p, at: [
        (p.GM, call("needle", *b.turned(at, p.alpha).xyz, p.a, p.b, p.c))
    ],
    "HarmonicOscillatorPotential": lambda b, p, at: [
        (w**2 / 2, f"{x}^2") for w, x in zip(p.omega, at.xyz)
    ],
}


def _components(potential: Any) -> Iterator[Any]:
    if not any(kind.__name__ == "PotentialBase" for kind in type(potential).__mro__):
        raise InputError(f"expected a potential of gala's, not {quoted(potential)}")
    if isinstance(potential, dict):
        for part in potential.values():
            yield from _components(part)
    else:
        yield potential


def _terms(builder: Builder, part: Any, at: Place) -> Terms:
    if hasattr(part, "get_three_potentials"):
        return [
            x for disk in part.get_three_potentials().values() for x in _terms(builder, disk, at)
        ]
    kind = next((x.__name__ for x in type(part).__mro__ if x.__name__ in _WRITERS), None)
    if kind is None:
        raise NoFormula
    numbers = {name: getattr(value, "value", value) for name, value in part.parameters.items()}
    parameters = SimpleNamespace(**numbers, G=part.G, GM=part.G * numbers.get("m", 0))
    return _WRITERS[kind](builder, parameters, at)


def _length(part: Any) -> float:
    lengths = [
        abs(x.value)
        for x in part.parameters.values()
        if getattr(x, "unit", None) == part.units["length"]
    ]
    return float(max((x for x in lengths if np.ndim(x) == 0 and 0 < x < 1e6), default=1.0))


def _in_own_axes(part: Any, matrix: np.ndarray, origin: np.ndarray) -> Component:
    def placed(points: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(matrix.T @ points + origin[:, None])

    return Component(
        type(part).__name__,
        lambda points: np.array(part.energy(placed(points)).value),
        lambda points: matrix @ part.gradient(placed(points)).value,
        lambda point, time: float(part.energy(placed(point[:, None]), t=time).value[0]),
        _length(part),
        is_quick=hasattr(part, "c_instance"),
    )


def _formula(builder: Builder, part: Any) -> str:
    if part.ndim != 3:
        raise InputError(f"{type(part).__name__} cannot be written in three dimensions")
    matrix = np.eye(3) if part.R is None else np.array(part.R)[:3, :3]
    origin = np.resize(np.array(part.origin, float), 3)
    at = builder.moved(Place(), matrix, -matrix @ origin)
    with suppress(NoFormula):
        if not builder.tabulating.always or type(part).__name__ == "NullPotential":
            return total(_terms(builder, part, at))
    return builder.tabulated(_in_own_axes(part, matrix, origin), at)


def _reference(part: Any) -> Reference:
    def evaluate(point: np.ndarray, _: float) -> list[float]:
        return [*np.ravel(part.energy(point).value), *np.ravel(part.gradient(point).value)]

    return Reference(type(part).__name__, evaluate, _length(part))


def _speed(value: Any, potential: Any) -> float:
    if hasattr(value, "unit"):
        return values.in_units(value, potential.units["time"] ** -1)
    return values.number(value)


def model_table(
    potential: Any, pattern_speed: Any, tabulating: Tabulating
) -> tuple[dict[str, Any], list[str]]:
    """The model, and the warnings about it. A Hamiltonian of gala's brings the speed of its
    frame."""
    spin = [0.0] * 3
    if (frame := getattr(potential, "frame", None)) is not None:
        potential = potential.potential
        spin = [_speed(x, potential) for x in np.ravel(frame.parameters.get("Omega", spin))]
    parts, formulas, references = list(_components(potential)), [], []
    builder = Builder(tabulating, unit=str(potential.units["length"]))
    with located("pattern_speed"):
        speed = _speed(pattern_speed, potential)
    if len(spin) != 3 or any(spin[:2]) or (spin[2] and speed):
        raise InputError("the frame must turn about z, and its speed be given once")
    for part in parts:
        earlier = len(builder.tables)
        with refusing(type(part).__name__):
            formulas.append(_formula(builder, part))
        references.append(_reference(part).of_tables(builder.tables[earlier:], 1.0))
    gaps = checked_gaps(builder.table(formulas, 0.0), references)
    shifted = [text + (f" + {written(gap)}" if gap else "") for text, gap in zip(formulas, gaps)]
    table = builder.table(shifted, spin[2] or speed)
    if potential.units["length"].is_equivalent("kpc"):  # gala also has systems without dimensions.
        table["units"] = {key: potential.units[key] for key in ("length", "time", "mass")}
    return table, builder.warnings
