"""A field of many files, which a run reads only where it needs it."""

import gc
import shutil
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicHermiteSpline, NdBSpline, make_interp_spline

import gpumap
from gpumap import InputError
from gpumap.cli.main import main
from gpumap.fields import reading, storage
from gpumap.status import Status
from tests.fields.products import EAST, METRES_A_DEGREE, NORTH, ON_EARTH, warnings_of, write
from tests.fields.test_fields import value_and_slopes
from tests.support import assert_identical, run, seeds, slow

DAY = 86400.0
LON, LAT = np.arange(170, 190.1, 0.5), np.arange(20, 36.1, 0.5)
GRID = {"axes": {"lon": [-182, -178, 5], "lat": [26, 30, 3]}}


def current(lon, lat, day):
    x, y = 0.7 * lon + 0.2 * day, 0.6 * lat + 0.4 * np.sin(0.3 * day)
    return 0.2 * np.sin(x) * np.cos(y) + 0.03, -0.23 * np.cos(x) * np.sin(y)


def write_days(days, folder="sea", lon=LON, units="cm/s", name=None, land=False):
    """Each file counts from its own date, and has packed values on two levels."""
    Path(folder).mkdir(exist_ok=True)
    for own in map(np.atleast_1d, days):
        since = f"hours since {np.datetime64('2020-02-20') + int(own[0])}"
        axes = {
            "time": (24.0 * (own - own[0]) + 12, {"units": since}),
            "depth": ([0.494, 10], {"units": "m"}),
            "lat": (LAT[::-1], NORTH),
            "lon": ((lon + 180) % 360 - 180, EAST),
        }
        t, depth, y, x = np.meshgrid(own, [1, 0], LAT[::-1], lon, indexing="ij")
        about = {"units": units, "scale_factor": 1e-6}
        is_land = land & (abs(x - 181) < 0.6) & (abs(y - 28) < 0.6)
        packed = [
            np.where(is_land, -(2**31) + 1, 1e8 * depth * z).round() for z in current(x, y, t)
        ]
        variables = {key: (z.astype("i4"), about) for key, z in zip("uv", packed)}
        write(f"{folder}/{name or f'day{own[0]}'}.nc", axes, variables)


def entry(variable="u", file="sea/*.nc", **keys):
    own = {"axes": ["lon", "lat", "time"], "select": {"depth": 0.5}, "convert": True}
    return {"file": file, "variable": variable, **own, **keys}


def model(time="t", **keys):
    fields = {x: entry(x, **keys) for x in "uv"}
    return {"flow": [f"{x}(lon, lat, {time})" for x in "uv"], **ON_EARTH, "fields": fields}


def ftle(days, source=None, **keys):
    keys = {"dt": DAY / 2, "indicators": ["ftle"]} | keys
    return run(source or model(), GRID, t_max=days * DAY, **keys)


def hermite_in_time(days, numbers):
    """The manual's rule: each slope is that of the polynomial through the seven nearest times."""
    slopes = np.empty_like(numbers)
    for i, day in enumerate(days):
        near = np.argsort(abs(days - day))[:7]
        powers = np.polyfit(days[near] - day, numbers[near].reshape(7, -1), 6)
        slopes[i] = powers[-2].reshape(numbers.shape[1:])
    return CubicHermiteSpline(days, numbers, slopes)


def by_scipy(states, days, in_time):
    """Return the ends and the FTLE in SciPy's splines through all the days' data."""
    times = np.arange(days + 1.0)
    day, lon, lat = np.meshgrid(times, LON, LAT, indexing="ij")
    numbers, knots = np.stack(current(lon, lat, day), axis=-1).round(8), []
    for i, points in enumerate([LON, LAT], 1):
        spline = make_interp_spline(points, numbers, axis=i)
        numbers, knots = np.moveaxis(spline.c, 0, i), [*knots, spline.t]
    coefficients = in_time(times, numbers)

    def rates(t, flat):
        lon, lat = flat.reshape(2, -1)
        spline = NdBSpline(tuple(knots), coefficients(t / DAY), 3)
        u, v = spline(np.column_stack([lon % 360, lat])).T / METRES_A_DEGREE
        return np.append(u / np.cos(np.radians(lat)), v)

    step = 1e-5
    offsets = step * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    starts = (states + offsets[:, None]).transpose(2, 0, 1)
    path = solve_ivp(rates, (0, days * DAY), starts.ravel(), "DOP853", rtol=1e-11, atol=1e-11)
    ends = path.y[:, -1].reshape(starts.shape)
    matrix = np.stack([ends[:, 1] - ends[:, 2], ends[:, 3] - ends[:, 4]], 1) / (2 * step)
    matrix[0] *= np.cos(np.radians(ends[1, 0]))
    matrix[:, 0] /= np.cos(np.radians(states[:, 1]))
    return ends[:, 0].T, np.log(np.linalg.norm(matrix, 2, axis=(0, 1))) / (days * DAY)


def test_a_month_of_daily_files_across_the_date_line_agrees_with_scipy(backend):
    write_days(range(31))
    usual, tight = (ftle(30, backend=backend, **x) for x in ({}, {"tolerance": 1e-12}))
    assert (usual["status"] == Status.COMPLETED).all() and "warning" not in usual.summary()
    # SciPy's spline in time is another curve through the same data, and differs by its error.
    for found, in_time, error in (tight, hermite_in_time, 1e-6), (usual, make_interp_spline, 2e-4):
        ends, exponents = by_scipy(found["initial_state"].reshape(-1, 2), 30, in_time)
        np.testing.assert_allclose(found["final_state"].reshape(-1, 2), ends, 0, error)
        np.testing.assert_allclose(found["ftle"].ravel() * 30 * DAY, exponents * 30 * DAY, 0, error)


@pytest.mark.parametrize("seed", seeds(6, 100))
def test_any_window_has_the_same_values_and_is_exact_for_polynomials(seed):
    random = np.random.default_rng(seed)
    order, count = random.choice([3, 5]), random.integers(8, 25)
    times = np.cumsum(random.uniform(0.9, 1.1, count) if seed % 2 else np.ones(count))
    names, x = [["x", "time"], ["time", "x"]][seed % 3 % 2], np.arange(7.0)
    polynomial = np.polynomial.Polynomial(random.normal(size=order + 1), [1, count])
    noise = random.normal(size=(count, 7))
    for i, part in enumerate(np.array_split(np.arange(count), random.integers(1, count + 1))):
        own = {"p": (polynomial(times[part, None]) * x, {}), "n": (noise[part], {})}
        write(f"{i}.nc", {"time": (times[part], {}), "x": (x, {})}, own)
    t = np.append(random.uniform(times[3], times[5], 6), times[4])
    points = [{"time": t, "x": 0 * t + 2}[name] for name in names]

    def read(variable, **keys):
        own = {"file": "*.nc", "variable": variable, "axes": names, "order": order}
        return value_and_slopes(own | keys, points)

    span = [times[3], times[5], times[3]]
    found = read("p", span=span)
    np.testing.assert_allclose(found[0], 2 * polynomial(t), atol=1e-10)
    np.testing.assert_allclose(
        found[1 + names.index("time")], 2 * polynomial.deriv()(t), atol=1e-10
    )
    np.testing.assert_array_equal(found := read("n", span=span), read("n"))
    assert found[0, -1] == pytest.approx(noise[4, 2])


@pytest.mark.parametrize("names", [["time"], ["x", "time"]])
def test_a_time_without_values_is_a_gap_and_bends_no_other(names):
    for day in range(14):
        axes = {"time": ([float(day)], {})} | ({"x": (np.arange(4.0), {})} if "x" in names else {})
        write(f"{day}.nc", axes, {"u": (np.nan if day in (6, 7, 8) else 5.0 + day**2, {})})
    own, t = {"file": "*.nc", "variable": "u", "axes": names}, np.array([3.5, 5.4, 5.6, 7.2, 8.7])
    expected = np.where(abs(t - 7) < 1.5, np.nan, 5 + t**2)
    points = [0 * t + 1, t][-len(names) :]
    np.testing.assert_allclose(value_and_slopes(own, points)[0], expected)
    assert np.isnan(value_and_slopes(own | {"span": [7.1, 7.3, 7.1]}, points)[0]).all()
    assert ("first in 6.nc" in warnings_of(own | {"span": [3, 9, 3]})) == ("x" in names)


@pytest.fixture
def records_read(monkeypatch):
    found, values = [], reading.Layout.values

    def noting(layout, parts):
        found.append(layout.coordinates[2].first_date[:10])
        return values(layout, parts)

    monkeypatch.setattr(reading.Layout, "values", noting)
    return found


def test_a_run_reads_only_the_days_that_it_needs(records_read):
    write_days(range(40))
    shifted = model("t + t0", epoch="2020-02-20 12:00") | {"parameters": {"t0": 0}}
    grid = GRID | {"fixed": {"t0": 10 * DAY}}
    found = run(gpumap.Model(**shifted), grid, t_start=10.5 * DAY, t_max=8.5 * DAY, indicators=[])
    assert (found["status"] == Status.COMPLETED).all()
    days = np.datetime64("2020-02-20") + np.arange(15, 25)
    assert sorted(records_read) == sorted(2 * list(map(str, days)))


def test_calls_in_outputs_in_the_grid_and_in_definitions_get_their_times():
    write_days(range(30))
    source = model() | {"define": {"at(s)": "u(180, 28, s)"}}
    grid = {"axes": GRID["axes"], "fixed": {"w": "u(180, 28, 15*day)"}}
    for formula, day in ("u(180, 28, t + 24*day)", 25), ("at(28*day)", 28), ("w", 15):
        outputs = {"there": {"final": formula}}
        own = source | {"parameters": {"w": 0}}
        found = run(own, grid, t_max=DAY, indicators=[], outputs=outputs)
        np.testing.assert_allclose(found["there"], current(180, 28, day)[0], atol=1e-7)


def test_an_output_may_take_its_time_from_an_axis_of_the_grid():
    write_days(range(30))
    grid = {"axes": {"lag": [4, 20, 3]}, "fixed": {"lon": 180, "lat": "28 + 0*lag"}}
    outputs = {"there": {"final": "u(180, 28, t + lag*day)"}}
    found = run(model(), grid, t_max=DAY, indicators=[], outputs=outputs)
    np.testing.assert_allclose(
        found["there"], current(180, 28, np.array([5, 13, 21]))[0], atol=1e-7
    )


@pytest.mark.parametrize("land", [False, slow(True)])
def test_extend_reads_on_also_in_another_folder(land, monkeypatch):
    monkeypatch.setattr(storage, "MAX_STORED_BYTES", 100)
    Path("here").mkdir()
    write_days(range(12), "here/sea", land=land)
    source = model(file="here/sea/*.nc")
    ftle(3, source, output="here/sea.h5", keep_state=True)
    write_days(range(12, 20), "here/sea", land=land)
    straight = ftle(14, source)
    shutil.move("here", "there")
    gc.collect()
    assert gpumap.load("there/sea.h5").check()
    assert_identical(gpumap.extend("there/sea.h5", 14 * DAY, progress=False), straight)
    again = ftle(3, model(file="there/sea/*.nc"), output="there/sea.h5", keep_state=True)
    assert again["t_end"].max() == 14 * DAY
    write_days([[5]], "there/sea", land=not land)
    with pytest.raises(InputError, match=r"cannot be read on"):
        gpumap.extend("there/sea.h5", 16 * DAY, progress=False)


def test_orbits_that_met_the_end_of_the_files_start_anew_when_more_arrive(capsys):
    write_days(range(8))
    short = ftle(9, keep_state=True)
    assert "its data spans 0 to 604800" in short.summary() and (short["t_end"] < 7.1 * DAY).all()
    write_days(range(8, 16))
    assert_identical(gpumap.extend(short, 11 * DAY, progress=False), ftle(11))
    assert "new files have changed the end" in capsys.readouterr().err


def test_a_run_file_with_a_list_resumes_and_its_result_needs_no_files(interrupt_after):
    write_days([[0, 1, 2], [3, 4]], "run [1]")
    source = model(file=["day3.nc", "day[0].nc"])
    document = {"model": source, "grid": GRID, "run": {"t_max": 3 * DAY, "indicators": ["ftle"]}}
    Path("run [1]/sea.toml").write_text(tomli_w.dumps(document))
    words = ["run", "run [1]/sea.toml", "--no-plot", "-o", "sea.h5"]
    interrupt_after(tiles=1)
    assert main(words) == 130 and main(words) == 0
    with pytest.raises(InputError, match="holds the data of the field u"):
        gpumap.run("run [1]/sea.toml", output="run [1]/day0.nc", force=True)
    shutil.rmtree("run [1]")
    gc.collect()
    assert_identical(gpumap.run("sea.h5", progress=False), gpumap.load("sea.h5"))
    assert gpumap.orbit("sea.h5", [180, 28], t_max=2 * DAY)


@pytest.mark.slow
def test_workers_get_the_window_and_need_no_files():
    distributed = pytest.importorskip("distributed")
    write_days(range(12))
    local = ftle(3)
    shutil.rmtree("sea")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        assert_identical(gpumap.run(local, scheduler=client, progress=False), local)


def test_files_that_do_not_fit_are_named():
    write_days([0, 1, 2, 4, 5])
    assert "gap in time, which is interpolated: 2 days between day2.nc and day4.nc" in (
        warnings_of(entry())
    )
    for keys, words in [
        ({"days": [3], "lon": LON + 0.1}, "have other grids: lon"),
        ({"days": [3], "lon": LON[1:]}, "have other grids: lon has 41 points .* and 40"),
        ({"days": [3], "units": "m/s"}, "have the values in other units"),
        ({"days": [5]}, "overlap in time"),
        ({"days": [[3, 4, 5]]}, "overlap in time"),
    ]:
        write_days(name="odd", **keys)
        with pytest.raises(InputError, match=rf"(day\d.nc and odd.nc|odd.nc and day\d.nc) {words}"):
            warnings_of(entry())
    write_days([[2, 3]], name="odd", units="cm s-1")
    assert warnings_of(entry()).count("day2.nc and odd.nc overlap by one time") == 1
    Path("sea/odd.nc").write_text("<html>Please log in</html>")
    for own, words in [
        (entry(), "odd.nc is neither netCDF"),
        (entry(file="sae/*.nc"), "no file that matches"),
        (entry(file=[]), "the list is empty"),
        (entry(file="sea/day*", axes=["lon", "lat"]), "none of the axes lon, lat is one of time"),
    ]:
        with pytest.raises(InputError, match=words):
            warnings_of(own)


def test_a_time_that_wraps_and_npz_files():
    for month in range(12):
        np.savez(f"{month}.npz", u=np.cos(month * np.pi / 6) * np.ones(4), x=range(4), time=month)
    own = {"file": "*.npz", "variable": "u", "axes": ["x", "time"], "periodic": {"time": 12}}
    found = value_and_slopes(own, [[1.0, 2], [23.5, -3]])[0]
    np.testing.assert_allclose(found, np.cos(np.array([23.5, -3]) * np.pi / 6), atol=1e-3)


def test_the_plan_shows_the_field():
    write_days(range(20), land=True)
    grid = {"axes": {"lon": [-199, -179, 3], "lat": [28, 30, 2]}}
    text = str(gpumap.plan({"model": model(), "grid": grid}, t_max=2 * DAY, backend="cpu"))
    for words in [
        "u of 20 files",
        "lon: 41 points from 170 to 190 degrees_east; any turn counts",
        "2020-02-20T12:00:00 to 2020-03-10T12:00:00; the run reads 7 of them",
        "in the model's units, from cm/s; 0.665% are masked",
        "starts: 2 of 6 lie OUTSIDE, and 1 on masked data",
        "times: those from 0 to 172800 lie inside",
        "field u: it is taken at depth = 0.494 m",
        "converted from cm/s to m/s, by 0.01",
    ]:
        assert words in text
    late = gpumap.plan({"model": model(), "grid": grid}, t_max=30 * DAY, backend="cpu")
    assert "reach OUTSIDE" in str(late) and "its data spans" in late.warnings[0]
