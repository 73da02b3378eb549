"""What released versions stored opens whole, extends and resumes, on both back ends."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import gpumap
from gpumap.cli.main import main
from tests.support import DATA


@pytest.fixture(autouse=True)
def released(in_scratch_folder):
    shutil.copytree(DATA / "released", ".", dirs_exist_ok=True)


@pytest.mark.parametrize("name", ["dopri8.h5", "map.h5", "symplectic.h5", "taylor.h5"])
def test_result_opens_and_extends(name, backend):
    old = gpumap.load(name)
    with h5py.File(name) as file:
        stored = {key for key, item in file.items() if isinstance(item, h5py.Dataset)}
        assert stored == {*old.fields, *old.axes}
        for field in old.fields:
            np.testing.assert_array_equal(old[field], file[field])
    straight = gpumap.run(old, t_max=200, progress=False)
    extended = gpumap.extend(name, 200, backend=backend, progress=False)
    assert extended.fields == old.fields and (extended["t_end"] == 200).all()
    for field in old.fields:
        np.testing.assert_allclose(
            extended[field], straight[field], rtol=1e-6, atol=1e-11, err_msg=field
        )


@pytest.mark.parametrize(
    "backend", ["cpu", pytest.param("cuda", marks=pytest.mark.slow)], indirect=True
)
def test_interrupted_run_resumes(backend, capsys):
    before = gpumap.load("unfinished.h5")
    done = before["status"] == 0
    assert 0 < done.sum() < done.size
    assert main(["run", "unfinished.toml", "--backend", backend, "--no-plot"]) == 0
    assert "resuming, with 16 orbits" in capsys.readouterr().err
    after = gpumap.load("unfinished.h5")
    assert not Path("unfinished.h5.partial").exists() and (after["t_end"] == 5e5).all()
    assert (after["megno"][done] == before["megno"][done]).all()
    assert after["megno"] == pytest.approx(2, abs=0.05)
