"""Slips in a model or its data that would give a wrong map, and so are read right or warned of."""

import datetime

import netCDF4
import numpy as np
import pytest
import xarray

import gpumap
from gpumap import InputError, Model
from gpumap.fields import doubts
from gpumap.inputs.runfile import read_run
from gpumap.status import Cause
from tests.fields.products import EAST, NORTH, ON_EARTH, data_of, warnings_of, write
from tests.support import run

DAY = 86400.0
DAYS = {"units": "days since 2000-10-01"}
LON, LAT = np.arange(0.0, 21), np.arange(0.0, 16)
SPEEDS = 0.3 + 0.1 * np.sin(LON / 3)


def entry(name="u.nc", days=range(30), speeds=SPEEDS, about=None, **axes):
    axes = {"time": (np.array(days, float), DAYS), "lat": (LAT, NORTH), "lon": (LON, EAST)} | axes
    file = write(name, axes, {"u": (speeds, {"units": "m/s"} | (about or {}))})
    return {"file": file, "variable": "u", "axes": ["lon", "lat", "time"], "convert": True}


def flow(field, call="u(lon, lat, t)", **keys):
    return {"flow": [call, "0"], **ON_EARTH, "fields": {"u": field}} | keys


def said(*arguments, **keys):
    return " ".join(Model(**flow(*arguments, **keys))._warnings)


def read(model, **settings):
    return read_run({"model": model, "grid": {"states": [[5, 5]]}, "run": settings})


@pytest.mark.parametrize("in_list", [False, True])
@pytest.mark.parametrize(
    "start", ["2000-10-10", datetime.date(2000, 10, 10), np.datetime64("2000-10-10T00")]
)
def test_a_run_may_start_and_end_at_dates(start, in_list):
    field = entry() | ({"file": ["u.nc"]} if in_list else {})
    found = read(flow(field), t_start=start, t_max="2000-10-20 12:00")
    assert (found.settings.t_start, found.settings.t_max) == (9 * DAY, 19.5 * DAY)
    assert not found.warnings


def test_a_date_follows_the_epoch_the_calendar_and_the_call():
    field = entry(time=(np.arange(60.0), DAYS | {"calendar": "360_day"}))
    field |= {"epoch": "2000-10-03", "convert": False, "time_unit": "day"}
    assert read(flow(field, "u(lon, lat, 2 + t/24)"), t_max="2000-11-05").settings.t_max == 720


def test_a_date_that_cannot_be_one_is_warned_of_or_refused(capsys):
    plain = {"variables": ["x", "y"], "flow": ["y", "-x"]}
    for model in plain, flow(entry(), "u(lon, lat, t) + u(lon, lat, t + day)"):
        found = read(model, t_max="2000-10-20")
        assert found.settings.t_max == 1970 and "TAKEN as a formula" in found.warnings[0]
    with pytest.raises(InputError, match="a date needs a field"):
        read(plain, t_max="2000-10-20 12:00")
    assert "BACKWARD" in read(flow(entry()), t_start="2000-10-10", t_max="day").warnings[0]
    Model(**plain, parameters={"t0": "2000-10-10"})
    assert "TAKEN as a formula, which gives 1980" in capsys.readouterr().err


def test_starts_at_and_beside_a_pole_end_soon_and_leave_dt_alone():
    wind = {"flow": ["10 + 5*sin(lon*deg)", "0"], **ON_EARTH}
    starts = [[0, 45], [0, 90], [0, -90], [0, 90 - 1e-7]]
    found = run(wind, starts, t_max=10 * DAY, indicators=["ftle"])
    assert list(found["cause"]) == [0, *[Cause.UNDEFINED_START] * 2, Cause.STEP_LIMIT]
    assert found.summary().count("a pole of the sphere") == 2 and "exprel" not in found.summary()
    assert found._store.settings.dt > 10 and found.check()


def test_arguments_in_another_order_than_the_axes_are_warned_of():
    field = entry()
    assert not said(field) and not said(field, "u(lon - t/day, 3, 0)")
    assert "gives lon for its axis lat" in said(field | {"axes": ["lat", "lon", "time"]})
    with xarray.open_dataset("u.nc") as file:
        assert "t for its axis lon" in said({"values": file.u.load(), "convert": True})
    np.savez("f.npz", f=np.outer(LON, LAT), x=LON, y=LAT)
    plane = {"u": {"file": "f.npz", "variable": "f", "axes": ["x", "y"]}}
    for second, is_warned in ("0", True), ("u(x, y)", False):
        model = Model(variables=["x", "y"], flow=["u(y, x)", second], fields=plane)
        assert bool(model._warnings) == is_warned


@pytest.mark.parametrize("is_scalar", [False, True])
@pytest.mark.parametrize("name", ["depth", "member"])
def test_files_at_other_single_points_are_not_joined_silently(name, is_scalar):
    for day, point in enumerate([0.0, 0.0, 100.0]):
        field = entry(f"{day}.nc", [day], 0.3, **{} if is_scalar else {name: ([point], {})})
        if is_scalar:
            speeds = xarray.load_dataset(f"{day}.nc", decode_times=False)
            speeds.assign_coords({name: point}).to_netcdf(f"{day}.nc")
        with netCDF4.Dataset(f"{day}.nc", "a") as file:
            file.createVariable("lead", "f4").units = "hours"
            file["lead"][...] = day
            file["u"].coordinates = f"lead {name}"
    assert not warnings_of(field | {"file": ["0.nc", "1.nc"]})
    if name == "depth":
        with pytest.raises(InputError, match="other levels: depth = 0, and 100"):
            warnings_of(field | {"file": "?.nc"})
    else:
        assert "member = 0, and 100" in warnings_of(field | {"file": "?.nc"})


@pytest.mark.parametrize("file", ["u.nc", ["u.nc"]])
def test_holes_within_one_file_are_warned_of(file):
    days = np.r_[:6, 14:19]
    speeds = np.where(days[:, None, None] == 2, np.nan, SPEEDS)
    model = flow(entry(days=days, speeds=speeds) | {"file": file, "missing": 0})
    found = " ".join(read(model, t_max=16 * DAY).warnings)
    assert "9 days after 2000-10-06" in found and "missing at 1 time(s)" in found


@pytest.mark.parametrize(
    ("times", "gaps"),
    [
        (np.r_[:120, 120:385:3], []),
        (np.r_[:120, 120:150:3, 153:200:3], [129]),
        (np.cumsum([0, 31, 28, 31, 30, 31, 30]), []),
        (np.sort(np.random.default_rng(0).uniform(0, 1, 30)), []),
        ([0, 1, 2, 3, 5, 7, 8, 9, 10], [3, 4]),
        ([0, 9, 10, 11, 12, 13, 22], [0, 5]),
        ([0, 1, 5], [1]),
        ([0, 7], []),
    ],
)
def test_a_new_cadence_is_no_gap(times, gaps):
    found = []
    doubts.gap_warnings(np.array(times, float), False, found.append)
    assert found == gaps


def test_units_that_do_not_fit_are_warned_of():
    field = entry()
    assert "as 6371 m" in said(field, sphere=6371)
    assert "as 6.371e+06 km" in said(field, units={"length": "km", "time": "s"})
    assert not said(field, sphere=3390e3)
    assert 'as in units = { time = "hours" }' in said(entry(time=(np.arange(9.0), {})))
    assert "is in km, but gets lat" in said(entry(lat=(LAT, {"units": "km"})))
    west = entry(lon=(LON, {"units": "degrees_west"}))
    assert "call it with -lon" in said(west) and not said(west, "u(-lon, lat, t)")
    rotated = LON, {"units": "degrees", "standard_name": "grid_longitude"}
    assert "NOT turned" in said(entry(lon=rotated, about={"standard_name": "eastward_wind"}))
    assert not said(entry(lon=rotated, about={"standard_name": "grid_eastward_wind"}))


def test_hours_after_a_date_are_converted():
    field = entry(time=(np.arange(9.0), {"units": "hours after 2000-01-01"}))
    assert Model(**flow(field))._system.fields["u"].extent(2) == (0, 8 * 3600)


@pytest.mark.parametrize("fill", [9999, 32767, 99999, -999.9, -9.99e8, -99.9, 1e20, 9.999e20])
def test_a_repeated_value_far_from_the_rest_is_warned_of(fill):
    for speeds in SPEEDS, 0.3:
        (warning,) = doubts.fill_warnings(np.where(LON > 10, fill, speeds).astype("f4"))[:1] or [""]
        assert f"{fill:g} is taken as data" in warning or (fill, speeds) == (-99.9, 0.3)


def test_plateaus_and_peaks_are_no_fill_values():
    for values in np.sign(LON - 5), 1.0 * (LON > 5), np.minimum(LON**4, 1e4), 0 * LON, np.exp(LON):
        assert not doubts.fill_warnings(values)


def test_a_huge_fill_value_is_named_when_it_stops_the_run():
    with pytest.raises(InputError, match=r"time scale is only .* 1e\+35 is taken as data"):
        run(flow(entry(speeds=np.where(LON > 10, 1e35, SPEEDS))), [[5.5, 5]], t_max=DAY)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("units", "words"),
    [
        ("day as %Y%m%d.%f", "dates as digits"),
        ("days since 01-02-2000", "does not begin with its year"),
        ("hours since 2020-01-01 00:00:00 EST", "'EST' of its dates is TAKEN for UTC"),
        ("julian_day", 'units = { time = "hours" }'),
    ],
)
def test_odd_units_of_time_are_warned_of(units, words):
    assert words in warnings_of(entry(time=(np.arange(9.0), {"units": units})))


@pytest.mark.parametrize(("zone", "time"), [("-6:00", "06:00"), ("-0530", "05:30"), ("Z", "00:00")])
def test_a_time_zone_in_numbers_counts(zone, time):
    field = entry(time=(np.arange(9.0), {"units": f"hours since 2020-01-01 00:00:00 {zone}"}))
    assert data_of(field).coordinates[2].first_date == f"2020-01-01T{time}:00"


def test_a_range_of_dates_in_select_is_told_its_cure():
    with pytest.raises(InputError, match=r"give the dates as run\.t_start"):
        warnings_of(entry() | {"select": {"time": ["2000-10-03", "2000-10-08"]}})


def test_check_accepts_orbits_at_rest_in_a_run_extended_from_between_two_samples():
    still = {"variables": ["x", "y"], "flow": ["1e-14*sin(x + y + t)", "1e-14*sin(x - y)"]}
    grid = {"axes": {"x": [170, 190, 4], "y": [28, 38, 4]}}
    keys = {
        "integrator": "dopri8",
        "dt": 1,
        "indicators": ["ftle"],
        "keep_state": True,
        "output": "still.h5",
    }
    run(still, grid, t_max=10.4, **keys)
    assert gpumap.extend("still.h5", t_max=20, progress=False).check()
