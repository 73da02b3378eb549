"""The estimate of the time, on a made-up processor whose speed is known."""

import pytest

from gpumap.api.sources import resolve
from gpumap.cpu.builds import Builds
from gpumap.cpu.engine import CpuBatch
from gpumap.cpu.machine_code import Build
from gpumap.inputs.cells import cell_count
from gpumap.numerics.record import TIME_ROW
from gpumap.planning import timing
from gpumap.planning.choosing import choose_all
from tests.support import spring

SECONDS_AN_ITERATION = 1e-4
COUNTER = {"map": ["x + 1"], "variables": ["x"], "escape": "x > 0"}
"""An orbit from x = -n escapes after about n iterations."""


@pytest.fixture(autouse=True)
def made_up_processor(monkeypatch):
    """It takes three times as long on the quick build, and optimising takes it 100 seconds."""
    advance = CpuBatch.advance
    current = [Build.QUICK]
    real_kernel = Builds.kernel

    def counted(batch, steps=None):
        before = batch.records[TIME_ROW].copy()
        advance(batch, steps or 100)
        slowness = 3 if current == [Build.QUICK] else 1
        gains = batch.records[TIME_ROW] - before
        iterations = max(gains.sum(), batch.width * gains.max())  # An idle lane costs as much.
        return iterations * SECONDS_AN_ITERATION * slowness

    def kernel(builds, seconds_foreseen=0.0):
        if seconds_foreseen >= 100:
            current[:] = [Build.OPTIMISED]
        return real_kernel(builds)

    class Engine(timing.CpuEngine):
        def __init__(self, job, cells):
            super().__init__(job, cells)
            self.builds = {key: Shown(x) for key, x in self.builds.items()}

    class Shown:
        def __init__(self, builds):
            self.kernel = lambda seconds_foreseen: kernel(builds, seconds_foreseen)

        @property
        def build(self):
            return current[0]

    monkeypatch.setattr(CpuBatch, "advance", counted)
    monkeypatch.setattr(timing, "CpuEngine", Engine)
    monkeypatch.setattr(timing, "_host_seconds", lambda *_: 0.0)


def estimate(model, grid, **settings):
    run = resolve({"model": model}, grid, {"threads": 1, "indicators": "none"} | settings)
    run = choose_all(run, "cpu").run
    return timing.estimate_time(run, cell_count(run.grid))


def test_a_small_job_is_timed_on_the_quick_build():
    found = estimate(COUNTER, {"axes": {"x": [-1e6, -1e5, 500]}}, t_max=10)
    assert found.build is Build.QUICK and found.share_covered == 1
    assert found.seconds == pytest.approx(500 * 10 * 3 * SECONDS_AN_ITERATION)


@pytest.mark.parametrize("transient", [0, 5e8])
def test_an_endless_job_is_extrapolated_on_the_optimised_build(transient):
    found = estimate(COUNTER, {"axes": {"x": [-3e9, -2e9, 500]}}, t_max=1e9, transient=transient)
    assert found.build is Build.OPTIMISED and found.share_covered < 1e-4
    assert found.seconds == pytest.approx(500 * 1e9 * SECONDS_AN_ITERATION, rel=0.01)


def test_orbits_that_escape_count_for_their_own_time():
    found = estimate(COUNTER, {"axes": {"x": [-20, 0, 100_000]}}, t_max=1e9)
    assert found.seconds == pytest.approx(100_000 * 10.5 * SECONDS_AN_ITERATION, rel=0.05)


def test_a_few_endless_orbits_among_short_ones_set_the_time():
    """Only the last 2% of the cells never escape. The others do so at once."""
    model = {"map": ["x + 1e6*max(0.98 - x, 0)"], "variables": ["x"], "escape": "x > 2"}
    found = estimate(model, {"axes": {"x": [0, 1, 100_000]}}, t_max=1e9)
    assert found.seconds == pytest.approx(2000 * 1e9 * SECONDS_AN_ITERATION, rel=0.5)


def test_forbidden_cells_cost_nothing():
    """Half of this axis is beyond the turning point at q = 1."""
    grid = {"axes": {"q": [0, 2, 400]}, "energy": 0.5, "solve": "p"}
    found = estimate(spring(k=1), grid, t_max=5, dt=1, integrator="dopri8")
    assert found.seconds == pytest.approx(200 * 5 * 3 * SECONDS_AN_ITERATION)
