"""The quick and the optimised build give the same bits, and work moves on when that pays."""

import itertools
import subprocess
import sys

import numpy as np
import pytest

import gpumap
from gpumap.cpu import builds, engine
from gpumap.cpu.machine_code import Build
from gpumap.inputs import library
from tests.support import (
    HENON_HEILES,
    INTEGRATORS,
    ROOT,
    assert_identical,
    run,
    section,
    shrunk,
    slow,
)

QUICK, OPTIMISED = Build
CHAOS = {"map": ["3.9*x*(1 - x)"], "variables": ["x"]}


def in_both_builds(monkeypatch, compute):
    results = []
    for build in Build:
        monkeypatch.setenv("GPUMAP_BUILD", build.value)
        results.append(compute())
    return results


@pytest.mark.parametrize(
    ("integrator", "precision"),
    [*((x, "double") for x in INTEGRATORS), ("dopri8", "single"), ("symplectic", "single")],
)
def test_each_integrator_gives_the_same_bits(integrator, precision, monkeypatch):
    settings = {"integrator": integrator, "precision": precision, "keep_state": True}
    assert_identical(
        *in_both_builds(
            monkeypatch, lambda: run(HENON_HEILES, section(5, 4), t_max=300, **settings)
        )
    )


# Planets with their own method, splines, resets, and a map on twice the lanes.
ALWAYS = ("two-planets", "coast", "stadium", "standard-map")


@pytest.mark.parametrize("preset", [x if x in ALWAYS else slow(x) for x in library.preset_names()])
def test_presets_give_the_same_bits(preset, monkeypatch):
    document = shrunk(preset, 5, 0.1)
    assert_identical(
        *in_both_builds(monkeypatch, lambda: gpumap.run(document, backend="cpu", progress=False))
    )


def test_functions_of_the_c_library_give_the_same_bits(monkeypatch):
    """Kernels call it only for unusual arguments. The optimiser knows rules for some constants."""
    model = {
        "map": ["2^a", "10^b", "c^1.5", "sin(d) + tan(d)", "mod(f, 0.7)"],
        "variables": list("abcdf"),
    }
    random = np.random.default_rng(0)
    tiny, huge = 10 ** random.uniform(-215, -200, 200), 10 ** random.uniform(10, 300, 200)
    states = [random.uniform(-1074, -1015, 200), random.uniform(-323, -305, 200), tiny, huge, huge]
    quick, optimised = in_both_builds(
        monkeypatch, lambda: run(model, np.transpose(states), t_max=1, indicators=[])
    )
    assert_identical(quick, optimised)
    assert (quick["final_state"] != 0).mean() > 0.9 and np.isfinite(quick["final_state"]).all()


@pytest.fixture
def calls(empty_cache, monkeypatch):
    """The build of each call of a kernel. By the engine's clocks, each call takes 0.05 s."""
    seen, kernel, clock = [], builds.Builds.kernel, [0.0]

    def noting(own, *arguments):
        chosen = kernel(own, *arguments)
        seen.append(own.build)

        def timed(*arrays):
            clock[0] += 0.05
            chosen(*arrays)

        return timed

    class Clocks:
        perf_counter = thread_time = staticmethod(lambda: clock[0])

    def cost(_):
        return 0.99

    monkeypatch.setattr(builds.Builds, "kernel", noting)
    monkeypatch.setattr(builds.Builds, "seconds_to_optimise", property(cost))
    monkeypatch.setattr(engine, "time", Clocks)
    monkeypatch.setattr(engine.Pace, "update", lambda *_: None)
    return seen


def stretches(calls):
    return [(build, len(list(group))) for build, group in itertools.groupby(calls)]


def chaos(starts=1, t_max=50):
    return run(CHAOS, np.linspace(0.1, 0.9, starts)[:, None], t_max=t_max, threads=1, indicators=[])


def test_a_long_orbit_moves_on_in_mid_run_and_keeps_its_bits(calls, monkeypatch):
    moved = chaos(t_max=20_000)
    (first, count), (second, _) = stretches(calls)
    assert (first, count, second) == (QUICK, 20, OPTIMISED)
    assert moved.attrs["compute_seconds"] == pytest.approx(0.05 * len(calls))
    for straight in in_both_builds(monkeypatch, lambda: chaos(t_max=20_000)):
        assert_identical(moved, straight)


def test_compiling_is_no_kernel_time(calls, monkeypatch):
    built, clocks = builds.Builds._built, engine.time

    def taking_an_hour(*arguments):
        before = clocks.perf_counter
        clocks.perf_counter = clocks.thread_time = staticmethod(lambda: before() + 3600)
        return built(*arguments)

    monkeypatch.setattr(builds.Builds, "_built", taking_an_hour)
    seconds = chaos(t_max=20_000).attrs["compute_seconds"]
    assert OPTIMISED in calls and seconds == pytest.approx(0.05 * len(calls))


def test_one_tile_shows_that_many_will_take_long(calls, monkeypatch):
    monkeypatch.setattr(engine.CpuEngine, "tile_size", lambda *_: 2)
    chaos(starts=22, t_max=1000)
    assert stretches(calls)[0] == (QUICK, 2) and calls[-1] is OPTIMISED


def test_a_plainly_large_run_never_has_a_quick_build(calls, compiles, monkeypatch):
    monkeypatch.setattr(engine, "_LARGE_ITERATIONS", 150)
    chaos(starts=3)
    assert compiles == [OPTIMISED]
    calls.clear()
    chaos(starts=1)
    assert set(calls) == {OPTIMISED}, "a small run takes it too, now that it is there"


def test_a_small_run_that_is_repeated_in_new_processes_moves_on(calls, compiles, new_process):
    for _ in range(40):
        chaos(t_max=2000)
        new_process()
        if OPTIMISED in calls:
            break
    assert compiles == [QUICK, OPTIMISED] and 20 <= stretches(calls)[0][1] < 40


@pytest.mark.usefixtures("empty_cache")
def test_a_tiny_run_does_not_import_numba(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    script = (
        "import sys, gpumap; "
        f"gpumap.run({{'model': {CHAOS}}}, grid={{'states': [[0.3]]}}, t_max=9, backend='cpu'); "
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_an_unknown_build_is_refused(monkeypatch):
    monkeypatch.setenv("GPUMAP_BUILD", "fast")
    with pytest.raises(gpumap.InputError, match=r"GPUMAP_BUILD: .*quick or optimised"):
        chaos()
