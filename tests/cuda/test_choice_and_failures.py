"""When a run takes the GPU, and what its user is told when that fails. All on the stand-in."""

import inspect
import sys

import pytest

import gpumap
from gpumap.cli.main import main
from gpumap.cuda import devices, faults
from tests.support import HENON_HEILES, run, section

real_cupy = pytest.importorskip("cupy")


def test_auto_takes_the_gpu_with_any_method(stand_in):
    stand_in()
    for settings in ({}, {"integrator": "taylor"}):
        result = run(HENON_HEILES, section(11, 3), t_max=1, backend="auto", threads=1, **settings)
        assert result.attrs["backend"] == "cuda"


def test_auto_leaves_a_few_orbits_to_the_cpu(stand_in, capsys):
    stand_in()
    result = run(HENON_HEILES, section(1, 1), t_max=1, backend="auto", progress=True)
    assert result.attrs["backend"] == "cpu"
    assert "using the CPU: a GPU gains nothing on 1 orbit\n" in capsys.readouterr().err
    assert run(HENON_HEILES, section(1, 1), t_max=1, backend="cuda").attrs["backend"] == "cuda"


@pytest.mark.slow
def test_driver_error_is_one_line_and_the_run_resumes(stand_in, monkeypatch, capsys):
    monkeypatch.setenv("GPUMAP_CHECKPOINT_SECONDS", "1e-9")
    words = ["run", "henon-heiles", "--shape", "3x3", "--t-max", "900", "--no-plot", "-q"]
    words += ["--backend", "cuda"]
    stand_in(failing_launch=14)
    assert main(words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "GPU 0 failed (CUDA_ERROR_LAUNCH_FAILED" in line and "same command resumes" in line
    assert 0 < gpumap.load("henon-heiles.h5")["t_end"].max() < 900
    with pytest.raises(OSError, match="give output= to be able to resume"):
        gpumap.run("henon-heiles", grid=section(3, 3), backend="cuda", progress=False)
    stand_in()
    assert main(words) == 0


def test_advice_never_puts_one_cupy_over_another(monkeypatch, tmp_path, capsys):
    for builds, advice in [([], "cuda13"), (["cupy-cuda12x"], "add no other CuPy")]:
        monkeypatch.setattr(faults, "installed_builds", lambda builds=builds: builds)
        assert advice in faults.remedy()
    monkeypatch.setattr(faults, "installed_builds", lambda: ["cupy-cuda12x", "cupy-cuda13x"])
    warning = "CuPy may not function correctly because multiple CuPy packages are installed"
    assert warning in inspect.getsource(real_cupy._environment)
    (tmp_path / "cupy.py").write_text(f"import warnings; warnings.warn({warning!r})")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy")
    devices.import_cupy()
    assert "cupy-cuda12x and cupy-cuda13x overwrite each other" in capsys.readouterr().err
