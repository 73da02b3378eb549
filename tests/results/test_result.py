"""The result file and the Result object."""

import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import gpumap
from gpumap.cli.main import main
from gpumap.results.writer import _put
from tests.support import DATA, HENON_HEILES, assert_identical, run, section


@pytest.fixture
def result():
    settings = {"indicators": ["megno", "lyapunov", "ssn"], "ssn_bins": 10, "record_every": 4}
    return run(HENON_HEILES, section(5, 3), t_max=10, output="out.h5", keep_state=True, **settings)


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_xarray_opens_the_file_with_labelled_axes(result, engine):
    with xarray.open_dataset("out.h5", engine=engine) as dataset:
        assert dict(dataset["megno"].sizes) == {"y": 5, "py": 3}
        assert dataset["lyapunov_history"].dims == ("y", "py", "exponent", "time")
        assert dataset["ssn"].dims == ("y", "py", "stretching")
        assert list(dataset["time"]) == [4, 8, 10]
        assert (dataset["y"] == np.linspace(-0.1, 0.1, 5)).all()
        assert (dataset["initial_state"].sel(component="py") == dataset["py"]).all()
        xarray.testing.assert_equal(dataset, result.to_xarray())


def test_attributes_repeat_the_run(result):
    with h5py.File("out.h5") as file:
        attrs = dict(file.attrs)
    assert (attrs["format_version"], attrs["gpumap_version"]) == (6, gpumap.__version__)
    assert (attrs["backend"], attrs["integrator"]) == ("cpu", "taylor")
    assert attrs["compute_seconds"] > 0 and attrs["device"]
    assert tomllib.loads(attrs["run"])["run"]["tolerance"] == 1e-12
    Path("again.toml").write_text(attrs["run"])
    assert_identical(gpumap.run("again.toml", progress=False), result)


def test_result_outlives_its_file(result):
    Path("out.h5").unlink()
    result.save("copy.h5")
    assert_identical(gpumap.load("copy.h5"), result)
    assert "<img" in result._repr_html_() and "15 completed" in repr(result)


def test_damaged_foreign_and_newer_files(result, capsys):
    whole = Path("out.h5").read_bytes()
    Path("cut.h5").write_bytes(whole[: len(whole) // 2])
    Path("flipped.h5").write_bytes(whole.replace(result["megno"].tobytes()[:8], b"12345678"))
    Path("text.h5").write_text("not HDF5")
    h5py.File("foreign.h5", "w").close()
    shutil.copy("out.h5", "newer.h5")
    with h5py.File("newer.h5", "r+") as file:
        file.attrs["format_version"] = 7
    for name in ("cut", "flipped", "text", "foreign", "newer", "missing"):
        assert main(["info", f"{name}.h5"]) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert {"newer": "upgrade gpumap", "missing": "No such file"}.get(name, "damaged") in line


def test_format_1_opens_and_extends():
    shutil.copy(DATA / "format-1.h5", "old.h5")
    old = gpumap.load("old.h5")
    with h5py.File("old.h5") as file:
        stored = {name for name, item in file.items() if isinstance(item, h5py.Dataset)}
        assert stored == {*old.fields, *old.axes}
        for field in old.fields:
            np.testing.assert_array_equal(old[field], file[field])
    old.plot(path="old.png")
    straight = gpumap.run(old, t_max=60, progress=False)
    extended = gpumap.extend("old.h5", 60, progress=False)
    assert set(extended["status"].ravel()) == {0, 2, 3}
    for field in set(old.fields) - {"final_state", "t_end", "energy_error"}:
        np.testing.assert_allclose(
            extended[field], straight[field], rtol=1e-6, atol=1e-12, err_msg=field
        )


def test_axis_named_like_a_dataset_is_refused():
    with pytest.raises(gpumap.InputError, match="its own 'status'"):
        run({"map": ["status"], "variables": ["status"]}, {"axes": {"status": [0, 1, 2]}}, t_max=1)


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.integers(1, 40))
def test_tiles_of_any_size_land_in_their_cells(shape, size):
    expected = np.arange(np.prod(shape) * 2).reshape(-1, 2)
    array = np.zeros((*shape, 2), int)
    for start in range(0, len(expected), size):
        _put(array, tuple(shape), start, expected[start : start + size])
    assert (array.reshape(-1, 2) == expected).all()


def test_public_interface():
    assert dir(gpumap) == sorted(
        [
            "InputError",
            "Model",
            "Orbit",
            "PeriodicOrbits",
            "Result",
            "__version__",
            "explore",
            "extend",
            "load",
            "orbit",
            "periodic_orbits",
            "plan",
            "run",
        ]
    )
    assert all(hasattr(gpumap, name) for name in dir(gpumap))
