"""What released versions stored opens whole, extends and resumes, on both back ends."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import gpumap
from gpumap.cli.main import main
from tests.support import DATA


def copy_of(number):
    shutil.copytree(DATA / "released" / f"format-{number}", ".", dirs_exist_ok=True)


@pytest.mark.parametrize(
    ("number", "name"),
    [
        *((1, name) for name in ("dopri8.h5", "map.h5", "symplectic.h5", "taylor.h5")),
        *((2, name) for name in ("jumps.h5", "planets.h5", "single.h5", "table.h5")),
    ],
)
def test_result_opens_and_extends(number, name, backend):
    copy_of(number)
    old = gpumap.load(name)
    with h5py.File(name) as file:
        stored = {key for key, item in file.items() if isinstance(item, h5py.Dataset)}
        assert stored == {*old.fields, *old.axes}
        for field in old.fields:
            own = file[field].asstr() if file[field].dtype == object else file[field]
            np.testing.assert_array_equal(old[field], own[()])
    straight = gpumap.run(old, t_max=200, progress=False)
    extended = gpumap.extend(name, 200, backend=backend, progress=False)
    assert extended.fields == old.fields and (extended["t_end"][old["status"] == 0] == 200).all()
    for field in set(old.fields) - {"id", "name"}:
        np.testing.assert_allclose(
            extended[field], straight[field], rtol=1e-6, atol=1e-11, err_msg=field
        )


@pytest.mark.parametrize(("number", "finished", "t_max"), [(1, 16, 5e5), (2, 8, 1e6)])
def test_interrupted_run_resumes(number, finished, t_max, backend, capsys):
    copy_of(number)
    before = gpumap.load("unfinished.h5")
    done = before["status"] == 0
    assert 0 < done.sum() < done.size
    assert main(["run", "unfinished.toml", "--backend", backend, "--no-plot"]) == 0
    assert f"resuming, with {finished} orbits" in capsys.readouterr().err
    after = gpumap.load("unfinished.h5")
    assert not Path("unfinished.h5.partial").exists() and (after["t_end"] == t_max).all()
    assert (after["megno"][done] == before["megno"][done]).all()
    assert after["megno"] == pytest.approx(2, abs=0.05)
    assert "over" not in after.attrs["run"]  # Its outputs stay those of the samples.


def test_an_unfinished_run_of_format_1_goes_on_ignoring_a_parameters_column(capsys):
    copy_of("1-table")
    assert main(["run", "unfinished.toml", "--no-plot"]) == 0
    assert "the column 'K' does NOT set K" in capsys.readouterr().err
    resumed = gpumap.load("unfinished.h5")
    plain = gpumap.run("unfinished.toml", grid={"states": resumed["initial_state"]}, progress=False)
    np.testing.assert_allclose(resumed["final_state"], plain["final_state"], atol=1e-6)
    assert "K" not in resumed and "K" in gpumap.run("unfinished.toml", t_max=1, progress=False)
