"""What NVIDIA's optimiser makes of the kernels, executed here, equals the CPU's lanes bit for
bit."""

import re
from functools import partial

import numpy as np
import pytest

import gpumap
from gpumap.cpu.compiler import native_target
from gpumap.cuda.batch import to_device
from gpumap.cuda.source import OPTIONS, _shell_file
from gpumap.inputs import library
from harness.cuda import host_build, ptx
from tests.support import assert_identical, shrunk, slow

pytestmark = pytest.mark.skipif(not native_target().fused, reason="needs fused multiply-add")
IN_CI = ("henon-heiles", "standard-map")


def on_both(preset, stand_in, change=str, **settings):
    stand_in(build=partial(host_build.build_from_ptx, change=change))
    on_cpu = gpumap.run(shrunk(preset, 4, 0.05), backend="cpu", progress=False, **settings)
    return on_cpu, gpumap.run(on_cpu, backend="cuda", progress=False)


@pytest.mark.parametrize("preset", [x if x in IN_CI else slow(x) for x in library.preset_names()])
def test_presets(preset, stand_in):
    assert_identical(*on_both(preset, stand_in))


@pytest.mark.slow
def test_single_precision(stand_in):
    assert_identical(*on_both("henon-heiles", stand_in, precision="single"))


def test_a_planted_change_of_rounding_is_found(stand_in):
    """Each fused multiply-add becomes a product and a sum, which rounds twice."""
    fused = r"fma\.rn\.f64\s+(\S+), (\S+), (\S+), (\S+);"
    apart = r"{ .reg .f64 %part; mul.rn.f64 %part, \2, \3; add.rn.f64 \1, %part, \4; }"
    on_cpu, planted = on_both("standard-map", stand_in, partial(re.sub, fused, apart))
    with pytest.raises(AssertionError):
        assert_identical(on_cpu, planted)
    assert np.median(abs(planted["megno"] - on_cpu["megno"])) < 1e-9


@pytest.mark.parametrize(
    "line", ["fma.rz.f64 %fd1, %fd1, %fd1, %fd1", "rsqrt.approx.f64 %fd1, %fd1"]
)
def test_an_instruction_of_unknown_rounding_is_refused(line):
    with pytest.raises(NotImplementedError, match="unknown PTX"):
        ptx.translate(f".visible .entry k()\n{{\n\t{line};\n}}")


def test_comparisons_on_bits_are_those_of_doubles(stand_in):
    tests = "is_less(x, y), is_less_equal(x, y), are_equal(x, y), is_exactly(x, 0), is_finite(x)"
    source = f"""constexpr int GROUP = 32;{_shell_file("prelude.cuh")}
    extern "C" __global__ void compare(const double* all, double* found) {{
        const double x = all[blockIdx.x], y = all[threadIdx.x];
        const bool each[] = {{{tests}}};
        for (int i = 0; i < 5; ++i) found[(i * 12 + blockIdx.x) * 12 + threadIdx.x] = each[i];
    }}"""
    cupy = stand_in(build=host_build.build_from_ptx)
    cupy.cuda.Device(0).use()
    y = np.outer([1, -1], [0, 5e-324, 1, 1e308, np.inf, 0]).ravel()
    y[5::6] = np.nan, -np.nan
    found, x = cupy.empty(720, np.float64), y[:, None]
    kernel = cupy.RawModule(code=source, options=OPTIONS).get_function("compare")
    kernel((12,), (12,), (to_device(cupy, y), found))
    expected = np.broadcast_arrays(x < y, x <= y, x == y, x == 0, np.isfinite(x))
    np.testing.assert_array_equal(found.get(), np.ravel(expected))


def test_nan_becomes_the_integer_that_the_ptx_manual_names(stand_in):
    source = """extern "C" __global__ void convert(const double* x, double* found) {
        found[0] = int(x[0]), found[1] = (long long)x[0], found[2] = int(float(x[0]));
        found[3] = int(x[1]);
    }"""
    cupy = stand_in(build=host_build.build_from_ptx)
    cupy.cuda.Device(0).use()
    found, given = cupy.empty(4, np.float64), to_device(cupy, np.array([np.nan, 1e30]))
    cupy.RawModule(code=source, options=OPTIONS).get_function("convert")((1,), (1,), (given, found))
    assert found.get().tolist() == [-(2**31), -(2**63), 0, 2**31 - 1]
