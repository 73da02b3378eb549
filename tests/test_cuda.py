"""What can be verified of the CUDA path without a device."""

import ast
import inspect
import re
import subprocess
from functools import reduce

import numpy as np
import pytest

import gpumap
from gpumap.api.sources import resolve
from gpumap.cli.main import main
from gpumap.cuda.source import OPTIONS, cuda_source
from gpumap.inputs import library
from gpumap.numerics.equations import is_separable
from gpumap.numerics.job import Job
from tests.support import HENON_HEILES, ROOT, assert_identical, finish, run, section, start_cli

real_cupy = pytest.importorskip("cupy")
nvrtc = pytest.importorskip("tests.nvrtc")

EARLY_EXIT = {"t_max": 300, "saturation": {"ofli": 2, "megno": 2, "gali4": 1e-5}, "backend": "cuda"}


def source_of(preset, integrator):
    checked = resolve(preset, None, {"integrator": integrator, "indicators": None})
    return cuda_source(Job(checked.system, checked.settings).design)


@pytest.mark.parametrize("preset", library.models())
def test_nvrtc_compiles_each_model_with_each_integrator(preset):
    system = resolve(preset, None, {}).system
    methods = ["auto"] if system.is_map else ["dopri8", "bulirsch-stoer"]
    for integrator in methods + ["symplectic"] * is_separable(system):
        compiled = nvrtc.compile_cubin(source_of(preset, integrator))
        assert nvrtc.parameter_sizes(compiled) == {"advance": [8] * 5, "gather": [8] * 6}


@pytest.mark.parametrize("architecture", [75, 80, 89, 90, 120])
def test_nvrtc_compiles_the_default_run(architecture):
    for integrator in ("dopri8", "symplectic"):
        compiled = nvrtc.compile_cubin(source_of("henon-heiles", integrator), architecture)
        assert f"'advance' for 'sm_{architecture}'" in compiled.log
        assert "warning" not in compiled.log


def test_default_kernel_uses_no_local_memory():
    compiled = nvrtc.compile_cubin(source_of("henon-heiles", "dopri8"))
    resources = nvrtc.resources(compiled)
    assert (resources["spills"], resources["stack"]) == (0, 0)
    assert not re.search(r"\b(LDL|STL)\b", nvrtc.disassembly(compiled.cubin))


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
    _signature(real_cupy.ndarray.get).bind("self")
    _signature(real_cupy.cuda.MemoryPool.free_all_blocks).bind("self")
    assert "(self, grid, block, args" in real_cupy.RawKernel.__call__.__doc__
    assert all(hasattr(real_cupy.cuda.Device, x) for x in ("mem_info", "__enter__", "__exit__"))


def test_stand_in_refuses_what_cupy_would_get_wrong(stand_in):
    cupy = stand_in(devices=2)
    module = cupy.RawModule(code=source_of("henon-heiles", "dopri8"), options=OPTIONS)
    floats, whole = cupy.empty(4, np.float64), cupy.asarray(np.zeros(4, np.int64))
    with cupy.cuda.Device(1):
        elsewhere = cupy.empty(4, np.float64)
    good = (floats, whole, floats, 1, 1, 1)
    module.get_function("gather")((1,), (1,), good)
    for position, bad in [
        (0, np.zeros(4)),
        (0, elsewhere),
        (0, floats[::2]),
        (1, floats),
        (3, np.int32(1)),
        (3, 1.0),
    ]:
        with pytest.raises((AssertionError, TypeError)):
            module.get_function("gather")(
                (1,), (1,), (*good[:position], bad, *good[position + 1 :])
            )
    with pytest.raises(AssertionError, match="number of arguments"):
        module.get_function("gather")((1,), (1,), good[:-1])


def test_finished_orbits_are_compacted_away_on_the_device(stand_in, monkeypatch):
    cupy = stand_in()
    monkeypatch.setattr(
        "gpumap.numerics.engine.Pace.update", lambda pace, _: setattr(pace, "budget", 50)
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
    from gpumap.cuda.batch import LAUNCH_SECONDS
    from gpumap.numerics.engine import Pace

    pace, durations = Pace(LAUNCH_SECONDS), []
    for seconds_per_step in [1e-5] * 20 + [1e-4] * 5:
        durations.append(pace.budget * seconds_per_step)
        pace.update(durations[-1])
    assert max(durations) < 2 and durations[-1] == pytest.approx(LAUNCH_SECONDS, rel=0.1)


def test_tiles_devices_and_memory_do_not_change_the_bits(stand_in):
    stand_in()
    plain = run(HENON_HEILES, section(20, 10), **EARLY_EXIT)

    several = stand_in(devices=3, memory=40_000)
    assert_identical(plain, run(HENON_HEILES, section(20, 10), **EARLY_EXIT))
    assert {launch.device for launch in several.launches} == {0, 1, 2}
    assert not several.refusals

    crowded = stand_in(memory=35_000, advertised=2**30)
    assert_identical(plain, run(HENON_HEILES, section(20, 10), **EARLY_EXIT))
    assert crowded.refusals > 2

    stand_in(memory=300)
    with pytest.raises(gpumap.InputError, match="no memory for one orbit"):
        run(HENON_HEILES, section(2, 2), **EARLY_EXIT)


def test_auto_takes_the_gpu_unless_the_method_cannot(stand_in):
    stand_in()
    assert run(HENON_HEILES, section(2, 2), t_max=1, backend="auto").attrs["backend"] == "cuda"
    taylor = {"t_max": 1, "integrator": "taylor"}
    assert run(HENON_HEILES, section(2, 2), backend="auto", **taylor).attrs["backend"] == "cpu"
    with pytest.raises(gpumap.InputError, match="CPU only"):
        run(HENON_HEILES, section(2, 2), backend="cuda", **taylor)


def test_selftest_compares_the_back_ends(stand_in, monkeypatch, capsys):
    stand_in()
    monkeypatch.setattr("gpumap.cli.selftest._PORTRAIT_SHAPES", {"cpu": (3, 3), "cuda": (5, 5)})
    monkeypatch.setattr("gpumap.cli.selftest._CHECKED", {"standard-map-island": ["auto"]})
    assert main(["selftest"]) == 0
    out = capsys.readouterr().out
    assert "cuda against cpu ok" in out and out.count("orbits a second") == 2
    monkeypatch.setattr("gpumap.cli.selftest._LOG_TOLERANCE", 1e-30)
    assert main(["selftest"]) == 1


def test_under_address_and_undefined_behaviour_sanitizers():
    runtime = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    sanitized = {"STAND_IN_SANITIZE": "1", "LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    words = ["run", "henon-heiles", "--shape", "15x19", "--t-max", "20.5", "--energy", "0.2"]
    words += ["--indicators", "li,lyapunov,megno,fli,ofli,rli,sd,ssn,sali,gali3,gali4"]
    words += ["--integrator", "dopri8", "--record-every", "5", "--backend", "cuda", "--no-plot"]
    for output, environment in (("plain.h5", {}), ("sanitized.h5", sanitized)):
        status, _, err = finish(
            start_cli(*words, "-o", output, module="tests.stand_in", env=environment)
        )
        assert status == 0, err
    plain, checked = gpumap.load("plain.h5"), gpumap.load("sanitized.h5")
    assert set(checked["status"].ravel()) == {0, 3}
    np.testing.assert_allclose(checked["megno"], plain["megno"], atol=1e-6)
