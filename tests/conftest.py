import gc
import importlib.util
import os
import shutil
import sys
import tempfile
from functools import cache
from itertools import count

# Idle threads of BLAS spin, on cores that the other tests need. NumPy reads this on import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest

from gpumap.cpu.engine import CpuBatch
from gpumap.cuda.devices import survey
from gpumap.results.journal import Journal

if importlib.util.find_spec("hypothesis"):
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
    settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    if getattr(config.option, "dist", None) == "load":  # That is what -n gives.
        config.option.dist = "worksteal"
    os.environ["MPLBACKEND"] = "agg"
    # Many tests start Python anew, which would otherwise compile the whole package each time.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    gc.set_threshold(100_000)  # The peers' modules make every search for garbage slow.
    # jsonschema imports this if it can, which takes seconds. It checks IRIs, and no test has any.
    sys.modules.setdefault("rfc3987_syntax", None)
    if "GPUMAP_CACHE" not in os.environ:
        folder = os.environ["GPUMAP_CACHE"] = tempfile.mkdtemp(prefix="gpumap-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def _skip_for_missing_package(report, config, error):
    """`pytest -k cuda` is for a machine that has only gpumap's own dependencies. In any other run a
    missing package stays an error, so that no test is lost unseen."""
    while error and not isinstance(error, ModuleNotFoundError):
        error = error.__cause__
    is_foreign = error and not (error.name or "gpumap").startswith(("gpumap", "harness", "tests"))
    if is_foreign and "cuda" in config.option.keyword:
        report.outcome, report.longrepr = "skipped", (report.nodeid, 0, f"needs {error.name}")


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    if report.failed and report.call.excinfo:
        _skip_for_missing_package(report, collector.config, report.call.excinfo.value)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and call.excinfo:
        _skip_for_missing_package(report, item.config, call.excinfo.value)
    return report


def pytest_collection_finish():
    gc.freeze()  # All that has been imported stays, so no search for garbage need visit it.


@cache
def has_gpu():
    return survey().problem is None


@pytest.fixture
def stand_in(monkeypatch):
    """A function that puts a stand-in in the place of CuPy."""
    if not importlib.util.find_spec("cupy") or not shutil.which("g++"):
        pytest.skip("the CUDA path is tested with CuPy's NVRTC and g++")
    from harness.cuda.stand_in import StandIn

    def install(**options):
        cupy = StandIn(**options)
        monkeypatch.setitem(sys.modules, "cupy", cupy)
        return cupy

    return install


@pytest.fixture
def gpu(request):
    """A real GPU where there is one, else the stand-in."""
    if not has_gpu():
        request.getfixturevalue("stand_in")()


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.slow)])
def backend(request):
    """Each back end. CUDA runs on a real GPU where there is one, else on the host.

    The host's build is slow, so CI leaves most of the CUDA path to tests/cuda.
    """
    if request.param == "cuda":
        request.getfixturevalue("gpu")
    return request.param


@pytest.fixture
def interrupt_after(monkeypatch):
    """A function that arranges one Ctrl-C, for when so many more tiles have been stored."""

    def arrange(tiles):
        save, numbers = Journal.save, count(1)

        def save_then_interrupt(*arguments):
            save(*arguments)
            if next(numbers) == tiles:
                raise KeyboardInterrupt

        monkeypatch.setattr(Journal, "save", save_then_interrupt)

    return arrange


@pytest.fixture(scope="module")
def advanced_tiles():
    return {}


@pytest.fixture
def advancing_each_tile_once(advanced_tiles, monkeypatch):
    """For tests of one file that give a CPU kernel the very same work. It is done once.

    Any other kernel, control or record is computed anew. Tests that a run repeats its own bits
    must not use this.
    """
    advance = CpuBatch.advance

    def to_the_end(batch, steps=None):
        if steps:
            return advance(batch, steps)
        key = (batch.builds.key, batch.job.control_array.tobytes(), batch.records.tobytes())
        if key not in advanced_tiles:
            while batch.is_busy:
                advance(batch)
            advanced_tiles[key] = batch.records.copy()
        batch.records[:] = advanced_tiles[key]
        return 0.0

    monkeypatch.setattr(CpuBatch, "advance", to_the_end)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
