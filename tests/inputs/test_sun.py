"""The Sun that fits the galaxy, stars in frames of their own, and stars that leave."""

import copy
import re
import runpy
import shutil

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Galactocentric
from galpy.orbit import Orbit
from galpy.potential import DehnenBarPotential, MWPotential2014, NFWPotential

import gpumap
from gpumap.api.sources import resolve
from gpumap.inputs.cells import cell_count
from gpumap.results.advice import early_warnings
from gpumap.settings.rules import Rules, reading_under
from gpumap.status import Cause
from tests.inputs.test_stars import GAIA, MILKY_WAY, MIRROR, SKY, astropys
from tests.support import DATA, case, run, seeds

CASES = DATA / "cases" / "sky"


def states(grid, model=MILKY_WAY):
    grid = resolve(model, grid, {"t_max": 1}).grid
    return grid.cells(np.arange(cell_count(grid))).states.T


def warnings_of(grid, model=MILKY_WAY):
    return "\n".join(early_warnings(resolve(model, grid, {"t_max": 1}), np.inf))


def galpys(orbit):
    return np.transpose([getattr(orbit, x)() for x in ("x", "y", "z", "vx", "vy", "vz")])


@pytest.mark.parametrize(("ro", "vo"), [(8, 220), (8.21, 233.1)])
def test_the_default_sun_is_galpys(ro, vo):
    models = [gpumap.Model.from_galpy(NFWPotential(normalize=1, ro=ro, vo=vo))]
    expected = galpys(Orbit(SKY, ro=ro, vo=vo))
    for model in [*models, MILKY_WAY] if ro == 8 else models:
        for grid in ({"states": GAIA}, SKY):
            assert states(grid, model) == pytest.approx(expected, abs=1e-10)
            assert not warnings_of(grid, model)


def test_astropys_sun_and_changes_of_either():
    assert states({"states": GAIA, "sun": "astropy"}) == pytest.approx(
        astropys() * MIRROR, abs=1e-10
    )
    lower = states({"states": GAIA, "sun": {"base": "astropy", "z_sun": 0.01}})
    assert lower == pytest.approx(astropys(z_sun=10 * u.pc) * MIRROR, abs=1e-10)
    lower = states({"states": GAIA, "sun": {"z_sun": 0.01}})
    assert lower == pytest.approx(galpys(Orbit(SKY, ro=8, vo=220, zo=0.01)), abs=1e-10)


def test_a_stored_run_keeps_astropys_sun():
    with reading_under(Rules(reads_as_published=False)):
        old = run({"name": "milky-way"}, {"states": GAIA}, t_max=0.01, output="a.h5")
    assert old["initial_state"] == pytest.approx(astropys() * MIRROR, abs=1e-10)
    again = gpumap.run(gpumap.load("a.h5"), progress=False)
    assert (again["initial_state"] == old["initial_state"]).all()
    assert "assumes a circular speed of 233.4, but this galaxy's is 219" in again.summary()


def test_a_star_that_moves_with_the_sun():
    result = gpumap.run(CASES / "sun-does-not-fit-the-galaxy.toml", progress=False)
    assert result["apo"] == pytest.approx(9.17, abs=0.005)


def test_stars_in_their_own_frame_start_where_it_puts_them():
    own = runpy.run_path(str(CASES / "skycoord-own-sun-ignored.py"))["stars"]()
    assert states(own)[0] == pytest.approx([8, 0, 0, 0, 220, 0], abs=1e-12)
    frame = Galactocentric(galcen_distance=8.3 * u.kpc, z_sun=0 * u.pc)
    there = SKY.transform_to(frame)
    expected = astropys(galcen_distance=8.3 * u.kpc, z_sun=0 * u.pc) * MIRROR
    assert states(there.frame) == pytest.approx(expected, abs=1e-10)
    there.representation_type = "cylindrical"
    assert states(there) == pytest.approx(expected, abs=1e-10)
    # galpy's SkyCoord is on the sky, and carries its Sun along.
    orbit = Orbit([[1, 0.1, 1.1, 0.1, 0.1, 0.3]] * 2, ro=8.5, vo=240)
    assert states(orbit.SkyCoord()) == pytest.approx(galpys(orbit), abs=1e-3)


def test_an_orbit_in_natural_units_takes_the_models():
    natural = runpy.run_path(str(CASES / "galpy-natural-orbit-taken-as-kpc.py"))["stars"]
    assert states(natural())[0] == pytest.approx([8, 0, 0, 22, 242, 22], abs=1e-12)
    model = gpumap.Model.from_galpy(NFWPotential(ro=9, vo=200))
    assert states(natural(), model)[0] == pytest.approx([9, 0, 0, 20, 220, 20], abs=1e-12)


def copied(name):
    for path in CASES.glob(f"{name}.*"):
        shutil.copy(path, ".")
    runpy.run_path(f"{name}.py")
    return f"{name}.toml"


@pytest.mark.parametrize("output", [None, "a.h5"])
def test_fixed_gives_what_the_sky_lacks(output):
    copied(name := "sky-column-cannot-be-computed")
    grid = {"file": f"{name}.csv", "fixed": {"distance": "1000*dist"}, "sun": "astropy"}
    result = gpumap.run(f"{name}.toml", grid=grid, output=output, progress=False)
    assert np.linalg.norm(result["initial_state"][0, :3]) == pytest.approx(7.474995, abs=1e-6)
    assert "for kpc" in warnings_of({"file": f"{name}.csv", "columns": {"distance": "dist"}})
    resting = {x: y for x, y in GAIA.items() if x != "radial_velocity"}
    found = states({"states": resting, "fixed": {"radial_velocity": 0}})
    assert (found == states({"states": resting | {"radial_velocity": np.zeros(20)}})).all()


def test_a_table_without_any_usable_star_names_what_it_lacks():
    with pytest.raises(gpumap.InputError, match="2 without radial_velocity"):
        gpumap.run(copied("unusable-stars-blamed-on-energy"))


def test_swapped_columns_are_warned_of():
    swapped = GAIA | {"ra": GAIA["dec"], "dec": GAIA["ra"]}
    assert "ra and dec may be swapped" in warnings_of({"states": swapped})


def test_the_plan_shows_each_star():
    table = {x: y[:2] for x, y in GAIA.items()} | {"name": ["Ann", "Bob"], "parallax": [1, -1]}
    text = gpumap.plan(MILKY_WAY, grid={"states": table, "id": "name"}, t_max=0.01).text
    x = states({"states": table})[0, 0]
    assert f"row 'Ann': x = {x:.10g}" in text and "row 'Bob': forbidden" in text
    assert "the Sun is galpy's" in text


@pytest.mark.parametrize("speed", [0, 40])
def test_a_star_that_leaves_is_not_regular(speed):
    document = case("sky/leaving-star-called-regular")
    result = gpumap.run(document, parameters={"Omega": speed}, progress=False)
    has_left = result["apo"] > 600
    assert has_left.any() and (result["verdict"][has_left] == 2).all()
    assert (result["cause"][has_left] == Cause.DEPARTED).all()
    assert not result["cause"][result["apo"] < 100].any()
    advised = re.findall(r"try t_max = (\S+)", result.summary())
    assert all(0.9778 * float(x) < 13.8 for x in advised)


@pytest.mark.parametrize("seed", seeds(1, 8))
def test_eccentric_orbits_that_come_back_have_not_departed(seed):
    random = np.random.default_rng(seed)
    starts = np.c_[random.normal(0, 0.1, (300, 3)), random.normal(0, 300, (300, 3))]
    starts[:50, [2, 5]] = 0
    outputs = {"inward": {"min": "x*vx + y*vy + z*vz"}}
    result = run({"name": "milky-way"}, starts, t_max=3, outputs=outputs, indicators="megno")
    has_turned = result["inward"] < -500
    assert has_turned.sum() > 100 and not (result["cause"][has_turned] == Cause.DEPARTED).any()


def test_the_azimuth_that_a_late_start_in_a_turning_frame_suggests_gives_galpys_orbit():
    bar = DehnenBarPotential(omegab=1.85, rb=0.44, Af=0.01, tform=-100, tsteady=1)
    galaxy = MWPotential2014 + bar
    orbit = Orbit([[1.0, 0.1, 0.9, 0.02, 0.03, 0.4]], ro=8, vo=220)
    physical = copy.deepcopy(galaxy)
    physical.turn_physical_on(ro=8, vo=220)
    model = gpumap.Model.from_galpy(physical, pattern_speed=1.85 * 27.5)
    keys = {"t_start": -1, "t_max": 0, "outputs": {"R": {"final": "hypot(x, y)"}}}
    summary = gpumap.run(model, grid={"states": orbit}, **keys).summary()
    sun = {"azimuth": float(re.search(r"sun.azimuth = (\S+),", summary)[1])}
    result = gpumap.run(model, grid={"states": orbit, "sun": sun}, **keys)
    orbit.integrate(np.linspace(-27.5, 0, 3), galaxy, method="dop853_c", progressbar=False)
    assert result["R"] == pytest.approx(orbit.R(0.0), rel=1e-6)
    assert "azimuth" not in result.summary()
