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

SKY_UNITS = {
    "ra": "deg", "dec": "deg", "parallax": "mas", "distance": "pc",
    "pmra": "mas/yr", "pmdec": "mas/yr", "radial_velocity": "km/s",
}  # fmt: skip
"""The columns, in Gaia's units. `pmra` includes the factor cos(dec)."""
ERROR_UNITS = SKY_UNITS | {"ra": "mas", "dec": "mas"}
_CENTRE_RA, _CENTRE_DEC, _ROLL = np.radians([266.4051, -28.936175, 58.5986320306])
_SUN: dict[str, tuple[Any, str]] = {
    "galcen_distance": (8.122, "kpc"),
    "z_sun": (20.8, "pc"),
    "galcen_v_sun": ((12.9, 245.6, 7.78), "km/s"),
}
"""These are the values that astropy calls "v4.0"."""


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
        table = values.table(source, (*_SUN, "azimuth"))
        sun = dict[str, Any]()
        if table and not system.is_galaxy:
            raise InputError("this needs a model in x, y, z, vx, vy, vz that knows its units")
        for key, item in table.items():
            with located(key):
                is_vector = key == "galcen_v_sun"
                sun[key] = (
                    list(map(values.number, values.listed(item)))
                    if is_vector
                    else values.number(item)
                )
                if is_vector and len(sun[key]) != 3:
                    raise InputError("give three components")
        if sun and not abs(SkyFrame(system, sun).height_angle) < np.pi / 2:
            raise InputError("galcen_distance must be larger than z_sun")
    return sun


@dataclass(frozen=True)
class SkyFrame:
    system: System
    sun: Mapping[str, Any]

    def _of_sun(self, key: str) -> np.ndarray:
        numbers, unit = _SUN[key]
        return np.asarray(self.sun.get(key, np.multiply(numbers, _in_model(self.system, unit))))

    @cached_property
    def height_angle(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.arcsin(self._of_sun("z_sun") / self._of_sun("galcen_distance").clip(0)))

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
        position = _times(matrix, distance * outward) - tilt[:, :1] * self._of_sun(
            "galcen_distance"
        )
        velocity = _times(matrix, velocity) + self._of_sun("galcen_v_sun")[:, None]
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
        return _sky_columns(stars)
    if library == "galpy":
        if stars.phasedim() != 6:
            raise InputError("galpy's orbit must have all six coordinates")
        found = np.array(
            [
                np.ravel(getattr(stars, x)(use_physical=True, quantity=False))
                for x in system.variables
            ]
        )
        found[[0, 3]] *= -1  # galpy's own frame is the mirrored one.
    else:
        if stars.ndim != 3 or not stars.xyz.unit.is_equivalent("kpc"):
            raise InputError("gala's positions must have three dimensions, and units")
        found = np.concatenate([stars.xyz.to_value("kpc"), stars.v_xyz.to_value("km/s")]).reshape(
            6, -1
        )
    factors = np.repeat([_in_model(system, "kpc"), _in_model(system, "km/s")], 3)
    return dict(zip(system.variables, frame.from_galactocentric(found * factors[:, None])))
