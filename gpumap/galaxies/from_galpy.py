"""galpy's potentials as formulas or tables. Its attributes are private, so every force is
checked."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, notify
from gpumap.galaxies.builder import (
    Builder,
    NoFormula,
    Place,
    Tabulating,
    call,
    checked_gaps,
    cutoff,
    refusing,
    total,
    written,
)
from gpumap.galaxies.galpy_parts import (
    UnitsAndRotation,
    components,
    in_own_axes,
    is_lopsided,
    is_wrapper,
    name_of,
    own_axes,
    reference,
    turns,
    unwrapped,
)
from gpumap.settings import values

Writer = Callable[[Builder, Any, Place], str]


def _power_law(r: str, power: float) -> str:
    return call("power_law", r, power) if power else call("log", r)


def _ramp(pot: Any, place: Place) -> str:
    """Dehnen's growth from 0 to 1. galpy makes it a jump where it would end before it begins."""
    begin, end = pot._tform, pot._tsteady
    if begin is None or math.isinf(begin):
        return "0" if begin == math.inf else "1"
    if not end > begin:
        return f"where({place.t} < {written(begin)}, 0, 1)"
    return call("ramp", f"2*({place.t} - {written(begin)})/{written(end - begin)} - 1")


def _logarithmic(_: Builder, pot: Any, at: Place) -> str:
    b = (1 - pot._1m1overb2) ** -0.5 if pot.isNonAxi else 1
    return f"log({call('ellipsoid', *at.xyz, 1, b, pot._q, pot._core2**0.5)})/2"


def _flattened(_: Builder, pot: Any, at: Place) -> str:
    square = call("ellipsoid", *at.xyz, 1, 1, pot.q2**0.5, pot.core2**0.5)
    return _power_law(call("sqrt", square), -pot.alpha)


def _dehnen_bar(builder: Builder, pot: Any, at: Place) -> str:
    own = builder.turned(at, pot._barphi, pot._omegab)
    shape = call("dehnen_bar", own.x, own.y, at.r, pot._rb)
    return total([(pot._af, f"{shape}*{_ramp(pot, at)}")])


def _elliptical_disk(builder: Builder, pot: Any, at: Place) -> str:
    own = builder.turned(at, pot._phib)
    shape = f"({own.x}^2 - {own.y}^2)*({at.x}^2 + {at.y}^2)^{written(pot._p / 2 - 1)}"
    return total([(pot._twophio / 2, f"{shape}*{_ramp(pot, at)}")])


def _log_spiral(builder: Builder, pot: Any, at: Place) -> str:
    own = builder.turned(at, pot._gamma, pot._omegas)
    winding = f"{written(pot._alpha / 2)}*log({at.x}^2 + {at.y}^2)"
    phase = f"{winding} - {written(pot._m)}*atan2({own.y}, {own.x})"
    return total([(pot._A / pot._alpha, f"cos({phase})*{_ramp(pot, at)}")])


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
    if at.speed and turns(pot._pot):  # Its own rotation counts in the frame at rest.
        at = builder.turned(at, f"{written(-at.speed)}*{at.t}")._replace(speed=0.0)
    offset = np.zeros(3) if pot._offset is None else np.array(pot._offset, float)
    return _sum(builder, pot._pot, builder.moved(at, np.array(pot._rot), offset))


def _corotating(builder: Builder, pot: Any, at: Place) -> str:
    if not pot._vpo:
        return _sum(builder, pot._pot, builder.turned(at, pot._pa))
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
        raise NoFormula  # It needs a hypergeometric function.
    return _written(builder, pot._specialSelf, at)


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
    "EllipticalDiskPotential": _elliptical_disk,
    "SteadyLogSpiralPotential": _log_spiral,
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


def _tabulated(builder: Builder, part: Any, at: Place) -> str:
    """A table is made in the component's own axes, where it has its symmetries."""
    if part.dim != 3 or not callable(part):
        reason = "has no formula here, and is not" if callable(part) else "is not"
        raise InputError(f"{type(part).__name__} {reason} a potential in three dimensions")
    angle, speed, matrix = own_axes(part)
    own = builder.moved(builder.turned(at, angle, speed), matrix, np.zeros(3))
    return builder.tabulated(in_own_axes(part), own)


def _written(builder: Builder, part: Any, at: Place) -> str:
    """The formula of one component at unit amplitude, or else its table."""
    writer = next(
        (_WRITERS[x.__name__] for x in type(part).__mro__ if x.__name__ in _WRITERS), None
    )
    is_asked = builder.tabulating.always and part.dim == 3 and not is_wrapper(part)
    if writer and not (is_asked and type(part).__name__ != "NullPotential"):
        with suppress(NoFormula):
            return writer(builder, part, at)
    return _tabulated(builder, part, at)


def _sum(builder: Builder, potential: Any, at: Place) -> str:
    return total([(x._amp, _written(builder, x, at)) for x in components(potential) if x._amp])


def _frame(potential: Any, pattern_speed: Any) -> UnitsAndRotation:
    """galpy takes the units of a sum from its first part, unless a composite has its own."""
    from galpy.util.conversion import get_physical

    units = get_physical(list(potential) if type(potential) is tuple else potential, True)
    ro, vo, is_physical = units["ro"], units["vo"], units["roSet"] and units["voSet"]
    notify(
        f"the model is in kpc and km/s (ro = {ro:g}, vo = {vo:g}), as galpy has it"
        if is_physical
        else "the model is in natural units, as galpy has it; turn_physical_on() gives kpc and km/s"
    )
    length, speed = (ro, vo) if is_physical else (1.0, 1.0)
    with located("pattern_speed"):
        if hasattr(pattern_speed, "unit"):
            pattern_speed = values.in_units(pattern_speed, "km / (s kpc)")
            pattern_speed *= 1 if is_physical else ro / vo
        return UnitsAndRotation(length, speed, values.number(pattern_speed))


def _departures(parts: list[Any], frame: UnitsAndRotation) -> list[str]:
    """Where the model is not the one that galpy would integrate."""
    carried = [x for x in parts if frame.turning and not turns(x) and is_lopsided(x)]
    return [
        f"{name_of(part)} has no speed of its own, so it turns with the frame at pattern_speed; "
        "galpy would hold it at rest, as pattern_speed = 0 does"
        for part in carried
    ] + [
        f"{name_of(part)} is planar, so it acts alike at every height; galpy would integrate "
        "only the orbits with z = 0"
        for part in parts
        if part.dim == 2
    ]


def model_table(
    potential: Any, pattern_speed: Any, tabulating: Tabulating
) -> tuple[dict[str, Any], list[str]]:
    """The model, and the warnings about it."""
    if not (outer := list(components(potential))):
        raise InputError("the potential has no component")
    if len({(part._ro, part._vo) for part in outer if part._roSet or part._voSet}) > 1:
        raise InputError("the components have different ro or vo")
    parts, frame = list(unwrapped(potential)), _frame(potential, pattern_speed)
    is_physical = (frame.length, frame.speed) != (1, 1)
    builder = Builder(tabulating, frame.length, "kpc" if is_physical else "")
    at, formulas, references = Place(speed=frame.turning * frame.time), [], []
    if (frame.length, frame.speed) != (1, 1):
        at = builder.moved(at, np.eye(3) / frame.length, np.zeros(3))
        at = at._replace(t=builder.name("t", f"t*{written(frame.speed / frame.length)}"))
    for part in parts:
        earlier = len(builder.tables)
        with refusing(name_of(part)):
            formulas.append(total([(frame.speed**2, _sum(builder, part, at))]))
        references.append(reference(part, frame).of_tables(builder.tables[earlier:], frame.length))
    table = builder.table(formulas, frame.turning)
    checked_gaps(table, references)
    if (frame.length, frame.speed) != (1, 1):
        table |= {"units": {"length": "kpc", "velocity": "km/s", "mass": "Msun"}, "mirror_x": True}
        table["solar_circle"] = {"ro": float(frame.length), "vo": float(frame.speed)}
    return table, [*builder.warnings, *_departures(parts, frame)]
