"""Stars from the sky, against astropy, galpy and gala."""

import astropy.units as u
import numpy as np
import pytest
import xarray
from astropy.coordinates import Galactocentric, SkyCoord, galactocentric_frame_defaults
from astropy.table import MaskedColumn, Table

import gpumap
from gpumap import InputError
from gpumap.api.sources import resolve
from gpumap.inputs import cells
from tests.support import assert_identical, run, spring

RANDOM = np.random.default_rng(0)
GAIA = {
    "ra": RANDOM.uniform(0, 360, 20),
    "dec": RANDOM.uniform(-90, 90, 20),
    "parallax": RANDOM.uniform(0.3, 10, 20),
    "pmra": RANDOM.normal(0, 5, 20),
    "pmdec": RANDOM.normal(0, 5, 20),
    "radial_velocity": RANDOM.normal(0, 40, 20),
}
SKY = SkyCoord(
    ra=GAIA["ra"] * u.deg,
    dec=GAIA["dec"] * u.deg,
    distance=u.kpc / GAIA["parallax"],
    pm_ra_cosdec=GAIA["pmra"] * u.mas / u.yr,
    pm_dec=GAIA["pmdec"] * u.mas / u.yr,
    radial_velocity=GAIA["radial_velocity"] * u.km / u.s,
)
MIRROR = np.array([-1, 1, 1, -1, 1, 1])
MILKY_WAY = gpumap.Model("milky-way")


def astropys(speed="km/s", **sun):
    with galactocentric_frame_defaults.set("v4.0"):
        there = SKY.transform_to(Galactocentric(**sun))
    return np.c_[there.cartesian.xyz.to_value("kpc").T, there.velocity.d_xyz.to_value(speed).T]


def checked(grid, model=MILKY_WAY):
    """These tests take astropy's Sun, unless the grid names one. test_sun.py has the default."""
    grid = grid if isinstance(grid, dict) else {"states": grid}
    if "axes" not in grid and isinstance(sun := grid.get("sun", {}), dict):
        is_galaxy = isinstance(model, gpumap.Model) and model._system.is_galaxy
        grid = grid | ({"sun": {"base": "astropy"} | sun} if is_galaxy else {})
    return resolve(model, grid, {"t_max": 1})


def states(grid, model=MILKY_WAY):
    grid = checked(grid, model).grid
    return grid.cells(np.arange(cells.cell_count(grid))).states.T.reshape(*grid.shape, -1)


def test_every_form_gives_astropys_stars():
    import gala.potential as gala
    from gala.dynamics import PhaseSpacePosition
    from gala.units import galactic
    from galpy.orbit import Orbit
    from galpy.potential import NFWPotential

    exact = astropys()
    table = Table(GAIA)
    table.write("a.csv")
    table["distance"] = (u.kpc / table["parallax"]).to("lyr")
    table["ra"] = (table["ra"] * u.deg).to("hourangle")
    orbit = Orbit(
        SKY, ro=np.sqrt(8.122**2 - 0.0208**2), vo=220, zo=0.0208, solarmotion=[-12.9, 25.6, 7.78]
    )
    phase_space = PhaseSpacePosition(exact.T[:3] * u.kpc, exact.T[3:] * u.km / u.s)
    of_gala = gpumap.Model.from_gala(gala.NFWPotential(6e11, 16, units=galactic))
    of_galpy = gpumap.Model.from_galpy(NFWPotential(ro=8, vo=220))
    for grid in ({"file": "a.csv"}, table, SKY, {"states": SKY.galactic}, phase_space):
        assert states(grid) == pytest.approx(exact * MIRROR, abs=1e-10)
        assert states(grid, of_galpy) == pytest.approx(exact * MIRROR, abs=1e-10)
        assert states(grid, of_gala) == pytest.approx(astropys("kpc/Myr"), abs=1e-10)
    assert states(orbit) == pytest.approx(exact * MIRROR, abs=1e-6)
    assert states(SKY[3]) == pytest.approx(exact[3:4] * MIRROR, abs=1e-10)
    sun = {
        "galcen_distance": 8.3 * u.kpc,
        "z_sun": 27 * u.pc,
        "galcen_v_sun": [11, 232, 7] * u.km / u.s,
    }
    assert states({"states": SKY, "sun": sun}) == pytest.approx(astropys(**sun) * MIRROR, abs=1e-10)
    turned = states({"states": SKY, "sun": {"azimuth": "90*deg"}})
    assert turned[:, :2] == pytest.approx(-exact[:, [1, 0]], abs=1e-10)
    for stars, model in (
        (SkyCoord(1, 2, unit="deg"), MILKY_WAY),
        (SKY, gpumap.Model.from_galpy(NFWPotential())),
    ):
        with pytest.raises(InputError, match="need"):
            checked(stars, model)


def test_rows_that_lack_numbers_are_forbidden_and_counted():
    table = Table(GAIA)
    table["radial_velocity"] = MaskedColumn(table["radial_velocity"], mask=np.arange(20) < 3)
    table["parallax"][2:4] = -0.1
    for name in ("a.csv", "a.ecsv", "a.fits", "a.vot"):
        table.write(name, **{"format": "votable"} if name.endswith("vot") else {})
    for grid in (
        table,
        table.to_pandas(),
        *({"file": f"a.{x}"} for x in ("csv", "ecsv", "fits", "vot")),
    ):
        assert np.isnan(states(grid)).all(axis=1).tolist() == [True] * 4 + [False] * 16
        assert checked(grid).warnings == (
            "the table: 4 of 20 rows are forbidden cells: 3 without radial_velocity, 2 with a "
            "parallax that is not positive (rows 1, 2, 3, 4)",
        )
    del table["radial_velocity"]
    with pytest.raises(InputError, match="no column 'radial_velocity'"):
        checked(table)


def test_draws_have_their_errors_and_correlations():
    row = {name: column[:1] for name, column in GAIA.items()}
    errors = {"ra_error": [2e3], "dec_error": [1e3], "pmra_error": [0.5], "pmdec_error": [2.0]}
    errors |= {"pmra_pmdec_corr": [-0.6], "ra_pmra_corr": [0.3], "radial_velocity_error": [3.0]}
    found = states({"states": row | errors, "draws": 20_000})[0]
    assert (found[0] == states({"states": row})[0]).all()
    assert (found[:9] == states({"states": row | errors, "draws": 9})[0]).all()
    assert (found[1:9] != states({"states": row | errors, "draws": 9, "seed": 1})[0, 1:]).all()
    x, v = (found * MIRROR).T.reshape(2, 3, -1)
    with galactocentric_frame_defaults.set("v4.0"):
        sky = SkyCoord(Galactocentric(*x * u.kpc, *v * u.km / u.s)).icrs
    arcs = [sky.ra.mas * np.cos(sky.dec.rad[0]), sky.dec.mas]
    drawn = np.array([*arcs, sky.pm_ra_cosdec.value, sky.pm_dec.value, sky.radial_velocity.value])
    assert drawn.std(axis=1) == pytest.approx([2e3, 1e3, 0.5, 2, 3], rel=0.02)
    expected = np.eye(5)
    expected[[2, 3, 0, 2], [3, 2, 2, 0]] = -0.6, -0.6, 0.3, 0.3
    assert np.corrcoef(drawn) == pytest.approx(expected, abs=0.025)


@pytest.mark.parametrize("is_long", [False, True])
def test_a_run_with_draws_gives_each_rows_chance_of_chaos(is_long, monkeypatch):
    monkeypatch.setattr(cells, "MAX_WRITTEN_NUMBERS", 5 if is_long else 10**5)
    table = {
        "x": [3.0] * 3,
        "p": [0.1] * 3,
        "K": [0.5, 9, 1],
        "p_error": [0.01, 0.01, 2.5],
        "name": list("abc"),
    }
    grid = {"states": table, "draws": 50, "id": "name"}
    result = run({"name": "standard-map"}, grid, t_max=1000, output="a.h5", keep_state=True)
    shares = result.chaotic_share(over="draw")
    assert shares[:2].tolist() == [0, 1] and 0.05 < shares[2] < 0.9
    assert result.chaotic_share(over=["orbit", "draw"]) == result.chaotic_share()
    assert xarray.open_dataset("a.h5")["megno"].dims == ("orbit", "draw")
    assert (
        result["name"][:, 7].tolist() == list("abc")
        and result.plot(path="a.png")
        and result.check(30)
    )
    assert_identical(gpumap.run("a.h5", progress=False, threads=1), result)
    assert_identical(
        gpumap.extend("a.h5", 1200, progress=False), run({"name": "standard-map"}, grid, t_max=1200)
    )
    one = gpumap.orbit(result, at={"orbit": 2, "draw": 7}, t_max=2, indicators=[])
    assert (one["initial_state"] == result["initial_state"][2, 7]).all()
    with pytest.raises(InputError, match="no column holds errors"):
        run(spring(), {"states": [[1, 2]], "draws": 3}, t_max=1)


def test_a_bar_that_turns_the_wrong_way_is_warned_of():
    from galpy.potential import MWPotential2014, SoftenedNeedleBarPotential

    from gpumap.inputs.bar import contrary_bar

    def warnings(model, grid=SKY):
        return list(contrary_bar(checked(grid, model).grid, 1.0))

    def milky_way(**parameters):
        return gpumap.Model("milky-way", parameters=parameters)

    assert "turns against 100% of the stars" in warnings(milky_way(bar_mass=1e10, Omega=-40))[0]
    assert not warnings(milky_way(bar_mass=1e10, Omega=40)) + warnings(milky_way(Omega=-40))
    disc = {"states": [[1, 0.1 * i, 0, 0, 1, 0] for i in range(5)]}
    for speed in (1.4, -1.4):
        bar = SoftenedNeedleBarPotential(amp=0.1, a=0.5, c=0.125, omegab=speed)
        assert bool(warnings(gpumap.Model.from_galpy(MWPotential2014 + bar), disc)) == (speed < 0)


def test_error_columns_are_found_in_any_letter_case():
    grid = {"states": {"X": [1.0], "P": [0.0], "X_ERROR": [0.1]}, "draws": 400}
    result = run({"name": "standard-map"}, grid, t_max=1, indicators=[])
    assert result["initial_state"][0].std(axis=0) == pytest.approx([0.1, 0], abs=0.015)
