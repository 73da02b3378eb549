"""What can be verified of the CUDA path without a device."""

import ast
import inspect
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np
import pytest

import gpumap
from gpumap.advancing.engines import make_engine
from gpumap.api.sources import resolve
from gpumap.cli.main import main
from gpumap.cpu.compiler import native_target
from gpumap.cuda import devices
from gpumap.cuda.batch import LAUNCH_SECONDS, CudaBatch
from gpumap.cuda.seats import Seat, Seats
from gpumap.cuda.source import OPTIONS, cuda_source
from gpumap.formula.equations import is_separable
from gpumap.inputs import library
from gpumap.integrators.symplectic import Symplectic
from gpumap.jobs.job import Job
from gpumap.running import cluster
from gpumap.running.tiles import Task, work_on
from harness.cuda import host_build
from harness.cuda.stand_in import CompileException
from tests.support import HENON_HEILES, ROOT, assert_identical, finish, run, section, start_cli

real_cupy = pytest.importorskip("cupy")
nvrtc = pytest.importorskip("harness.cuda.nvrtc")

EARLY_EXIT = {"t_max": 300, "saturation": {"ofli": 2, "megno": 2, "gali4": 1e-5}, "backend": "cuda"}
EARLY_EXIT["integrator"] = "dopri8"


def source_of(preset, integrator):
    checked = resolve(preset, None, {"integrator": integrator, "indicators": None})
    return cuda_source(Job.of(checked).design).text


@pytest.mark.slow
@pytest.mark.parametrize("preset", library.models())
def test_nvrtc_optimises_each_model_with_each_integrator(preset):
    """The stand-in has NVRTC compile every kernel that any test runs, but optimises less."""
    system = resolve(preset, None, {}).system
    methods = ["auto"] if system.is_map else ["dopri8", "bulirsch-stoer", "taylor"]
    for integrator in methods + ["symplectic"] * is_separable(system):
        compiled = nvrtc.compile_cubin(source_of(preset, integrator))
        assert nvrtc.parameter_sizes(compiled) == {
            "advance": [8] * 7,
            "pack": [8] * 6,
            "unpack": [8] * 6,
        }


@pytest.mark.parametrize("architecture", [75, 80, 89, 90, 120])
def test_nvrtc_compiles_the_default_run(architecture):
    for integrator in ("dopri8", "symplectic"):
        compiled = nvrtc.compile_cubin(source_of("henon-heiles", integrator), architecture)
        assert f"'advance' for 'sm_{architecture}'" in compiled.log
        assert "warning" not in compiled.log


@pytest.mark.parametrize("integrator", ["dopri8", "symplectic", "taylor"])
def test_default_kernel_uses_no_local_memory(integrator):
    compiled = nvrtc.compile_cubin(source_of("henon-heiles", integrator))
    resources = nvrtc.resources(compiled)
    assert (resources["spills"], resources["stack"]) == (0, 0)
    assert not re.search(r"\b(LDL|STL)\b", nvrtc.disassembly(compiled.cubin))


def test_the_stand_in_knows_the_cubins_parameter_sizes():
    compiled = nvrtc.compile_cubin(source_of("henon-heiles", "dopri8"))
    sizes = nvrtc.parameter_sizes(compiled)
    assert sizes["advance"] == [8] * 7 and nvrtc.declared_parameter_sizes(compiled) == sizes


def test_our_options_are_cupys():
    text = inspect.getsource(real_cupy.cuda.compiler)
    assert all(f"'{option}'" in text for option in nvrtc.CUPY_OPTIONS)


def test_kernel_command_prints_source_without_users_text(capsys, tmp_path):
    (tmp_path / "run.toml").write_text(
        '[model]\nname = "*/ evil"\nflow = ["-secret*double"]\nvariables = ["double"]\n'
        "parameters = { secret = 2 }\n[grid]\nstates = [[1]]\n[run]\nt_max = 1"
    )
    assert main(["kernel", "run.toml"]) == 0
    source = capsys.readouterr().out
    assert "// frame.py: Frame.renormalise" in source and "const double log_integral_" in source
    assert "secret" not in source and "evil" not in source
    assert nvrtc.compile_cubin(source).cubin.startswith(b"\x7fELF")


def _signature(function):
    """Cython's functions give theirs in the first line of the docstring."""
    try:
        return inspect.signature(function)
    except ValueError:
        parameters = re.search(r"\((.*)\)", function.__doc__.splitlines()[0])[1]
        stub = {}
        exec(f"def f({re.sub(r'(str|tuple|bool|int) ', '', parameters)}): pass", stub)
        return inspect.signature(stub["f"])


def test_names_and_signatures_exist_in_the_installed_cupy():
    seen = set()
    for path in (ROOT / "gpumap" / "cuda").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            called = node.func if isinstance(node, ast.Call) else node
            name = (
                ast.unparse(called).removeprefix("self.")
                if isinstance(called, ast.Attribute)
                else ""
            )
            if re.fullmatch(r"cupy(\.\w+)+", name):
                target = reduce(getattr, name.split(".")[1:], real_cupy)
                if isinstance(node, ast.Call):
                    _signature(target).bind(*node.args, **{x.arg: 0 for x in node.keywords})
                seen.add(name)
    assert {"cupy.RawModule", "cupy.empty", "cupy.cuda.memory.OutOfMemoryError"} <= seen
    _signature(real_cupy.RawModule.get_function).bind("self", "advance")
    _signature(real_cupy.ndarray.get).bind("self", out=None)
    _signature(real_cupy.ndarray.set).bind("self", "array")
    assert real_cupy.cuda.compiler.CompileException and hasattr(real_cupy.cuda.MemoryPointer, "ptr")
    _signature(real_cupy.cuda.MemoryPool.free_all_blocks).bind("self")
    assert "(self, grid, block, args" in real_cupy.RawKernel.__call__.__doc__
    device_members = ("mem_info", "attributes", "use", "__enter__", "__exit__")
    assert all(hasattr(real_cupy.cuda.Device, x) for x in device_members)
    assert all(hasattr(real_cupy.cuda.Stream, x) for x in ("synchronize", "__enter__", "__exit__"))
    assert all(hasattr(real_cupy.RawKernel, x) for x in ("num_regs", "local_size_bytes"))
    assert real_cupy.cuda.driver.CUDADriverError and real_cupy.cuda.runtime.CUDARuntimeError


def test_hand_written_cuda_is_only_a_shell():
    assert sum(len(x.read_text().splitlines()) for x in (ROOT / "kernels").glob("*.cuh")) < 200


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


def test_finished_orbits_are_compacted_away_on_the_device(stand_in, monkeypatch):
    cupy = stand_in()
    monkeypatch.setattr(
        "gpumap.jobs.engine.Pace.update", lambda pace, _: setattr(pace, "budget", 50)
    )
    result = run(HENON_HEILES, section(20, 10), **EARLY_EXIT)
    threads = [launch.scalars[0] for launch in cupy.launches if launch.kernel == "advance"]
    assert threads == sorted(threads, reverse=True) and threads[0] == 200 and len(set(threads)) > 3
    assert cupy.uploads == 2  # The controls and the records, once each.
    assert not any(cupy.used.values())
    on_cpu = run(HENON_HEILES, section(20, 10), **EARLY_EXIT | {"backend": "cpu"})
    assert (result["t_end"] == on_cpu["t_end"]).all()
    assert result["megno"] == pytest.approx(on_cpu["megno"], abs=1e-6)


def test_launches_are_sized_from_measured_time():
    from gpumap.jobs.engine import Pace

    pace, durations = Pace(LAUNCH_SECONDS), []
    for seconds_per_step in [1e-5] * 20 + [1e-4] * 5:
        durations.append(pace.budget * seconds_per_step)
        pace.update(durations[-1])
    assert max(durations) < 2 and durations[-1] == pytest.approx(LAUNCH_SECONDS, rel=0.1)


def test_tiles_devices_and_memory_do_not_change_the_bits(stand_in):
    stand_in()
    plain = run(HENON_HEILES, section(20, 10), **EARLY_EXIT)

    several = stand_in(devices=3, memory=200_000)
    assert_identical(plain, run(HENON_HEILES, section(20, 10), **EARLY_EXIT))
    assert {launch.device for launch in several.launches} == {0, 1, 2}
    assert not several.refusals

    crowded = stand_in(memory=110_000, advertised=2**30)
    assert_identical(plain, run(HENON_HEILES, section(20, 10), **EARLY_EXIT))
    assert crowded.refusals > 2

    stand_in(memory=300)
    with pytest.raises(gpumap.InputError, match="no memory for one orbit"):
        run(HENON_HEILES, section(2, 2), **EARLY_EXIT)


def test_a_tile_is_copied_while_another_computes_but_only_one_computes(stand_in, monkeypatch):
    cupy, launch, computing = stand_in(), CudaBatch._launch, threading.Lock()
    plain = run(HENON_HEILES, section(20, 10), **EARLY_EXIT)
    both_copied, upload = threading.Barrier(2, timeout=30), CudaBatch.upload

    def launch_alone(batch, name, *others):
        assert name != "advance" or computing.acquire(blocking=False)
        launch(batch, name, *others)
        if name == "advance":
            computing.release()

    monkeypatch.setattr(CudaBatch, "_launch", launch_alone)
    monkeypatch.setattr(CudaBatch, "upload", lambda batch: (upload(batch), both_copied.wait()))
    monkeypatch.setattr("gpumap.cuda.engine.CudaEngine.tile_size", lambda *_: 100)
    assert_identical(plain, run(HENON_HEILES, section(20, 10), **EARLY_EXIT))
    assert not any(cupy.used.values())


def test_an_idle_gpu_goes_before_a_busy_ones_second_seat():
    seats = Seats([Seat(device, None, None) for device in (0, 0, 1, 1)])
    with seats.taken() as first:
        for _ in range(3):
            with seats.taken() as second:
                assert second.device != first.device


def test_auto_takes_the_gpu_with_any_method(stand_in):
    stand_in()
    for settings in ({}, {"integrator": "taylor"}):
        result = run(HENON_HEILES, section(2, 2), t_max=1, backend="auto", **settings)
        assert result.attrs["backend"] == "cuda"


def engine_of(**settings):
    checked = resolve("henon-heiles", None, {"backend": "cuda", **settings})
    return make_engine(Job.of(checked))


def test_tiles_fill_a_large_gpu_or_say_why_not(stand_in, monkeypatch):
    resident = 108 * 256  # An A100, at 255 registers a thread.
    monkeypatch.setattr("gpumap.cuda.tiling.free_host_bytes", lambda: 80e9)
    stand_in(memory=40 * 10**9)
    for settings in ({"record_every": 1}, {"indicators": "sd", "ssn_range": [-1, 1]}):
        engine = engine_of(**settings)
        assert engine.room.tile_size >= resident and not engine.shortfall(10**6)
        assert 6 * 8 * engine.job.rows * engine.tile_size(10**6) <= 40e9
    monkeypatch.setattr("gpumap.cuda.tiling.free_host_bytes", lambda: 8e9)
    engine = engine_of(record_every=1)
    assert f"could run {resident:,} orbits at once, but the host's" in engine.shortfall(10**6)
    assert not engine.shortfall(1000)

    stand_in(memory=3 * 10**8)
    without_stack = engine_of(record_every=1).room.on_device
    stand_in(memory=3 * 10**8, stack_bytes=1000)
    share = engine_of(record_every=1).room.on_device / without_stack
    assert share == pytest.approx(1 - 1000 * 108 * 2048 / 3e8, abs=0.01)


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


def test_restarted_orbits_rejoin_at_once_and_the_longest_start_first(stand_in, monkeypatch):
    cupy, orders, pack = stand_in(), [], CudaBatch._pack
    monkeypatch.setattr("gpumap.jobs.engine.Pace.update", lambda x, _: setattr(x, "budget", 20))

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
    assert cupy.uploads == 2 and max(map(max, orders)) > max(orders[0])
    assert all((np.diff(x.clip(0)) <= 0).all() for x in orders)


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


def test_a_worker_of_dask_cuda_takes_only_its_own_gpu(stand_in, monkeypatch):
    cupy = stand_in(devices=3)
    monkeypatch.setitem(sys.modules, "dask_cuda", sys)
    job = Job.of(resolve("henon-heiles", None, {"backend": "cuda", "t_max": 3}))
    engine, _ = cluster._worker_engine(job)
    assert [x.number for x in engine.devices] == [0] and not cluster._gpu_problem()
    assert len(cupy.libraries) == 2, "no other device is even probed"
