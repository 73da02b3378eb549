"""When a run takes the GPU, and what its user is told when that fails. All on the stand-in."""

import inspect
import sys

import pytest

import gpumap
from gpumap.cli.main import main
from gpumap.cpu.compiler import native_target
from gpumap.cuda import devices
from harness.cuda import host_build
from harness.cuda.stand_in import CompileException
from tests.support import HENON_HEILES, run, section

real_cupy = pytest.importorskip("cupy")


def test_auto_takes_the_gpu_with_any_method(stand_in):
    stand_in()
    for settings in ({}, {"integrator": "taylor"}):
        result = run(HENON_HEILES, section(2, 2), t_max=1, backend="auto", **settings)
        assert result.attrs["backend"] == "cuda"


@pytest.mark.slow
def test_driver_error_is_one_line_and_the_run_resumes(stand_in, monkeypatch, capsys):
    monkeypatch.setenv("GPUMAP_CHECKPOINT_SECONDS", "1e-9")
    words = ["run", "henon-heiles", "--shape", "3x3", "--t-max", "900", "--no-plot", "-q"]
    stand_in(failing_launch=4)
    assert main(words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "GPU 0 failed (CUDA_ERROR_LAUNCH_FAILED" in line and "same command resumes" in line
    assert 0 < gpumap.load("henon-heiles.h5")["t_end"].max() < 900
    with pytest.raises(OSError, match="give output= to be able to resume"):
        gpumap.run("henon-heiles", grid=section(3, 3), progress=False)
    stand_in()
    assert main(words) == 0


def test_advice_never_puts_one_cupy_over_another(monkeypatch, tmp_path, capsys):
    for builds, advice in [([], "cuda13"), (["cupy-cuda12x"], "add no other CuPy")]:
        monkeypatch.setattr(devices, "installed_builds", lambda builds=builds: builds)
        assert advice in devices.remedy()
    monkeypatch.setattr(devices, "installed_builds", lambda: ["cupy-cuda12x", "cupy-cuda13x"])
    warning = "CuPy may not function correctly because multiple CuPy packages are installed"
    assert warning in inspect.getsource(real_cupy._environment)
    (tmp_path / "cupy.py").write_text(f"import warnings; warnings.warn({warning!r})")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy")
    devices.import_cupy()
    assert "cupy-cuda12x and cupy-cuda13x overwrite each other" in capsys.readouterr().err


@pytest.mark.slow
def test_selftest_compares_the_back_ends(stand_in, monkeypatch, capsys):
    stand_in()
    monkeypatch.setattr("gpumap.cli.selftest._PORTRAIT_SHAPES", {"cpu": (3, 3), "cuda": (5, 5)})
    monkeypatch.setattr("gpumap.cli.selftest._CHECKED", {"standard-map-island": ["auto"]})
    assert main(["selftest"]) == 0
    out = capsys.readouterr().out
    assert "cuda against cpu ok" in out and out.count("in the kernels") == out.count("in all") == 2
    assert out.count("the same bits") == 5 * native_target().fused
    monkeypatch.setattr("gpumap.cli.selftest._LOG_TOLERANCE", 1e-30)
    assert main(["selftest"]) == 1


def test_a_kernel_that_cupy_cannot_compile_falls_back_to_the_cpu(stand_in, capsys):
    def build(code, options):
        if "advance" in code:
            raise CompileException("g.cu(7): warning: no matter\ng.cu(9): error: out of heap\n")
        return host_build.build(code, options)

    stand_in(build=build)
    assert run(HENON_HEILES, section(2, 2), t_max=1, backend="auto").attrs["backend"] == "cpu"
    assert (
        "using the CPU: CuPy cannot compile this kernel (g.cu(9): error" in capsys.readouterr().err
    )
    with pytest.raises(gpumap.InputError, match=r"out of heap.*cpu"):
        run(HENON_HEILES, section(2, 2), t_max=1, backend="cuda")
