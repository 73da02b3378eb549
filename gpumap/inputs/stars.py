"""Stars as astronomers hold them: Gaia's columns, and the objects of astropy, galpy and gala.

A place on the sky becomes one in the galaxy as in astropy's Galactocentric frame. The axes are
turned from the equator to the galactic centre and rolled into the plane, the origin moves to the
centre, and a last small tilt lifts the Sun above the plane. The Sun then lies at negative x and
moves along y.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpumap.errors import InputError, located
from gpumap.formula.system import System
from gpumap.formula.units import read_unit
from gpumap.settings import values
from gpumap.settings.rules import rules_of_reading

SKY_UNITS = {
    "ra": "deg", "dec": "deg", "parallax": "mas", "distance": "pc",
    "pmra": "mas/yr", "pmdec": "mas/yr", "radial_velocity": "km/s",
}  # fmt: skip
"""The columns, in Gaia's units. `pmra` includes the factor cos(dec)."""
ERROR_UNITS = SKY_UNITS | {"ra": "mas", "dec": "mas"}
_CENTRE_RA, _CENTRE_DEC, _ROLL = np.radians([266.4051, -28.936175, 58.5986320306])
_UNITS_OF_SUN = {"galcen_distance": "kpc", "z_sun": "pc", "galcen_v_sun": "km/s"}
_SUN_OF_ASTROPY: dict[str, Any] = {
    "galcen_distance": 8.122,
    "z_sun": 20.8,
    "galcen_v_sun": (12.9, 245.6, 7.78),
}
"""These are the values that astropy calls "v4.0"."""
_CIRCLE_OF_GALPY = {"ro": (8.0, "kpc"), "vo": (220.0, "km/s")}
_SOLAR_MOTION = (11.1, 12.24, 7.25)
"""In km/s, against a circular orbit: inward, forward and upward. It is galpy's default."""


def _turn(angle: float, axis: int) -> np.ndarray:
    """Return the matrix that turns the axes, and not the vector, about one of them."""
    matrix, (i, j) = np.eye(3), ((axis + 1) % 3, (axis + 2) % 3)
    matrix[[i, i, j, j], [i, j, i, j]] = np.cos(angle), np.sin(angle), -np.sin(angle), np.cos(angle)
    return matrix


def _in_model(system: System, unit: str) -> float:
    value = system.units.value_of(read_unit(unit))
    assert value is not None
    return value


def read_sun(source: Any, system: System) -> dict[str, Any]:
    """Return the values that the user has changed, in the model's units."""
    with located("grid.sun"):
        source = {"base": source} if isinstance(source, str) else source
        table = values.table(source, ("base", *_UNITS_OF_SUN, "azimuth"))
        sun = dict[str, Any]()
        if table and not system.is_galaxy:
            raise InputError("this needs a model in x, y, z, vx, vy, vz that knows its units")
        for key, item in table.items():
            with located(key):
                if key == "base":
                    sun[key] = values.choice(item, ("astropy", "galpy"))
                elif key != "galcen_v_sun":
                    sun[key] = values.number(item)
                elif len(components := values.listed(item)) == 3:
                    sun[key] = list(map(values.number, components))
                else:
                    raise InputError("give three components")
        if sun and not abs(SkyFrame(system, sun).height_angle) < np.pi / 2:
            raise InputError("galcen_distance must be larger than z_sun")
    return sun


@dataclass(frozen=True)
class SkyFrame:
    system: System
    sun: Mapping[str, Any]

    @property
    def base(self) -> str:
        """The library whose Sun gives the values that the user has not."""
        usual = "galpy" if "solar_circle" in self.system.document else "astropy"
        return str(self.sun.get("base", usual))

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        """The Sun's values in the model's units."""
        found: dict[str, Any] = {
            key: np.multiply(_SUN_OF_ASTROPY[key], _in_model(self.system, unit))
            for key, unit in _UNITS_OF_SUN.items()
        }
        if self.base == "galpy":
            circle = {
                x: y * _in_model(self.system, unit) for x, (y, unit) in _CIRCLE_OF_GALPY.items()
            }
            circle |= self.system.document.get("solar_circle", {})
            height = self.sun.get("z_sun", found["z_sun"])
            motion = np.multiply(_SOLAR_MOTION, _in_model(self.system, "km/s"))
            found["galcen_distance"] = np.hypot(circle["ro"], height)
            found["galcen_v_sun"] = motion + np.array([0, circle["vo"], 0])
        return {key: np.asarray(self.sun.get(key, x)) for key, x in found.items()}

    @property
    def circular_speed(self) -> float:
        """The one that the Sun's velocity implies."""
        ahead = _SOLAR_MOTION[1] * _in_model(self.system, "km/s")
        return float(self.values["galcen_v_sun"][1] - ahead)

    @property
    def description(self) -> str:
        numbers = {key: np.round(x, 10).tolist() for key, x in self.values.items()}
        listed = ", ".join(f"{key} = {x}" for key, x in numbers.items())
        changes = ", with your changes" if self.sun.keys() - {"base"} else ""
        return f"the Sun is {self.base}'s{changes}: {listed}"

    @cached_property
    def height_angle(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.arcsin(self.values["z_sun"] / self.values["galcen_distance"].clip(0)))

    def from_galactocentric(self, states: np.ndarray) -> np.ndarray:
        """Turn columns (x, y, z, vx, vy, vz) of astropy's frame into states of the model."""
        mirror = np.diag([-1 if self.system.mirrors_x else 1, 1, 1])
        matrix = _turn(-self.sun.get("azimuth", 0.0), 2) @ mirror
        return np.concatenate([_times(matrix, half) for half in np.split(states, 2)])

    @np.errstate(all="ignore")
    def states(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """A star with a missing number, or without a positive distance, is all NaN."""
        parsecs = columns["distance"] if "distance" in columns else 1e3 / columns["parallax"]
        distance = np.where(parsecs > 0, parsecs, np.nan) * _in_model(self.system, "pc")
        ra = np.radians(columns["ra"])
        dec = np.radians(columns["dec"])
        outward = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
        east = np.array([-np.sin(ra), np.cos(ra), 0 * ra])
        north = np.array([-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)])
        across = (columns["pmra"] * east + columns["pmdec"] * north) * _in_model(
            self.system, "mas/yr"
        )
        velocity = (
            distance * across
            + columns["radial_velocity"] * _in_model(self.system, "km/s") * outward
        )
        tilt = _turn(-self.height_angle, 1)
        matrix = tilt @ _turn(_ROLL, 0) @ _turn(-_CENTRE_DEC, 1) @ _turn(_CENTRE_RA, 2)
        position = _times(matrix, distance * outward) - tilt[:, :1] * self.values["galcen_distance"]
        velocity = _times(matrix, velocity) + self.values["galcen_v_sun"][:, None]
        states = self.from_galactocentric(np.concatenate([position, velocity]))
        return np.where(np.isfinite(states).all(axis=0), states, np.nan)


def _times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Unlike BLAS, this rounds a star alike in every tile."""
    return np.asarray(sum(matrix[:, i, None] * vectors[i] for i in range(3)))


def library_of(source: Any) -> str | None:
    """Name the library whose object holds these stars, if it is one of the three."""
    kinds = {f"{x.__module__.partition('.')[0]}.{x.__name__}" for x in type(source).__mro__}
    known = (
        "astropy.SkyCoord",
        "astropy.BaseCoordinateFrame",
        "galpy.Orbit",
        "gala.PhaseSpacePosition",
    )
    return next((x.partition(".")[0] for x in known if x in kinds), None)


def _sky_columns(stars: Any) -> dict[str, Any]:
    from astropy.coordinates import SkyCoord

    sky = SkyCoord(stars).icrs
    if not (differential := sky.data.differentials.get("s")) or not sky.distance.unit.is_equivalent(
        "pc"
    ):
        raise InputError("the coordinates need distances, proper motions and radial velocities")
    if len(differential.components) < 3:
        raise InputError("the coordinates need both proper motions and radial velocities")
    sky.representation_type = "spherical"
    sky.differential_type = "sphericalcoslat"
    names = {
        "ra": "ra",
        "dec": "dec",
        "distance": "distance",
        "pmra": "pm_ra_cosdec",
        "pmdec": "pm_dec",
        "radial_velocity": "radial_velocity",
    }
    return {
        key: np.ravel(getattr(sky, name).to_value(SKY_UNITS[key])) for key, name in names.items()
    }


def sun_of(stars: Any, system: System) -> dict[str, Any]:
    """Return the values of the Sun that a SkyCoord carries beside its place on the sky, as one from
    a galpy orbit does."""
    if library_of(stars) != "astropy" or not system.is_galaxy or _has_own_frame(stars):
        return {}
    found = {}
    for key, unit in _UNITS_OF_SUN.items():
        value = getattr(stars, key, None) if rules_of_reading().reads_as_published else None
        if value is not None:
            quantity = getattr(value, "d_xyz", getattr(value, "xyz", value))
            found[key] = (quantity.to_value(unit) * _in_model(system, unit)).tolist()
    return found


def _has_own_frame(stars: Any) -> bool:
    from astropy.coordinates import Galactocentric

    is_centred = isinstance(getattr(stars, "frame", stars), Galactocentric)
    return is_centred and rules_of_reading().reads_as_published


def _in_own_frame(stars: Any) -> np.ndarray:
    place = stars.cartesian
    if "s" not in place.differentials:
        raise InputError("the coordinates need velocities")
    speeds = place.differentials["s"].d_xyz.to_value("km/s")
    return np.concatenate([place.xyz.to_value("kpc"), speeds]).reshape(6, -1)


def _of_galpy(stars: Any, system: System) -> np.ndarray:
    """An orbit in natural units has no ro and vo of its own, and takes the model's."""
    from galpy.util.conversion import get_physical

    if stars.phasedim() != 6:
        raise InputError("galpy's orbit must have all six coordinates")
    scales = {}
    if rules_of_reading().reads_as_published:
        own = get_physical(stars, include_set=True)
        circle = system.document.get("solar_circle", {})
        for key, (_, unit) in _CIRCLE_OF_GALPY.items():
            takes_models = key in circle and not own[f"{key}Set"]
            scales[key] = circle[key] / _in_model(system, unit) if takes_models else own[key]
    methods = (getattr(stars, name) for name in system.variables)
    found = np.array([np.ravel(x(use_physical=True, quantity=False, **scales)) for x in methods])
    found[[0, 3]] *= -1  # galpy's own frame is the mirrored one.
    return found


def as_columns(stars: Any, frame: SkyFrame) -> dict[str, Any]:
    """Return the stars of an object as a table: with Gaia's columns, or in the model's own."""
    system = frame.system
    library = library_of(stars)
    if not system.is_galaxy:
        raise InputError(
            f"stars from {library} need a model in x, y, z, vx, vy, vz that knows its units; give "
            "model.units, or turn galpy's physical units on"
        )
    if library == "astropy":
        if not _has_own_frame(stars):
            return _sky_columns(stars)
        found = _in_own_frame(stars)
    elif library == "galpy":
        found = _of_galpy(stars, system)
    else:
        if stars.ndim != 3 or not stars.xyz.unit.is_equivalent("kpc"):
            raise InputError("gala's positions must have three dimensions, and units")
        found = np.concatenate([stars.xyz.to_value("kpc"), stars.v_xyz.to_value("km/s")]).reshape(
            6, -1
        )
    factors = np.repeat([_in_model(system, "kpc"), _in_model(system, "km/s")], 3)
    return dict(zip(system.variables, frame.from_galactocentric(found * factors[:, None])))
