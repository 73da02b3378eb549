"""galpy's potentials as formulas. Its attributes are private, so every force is checked."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.galaxies.builder import Builder, Place, call, checked_gap, cutoff, total, written
from gpumap.inputs import values

Writer = Callable[[Builder, Any, Place], str]


def _power_law(r: str, power: float) -> str:
    return call("power_law", r, power) if power else call("log", r)


def _ramp(pot: Any, place: Place) -> str:
    return call(
        "ramp", f"2*({place.t} - {written(pot._tform)})/{written(pot._tsteady - pot._tform)} - 1"
    )


def _logarithmic(_: Builder, pot: Any, at: Place) -> str:
    b = (1 - pot._1m1overb2) ** -0.5 if pot.isNonAxi else 1
    return f"log({call('ellipsoid', *at.xyz, 1, b, pot._q, pot._core2**0.5)})/2"


def _flattened(_: Builder, pot: Any, at: Place) -> str:
    square = call("ellipsoid", *at.xyz, 1, 1, pot.q2**0.5, pot.core2**0.5)
    return _power_law(call("sqrt", square), -pot.alpha)


def _dehnen_bar(builder: Builder, pot: Any, at: Place) -> str:
    own = builder.turned(at, pot._barphi, pot._omegab)
    growth = f"*{_ramp(pot, at)}" * bool(np.isfinite(pot._tsteady))
    return total([(pot._af, call("dehnen_bar", own.x, own.y, at.r, pot._rb) + growth)])


def _spiral(builder: Builder, pot: Any, at: Place) -> str:
    own = builder.turned(at, pot._phi_ref, pot._omega)
    radius = builder.name("R", call("hypot", at.x, at.y))
    winding = (
        f"atan2({own.y}, {own.x}) - log({radius}/{written(pot._r_ref)})/{written(pot._tan_alpha)}"
    )
    terms = []
    for n, weight in zip(np.ravel(pot._ns0) * pot._N, np.ravel(pot._Cs0)):
        wave = f"{written(n / pot._sin_alpha)}/{radius}"
        terms.append(
            (-pot._H * weight, call("spiral", at.z, wave, pot._H, f"{written(n)}*({winding})"))
        )
    return f"exp(({written(pot._r_ref)} - {radius})/{written(pot._Rs)})*({total(terms)})"


def _tilted(builder: Builder, pot: Any, at: Place) -> str:
    if at.speed and _turns(pot._pot):  # Its own rotation counts in the frame at rest.
        at = builder.turned(at, f"{written(-at.speed)}*{at.t}")._replace(speed=0.0)
    offset = np.zeros(3) if pot._offset is None else np.array(pot._offset, float)
    return _sum(builder, pot._pot, builder.moved(at, np.array(pot._rot), offset))


def _corotating(builder: Builder, pot: Any, at: Place) -> str:
    speed = f"{written(pot._vpo)}*hypot({at.x}, {at.y})^{written(pot._beta - 1)}"
    angle = (
        f"{speed}*({at.t} - {written(pot._to)}) + {written(pot._pa)} - {written(at.speed)}*{at.t}"
    )
    return _sum(builder, pot._pot, builder.turned(at, angle)._replace(speed=0.0))


def _einasto(_: Builder, pot: Any, at: Place) -> str:
    n, scale = pot.n, 4 * math.pi * pot.h**2 * pot.n * math.gamma(3 * pot.n)
    return total(
        [
            (
                scale,
                call(
                    "einasto", f"{at.r}/{written(pot.h)}", n, math.gamma(2 * n) / math.gamma(3 * n)
                ),
            )
        ]
    )


def _kuzmin_kutuzov(_: Builder, pot: Any, at: Place) -> str:
    c = pot._delta / math.sqrt(abs(pot._ac**2 - 1))
    return call("kuzmin_kutuzov", *at.xyz, pot._ac * c, c)


def _two_power(builder: Builder, pot: Any, at: Place) -> str:
    if pot._specialSelf is None:
        raise ValueError("it needs a hypergeometric function")
    return _writer(pot._specialSelf)(builder, pot._specialSelf, at)


_WRITERS: dict[str, Writer] = {
    "NullPotential": lambda b, p, at: "0",
    "PowerSphericalPotential": lambda b, p, at: _power_law(at.r, 2 - p.alpha),
    "PowerSphericalPotentialwCutoff": lambda b, p, at: total(
        [
            (
                2 * math.pi * p.rc ** (3 - p.alpha) * math.gamma(1.5 - p.alpha / 2),
                cutoff(at.r, p.alpha, p.rc),
            )
        ]
    ),
    "PlummerPotential": lambda b, p, at: call("plummer", at.r, p._b),
    "HernquistPotential": lambda b, p, at: call("hernquist", at.r, p.a) + "/2",
    "JaffePotential": lambda b, p, at: call("jaffe", at.r, p.a),
    "NFWPotential": lambda b, p, at: call("nfw", at.r, p.a),
    "DehnenSphericalPotential": lambda b, p, at: total(
        [
            (
                1 / (3 - p.alpha),
                call("jaffe", at.r, p.a) if p.alpha == 2 else call("dehnen", at.r, p.a, p.alpha),
            )
        ]
    ),
    "TwoPowerSphericalPotential": _two_power,
    "IsochronePotential": lambda b, p, at: call("isochrone", at.r, p.b),
    "EinastoPotential": _einasto,
    "BurkertPotential": lambda b, p, at: total(
        [(p.a**2, call("burkert", f"{at.r}/{written(p.a)}"))]
    ),
    "PseudoIsothermalPotential": lambda b, p, at: total(
        [(1 / p._a, call("pseudo_isothermal", f"{at.r}/{written(p._a)}"))]
    ),
    "HomogeneousSpherePotential": lambda b, p, at: call("ball", at.r, p._R2**0.5),
    "SphericalShellPotential": lambda b, p, at: f"-1/{call('max', at.r, p.a)}",
    "MiyamotoNagaiPotential": lambda b, p, at: call("miyamoto_nagai", *at.xyz, p._a, p._b),
    "MN3ExponentialDiskPotential": lambda b, p, at: _sum(b, p._mn3, at),
    "KuzminDiskPotential": lambda b, p, at: call("kuzmin", *at.xyz, p._a),
    "KuzminKutuzovStaeckelPotential": _kuzmin_kutuzov,
    "LogarithmicHaloPotential": _logarithmic,
    "FlattenedPowerPotential": _flattened,
    "SoftenedNeedleBarPotential": lambda b, p, at: call(
        "needle", *b.turned(at, p._pa, p._omegab).xyz, p._a, p._b, p._c2**0.5
    ),
    "DehnenBarPotential": _dehnen_bar,
    "SpiralArmsPotential": _spiral,
    "SolidBodyRotationWrapperPotential": lambda b, p, at: _sum(
        b, p._pot, b.turned(at, p._pa, p._omega)
    ),
    "CorotatingRotationWrapperPotential": _corotating,
    "RotateAndTiltWrapperPotential": _tilted,
    "DehnenSmoothWrapperPotential": lambda b, p, at: (
        f"({'' if p._grow else '1 - '}{_ramp(p, at)})*({_sum(b, p._pot, at)})"
    ),
    "GaussianAmplitudeWrapperPotential": lambda b, p, at: (
        f"exp(-({at.t} - {written(p._to)})^2/{written(2 * p._sigma2)})*({_sum(b, p._pot, at)})"
    ),
}


def _components(potential: Any) -> Iterator[Any]:
    if isinstance(potential, list | tuple) or type(potential).__name__ == "CompositePotential":
        for part in potential:
            yield from _components(part)
    elif any(kind.__module__.startswith("galpy") for kind in type(potential).__mro__):
        yield potential
    else:
        raise InputError(
            f"expected a potential of galpy's, or a list of them, not {quoted(potential)}"
        )


def _turns(potential: Any) -> bool:
    return any(
        any(getattr(part, name, 0) for name in ("_omega", "_omegab", "_vpo"))
        or _turns(getattr(part, "_pot", []))
        for part in _components(potential)
    )


def _writer(part: Any) -> Writer:
    for kind in type(part).__mro__:
        if kind.__name__ in _WRITERS:
            return _WRITERS[kind.__name__]
    raise InputError(f"{type(part).__name__} cannot be written with gpumap's functions")


def _sum(builder: Builder, potential: Any, at: Place) -> str:
    return total([(part._amp, _writer(part)(builder, part, at)) for part in _components(potential)])


def _check(part: Any) -> None:
    from galpy import potential as library

    def evaluate(point: np.ndarray, time: float) -> list[float]:
        radius, angle = math.hypot(*point[:2]), math.atan2(point[1], point[0])
        kinds = ("Potentials", "Rforces", "phitorques", "zforces")
        value, outward, torque, upward = (
            float(
                getattr(library, f"evaluate{x}")(
                    part, radius, point[2], phi=angle, t=time, use_physical=False
                )
            )
            for x in kinds
        )
        force = complex(outward, torque / radius) * complex(math.cos(angle), math.sin(angle))
        return [value, -force.real, -force.imag, -upward]

    moments = [0, 0.7, -13, 41, *(getattr(part, x, 0) - 0.3 for x in ("_tsteady", "_to"))]
    times = [time for time in moments if np.isfinite(time)]
    checked_gap(
        type(part).__name__, lambda builder: _sum(builder, part, Place()), evaluate, 1.0, times
    )


def model_table(potential: Any, pattern_speed: Any) -> dict[str, Any]:
    """In kpc and km/s if the potential has physical units turned on, else in natural units."""
    parts, builder = list(_components(potential)), Builder()
    if not parts:
        raise InputError("the potential has no component")
    for part in parts:
        _check(part)
    if len({(part._ro, part._vo) for part in parts if part._roSet or part._voSet}) > 1:
        raise InputError("the components have different ro or vo")
    first = next((part for part in parts if part._roSet and part._voSet), None)
    length, speed = (first._ro, first._vo) if first else (1.0, 1.0)
    with located("pattern_speed"):
        if hasattr(pattern_speed, "unit"):
            natural = 1.0 if first else parts[0]._ro / parts[0]._vo
            pattern_speed = values.in_units(pattern_speed, "km / (s kpc)") * natural
        turning = values.number(pattern_speed)
    at = Place(speed=turning * length / speed)
    if first:
        at = builder.moved(at, np.eye(3) / length, np.zeros(3))
        at = at._replace(t=builder.name("t", f"t*{written(speed / length)}"))
    return builder.table([total([(speed**2, _sum(builder, part, at))]) for part in parts], turning)
