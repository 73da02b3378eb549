"""A number with a unit is converted once, and to the unit in which its formula takes it."""

import numpy as np
import pytest

import gpumap

u = pytest.importorskip("astropy.units")
QTable = pytest.importorskip("astropy.table").QTable

UNITS = {"length": "au", "time": "day", "mass": "Msun", "angle": "deg"}
STAR = {"ra": [10.0], "dec": [41.0], "pmra": [3.0], "pmdec": [-2.0], "radial_velocity": [-30.0]}
ARCHIVE = """# COLUMN pl_bmassj:      Planet Mass [Jupiter Mass]
# COLUMN pl_bmassjerr1:  Planet Mass [Jupiter Mass] Upper Unc.
pl_name,pl_bmassj,pl_bmassjerr1
47 UMa b,2.53,0.07
"""


def planet(parameters, **keys):
    bodies = [{"name": "star", "m": 1}, {"name": "b", "m": 1e-3, "P": 10, "e": 0.1} | keys]
    return gpumap.Model(units=UNITS, parameters=parameters, bodies=bodies)


def initial(model, formula, **keys):
    outputs = {"value": {"initial": formula}}
    result = gpumap.run(model, t_max=1, indicators=[], outputs=outputs, progress=False, **keys)
    return result["value"], result.summary()


def stars(table, **grid):
    grid = {"states": table, **grid}
    result = gpumap.run("milky-way", grid=grid, t_max=0.1, indicators=[], progress=False)
    return result["initial_state"], result.summary()


@pytest.mark.parametrize("lam", [100 * u.deg, np.radians(100) * u.rad], ids=str)
@pytest.mark.parametrize(
    "way", ["default", "parameter", "fixed", "axis", "range", "column", "through fixed"]
)
def test_an_angle_becomes_degrees_where_the_bodies_take_those(lam, way):
    model = planet({"lam": lam if way == "default" else 0, "w": 10}, omega="w", M="lam - w")
    keys = {
        "default": {},
        "parameter": {"parameters": {"lam": lam}},
        "fixed": {"grid": {"fixed": {"lam": lam}}},
        "axis": {"grid": {"axes": {"lam": {"values": [1] * lam}}}},
        "range": {"grid": {"axes": {"lam": [lam, 2 * lam, 2]}}},
        "column": {"grid": {"states": QTable({"lam": [1] * lam})}},
        "through fixed": {
            "grid": {"states": QTable({"raw": [1] * lam}), "fixed": {"lam": "raw + 0"}}
        },
    }
    assert initial(model, "b.M/deg", **keys[way])[0][0] == pytest.approx(90, abs=1e-9)


def test_an_angle_within_a_sine_stays_radians():
    model = planet({"i": 30 * u.deg}, m="1e-3/sin(i)")
    assert initial(model, "m_b")[0] == pytest.approx(2e-3)


@pytest.mark.parametrize(
    ("columns", "fixed"),
    [
        ({}, {"distance": 2 * u.kpc}),
        ({"rgeo": [2000] * u.pc}, {"distance": "rgeo"}),
        ({"rgeo": [2] * u.kpc}, {"distance": "rgeo"}),
        ({"rgeo": [2] * u.kpc}, {"distance": "1000*rgeo"}),
        ({"raw": [0.483] * u.mas}, {"parallax": "raw + 0.017"}),
        ({}, {"parallax": 500 * u.uas}),
    ],
)
def test_the_sky_in_fixed_takes_gaias_units(columns, fixed):
    found, summary = stars(QTable(STAR | columns), fixed=fixed)
    assert found == pytest.approx(stars(STAR | {"distance": [2000.0]})[0], rel=1e-12)
    assert "converted" not in summary


def test_a_converted_column_in_a_product_for_the_sky_is_warned_of():
    _, summary = stars(QTable(STAR | {"raw": [0.5] * u.mas}), fixed={"parallax": "1.01*raw"})
    assert "must give Gaia's" in summary


@pytest.mark.parametrize(
    ("mass", "is_twice"),
    [("mb*Mearth", True), ("0.5*Mjup*mb", True), ("mb + 2*Mearth", False), ("2*mb", False)],
)
def test_a_column_that_is_converted_twice_is_warned_of(mass, is_twice):
    table = QTable({"mb": [5.0] * u.Mearth})
    _, summary = initial(planet({"mb": 1}, m=mass), "m_b", grid={"states": table})
    assert ("converts it again" in summary) == is_twice


@pytest.mark.parametrize(
    ("mass", "is_warned"),
    [("pl_bmassj", False), ("pl_bmassj*Mjup", False), ("pl_bmassj/sin(1)", True)],
)
def test_the_archives_masses_and_their_errors(tmp_path, mass, is_warned):
    (path := tmp_path / "archive.csv").write_text(ARCHIVE)
    model = planet({"pl_bmassj": 1e-3}, m=mass)
    masses, summary = initial(model, "m_b/Mjup", grid={"file": path, "draws": 400})
    assert ("NOT converted from Mjup" in summary) == is_warned
    if not is_warned:
        assert [masses.mean(), masses.std()] == pytest.approx([2.53, 0.07], abs=0.012)


def test_an_error_without_a_unit_has_its_columns():
    table = QTable({"mb": [5.0] * u.Mearth, "mb_error": [0.5]})
    masses, _ = initial(
        planet({"mb": 1}, m="mb"), "m_b/Mearth", grid={"states": table, "draws": 400}
    )
    assert masses.std() == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize(
    ("columns", "grid", "words"),
    [
        ({}, {"sun": {"azimuth": -27}}, "azimuth counts in radians"),
        ({}, {"sun": {"galcen_v_sun": [0.011, 0.245, 0.007]}}, "galcen_v_sun counts in"),
        ({"pmra_error": [1], "pmdec_error": [1], "pmra_pmdec_corr": [90]}, {"draws": 2}, "-1 to 1"),
        ({"pmra_error": [1]}, {"draws": 2}, "at one distance"),
    ],
)
def test_a_sun_or_an_error_that_cannot_be_meant_is_warned_of(columns, grid, words):
    assert words in stars(STAR | {"parallax": [1.2]} | columns, **grid)[1]


def test_a_name_of_ones_own_within_a_unit_is_warned_of():
    bodies = [{"name": "star", "m": 1}, {"name": "b", "K": "55.9*metre/s", "P": 4.23}]
    model = gpumap.Model(units=UNITS, parameters={"s": 1}, bodies=bodies)
    assert "your own s stands in" in initial(model, "m_b")[1]
    with pytest.raises(gpumap.InputError, match="that unit is 'metre'"):
        planet({}, R="2*m")
