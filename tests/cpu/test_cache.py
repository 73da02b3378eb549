"""The cache of kernels is never stale, survives damage, and compiles only code that is new."""

import math
import os
import runpy
import shutil
from functools import partial

import numpy as np
import pytest

import gpumap
from gpumap.cpu import cache, compiler, sources
from gpumap.cpu.builds import Builds
from tests.support import (
    finish,
    run,
    shrunk,
    start_cli,
)


def test_kernel_cache_is_never_stale(backend):
    for factor in (2, 3, 2):
        model = {"map": [f"{factor}*x"], "variables": ["x"]}
        result = run(model, [[1]], t_max=5, indicators=["li"], backend=backend)
        assert result["li"][0] == pytest.approx(math.log(factor))


def test_kernel_cache_that_is_shared_damaged_or_unwritable(tmp_path):
    text = '[model]\nmap = ["2*x"]\nvariables = ["x"]\n[grid]\nstates = [[1]]\n[run]\nt_max = 5\n'
    (tmp_path / "run.toml").write_text(text + 'indicators = ["li"]\nbackend = "cpu"')

    def check(folder, *outputs):
        words = ("run", "run.toml", "--no-plot", "-o")
        processes = [start_cli(*words, x, env={"GPUMAP_CACHE": str(folder)}) for x in outputs]
        assert [finish(process)[0] for process in processes] == [0] * len(outputs)
        assert [gpumap.load(x)["li"][0] for x in outputs] == pytest.approx(
            [math.log(2)] * len(outputs)
        )

    check(tmp_path / "cache", "a.h5", "b.h5")
    (kernel,) = (tmp_path / "cache").glob("*.quick")
    whole = kernel.read_bytes()
    kernel.write_bytes(whole[:-100])
    check(tmp_path / "cache", "c.h5")
    assert kernel.read_bytes() == whole
    shutil.rmtree(tmp_path / "cache")
    check(tmp_path / "run.toml" / "cache", "d.h5")  # Unwritable even for root.


def doubled():
    model = {"map": ["2*x"], "variables": ["x"]}
    return run(model, [[1]], t_max=5, indicators=[])["final_state"][0, 0]


@pytest.mark.usefixtures("empty_cache")
def test_an_edit_that_leaves_the_code_only_traces_again(compiles, new_process, monkeypatch):
    traces, printed = [], compiler.printed
    monkeypatch.setattr(compiler, "printed", lambda *x: (traces.append(x), printed(*x))[1])
    for source, traced in ((b"first", 1), (b"first", 1), (b"edited", 2), (None, 3), (None, 4)):
        monkeypatch.setattr(cache, "source_digest", lambda source=source: source)
        new_process()
        assert doubled() == 32
        assert (len(traces), len(compiles)) == (traced, 1)


def test_any_file_of_the_cache_may_be_lost_or_torn(empty_cache, new_process, monkeypatch):
    monkeypatch.setattr(cache, "source_digest", lambda: b"source")
    assert doubled() == 32
    for pattern in ("*.index", "*.quick"):
        (path,) = empty_cache.glob(pattern)
        whole = path.read_bytes()
        for spoil in (path.unlink, partial(path.write_bytes, whole[:-1])):
            spoil()
            new_process()
            assert doubled() == 32 and path.read_bytes() == whole


def test_the_digest_follows_the_source_and_distrusts_a_file_edited_meanwhile(monkeypatch, tmp_path):
    monkeypatch.setattr(sources, "_PACKAGE", str(tmp_path))
    file, digests = tmp_path / "part" / "module.py", []
    file.parent.mkdir()
    for text, changed_at in (("x = 1", 0), ("x = 2", 0), ("x = 1", 9), ("x = 1", 2**32)):
        file.write_text(text)
        os.utime(file, (changed_at, changed_at))
        digests.append(sources.source_digest.__wrapped__())
    first, edited, touched, meanwhile = digests
    assert first == touched != edited and meanwhile is None


PLUG_IN = """
from dataclasses import dataclass
from gpumap.cpu.compiler import printed
from gpumap.trace.lanes import lanes
from gpumap.trace.memory import Slots
from gpumap.trace.operations import Array

@dataclass(frozen=True)
class Part:
    def code(self):
        return printed(lambda: Slots(Array(1, "record")).set(lanes({})))
"""


@pytest.mark.usefixtures("empty_cache")
def test_a_class_from_outside_the_package_never_gets_stale_code(compiles, new_process, tmp_path):
    for number, is_new_process in ((1.0, False), (2.0, False), (3.0, True), (1.0, True)):
        (tmp_path / "plug_in.py").write_text(PLUG_IN.format(number))
        part = runpy.run_path("plug_in.py")["Part"]()
        if is_new_process:
            new_process()
        builds = Builds(("a design", [(part,)]), part.code)
        workspace = builds.shape.new_workspace()
        builds.kernel()(workspace, np.zeros((1, 1)), np.zeros(1), 0)
        assert workspace[0, 0] == number
    assert len(compiles) == 3


@pytest.mark.parametrize("preset", ["henon-heiles", "stadium", "two-planets", "coast"])
def test_the_packages_own_designs_use_the_index(preset, monkeypatch):
    answers = []
    monkeypatch.setattr(
        "gpumap.cpu.builds.is_own", lambda x: answers.append(sources.is_own(x)) or answers[-1]
    )
    gpumap.run(shrunk(preset, 2, 0.1), backend="cpu", progress=False)
    assert answers and all(answers)
