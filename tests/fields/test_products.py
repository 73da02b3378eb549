"""Files as ocean and weather centres write them: their units, clocks, levels and longitudes."""

import re
import runpy
import shutil
import sys
import tomllib
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray

import gpumap
from gpumap import InputError
from gpumap.fields import udunits
from gpumap.status import Cause, Status
from tests.fields.products import (
    EAST,
    METRES_A_DEGREE,
    NORTH,
    ON_EARTH,
    data_of,
    model_of,
    warnings_of,
    write,
)
from tests.fields.test_fields import value_and_slopes
from tests.support import DATA, run, seeds

LAT = np.arange(-4.0, 5, 2), NORTH
AXES = ["lon", "lat", "time"]


def case(name, **keys):
    if (script := DATA / "cases/fields" / f"{name}.py").exists():
        runpy.run_path(shutil.copy(script, Path.cwd()))
    document = tomllib.loads(script.with_suffix(".toml").read_text())
    for entry in document["model"].get("fields", {}).values():
        entry |= keys
    return gpumap.run(document, backend="cpu", progress=False, audit=False)


@pytest.mark.parametrize(
    ("name", "words", "as_it_stands", "right"),
    [
        ("field-units-ignored", "in cm/s, .* factor 0.01 ", 41.850693, 3.388507),
        ("field-hours-taken-as-seconds", "in hours, .* factor 3600 ", 3.007494, 3.000002),
    ],
)
def test_units_are_converted_only_if_asked(name, words, as_it_stands, right):
    for keys, end in (
        ({}, as_it_stands),
        ({"convert": False}, as_it_stands),
        ({"convert": True}, right),
    ):
        found = case(name, **keys)
        assert found["final_state"][0, 0] == pytest.approx(end, abs=1e-6)
        assert bool(re.search(f"{words}.*convert = true", found.summary())) == (not keys)


@pytest.mark.parametrize(
    ("name", "ends"),
    [
        ("global-field-loses-orbits-at-seam", [417.701387, 177.701387]),
        ("longitude-in-another-turn", [-166.114931, 178.885069]),
        ("longitude-in-plain-degrees", [180.885069, 20]),
        ("odd-calendar-called-damaged", [6.885069]),
    ],
)
def test_the_cases(name, ends):
    np.testing.assert_allclose(case(name)["final_state"][:, 0], ends, atol=1e-6)


def test_an_empty_periodic_brings_the_old_longitudes_back():
    assert case("global-field-loses-orbits-at-seam", periodic=[])["status"][0] == Status.ESCAPED
    assert case("longitude-in-another-turn", periodic=[])["t_end"][0] == 0


def test_a_start_on_a_pole_ends_at_once_unless_its_longitude_has_a_rate():
    causes = case("poles-never-end")["cause"]
    assert (causes[:, [0, -1]] == Cause.UNDEFINED_START).all() and not causes[:, 1:-1].any()
    across = {"flow": ["20*cos(lon*deg)*sin(lat*deg)", "-20*sin(lon*deg)"], **ON_EARTH}
    assert run(across, [[90, 90]], t_max=1e5, dt=1e4)["cause"][0] == Cause.UNDEFINED_START
    turning = {"flow": ["10*cos(lat*deg)", "0"], **ON_EARTH}
    found = run(turning, [[0, 90]], t_max=1e5, indicators=[])
    assert found["final_state"][0, 0] == pytest.approx(1e6 / METRES_A_DEGREE)


def f4(number):
    return np.float32(number)


PRODUCTS = {
    "HYCOM": (
        {
            "time": (175320.0 + 3 * np.arange(9), {"units": "hours since 2000-01-01 00:00:00"}),
            "depth": ([0.0, 2, 4], {"units": "m", "positive": "down"}),
            "lat": ([-4, -1.9, 0, 2.2, 4], NORTH),
            "lon": (np.arange(4500, dtype="f4") * f4(0.08), EAST | {"modulo": "360 degrees"}),
        },
        np.int16(500),
        {"units": "m/s", "scale_factor": f4(0.001), "_FillValue": np.int16(-30000)},
    ),
    "CMEMS": (
        {
            "time": (
                f4(613620 + 24 * np.arange(3)),
                {"units": "hours since 1950-01-01", "calendar": "gregorian"},
            ),
            "depth": (f4([0.494025]), {"units": "m"}),
            "latitude": LAT,
            "longitude": (f4(np.arange(-2160, 2160) / 12), EAST | {"valid_max": f4(100)}),
        },
        np.int16(1000),
        {"units": "m s-1", "scale_factor": 5e-4, "valid_max": np.int16(4314)},
    ),
    "ERA5": (
        {
            "valid_time": (
                1577836800 + 21600 * np.arange(6),
                {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"},
            ),
            "pressure_level": ([1000.0, 850], {"units": "hPa"}),
            "latitude": (LAT[0][::-1], NORTH),
            "longitude": (np.arange(0, 360, 0.25), EAST),
        },
        f4(0.5),
        {"units": "m s**-1", "_FillValue": f4(np.nan)},
    ),
    "NCEP": (
        {
            "time": (17522904.0 + 6 * np.arange(6), {"units": "hours since 1-1-1 00:00:0.0"}),
            "level": (f4([1000, 925]), {"units": "millibar"}),
            "lat": (LAT[0][::-1], NORTH),
            "lon": (f4(np.arange(0, 360, 2.5)), EAST),
        },
        np.int16(-20216),
        {
            "units": "m/s",
            "scale_factor": 0.01,
            "add_offset": 202.66,
            "valid_range": f4([-125, 160]),
        },
    ),
    "OSCAR": (
        {
            "time": (np.int32([9949, 9954]), {"units": "day since 1992-10-05 00:00:00"}),
            "depth": (f4([15]), {"units": "meter"}),
            "latitude": (LAT[0][::-1], {"units": "degrees-north"}),
            "longitude": (np.linspace(20, 420, 1201), {"units": "degrees-east"}),
        },
        0.5,
        {"units": "meter/sec", "missing_value": np.nan},
    ),
    "CMIP": (
        {
            "time": (
                674885.5 + np.arange(3),
                {"units": "days since 0001-01-01 00:00:00", "calendar": "noleap"},
            ),
            "lev": ([500.0, 1500], {"units": "centimeters"}),
            "lat": LAT,
            "lon": (np.arange(0.9375, 360, 1.875), EAST),
        },
        f4(50),
        {"units": "centimeter/s", "missing_value": 1e20, "_FillValue": f4(1e20)},
    ),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_product_carries_drifters_over_its_seam_without_a_warning(name):
    axes, stored, attributes = PRODUCTS[name]
    time, level, lat, lon = axes
    write(
        "sea.nc", axes, {"u": (stored, attributes), "tau": (0.0, {"units": "hours since analysis"})}
    )
    entry = {"file": "sea.nc", "variable": "u", "axes": [lon, lat, time], "convert": True}
    entry["select"] = {level: axes[level][0][0]}
    model = {"flow": ["u(lon, lat, t)", "0"], **ON_EARTH, "fields": {"u": entry}}
    starts = np.array([-0.1, 19.9, 179.9, 359.9, -540.1])
    found = run(model, [[x, 0] for x in starts], t_max=86400, dt=86400, indicators=[])
    np.testing.assert_allclose(
        found["final_state"][:, 0], starts + 43200 / METRES_A_DEGREE, 0, 1e-5
    )
    assert "warning" not in found.summary()


def line(units, points=(0.0, 1, 2, 3), file="sea.nc", values="m/s", **time):
    axes = {"time": (np.array(points), {"units": units, **time})}
    write(file, axes, {"u": (np.arange(len(points), dtype=float), {"units": values})})
    return {"file": file, "variable": "u", "axes": ["time"]}


@pytest.mark.parametrize(
    ("units", "calendar", "first", "step", "words"),
    [
        ("DAYS SINCE 1990-01-01", "standard", "1990-01-01", 86400, "in capitals"),
        ("months since 1960-01-01", "360", "1960-01-01", 30 * 86400, ""),
        ("months since 1960-01-01", "standard", "1960-01-01", 2629743.831, "30.4368 days each"),
        ("days since 0000-01-01", "standard", "0000-01-01", 86400, ""),
        ("hours since 15-JAN-1950 06:00:00", "", "1950-01-15T06", 3600, ""),
        ("hours since 1992-10-8 15:15:42.5 -6:00", "", "1992-10-08T21:15:42.5", 3600, ""),
        ("days since 1950", "", "1950-01-01", 86400, ""),
        ("nanoseconds since 2001-01-01", "", "2001-01-01", 1e-9, ""),
        ("days since 2001-01-01", "martian", "2001-01-01", 86400, "'martian' is TAKEN"),
    ],
)
def test_odd_dates(units, calendar, first, step, words):
    entry = line(units, calendar=calendar)
    (axis,) = data_of(entry).coordinates
    assert axis.first_date.startswith(first) and axis.points[1] == pytest.approx(step, rel=1e-9)
    assert words in warnings_of(entry) and bool(words) == bool(warnings_of(entry))


def test_a_time_without_a_date_is_a_duration():
    entry = line("hours since analysis")
    assert "factor 3600" in warnings_of(entry)
    assert model_of(entry | {"convert": True})._system.fields["u"].points[0][1] == 3600


@pytest.mark.parametrize(
    ("text", "factor"),
    [
        ("m s-1", 1),
        ("m.s^-1", 1),
        ("M/S", 1),
        ("ms-1", 1),
        ("cm s**-1", 0.01),
        ("cm/sec", 0.01),
        ("knots", 1852 / 3600),
        ("km day-1", 1 / 86.4),
        ("Meters Per Second", 1),
        ("degC", 1),
        ("psu", 1),
        ("1e-3", 1),
        ("0.1 m/s", 0.1),
        ("T", 1),
        ("km2 h-2", 1 / 3.6**2),
        ("degrees/day", 1 / 86400),
    ],
)
def test_the_values_units(text, factor):
    entry = line("s", values=text)
    model = model_of(entry | {"convert": True})
    assert model._system.fields["u"].choices.conversion.values == pytest.approx(factor)
    assert not model._warnings and ("NOT applied" in warnings_of(entry)) == (factor != 1)


def test_units_that_are_unknown_absent_or_overridden():
    assert "no known unit" in warnings_of(line("s", values="furlongs a go") | {"convert": True})
    entry = line("s", values="")
    assert "name no unit" in warnings_of(entry | {"convert": True})
    named = model_of(entry | {"convert": True, "units": {"values": "cm/s"}})
    assert not named._warnings and named._system.fields["u"].choices.conversion.values == 0.01
    assert "has no mass" in warnings_of(line("s", values="Pa s**-1") | {"convert": True})
    assert "factor 0.01" in warnings_of(line("s", values="cm/s"), units={})
    with pytest.raises(InputError, match="the model has no such unit"):
        value_and_slopes(line("s") | {"convert": True}, [[0.0]])


def test_an_array_that_was_converted_by_hand_keeps_its_numbers():
    line("days since 2001-01-01", values="cm/s")
    array = xarray.load_dataset("sea.nc", decode_times=False).u
    assert value_and_slopes(array, [[1.5]])[0] == pytest.approx(1.5)
    assert "factor 0.01" in warnings_of(array) and "factor 86400" in warnings_of(array)
    converted = model_of({"values": array, "convert": True})._system
    assert converted.document["fields"]["u"]["epoch"] == "2001-01-01T00:00:00"


def test_converted_fields_share_one_clock():
    fields = {
        "u": line("days since 2001-01-03", file="u.nc"),
        "v": line("hours since 2001-01-01", [24.0, 72, 120, 168], "v.nc"),
    }

    def ends(**keys):
        own = {name: entry | keys for name, entry in fields.items()}
        model = {"flow": ["0", "0"], "variables": ["x", "y"], "fields": own}
        model["units"] = {"length": "m", "time": "day"}
        outputs = {f"{x}_end": {"final": f"{x}(t)/day*s"} for x in "uv"}
        found = run(model, [[0, 0]], t_max=2, indicators=[], outputs=outputs)
        return [found[x][0] for x in outputs], found.summary()

    numbers, summary = ends(convert=True)
    assert numbers == pytest.approx([1, 1]) and "warning" not in summary
    assert ends(convert=True, epoch="2001-01-03 12:00")[0] == pytest.approx([2.5, 1.75])
    assert "DIFFERENT dates" in ends(time_unit="day")[1]
    fields["v"] = line("days since 2001-01-01", file="v.nc", calendar="360_day")
    assert "not one calendar" in ends(convert=True)[1]


def test_select():
    axes = {
        "time": (np.arange(3.0), {"units": "days since 2001-01-01"}),
        "plev": ([85000.0, 50000, 25000], {"units": "Pa"}),
        "lon": (np.arange(0.0, 360, 10), EAST),
    }
    values = 1000 * np.arange(3)[:, None, None] + [[100], [200], [300]] + np.arange(36.0)
    entry = {"file": write("air.nc", axes, {"u": (values, {})}), "variable": "u", "axes": ["lon"]}
    wanted = {"time": "2001-01-02 03:00", "plev": 48000, "lon": [-15, 20]}
    data = data_of(entry | {"select": wanted})
    assert data.held.tolist() == [1234, 1235, 1200, 1201, 1202]
    assert data.coordinates[0].points.tolist() == [-20, -10, 0, 10, 20]
    assert not warnings_of(entry | {"select": wanted | {"plev": 70000}})
    assert "nearest point is 25000 Pa" in warnings_of(entry | {"select": wanted | {"plev": 500}})
    for select, words in [
        ({"plev": 1}, r"select = \{ time = "),
        (wanted | {"lev": 1}, "did you mean 'plev'"),
        (wanted | {"lon": 5}, "is an argument"),
        (wanted | {"time": 5}, "expected a date"),
    ]:
        with pytest.raises(InputError, match=words):
            data_of(entry | {"select": select})


def test_groups_and_coordinates_with_other_names_than_their_dimensions():
    with netCDF4.Dataset("sea.nc", "w") as file:
        file.createDimension("longitude", 4)
        file.createDimension("member", 2)
        file.createVariable("lon", "f8", ["longitude"])[:] = range(4)
        file.createGroup("ocean").createVariable("u", "f4", ["member", "longitude"])[:] = np.eye(
            2, 4
        )
    entry = {"file": "sea.nc", "variable": "ocean/u", "axes": ["lon"], "select": {"member": 1}}
    assert data_of(entry).held.tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("seed", seeds(6, 150))
def test_a_region_in_any_convention_ends_orbits_at_its_own_edges(seed):
    """The regions are from a bay to nearly the globe, and the steps may be far longer."""
    random = np.random.default_rng(seed)
    width = [0.02, 30, 200, 340, 356, 120][seed % 6]
    west = random.uniform(-180, 180) if seed % 2 else 180 - width * random.uniform(0.1, 0.9)
    own = np.linspace(west, west + width, 200)
    stored = [(own + 180) % 360 - 180, own % 360][seed // 2 % 2]
    stored = np.sort(stored) if seed % 3 == 2 and width < 350 else stored
    units = {"units": str(random.choice(["degrees_east", "degrees", "degree_E"]))}
    write("sea.nc", {"lat": LAT, "lon": (stored, units)}, {"u": (1.0, {})})
    entry = {"file": "sea.nc", "variable": "u", "axes": ["lon", "lat"]}
    model = {"flow": ["w*u(lon, lat)", "0"], "variables": ["lon", "lat"], "fields": {"u": entry}}
    shares = np.array([0, 1, 0.3, 0.3, 0.9])
    starts = [*(west + width * shares), west - (360 - width) / 3] + 360 * random.integers(-2, 3, 6)
    grid = {"states": {"lon": starts, "lat": np.zeros(6), "w": [1, -1, 1, -1, 1, 1]}}
    found = run(model | {"parameters": {"w": 1}}, grid, t_max=1e4, dt=1e4, indicators=[])
    assert (found["status"] == Status.ESCAPED).all()
    np.testing.assert_allclose(found["t_end"] / width, [1, 1, 0.7, 0.3, 0.1, 0], atol=1e-6)


def test_winds_in_plain_degrees_without_a_sphere_are_warned_of():
    axes = {x: (np.arange(4.0), {"units": "degrees"}) for x in "ab"}
    entry = {"file": write("air.nc", axes, {"u": (1.0, {})}), "variable": "u", "axes": ["a", "b"]}
    model = gpumap.Model(flow=["u(x, y)", "0"], variables=["x", "y"], fields={"u": entry})
    assert "set model.sphere" in model._warnings[0]


def test_without_the_extras_libraries(monkeypatch, request):
    entry = line("days since 2001-01-01", values="cm/s")
    xarray.load_dataset("sea.nc").to_netcdf("sea.nc", engine="scipy")
    monkeypatch.setitem(sys.modules, "cf_units", None)
    udunits._read.cache_clear()
    request.addfinalizer(udunits._read.cache_clear)
    assert "factor 0.01" in warnings_of(entry)
    assert "[fields]" in warnings_of(entry | {"units": {"values": "knots"}})
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(InputError, match=r"pip install \".\[fields\]\""):
        data_of(entry)


@pytest.fixture
def stored_by_0_3():
    """Its wind is 20 m/s all round the globe, and its results hold only the path of its file."""
    shutil.copytree(DATA / "released/format-5-fields", Path.cwd(), dirs_exist_ok=True)


def assert_ends_at_the_seam(result, t_max):
    start = result["initial_state"][..., 0]
    is_inside = (start >= 0) & (start + 20 * t_max / METRES_A_DEGREE < 345)
    np.testing.assert_array_equal(result["status"] == Status.COMPLETED, is_inside)


def test_a_moved_result_of_0_3_finds_its_file_and_keeps_its_meaning(stored_by_0_3):
    assert_ends_at_the_seam(gpumap.extend("large.h5", 864000, progress=False), 864000)
    assert gpumap.load("large.h5").check()
    assert_ends_at_the_seam(gpumap.run("large.h5", progress=False), 864000)


@pytest.mark.parametrize("is_from_python", [False, True])
def test_a_run_that_0_3_began_resumes_without_wrapping(stored_by_0_3, is_from_python):
    keys, source = {"progress": False, "backend": "cpu"}, "wind.toml"
    if is_from_python:
        source = tomllib.loads(Path(source).read_text())
        source["model"] = gpumap.Model(**source["model"])
    assert_ends_at_the_seam(gpumap.run(source, output="unfinished.h5", **keys), 432000)
    assert (gpumap.run(source, **keys)["status"] == Status.COMPLETED).all()
