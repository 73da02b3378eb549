"""A CuPy that cannot be used is explained, and `auto` then takes the CPU."""

import sys
from types import SimpleNamespace

import pytest

import gpumap
from gpumap.cli.main import main


def _fails(message):
    def function(*_, **__):
        raise RuntimeError(message)

    return function


@pytest.mark.parametrize("problem", ["not installed", "no driver", "no NVRTC"])
def test_cupy_is_unusable(problem, stand_in, monkeypatch, capsys):
    cupy = stand_in()
    if problem == "not installed":
        monkeypatch.setitem(sys.modules, "cupy", None)
    elif problem == "no driver":
        cupy.cuda.runtime = SimpleNamespace(getDeviceCount=_fails(problem))
    else:
        cupy.RawModule = _fails(problem)
    words = ["run", "henon-heiles", "--shape", "2x2", "--t-max", "1", "--no-plot"]
    assert main([*words, "--backend", "cuda"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert problem in line and "NVIDIA driver" in line
    assert main(words) == 0
    line = capsys.readouterr().err.splitlines()[0]
    assert problem in line and "using the CPU" in line
    assert gpumap.load("henon-heiles.h5").attrs["backend"] == "cpu"
