"""The real CuPy, with its own pools, streams and devices, over the simulated driver."""

import io
import multiprocessing
import os
import tracemalloc
from contextlib import redirect_stderr
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import gpumap
from gpumap.api.sources import resolve
from gpumap.cli.main import main
from gpumap.cuda import devices, kernel, tiling
from gpumap.cuda.batch import to_device
from gpumap.cuda.source import cuda_source
from gpumap.jobs.job import Job
from gpumap.planning.choosing import choose_all
from gpumap.results.journal import Journal
from tests.cuda.simulated import on_cards
from tests.support import assert_identical, shrunk

MAP = shrunk("standard-map", 32, 0.1)
COMMAND = ["run", "standard-map", "--shape", "32x32", "--t-max", "200", "--no-plot"]


def told(work, *arguments, **keys):
    """Return what the call gives, and what it says on standard error."""
    with redirect_stderr(io.StringIO()) as err:
        return work(*arguments, **keys), err.getvalue()


def run_auto(document=MAP, **keys):
    return told(gpumap.run, document, threads=1, audit=False, **keys)


def assert_as_on_cpu(result):
    assert_identical(result, gpumap.run(result, backend="cpu", progress=False))


def assert_pools_are_empty(driver):
    assert not any(card.used for card in driver.cards) and not driver.pinned


def steps_launched(driver):
    return [x for x in driver.launches if x.kernel == "advance"]


@on_cards({})
def test_a_stream_does_nothing_until_it_is_waited_for(driver):
    import cupy

    with cupy.cuda.Stream(non_blocking=True) as stream:
        array = to_device(cupy, np.arange(3.0))
    assert np.isnan(array.get()).all()
    stream.synchronize()
    assert array.get().tolist() == [0, 1, 2]
    cupy.asarray(np.zeros(2**16 + 1))
    assert driver.most_pinned == 2**20, "this is why gpumap does not call asarray"


@on_cards({}, {})
def test_two_cards_give_the_cpus_bits_and_all_their_memory_back(driver):
    for document in (MAP, shrunk("coast", 12, 0.3)):  # The second has tables.
        result, _ = run_auto(document)
        assert result.attrs["backend"] == "cuda"
        assert_as_on_cpu(result)
        assert_pools_are_empty(driver)
    assert {x.device for x in driver.launches} == {0, 1} and not driver.most_pinned


@on_cards({}, GPUMAP_CHECKPOINT_SECONDS="1e-9")
def test_the_host_keeps_its_budget_while_tiles_pause(driver):
    document = shrunk("accelerator", 28)
    run_auto(shrunk("accelerator", 2), backend="cuda")  # Imports and compilers are not counted.
    rows = Job.of(choose_all(resolve(document, None, {}), "cuda").run).rows
    free = 8 * rows * 28**2 * 1.5
    with patch.object(tiling, "free_host_bytes", lambda: free):
        tracemalloc.start()
        run_auto(document)
    peak = tracemalloc.get_traced_memory()[1] + driver.most_pinned
    assert 0.2 * free < peak < 0.5 * free


@on_cards({"is_taken": True}, {}, {"is_taken": True})
def test_taken_cards_are_named_and_the_free_one_is_used(driver):
    result, said = run_auto()
    assert {x.device for x in driver.launches} == {1} and "NVRTC" not in said
    assert all(f"leaving a GPU out: GPU {x} is taken by another process" in said for x in (0, 2))
    assert_as_on_cpu(result)
    driver.cards[0].is_taken = False
    assert [x.number for x in devices.survey().devices] == [0, 1]


@on_cards({}, {})
def test_the_users_own_device_stays_current(driver):
    import cupy

    cupy.cuda.Device(1).use()
    run_auto()
    assert cupy.cuda.runtime.getDevice() == 1


@on_cards({"memory": 10**5}, {"memory": 15 * 10**9})
def test_a_full_card_does_not_shrink_the_tiles_of_a_free_one(driver):
    _, said = run_auto()
    assert "leaving a GPU out: GPU 0 has only 0 MB free" in said
    assert {x.device for x in driver.launches} == {1}
    assert steps_launched(driver)[0].arguments[4] == 1024


@on_cards({"memory": 10**8})
def test_one_orbit_with_a_long_history_takes_only_its_own_room(driver):
    document = shrunk("standard-map", 1)
    document["grid"] = {"states": [[3, 0.1]]}
    document["run"] |= {"t_max": 10**6, "record_every": 1}
    result, _ = run_auto(document, backend="cuda")
    assert_as_on_cpu(result)
    driver.cards[0].memory = 3 * 10**7
    with pytest.raises(gpumap.InputError, match=r"only 30 MB free, and one orbit .* needs \d+ MB"):
        run_auto(document, backend="cuda")
    with patch("gpumap.planning.choosing.are_few_for_gpu", lambda *_: False):
        result, said = run_auto(document)
    assert result.attrs["backend"] == "cpu" and "using the CPU: GPU 0 has only 30 MB" in said


def _fails_under_a_run(driver, strike, message):
    """`strike` is called before a launch, once a tile has been stored."""
    journal = Journal(Path("standard-map.h5"))
    driver.before_launch = lambda _: journal.exists and journal.tiles() and strike()
    with patch("gpumap.cuda.engine.CudaEngine.tile_size", lambda *_: 64):
        status, said = told(main, [*COMMAND, "--backend", "cuda", "-q"])
    assert status == 1 and said == f"gpumap: error: {message}; the same command resumes\n"
    assert_pools_are_empty(driver)
    finished = sum(b - a for (a, b), kind in journal.tiles().items() if kind == "done")
    driver.before_launch, driver.cards[0].memory = lambda _: None, 2**32
    status, said = told(main, [*COMMAND, "--backend", "cuda"])
    assert status == 0 and finished and f"resuming, with {finished} orbits" in said
    assert_as_on_cpu(gpumap.load("standard-map.h5"))


@on_cards({})
def test_memory_that_is_lost_under_a_run_costs_no_finished_tile(driver):
    import cupy

    def another_program_takes_it_all():
        driver.cards[0].memory = 0
        cupy.get_default_memory_pool().free_all_blocks()

    cure = 'end the other programs on it (nvidia-smi lists them), or use backend = "cpu"'
    with patch.object(tiling, "TILES_AT_WORK", 1):  # With one seat, no block is left to reuse.
        _fails_under_a_run(driver, another_program_takes_it_all, f"GPU 0 is out of memory; {cure}")


@on_cards({})
def test_a_failed_launch_costs_no_finished_tile(driver):
    message = "GPU 0 failed (CUDA driver error 719); restart Python, and check nvidia-smi"
    _fails_under_a_run(driver, lambda: driver.fail_in_driver(719), message)


@on_cards({})
def test_each_unusable_machine_is_told_its_cure(driver):
    card = driver.cards[0]
    for thing, key, value, words in [
        (driver, "version", 0, "no usable driver .* needs an NVIDIA driver"),
        (driver, "version", 12040, "driver is of CUDA 12.4, too old .* extra cuda12"),
        (driver, "cards", [], "no GPU is visible; .*CUDA_VISIBLE_DEVICES"),
        (card, "capability", 70, "too old for CUDA 13; .* extra cuda12"),
        (card, "is_taken", True, "GPU 0 is taken by another process; wait"),
    ]:
        with patch.object(thing, key, value):
            with pytest.raises(gpumap.InputError, match=words):
                run_auto(backend="cuda")
            result, said = run_auto()
        assert result.attrs["backend"] == "cpu" and "using the CPU" in said


@on_cards({})
def test_a_kernel_that_cupy_cannot_compile_falls_back_to_the_cpu(driver):
    def broken(*arguments):
        return cuda_source(*arguments)._replace(text="#error out of heap")

    with patch.object(kernel, "cuda_source", broken):
        result, said = run_auto()
        assert result.attrs["backend"] == "cpu" and "using the CPU: CuPy cannot compile" in said
        with pytest.raises(gpumap.InputError, match=r"out of heap.*cpu"):
            run_auto(backend="cuda")


def _backend_and_notices(_):
    result, said = run_auto()
    return result.attrs["backend"], said


@on_cards({})
def test_a_forked_child_takes_the_cpu(driver):
    assert _backend_and_notices(0)[0] == "cuda"
    with multiprocessing.get_context("fork").Pool(1) as pool:
        backend, said = pool.apply_async(_backend_and_notices, [0]).get(120)
    assert backend == "cpu" and 'get_context("spawn")' in said


@on_cards({}, CUPY_CACHE_DIR=os.path.join(os.devnull, "cache"))
def test_a_cache_that_cannot_be_written_is_named(driver):
    assert "set CUPY_CACHE_DIR to a folder" in str(devices.survey().problem)


@on_cards({}, HOME=os.devnull)
def test_a_home_that_cannot_be_written_does_not_cost_the_gpu(driver):
    del os.environ["CUPY_CACHE_DIR"]
    assert run_auto()[0].attrs["backend"] == "cuda"


@on_cards({"capability": 90})
def test_fields_stay_in_registers_only_where_that_spills_no_more(driver):
    import cupy

    held = {}
    for preset in ("henon-heiles", "three-body"):
        design = Job.of(choose_all(resolve(preset, None, {}), "cuda").run).design
        chosen = kernel.load_kernel(cupy, design)
        assert chosen.advance.local_size_bytes == 0
        held[preset] = chosen.source.held, cuda_source(design, kernel.MOST_HELD).held
    assert held["henon-heiles"][0] > 40 and held["three-body"][0] < held["three-body"][1]


@on_cards({})
def test_what_auto_chose_for_a_gpu_does_not_bind_the_cpu(driver):
    document = shrunk("exit-basins", 12, 0.01)
    on_cpu, _ = run_auto(document, backend="cpu")
    run_auto(document, output="a.h5", keep_state=True)
    driver.cards[0].memory = 100
    assert_identical(run_auto(document)[0], on_cpu)
    assert told(gpumap.extend, "a.h5", 20, threads=1)[0].attrs["backend"] == "cpu"


@on_cards({}, {})
def test_each_run_on_a_cluster_looks_at_the_cards_anew(driver):
    from distributed import Client

    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, **local) as client:
        backends = []
        for card in (*driver.cards, driver.cards[0]):
            backends.append(run_auto(scheduler=client)[0].attrs["backend"])
            card.memory = 100
    assert backends == ["cuda", "cuda", "cpu"]


@on_cards({})
def test_cupys_arrays_serve_as_input(driver):
    import cupy

    states = cupy.asarray(np.array([[1.0, 2], [3, 4]]))
    for grid in (states, {"states": states}, {"axes": {"x": states[0], "p": states[1]}}):
        assert run_auto(grid=grid)[0]["initial_state"].max() == 4
