"""How tiles and launches are sized, and shared among the devices of the stand-in."""

import sys
import threading

import numpy as np
import pytest

import gpumap
from gpumap.advancing.engines import make_engine
from gpumap.api.sources import resolve
from gpumap.cuda.batch import CudaBatch
from gpumap.cuda.launches import LAUNCH_SECONDS, PACK_AFTER, StepBudget, block_size
from gpumap.cuda.seats import Seat, Seats, Turns
from gpumap.integrators.symplectic import Symplectic
from gpumap.jobs.job import Job
from gpumap.running import cluster
from gpumap.running.tiles import Task, work_on
from tests.support import HENON_HEILES, assert_identical, run, section

pytest.importorskip("cupy")

EARLY_EXIT = {"t_max": 300, "saturation": {"ofli": 2, "megno": 2, "gali4": 1e-5}, "backend": "cuda"}
EARLY_EXIT["integrator"] = "dopri8"


def test_finished_orbits_are_compacted_away_on_the_device(stand_in, monkeypatch):
    cupy = stand_in()
    monkeypatch.setattr(StepBudget, "update", lambda x, *_: setattr(x, "steps", 50))
    result = run(HENON_HEILES, section(20, 10), **EARLY_EXIT)
    threads = [launch.scalars[0] for launch in cupy.launches if launch.kernel == "advance"]
    assert threads == sorted(threads, reverse=True) and threads[0] == 200 and len(set(threads)) > 3
    assert not any(cupy.used.values())
    on_cpu = run(HENON_HEILES, section(20, 10), **EARLY_EXIT | {"backend": "cpu"})
    assert (result["t_end"] == on_cpu["t_end"]).all()
    assert result["megno"] == pytest.approx(on_cpu["megno"], abs=1e-6)


def test_launches_are_sized_from_measured_time():
    budget, durations = StepBudget(), []
    for seconds_per_step in [1e-5] * 40 + [1e-4] * 5:
        durations.append(budget.steps * seconds_per_step)
        budget.update(np.full(9, budget.steps), np.full(9, True), durations[-1] / LAUNCH_SECONDS)
    assert max(durations) < 2 and durations[-1] == pytest.approx(LAUNCH_SECONDS, rel=0.1)


def test_a_budget_that_was_not_used_up_does_not_grow():
    budget = StepBudget()
    budget.steps = 1000
    budget.update(np.full(9, 10), np.full(9, False), load=0.01)
    assert budget.steps <= 1000


@pytest.mark.parametrize("seed", range(20))
def test_most_threads_work_on_a_card_of_any_speed_whenever_the_orbits_end(seed):
    """The launches take no time, so only the count of steps can bound them."""
    random = np.random.default_rng(seed)
    spread = random.lognormal(0, random.uniform(0.3, 1.5), 4096)
    left = np.ceil(10 ** random.uniform(2, 6) * spread)
    needed, budget, offered, launches = left.sum(), StepBudget(), 0, 0
    while len(left):
        taken = np.minimum(left, budget.steps)
        firsts = np.arange(0, len(taken), 32)  # No packing can fill the last warp.
        offered += np.maximum.reduceat(taken, firsts) @ np.minimum(len(taken) - firsts, 32)
        left, launches = left - taken, launches + 1
        budget.update(taken, left > 0, load=0)
        left = left[left > 0] if (left > 0).mean() <= 1 - PACK_AFTER else left
    assert needed / offered > 0.85 and launches < 300


def test_few_orbits_get_small_blocks():
    assert [block_size(x, 132) for x in (1, 1764, 12_160, 50_000, 125_751)] == [32, 32, 32, 64, 128]


def test_tiles_devices_and_memory_do_not_change_the_bits(stand_in):
    stand_in()
    plain = run(HENON_HEILES, section(20, 10), **EARLY_EXIT)

    several = stand_in(devices=3, memory=240_000)
    assert_identical(plain, run(HENON_HEILES, section(20, 10), **EARLY_EXIT))
    assert {launch.device for launch in several.launches} == {0, 1, 2}
    assert not several.refusals

    crowded = stand_in(memory=70_000, advertised=2**30)
    assert_identical(plain, run(HENON_HEILES, section(20, 10), **EARLY_EXIT))
    assert crowded.refusals > 2

    stand_in(memory=300)
    with pytest.raises(gpumap.InputError, match="one orbit of this run needs 1 MB; end the other"):
        run(HENON_HEILES, section(2, 2), **EARLY_EXIT)


def test_a_tile_is_copied_while_another_computes(stand_in, monkeypatch):
    cupy = stand_in(memory=2**32)
    plain = run(HENON_HEILES, section(20, 10), **EARLY_EXIT)
    both_copied, upload = threading.Barrier(2, timeout=30), CudaBatch.upload
    monkeypatch.setattr(CudaBatch, "upload", lambda batch: (upload(batch), both_copied.wait()))
    monkeypatch.setattr("gpumap.cuda.engine.CudaEngine.tile_size", lambda *_: 100)
    assert_identical(plain, run(HENON_HEILES, section(20, 10), **EARLY_EXIT))
    assert not any(cupy.used.values())


def test_stragglers_launch_beside_a_full_tile_and_their_time_counts_once(monkeypatch):
    turns, clock, seen = Turns(), [0], []
    monkeypatch.setattr("gpumap.cuda.seats.time.perf_counter", lambda: clock[0])

    def wait(seconds):
        clock[0] += seconds

    def full_launch():
        assert turns._turn.locked()
        wait(1)
        seen.append(turns.take(lambda: wait(2), fills_device=False))
        wait(4)

    seen.append(turns.take(full_launch, fills_device=True))
    wait(100)
    seen.append(turns.take(lambda: wait(8), fills_device=False))
    assert seen == [(2, 3), (7, 4), (8, 8)]


def test_an_idle_gpu_goes_before_a_busy_ones_second_seat():
    seats = Seats([Seat(device, None, None, 1) for device in (0, 0, 1, 1)])
    with seats.taken() as first:
        for _ in range(3):
            with seats.taken() as second:
                assert second.device != first.device


def engine_of(**settings):
    checked = resolve("henon-heiles", None, {"backend": "cuda", **settings})
    return make_engine(Job.of(checked))


def test_tiles_fill_a_large_gpu_or_say_why_not(stand_in, monkeypatch):
    resident = 108 * 256  # An A100, at over 168 registers a thread.
    monkeypatch.setattr("gpumap.cuda.tiling.free_host_bytes", lambda: 80e9)
    stand_in(memory=40 * 10**9)
    for settings in ({"record_every": 1}, {"indicators": "sd", "ssn_range": [-1, 1]}):
        engine = engine_of(**settings)
        assert engine.room.tile_size >= resident and not engine.shortfalls(10**6)
        assert 6 * 8 * engine.job.rows * engine.tile_size(10**6) <= 40e9
    monkeypatch.setattr("gpumap.cuda.tiling.free_host_bytes", lambda: 8e9)
    engine = engine_of(record_every=1)
    assert f"could run {resident:,} orbits at once, but the host's" in engine.shortfalls(10**6)[0]
    assert not engine.shortfalls(1000)

    stand_in(memory=3 * 10**9)
    without_stack = engine_of(record_every=1).room.on_device
    stand_in(memory=3 * 10**9, resources=lambda _: {"registers": 200, "stack": 10_000})
    share = engine_of(record_every=1).room.on_device / without_stack
    assert share == pytest.approx(1 - 10_000 * 108 * 2048 / 3e9, abs=0.01)


def test_the_wait_for_a_device_is_not_counted_as_work(stand_in, monkeypatch):
    stand_in()
    engine, clock = engine_of(t_max=100), [0.0]
    load = engine.load

    def load_after_an_hour(*arguments):
        clock[0] += 3600
        return load(*arguments)

    monkeypatch.setattr(engine, "load", load_after_an_hour)
    monkeypatch.setattr("gpumap.running.tiles.time.monotonic", lambda: clock[0])
    cells = resolve("henon-heiles", None, {}).grid.cells(np.arange(2))
    assert work_on(engine, engine.job, Task((0, 2), cells, 30, False)).arrays


def test_each_dask_worker_sizes_its_own_tiles(stand_in):
    stand_in(devices=2)
    threads = {"gpu": 32, "cpu": 8}
    on_gpu, on_cpu = (
        cluster._describe(
            Job.of(resolve("henon-heiles", None, {"backend": x})), 10**6, threads, name
        )
        for name, x in (("gpu", "cuda"), ("cpu", "cpu"))
    )
    assert (on_gpu.worker.slots, on_gpu.worker.tile_size) == (6, 125_000)
    assert on_cpu.worker.slots == 8 and on_cpu.worker.tile_size < 1000


def test_restarted_orbits_rejoin_at_once_and_the_longest_start_first(stand_in, monkeypatch):
    stand_in()
    orders, pack = [], CudaBatch._pack
    monkeypatch.setattr(StepBudget, "update", lambda x, *_: setattr(x, "steps", 20))

    def noting_the_order(batch, places):
        pack(batch, places)
        record = batch.layout.on_host(batch.records[:, batch.columns[batch.places]])
        time, stop, step = record.time[0], record.stop[0], record.step[0]
        orders.append(np.floor(np.log2((stop - time) / step)))

    monkeypatch.setattr(CudaBatch, "_pack", noting_the_order)
    guess = Symplectic.natural_step
    monkeypatch.setattr(Symplectic, "natural_step", lambda *x: 8 * guess(*x))
    grid = {"axes": {"y": [0.01, 0.5, 150]}, "fixed": {"x": 0.1, "px": 0, "py": 0}}
    keys = {"t_max": 200, "integrator": "symplectic", "tolerance": 1e-13}
    on_gpu = run(HENON_HEILES, grid, backend="cuda", **keys)
    assert_identical(on_gpu, run(HENON_HEILES, grid, **keys))
    assert max(map(max, orders)) > max(orders[0])
    assert all((np.diff(x.clip(0)) <= 0).all() for x in orders)


def test_a_worker_of_dask_cuda_takes_only_its_own_gpu(stand_in, monkeypatch):
    cupy = stand_in(devices=3)
    monkeypatch.setitem(sys.modules, "dask_cuda", sys)
    job = Job.of(resolve("henon-heiles", None, {"backend": "cuda", "t_max": 3}))
    engine, _ = cluster._worker_engine(job)
    assert [x.number for x in engine.devices] == [0] and not cluster._gpu_problem()
    assert cupy.modules == 3, "no other device is even probed"
