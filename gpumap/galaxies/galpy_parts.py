"""Takes galpy's potentials apart, and asks galpy for each part's force in the model's frame."""

import cmath
import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, quoted
from gpumap.galaxies.builder import Reference
from gpumap.galaxies.quadratures import QUADRATURES, gradient_of
from gpumap.galaxies.sampling import AtPoints, Component, directions, fastest, one_by_one

_SPEEDS = ("_omega", "_omegab", "_omegas", "_vpo")
_PLAIN_WRAPPERS = tuple(
    f"{x}WrapperPotential" for x in ("Rotation", "AndTilt", "DehnenSmooth", "GaussianAmplitude")
)


class UnitsAndRotation(NamedTuple):
    """The model's numbers for galpy's units of length and speed, and how fast its axes turn."""

    length: float = 1.0
    speed: float = 1.0
    turning: float = 0.0

    @property
    def time(self) -> float:
        return self.length / self.speed


def components(potential: Any) -> Iterator[Any]:
    """The terms of a sum. Beside a planar term galpy flattens the others, which is undone here."""
    kind = type(potential).__name__
    if isinstance(potential, list | tuple) or kind.endswith("CompositePotential"):
        for part in potential:
            yield from components(part)
    elif kind.startswith("planarPotentialFrom") and potential._amp == 1:
        yield from components(potential._Pot)
    elif any(base.__module__.startswith("galpy") for base in type(potential).__mro__):
        yield potential
    else:
        raise InputError(
            f"expected a potential of galpy's, or a list of them, not {quoted(potential)}"
        )


def is_wrapper(part: Any) -> bool:
    """Whether it turns, tilts or scales what is within it. Any other wrapper is tabulated whole."""
    kinds = (x.__name__ for x in type(part).__mro__)
    return "_pot" in vars(part) and any(x.endswith(_PLAIN_WRAPPERS) for x in kinds)


def unwrapped(potential: Any) -> Iterator[Any]:
    """Each innermost component, within copies of the wrappers around it.

    What holds for a component then does not depend on which others share a wrapper with it.
    """
    for part in components(potential):
        if not is_wrapper(part):
            yield part
            continue
        for inner in unwrapped(part._pot):
            alone = object.__new__(type(part))
            is_flattened = part.dim < inner.dim
            vars(alone).update(vars(part), _pot=inner.toPlanar() if is_flattened else inner)
            yield alone


def _layers(part: Any) -> list[Any]:
    """One of `unwrapped`, from its outermost wrapper to its component."""
    return [part, *_layers(next(components(part._pot)))] if is_wrapper(part) else [part]


def name_of(part: Any) -> str:
    return " around ".join(type(layer).__name__.lstrip("_") for layer in _layers(part))


def turns(part: Any) -> bool:
    """Whether it has a pattern speed of its own."""
    return any(vars(layer).get(name) for layer in _layers(part) for name in _SPEEDS)


def _times(part: Any) -> list[float]:
    """Return times before, while and after each layer of the component grows or fades."""
    times = [0.0, 0.7, -13.0, 41.0]
    for layer in map(vars, _layers(part)):
        if (begin := layer.get("_tform")) is not None:
            end = layer["_tsteady"]
            times += [begin - 0.3, 0.6 * begin + 0.4 * end, max(begin, end) + 0.3]
        if (peak := layer.get("_to")) is not None:
            times.append(peak + 0.6 * math.sqrt(layer.get("_sigma2", 0.25)))
    return [time for time in times if math.isfinite(time)]


def _at_rest(part: Any, place: complex, z: float, time: float) -> tuple[float, complex, float]:
    """The potential, and the force in the plane and along z, in natural units."""
    radius, angle = cmath.polar(place)
    heights = [z] if part.dim == 3 else []
    keys = {"phi": angle, "t": time, "use_physical": False}
    value, outward, torque = (
        float(method(radius, *heights, **keys)) for method in (part, part.Rforce, part.phitorque)
    )
    upward = float(part.zforce(radius, z, **keys)) if heights else 0.0
    return value, complex(outward, torque / radius) * place / radius, upward


def reference(part: Any, frame: UnitsAndRotation) -> Reference:
    """A part without a speed of its own stands still in the turning frame."""
    turning = frame.turning * turns(part)

    def evaluate(point: np.ndarray, time: float) -> list[float]:
        (x, y, z), turn = point / frame.length, cmath.exp(1j * turning * time)
        value, force, upward = _at_rest(part, complex(x, y) * turn, z, time / frame.time)
        slopes = -(force / turn).real, -(force / turn).imag, -upward
        return [frame.speed**2 * x for x in (value, *(slope / frame.length for slope in slopes))]

    return Reference(name_of(part), evaluate, frame.length, [frame.time * x for x in _times(part)])


def is_lopsided(part: Any) -> bool:
    """Whether turning it about z changes it."""
    natural = reference(part, UnitsAndRotation())
    (x, y, _), (_, along_x, along_y, _) = natural.probes()[0], natural.table()
    torques = abs(x * along_y - y * along_x)
    return bool((torques > 1e-9 * np.hypot(x, y) * np.hypot(along_x, along_y)).any())


def own_axes(part: Any) -> tuple[float, float, np.ndarray]:
    """The angle and the speed of a bar, and the rotation into an ellipsoid's principal axes."""
    own = vars(part)
    if "_omegab" in own:
        return float(own.get("_pa", 0.0)), float(own["_omegab"]), np.eye(3)
    return 0.0, 0.0, np.array(np.eye(3) if own.get("_aligned", True) else own["_rot"], float)


def in_own_axes(part: Any) -> Component:
    """The component at unit amplitude, in natural units."""
    from galpy.potential.interpRZPotential import eval_force_c, eval_potential_c, ext_loaded

    angle, speed, matrix = own_axes(part)

    def cylindrical(points: np.ndarray, time: float = 0.0) -> tuple[Any, Any, Any]:
        x, y, z = matrix.T @ points
        return np.hypot(x, y), z, np.arctan2(y, x) + angle + speed * time

    def at_time(points: np.ndarray, time: float = 0.0) -> Any:
        radius, z, phi = cylindrical(points, time)
        return part(radius, z, phi=phi, t=time, use_physical=False)

    def gradient(point: np.ndarray) -> np.ndarray:
        radius, z, phi = cylindrical(point)
        _, force, upward = _at_rest(part, cmath.rect(radius, phi), z, 0.0)
        force *= cmath.exp(-1j * angle)
        return np.asarray(-matrix @ [force.real, force.imag, upward])

    def potential_in_c(points: np.ndarray) -> np.ndarray:
        return np.asarray(eval_potential_c(part, np.hypot(*points[:2]), points[2].copy())[0])

    def gradient_in_c(points: np.ndarray) -> np.ndarray:
        radius, z = np.hypot(*points[:2]), points[2].copy()
        outward, upward = (eval_force_c(part, radius, z, zforce=x)[0] for x in (False, True))
        return -np.array([*(outward * points[:2] / radius), upward])

    def quietly(way: AtPoints) -> AtPoints:
        def at_unit_amplitude(points: np.ndarray) -> np.ndarray:
            with warnings.catch_warnings(action="ignore"):
                return np.asarray(way(points) / part._amp)

        return at_unit_amplitude

    name, plain = type(part).__name__, quietly(one_by_one(at_time))
    if name in QUADRATURES:
        own = partial(QUADRATURES[name], part)
        points = directions(6) * (vars(part).get("_hr") or part.a) * np.linspace(0.5, 3, 6)
        if np.allclose(own(points), plain(points), 1e-5, 0):
            return Component(name, own, gradient_of(own), at_time, 1.0, is_quick=True)
    # galpy's C functions know no angle, and would crash on a component that they lack.
    has_c = bool(part.hasC and not part.isNonAxi and ext_loaded)
    potentials = [potential_in_c, at_time] if has_c else [at_time]
    gradients = [gradient_in_c] if has_c else []
    potential = fastest(plain, list(map(quietly, potentials)), 1.0)
    slopes = fastest(quietly(one_by_one(gradient)), list(map(quietly, gradients)), 1.0)
    is_ellipsoid = "_glx" in vars(part)  # Other components take arrays too, but loop over them.
    return Component(name, potential, slopes, at_time, 1.0, is_ellipsoid and potential is not plain)
