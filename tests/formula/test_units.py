"""Units, against astropy."""

import math

import astropy.constants as c
import astropy.units as u
import numpy as np
import pytest
import xarray
from astropy.table import QTable
from hypothesis import given
from hypothesis import strategies as st

import gpumap
from gpumap import InputError
from gpumap.api.sources import resolve
from gpumap.formula.units import read_unit, unit_of
from tests.support import finish, one_degree, run, start_cli

SOLAR = {"length": "au", "time": "yr", "mass": "Msun"}
THEIRS = {"metre": u.m, "c_light": c.c, "G": c.G}
THEIRS |= {
    x: getattr(u, x)
    for x in [
        "km",
        "au",
        "pc",
        "kpc",
        "Rsun",
        "Rjup",
        "Rearth",
        "s",
        "day",
        "yr",
        "kyr",
        "Myr",
        "Gyr",
        "kg",
    ]
}
THEIRS |= {"Msun": u.M_sun, "Mjup": u.M_jup, "Mearth": u.M_earth}


def first_state(grid, model="milky-way"):
    checked = resolve(
        gpumap.Model(model) if isinstance(model, str) else {"model": model}, grid, {"t_max": 1}
    )
    return checked.grid.cells(np.arange(1)).states[:, 0], checked.warnings


@pytest.mark.parametrize(
    ("units", "bases"),
    [
        (SOLAR, [u.au, u.yr, u.M_sun]),
        (
            {"length": u.kpc, "velocity": "km/s", "mass": "1e10 Msun"},
            [u.kpc, u.Unit("kpc s/km"), u.Unit(1e10 * u.M_sun)],
        ),
        ({"length": u.lyr, "time": u.wk, "mass": u.g}, [u.lyr, u.wk, u.g]),
    ],
)
def test_constants_are_astropys(units, bases):
    parameters = {f"my_{name}": name for name in THEIRS} | {"given": 3 * u.km / u.s}
    model = gpumap.Model(**one_degree("p^2/2", units=units, parameters=parameters))
    for name, theirs in (THEIRS | {"given": 3 * u.km / u.s}).items():
        ours = model.parameters.get(f"my_{name}", model.parameters["given"])
        assert ours == pytest.approx((1 * theirs).decompose(bases).value, rel=1e-13), name


@given(
    st.lists(
        st.tuples(
            st.sampled_from(
                ["km", "m", "s", "yr", "Myr", "kpc", "pc", "mas", "deg", "solMass", "AU", "d", "kg"]
            ),
            st.integers(-2, 3),
        ),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from(["generic", "vounit", "cds", "fits"]),
)
@pytest.mark.filterwarnings("ignore")
def test_units_as_catalogues_write_them(factors, form):
    unit = math.prod((u.Unit(name) ** power for name, power in factors), start=u.one)
    if unit.bases:
        ours, theirs = read_unit(unit.to_string(form)), unit_of(unit)
        assert (
            ours.size == pytest.approx(theirs.size, rel=1e-13)
            and ours.dimension == theirs.dimension
        )


@given(st.text("kms/()*^.-+ 0129eyr", max_size=12))
def test_any_text_is_a_unit_or_a_clear_error(text):
    try:
        assert 0 < read_unit(text).size < math.inf
    except InputError as error:
        assert "unit" in str(error)


def test_the_users_names_win():
    model = one_degree("p^2/2 + s*q^2/2 + 0*deg", units=SOLAR, parameters={"s": 4})
    result = run(model, {"states": {"pc": [2.0]}, "fixed": {"q": "pc", "p": "180*deg"}}, t_max="pi")
    assert result["final_state"][0] == pytest.approx([2, math.pi])
    grid = {"axes": {"km": [3, 4, 2]}, "fixed": {"q": "km", "p": "2*au/day"}}
    assert first_state(grid, model)[0] == pytest.approx([3, 730.5])


def test_tables_and_quantities_are_converted(tmp_path):
    exact = [8, 0, 0.1, 10, 220, 0]
    header, row = (
        "x [pc],y,z (m),vx [m/s],vy[pc/Myr],vz",
        [8e3, 0, (100 * u.pc).to_value("m"), 1e4, (220 * u.km / u.s).to_value("pc/Myr"), 0],
    )
    units = ["pc", "kpc", "m", "m/s", "pc/Myr", "km/s"]
    numbers = ",".join(map(str, row))
    (tmp_path / "a.csv").write_text(f"{header}\n{numbers}\n")
    (tmp_path / "b.csv").write_text(f"x,y,z,vx,vy,vz\n{','.join(units)}\n{numbers}\n")
    (tmp_path / "c.txt").write_text(
        f"x y z vx vy vz\n[{'] ['.join(units)}]\n{numbers.replace(',', ' ')}\n"
    )
    table = QTable(
        [[x] * u.Unit(y) for x, y in zip(row, units)], names=["x", "y", "z", "vx", "vy", "vz"]
    )
    table.write("d.fits")
    table.write("e.ecsv")
    fixed = {name: table[name][0] for name in table.colnames[1:]}
    grids = [{"file": x} for x in ("a.csv", "b.csv", "c.txt", "d.fits", "e.ecsv")]
    grids += [table, {"axes": {"x": [8000 * u.pc, 9 * u.kpc, 2]}, "fixed": fixed}]
    grids += [{"axes": {"x": [8e3, 9e3, 1e4] * u.pc}, "fixed": fixed}, {"states": [list(table[0])]}]
    for grid in grids:
        state, warnings = first_state(grid)
        assert state == pytest.approx(exact, rel=1e-13) and not warnings, grid
    assert resolve("milky-way", None, {"t_max": 5 * u.Gyr}).settings.t_max == pytest.approx(
        5.113561
    )
    table["x"] = [8] * u.km / u.s
    assert "NOT converted (x in km / s)" in first_state(table)[1][0]


def test_a_model_without_units_warns(capsys):
    grid = {"axes": {"x": [0, 90 * u.deg, 2]}, "fixed": {"p": 2 * u.km}}
    assert resolve("standard-map", grid, {}).grid.cells(np.arange(2)).states[:, 1].tolist() == [
        math.pi / 2,
        2,
    ]
    assert "the unit of 2.0 km is dropped" in capsys.readouterr().err


def test_plots_and_datasets_carry_their_units():
    grid = {
        "axes": {"x": [5, 8, 3], "vy": [150, 220, 2]},
        "fixed": dict.fromkeys(["y", "z", "vx", "vz"], 0),
    }
    outputs = {
        "apo": {"max": "sqrt(x^2 + y^2)"},
        "Lz": {"final": "x*vy - y*vx"},
        "odd": {"final": "x/pc"},
    }
    result = gpumap.run(
        "milky-way",
        grid=grid,
        t_max="100*Myr",
        indicators="li",
        outputs=outputs,
        output="a.h5",
        progress=False,
    )
    expected = {
        "x": "kpc",
        "vy": "km/s",
        "apo": "kpc",
        "Lz": "kpc (km/s)",
        "t_end": "kpc/(km/s)",
        "li": "(km/s)/kpc",
        "odd": None,
    }
    for dataset in (result.to_xarray(), xarray.open_dataset("a.h5")):
        assert {name: dataset[name].attrs.get("units") for name in expected} == expected
    ax = result.plot("apo", path="a.png").axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.child_axes[0].get_ylabel()) == (
        "x [kpc]",
        "vy [km/s]",
        "apo [kpc]",
    )


def test_run_files_need_no_astropy(tmp_path):
    (tmp_path / "astropy.py").write_text("raise ImportError")
    (tmp_path / "t.csv").write_text(
        "ra,dec,parallax,pmra,pmdec,radial_velocity [m/s]\n10,20,3,4,5,6000\n"
    )
    (tmp_path / "a.toml").write_text(
        '[model]\nname = "milky-way"\n[grid]\nfile = "t.csv"\n[run]\nt_max = "5*Gyr"'
    )
    status, out, err = finish(start_cli("kernel", "a.toml", "--indicators", "none"))
    assert status == 0 and "advance" in out, err


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ({"length": "yr"}, "no unit of length"),
        ({"length": "furlong"}, "unknown unit 'furlong'"),
        ({"length": "au", "time": "yr", "velocity": "km/s"}, "in place of time"),
        ({"angle": "mas"}, "angle: unknown value"),
    ],
)
def test_refusals(units, message):
    with pytest.raises(InputError, match=message):
        gpumap.Model(**one_degree("p^2/2", units=units))
