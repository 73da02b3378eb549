"""The CUDA kernels equal the CPU's lanes bit for bit: on a GPU, or else built for the host."""

import numpy as np
import pytest

import gpumap
from gpumap.api.sources import resolve
from gpumap.catalogue import indicators_of_size
from gpumap.cli.main import main
from gpumap.cpu.compiler import native_target
from gpumap.inputs import library
from gpumap.planning.methods import check_integrator
from tests.support import HENON_HEILES, INTEGRATORS, assert_identical, run, section, shrunk, slow

pytestmark = pytest.mark.skipif(not native_target().fused, reason="needs fused multiply-add")

SLOW_TO_COMPILE = (
    "asteroids",
    "triaxial",
    "milky-way",
    "magnetic-pendulum",
    "hindmarsh-rose",
    "binary",
    "libration",
)


def cases():
    """Each preset as it is, and as a slow test with every other method that it allows."""
    for preset in library.preset_names():
        yield pytest.param(preset, None, marks=[pytest.mark.slow] * (preset in SLOW_TO_COMPILE))
        for method in INTEGRATORS:
            try:
                check_integrator(resolve(preset, None, {"integrator": method}))
            except gpumap.InputError:
                continue
            yield pytest.param(
                preset, method, marks=[pytest.mark.slow] * (preset != "henon-heiles")
            )


@pytest.mark.parametrize(("preset", "integrator"), list(cases()))
def test_presets(preset, integrator, gpu):
    settings = {"integrator": integrator} if integrator else {}
    on_cpu = gpumap.run(shrunk(preset, 5, 0.1), backend="cpu", progress=False, **settings)
    assert_identical(on_cpu, gpumap.run(on_cpu, backend="cuda", progress=False))


@pytest.mark.parametrize(
    ("preset", "settings"),
    [
        ("rossler", {"integrator": "rosenbrock", "tolerance": 1e-8, "indicators": ["lyapunov"]}),
        ("barred-galaxy", {"integrator": "symplectic", "precision": "single", "tolerance": 1e-4}),
        slow("rossler", {"integrator": "dopri8", "sampling": "dense"}),
        slow("rossler", {"integrator": "dopri8", "precision": "single", "tolerance": 1e-4}),
        slow("arnold-web", {"precision": "single"}),
    ],
)
def test_stiff_dense_rotating_and_compensated_steps(preset, settings, gpu):
    on_cpu = gpumap.run(shrunk(preset, 4, 0.05), backend="cpu", progress=False, **settings)
    assert_identical(on_cpu, gpumap.run(on_cpu, backend="cuda", progress=False))


@pytest.mark.parametrize("gali_method", ["qr", slow("svd")])
def test_every_indicator(gali_method, gpu):
    names = list(indicators_of_size(4))
    settings = {"t_max": 600.5, "record_every": 50, "gali_method": gali_method}
    on_cpu = run(HENON_HEILES, section(4, 3), indicators=names, integrator="taylor", **settings)
    assert all(np.isfinite(on_cpu[name]).any() for name in names)
    assert_identical(on_cpu, gpumap.run(on_cpu, backend="cuda", progress=False))


@pytest.mark.parametrize("order", [("cpu", "cuda"), ("cuda", "cpu")])
def test_a_stopped_run_resumes_on_the_other_back_end(order, gpu, monkeypatch, interrupt_after):
    """`auto` may differ between back ends, so the first one's choice must hold."""
    words = ["run", "henon-heiles", "--shape", "4x3", "--integrator", "auto", "--t-max", "900"]
    words += ["--no-plot", "--backend"]
    assert main([*words, order[0], "-o", "straight.h5"]) == 0
    interrupt_after(tiles=1)
    monkeypatch.setenv("GPUMAP_CHECKPOINT_SECONDS", "1e-9")
    assert main([*words, order[0]]) == 130
    assert (gpumap.load("henon-heiles.h5")["status"] == -1).any()
    monkeypatch.delenv("GPUMAP_CHECKPOINT_SECONDS")
    assert main([*words, order[1]]) == 0
    resumed = gpumap.load("henon-heiles.h5")
    assert resumed.attrs["backend"] == "cpu and cuda"
    assert_identical(resumed, gpumap.load("straight.h5"))


@pytest.mark.parametrize("most_held", [0, 30, slow(9), slow(55)])
def test_any_share_of_the_fields_may_be_in_registers(most_held, gpu, monkeypatch):
    """The chaotic orbits' vectors grow until the rare loops that rescale them are reached."""
    monkeypatch.setattr("gpumap.cuda.kernel.MOST_HELD", most_held)
    on_cpu = gpumap.run(shrunk("henon-heiles", 5, 0.5), backend="cpu", progress=False)
    assert_identical(on_cpu, gpumap.run(on_cpu, backend="cuda", progress=False))
