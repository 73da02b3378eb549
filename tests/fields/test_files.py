"""The fields' files as they come, and their data in results, journals and clusters."""

import gc
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import gpumap
from gpumap import InputError, Model
from gpumap.cli.main import main
from gpumap.fields import data, storage
from tests.fields.test_fields import XY, value_and_slopes
from tests.support import assert_identical, finish, start_cli

LON, LAT, HOURS = np.linspace(3, 9, 25), np.geomspace(50, 40, 14), np.arange(5) * 6
AXES = ["longitude", "latitude", "time"]
POINTS = [np.array([4.1, 8.3]), np.array([41.7, 48.0]), np.array([5000.0, 80000.0])]


def speed(lon, lat, seconds):
    """A cubic spline is exact for it."""
    return 0.01 * (lon - 5) ** 2 - 0.02 * (lat - 45) + seconds * 1e-6


def product(name="uo"):
    """As ocean products are laid out, with a depth of length one and descending latitudes."""
    t, _, y, x = np.meshgrid(HOURS * 3600.0, [0.5], LAT, LON, indexing="ij")
    coordinates = {"time": np.datetime64("2020-02-28T18") + HOURS.astype("m8[h]"), "depth": [0.5]}
    coordinates |= {"latitude": LAT, "longitude": LON.astype("f4")}
    values = np.where((x < 3.3) & (y > 49), np.nan, speed(x, y, t))
    return xarray.Dataset({name: (list(coordinates), values)}, coordinates)


def entry(file, **keys):
    return {"file": str(file), "variable": "uo", "axes": AXES, **keys}


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
def test_packed_netcdf_with_dates(kind, capsys):
    packing = {"dtype": "i2", "scale_factor": 2e-5, "add_offset": 0.1, "_FillValue": -32767}
    product().to_netcdf("sea.nc", format=kind, encoding={"uo": packing})
    np.testing.assert_allclose(
        value_and_slopes(entry("sea.nc"), POINTS)[0], speed(*POINTS), atol=1e-4
    )
    assert "counts s from 2020-02-28T18:00:00" in capsys.readouterr().err
    in_days = value_and_slopes(entry("sea.nc", time_unit="day"), [*POINTS[:2], POINTS[2] / 86400])
    np.testing.assert_allclose(in_days[0], speed(*POINTS), atol=1e-4)
    assert np.isnan(value_and_slopes(entry("sea.nc"), [[3.0], [50.0], [0.0]])).all()


@pytest.mark.parametrize(
    ("kind", "lost"), [("NETCDF3_CLASSIC", 8), ("NETCDF3_64BIT", 8), ("NETCDF3_64BIT_DATA", 3000)]
)
def test_a_download_that_broke_off_is_not_read_as_zeros(kind, lost):
    sea = product()
    xarray.Dataset(coords=sea.coords).assign(sea).to_netcdf("sea.nc", format=kind, engine="netcdf4")
    np.testing.assert_allclose(value_and_slopes(entry("sea.nc"), POINTS)[0], speed(*POINTS), 1e-3)
    Path("cut.nc").write_bytes(Path("sea.nc").read_bytes()[:-lost])
    with pytest.raises(InputError, match=r"cut\.nc is damaged: its end is missing"):
        value_and_slopes(entry("cut.nc"), POINTS)


@pytest.mark.parametrize(
    "limits",
    [{"valid_max": 1.0}, {"valid_max": np.int16(9000)}, {"valid_range": np.int16([-9000, 9000])}],
)
def test_values_beyond_the_valid_range_are_missing(limits):
    sea, packing = product(), {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 0.1}
    sea["uo"][:, :, 7, 12] = 3.0
    sea["uo"].attrs = limits
    sea.to_netcdf("sea.nc", encoding={"uo": packing | {"_FillValue": -32767}})
    np.testing.assert_allclose(
        value_and_slopes(entry("sea.nc"), POINTS)[0], speed(*POINTS), atol=2e-4
    )
    assert np.isnan(value_and_slopes(entry("sea.nc"), [[LON[12]], [LAT[7]], [0.0]])).all()


def test_other_calendars_data_arrays_and_archives():
    sea = product()
    dates = xarray.date_range(
        "2020-02-28T18", periods=5, freq="6h", calendar="noleap", use_cftime=True
    )
    sea.assign_coords(time=dates).to_netcdf("model.nc")
    np.savez("sea.npz", **{name: sea[name].values for name in (*AXES, "uo")})
    for own in entry("model.nc"), entry("sea.npz"), sea.uo.transpose(*AXES, ...):
        np.testing.assert_allclose(value_and_slopes(own, POINTS)[0], speed(*POINTS), atol=1e-6)


def warnings_of(field, **keys):
    return " ".join(Model(flow=["1", "1"], **XY, fields={"u": field}, **keys)._warnings)


def test_doubtful_files_are_warned_of():
    x, y = np.meshgrid(np.arange(6.0), np.arange(6.0))
    np.savez("square.npz", f=x, x=x[0], y=y[:, 0], X=x, Y=y, gappy=np.where(x > 3, -9999, x))
    square = {"file": "square.npz", "variable": "f"}
    assert "equally long" in warnings_of(square | {"axes": ["x", "y"]})
    assert not warnings_of(square := square | {"axes": ["X", "Y"]})
    assert value_and_slopes(square, [[1.5], [4.0]])[0] == pytest.approx(1.5)
    assert "-9999 is taken as data" in warnings_of(square | {"variable": "gappy"})
    ramp = {"values": np.arange(30.0), "axes": [np.arange(30)], "periodic": [0]}
    assert "does not join up" in warnings_of(ramp)
    array = product().uo.transpose(*AXES, ...)
    assert "set model.sphere" in warnings_of(array)
    assert "set its time_unit" in warnings_of(array, units={"time": "day"}, sphere=1)
    later = Model(
        flow=["1", "1"], **XY, sphere=1, fields={"u": array, "v": array.isel(time=slice(1, 5))}
    )
    assert "DIFFERENT dates" in later._warnings[0]


def test_a_region_across_the_date_line_is_one_piece():
    east = np.arange(170.0, 191)
    array = xarray.DataArray(east, {"lon": (east + 180) % 360 - 180})
    np.testing.assert_allclose(value_and_slopes(array, [[175.5, 185.5]])[0], [175.5, 185.5])


def test_refusals_name_their_cause():
    sea = product()
    sea.to_netcdf("sea.nc")
    sea.isel(depth=[0, 0]).assign_coords(depth=[1, 2]).to_netcdf("deep.nc")
    planes = {x: (("j", "i"), np.random.default_rng(0).random((14, 25))) for x in AXES[:2]}
    curved = sea.drop_vars(AXES[:2]).rename(latitude="j", longitude="i").assign_coords(planes)
    curved.to_netcdf("curved.nc")
    sea.longitude.attrs["c_grid_axis_shift"] = -0.5
    sea.to_netcdf("staggered.nc")
    Path("cut.nc").write_bytes(Path("sea.nc").read_bytes()[:3000])
    with h5py.File("huge.nc", "w") as file:
        values = file.create_dataset("uo", (20000,) * 3, "f4", chunks=(10, 10, 10))
        for name, dimension in zip(AXES, values.dims):
            file.create_dataset(name, data=np.arange(20000) / 100).make_scale(name)
            dimension.attach_scale(file[name])
    for field, words in [
        (entry("curved.nc"), "curvilinear"),
        (entry("curved.nc", axes=["i", "j", "time"]), "curvilinear"),
        (entry("staggered.nc"), "staggered"),
        (entry("deep.nc"), "2 points along 'depth'"),
        (entry("huge.nc"), "384,000.0 GB"),
        (entry("cut.nc"), "damaged"),
        (entry("absent.nc"), "no file"),
        (entry("sea.nc", variable="u0"), "no variable 'u0'"),
        (entry("sea.nc", axes=["lon", "lat", "time"]), "did you mean 'longitude'"),
        (entry("sea.nc", order=4), "3 or 5"),
        (entry("sea.nc", periodic=["longitude"]), "only 6 degrees"),
        (entry("sea.nc", time_unit="km"), "no unit of time"),
        ({"values": np.ones((3, 4)), "axes": [range(4), range(3)]}, "shape"),
        ({"values": [1, 2, 3], "axes": [[0, 1, 1]]}, "all differ"),
    ]:
        with pytest.raises(InputError, match=rf"model\.fields\.u: .*{words}"):
            warnings_of(field)
    line = np.arange(8.0)
    halves = {
        x: {"values": np.eye(8), "axes": [line + shift, line]}
        for x, shift in (("u", 0.5), ("v", 0))
    }
    with pytest.raises(InputError, match="staggered"):
        Model(flow=["1", "1"], **XY, fields=halves)


RUN_FILE = """
[model]
flow = ["u(x, y, t)", "u(x, y, t)/2"]
variables = ["x", "y"]
sphere = 6371e3
fields.u = { file = "sea.nc", variable = "uo", axes = ["longitude", "latitude", "time"] }
[grid]
axes = { x = [3, 9, 9], y = [40, 50, 7] }
[run]
t_max = 40000
dt = 1000
indicators = ["ftle", "megno"]
"""


@pytest.fixture
def run_file():
    Path("here").mkdir()
    product().to_netcdf("here/sea.nc")
    Path("here/sea.toml").write_text(RUN_FILE)
    return "here/sea.toml"


def test_a_result_needs_no_file_to_resume_extend_and_check(run_file, interrupt_after):
    straight = gpumap.run(run_file, t_max=80000, progress=False)
    interrupt_after(tiles=1)
    words = ["--no-plot", "--keep-state", "-o", "sea.h5"]
    assert main(["run", run_file, *words]) == 130
    shutil.move("here", "there")
    assert main(["run", "there/sea.toml", *words]) == 0
    shutil.rmtree("there")
    for command in (["extend", "sea.h5", "--t-max", "80000", "--no-plot"], ["check", "sea.h5"]):
        status, out, err = finish(start_cli(*command))
        assert status == 0, out + err
    assert_identical(gpumap.load("sea.h5"), straight)
    for engine in ("netcdf4", "h5netcdf"):
        np.testing.assert_array_equal(
            xarray.load_dataset("sea.h5", engine=engine).ftle, straight["ftle"]
        )


def test_large_data_stays_in_its_file_and_is_not_kept_alive(run_file, monkeypatch):
    monkeypatch.setattr(storage, "MAX_STORED_BYTES", 100)
    (product() * 1.01).to_netcdf("here/sea.nc")
    result = gpumap.run(run_file, output="sea.h5", progress=False)
    digest, expected = result._store.system.fields["u"].data.digest, result["ftle"]
    del result
    gc.collect()
    assert data.find(digest) is None
    np.testing.assert_array_equal(gpumap.run("sea.h5", progress=False)["ftle"], expected)
    gc.collect()
    product().to_netcdf("here/sea.nc")
    stored = gpumap.load("sea.h5")
    assert "status" in stored.summary() and stored.plot()
    with pytest.raises(InputError, match=r"sea\.nc has changed"):
        stored.check()


def test_workers_get_the_data_once_and_need_no_file(run_file):
    distributed = pytest.importorskip("distributed")
    local = gpumap.run(run_file, progress=False)
    shutil.rmtree("here")
    assert len(pickle.dumps(local._store.job)) < 4000
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        assert_identical(gpumap.run(local, scheduler=client, progress=False), local)
