"""The stand-in compiles as CuPy does, and refuses what CuPy would get wrong."""

import inspect
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpumap
from gpumap.cuda.source import OPTIONS
from tests.cuda.sources import source_of
from tests.support import finish, start_cli

real_cupy = pytest.importorskip("cupy")
nvrtc = pytest.importorskip("harness.cuda.nvrtc")


def test_the_stand_in_knows_the_cubins_parameter_sizes():
    compiled = nvrtc.compile_cubin(source_of("henon-heiles", "dopri8"))
    sizes = nvrtc.parameter_sizes(compiled)
    assert sizes["advance"] == [8] * 7 and nvrtc.declared_parameter_sizes(compiled) == sizes


def test_our_options_are_cupys():
    text = inspect.getsource(real_cupy.cuda.compiler)
    assert all(f"'{option}'" in text for option in nvrtc.CUPY_OPTIONS)


def test_stand_in_refuses_what_cupy_would_get_wrong(stand_in):
    cupy = stand_in(devices=2)
    cupy.cuda.Device(0).use()
    module = cupy.RawModule(code=source_of("henon-heiles", "dopri8"), options=OPTIONS)
    floats, whole = cupy.empty(4, np.float64), cupy.asarray(np.zeros(4, np.int64))
    with cupy.cuda.Device(1):
        elsewhere = cupy.empty(4, np.float64)
    good = (floats, whole, floats, 1, 1, 1)
    module.get_function("pack")((1,), (1,), good)
    for position, bad in [
        (0, np.zeros(4)),
        (0, elsewhere),
        (0, floats[::2]),
        (1, floats),
        (3, np.int32(1)),
        (3, 1.0),
    ]:
        with pytest.raises((AssertionError, TypeError)):
            module.get_function("pack")((1,), (1,), (*good[:position], bad, *good[position + 1 :]))
    with pytest.raises(AssertionError, match="number of arguments"):
        module.get_function("pack")((1,), (1,), good[:-1])

    def in_a_new_thread():
        with cupy.cuda.Device(0):
            module.get_function("pack")

    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="INVALID_CONTEXT"):
        pool.submit(in_a_new_thread).result()


@pytest.mark.slow
def test_under_address_and_undefined_behaviour_sanitizers():
    runtime = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    sanitized = {"STAND_IN_SANITIZE": "1", "LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    words = ["run", "henon-heiles", "--shape", "15x19", "--t-max", "20.5", "--energy", "0.2"]
    words += ["--indicators", "li,lyapunov,megno,fli,ofli,rli,sd,ssn,sali,gali3,gali4"]
    words += ["--integrator", "dopri8", "--record-every", "5", "--backend", "cuda", "--no-plot"]
    for output, environment in (("plain.h5", {}), ("sanitized.h5", sanitized)):
        status, _, err = finish(
            start_cli(*words, "-o", output, module="harness.cuda.stand_in", env=environment)
        )
        assert status == 0, err
    plain, checked = gpumap.load("plain.h5"), gpumap.load("sanitized.h5")
    assert set(checked["status"].ravel()) == {0, 3}
    np.testing.assert_allclose(checked["megno"], plain["megno"], atol=1e-6)
