"""What a job meets in a batch queue: signals at any stage, odd names, and a missing LaTeX."""

import ctypes
import errno
import gc
import importlib
import multiprocessing
import os
import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import matplotlib
import pytest

import gpumap
from gpumap.cli.main import main
from gpumap.cpu import builds, compiler
from gpumap.inputs import library
from gpumap.interrupts import interrupts_kept
from tests.support import assert_identical, finish, run, start_cli

WORDS = ["run", "henon-heiles", "--shape", "4x3", "--t-max", "30", "--backend", "cpu", "-q"]
STAGES = {
    "reading the input": "gpumap.api.sources:read_grid",
    "choosing": "gpumap.planning.plan:choose_all",
    "tracing": "gpumap.cpu.compiler:printed",
    "compiling": "gpumap.cpu.compiler:compiled",
    "beginning the journal": "gpumap.results.journal:Journal._write_facts",
    "a tile": "gpumap.running.pools:work_on",
    "storing a tile": "gpumap.results.journal:Journal.save",
    "the audit": "gpumap.running.audit:Auditor.conclude",
    "putting the file in place": "gpumap.running.session:open_file",
    "the summary": "gpumap.api.result:summarise",
    "the picture": "gpumap.plots.layout:PictureFile.save",
}


@pytest.fixture
def nothing_compiled(monkeypatch, tmp_path):
    monkeypatch.setenv("GPUMAP_CACHE", str(tmp_path / "cache"))
    for name in ("_keys", "_loaded", "_recent"):
        monkeypatch.setattr(builds, name, {})


@pytest.mark.parametrize("stage", STAGES)
def test_a_signal_at_any_stage_is_one_line_and_the_command_resumes(
    stage, request, monkeypatch, capsys
):
    assert main([*WORDS, "--no-plot", "-o", "straight.h5"]) == 0
    if stage in ("tracing", "compiling"):
        request.getfixturevalue("nothing_compiled")
    number = (signal.SIGINT, signal.SIGTERM)[list(STAGES).index(stage) % 2]
    module, _, path = STAGES[stage].partition(":")
    owner = importlib.import_module(module)
    *classes, name = path.split(".")
    owner = getattr(owner, classes[0]) if classes else owner
    work, signals = getattr(owner, name), [number]

    def signal_then_work(*arguments, **keys):
        with suppress(IndexError):
            signal.pthread_kill(threading.main_thread().ident, signals.pop())
        return work(*arguments, **keys)

    monkeypatch.setattr(owner, name, signal_then_work)
    words = WORDS if stage == "the picture" else [*WORDS, "--no-plot"]
    capsys.readouterr()
    assert main(words) == 128 + number
    assert capsys.readouterr().err == "gpumap: stopped; the same command resumes\n"
    assert main(words) == 0 and not Path("henon-heiles.h5.partial").exists()
    assert_identical(gpumap.load("henon-heiles.h5"), gpumap.load("straight.h5"))


class _InterruptedInDestructor:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)


class _InterruptedAsArgument:
    @property
    def _as_parameter_(self):
        signal.raise_signal(signal.SIGINT)


def _in_destructor():
    _InterruptedInDestructor()
    gc.collect()


@pytest.mark.parametrize(
    "lose_it", [_in_destructor, lambda: ctypes.CDLL(None).abs(_InterruptedAsArgument())]
)
def test_an_interrupt_that_is_swallowed_or_disguised_still_stops_the_work(lose_it, capsys):
    steps = []
    with pytest.raises(KeyboardInterrupt), interrupts_kept():
        lose_it()
        for _ in range(6000):
            threading.Event().wait(0.01)
        steps.append("ran on to the end")
    assert not steps and not capsys.readouterr().err


def test_an_interrupt_on_its_way_out_is_not_sent_again(monkeypatch):
    """That would break into the saving of the tiles."""
    sent = []
    monkeypatch.setattr("_thread.start_new_thread", lambda *call: sent.append(call))
    with pytest.raises(KeyboardInterrupt), interrupts_kept(), interrupts_kept():
        try:
            signal.raise_signal(signal.SIGINT)
        finally:
            gc.collect()
    gc.collect()
    assert not sent


def _doubled(factor):
    model = {"map": [f"{factor}*x"], "variables": ["x"]}
    return run(model, [[1]], t_max=1, indicators=[])["final_state"][0, 0]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_while_another_thread_compiles(nothing_compiled, monkeypatch):
    compiling, forking, compiled = threading.Event(), threading.Event(), compiler.compiled

    def slowly(*arguments):
        compiling.set()
        forking.wait(60)
        return compiled(*arguments)

    monkeypatch.setattr(compiler, "compiled", slowly)
    os.register_at_fork(before=forking.set)
    with ThreadPoolExecutor(1) as thread:
        other = thread.submit(_doubled, 3)
        assert compiling.wait(60)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.map_async(_doubled, [3, 5]).get(120) == [3, 5]
        assert other.result() == 3


def test_only_the_latest_kernels_stay_loaded(nothing_compiled, monkeypatch):
    monkeypatch.setattr(builds, "_MOST_LOADED", 2)
    assert [_doubled(x) for x in (3, 5, 7, 9, 3)] == [3, 5, 7, 9, 3] and len(builds._recent) == 2


def test_a_name_that_is_not_utf_8():
    name = os.fsdecode(b"caf\xe9")
    Path(name).mkdir()
    Path(name, "t.csv").write_text("x,p\n1,2\n")
    text = '[model]\nname = "standard-map"\n[grid]\nfile = "t.csv"\n[run]\nt_max = 3'
    Path(name, f"{name}.toml").write_text(text)
    assert main(["run", f"{name}/{name}.toml"]) == 0 and Path(f"{name}.png").exists()
    assert gpumap.load(f"{name}.h5").attrs["origin"] == "caf?"


def test_a_back_end_or_a_latex_that_is_missing_costs_no_picture():
    Path("matplotlibrc").write_text("text.usetex: True")
    status, _, err = finish(start_cli(*WORDS, env={"MPLBACKEND": "not_installed", "PATH": ""}))
    assert (status, err) == (0, "") and Path("henon-heiles.png").exists()


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), RuntimeError("No font")])
def test_a_picture_that_fails_never_costs_the_result(error, monkeypatch, capsys):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    assert main(WORDS) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "henon-heiles.h5 is whole, but its picture failed" in line and "resumes" not in line
    assert os.listdir() == ["henon-heiles.h5"]
    if isinstance(error, OSError):
        assert main(["plot", "henon-heiles.h5"]) == 1


def test_pictures_from_several_threads_leave_the_settings_as_they_were():
    result = run({"map": ["p", "x"], "variables": ["x", "p"]}, [[1, 2], [2, 3]], t_max=3)
    before = dict(matplotlib.rcParams)
    with ThreadPoolExecutor(4) as pool:
        figures = list(pool.map(lambda x: result.plot("t_end", path=f"{x}.pdf"), range(8)))
    assert dict(matplotlib.rcParams) == before and figures[0].get_suptitle() == "t = 3"


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        (["--at", "y=0.01", "--at", "y=0.05"], "--at gives y twice, and only y=0.05 counts"),
        (["--state", "0,0,0.4,0", "--energy", "0.1"], "--energy has no effect"),
        (["--dt", "1", "--dt", "0.5"], "--dt is given twice"),
        (["-o", "a.png"], "-o has no effect"),
    ],
)
def test_no_flag_is_dropped_in_silence(words, warning, capsys):
    assert main(["orbit", "henon-heiles", "--t-max", "30", "--no-plot", *words]) == 0
    assert warning in capsys.readouterr().err


def test_a_flag_that_nothing_uses_is_named(capsys):
    assert main([*WORDS, "--no-plot", "--ld-power", "0.3", "--step", "0.25"]) == 0
    assert main(["plot", "henon-heiles.h5", "--field", "megno", "--order", "3"]) == 0
    said = capsys.readouterr().err
    assert re.findall(r"(--[\w-]+) has no effect", said) == ["--ld-power", "--order"]


def test_each_field_gets_its_panel(monkeypatch):
    assert main([*WORDS, "--no-plot"]) == 0
    saved = []
    monkeypatch.setattr("gpumap.plots.layout.PictureFile.save", lambda x, y: saved.append((x, y)))
    assert main(["plot", "henon-heiles.h5", "--field", "ofli", "--field", "megno"]) == 0
    ((file, figure),) = saved
    assert len(figure.axes) == 2 and str(file.destination) == "henon-heiles-ofli-megno.png"


def test_info_keeps_its_columns_apart(capsys):
    assert main(["info"]) == 0
    out = capsys.readouterr().out
    assert all(f"  {name}  " in out for name in library.preset_names())
