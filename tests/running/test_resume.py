"""Kills, interrupts, full disks, rival processes and extensions lose nothing."""

import errno
import os
import resource
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import gpumap
from gpumap.cli.main import main
from gpumap.interrupts import interrupts_deferred
from tests.conftest import has_gpu
from tests.running import held_run
from tests.support import (
    ADAPTIVE,
    HENON_HEILES,
    assert_identical,
    finish,
    on_each_backend,
    run,
    section,
    start_cli,
)

JOURNAL = Path("out.h5.partial")
OFTEN = {"GPUMAP_CHECKPOINT_SECONDS": "0.05"}
SMALL = [
    "run",
    "henon-heiles",
    "--shape",
    "8x6",
    "--t-max",
    "50",
    "--backend",
    "cpu",
    "-o",
    "out.h5",
]


@pytest.fixture
def launch(backend):
    def launch(*words, held_cell=None):
        module = "harness.cuda.stand_in" if backend == "cuda" and not has_gpu() else "gpumap"
        words = ("run", *words, "--backend", backend, "--no-plot", "-o", "out.h5")
        if held_cell is not None:
            module, words = held_run.__name__, (held_cell, module, *words)
        return start_cli(*words, module=module, env=OFTEN)

    return launch


def wait_until(process, condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, finish(process)
        time.sleep(0.005)


def stored_tiles():
    return (
        {
            (entry.name, entry.inode())
            for entry in os.scandir(JOURNAL)
            if entry.name.endswith(".npz")
        }
        if JOURNAL.exists()
        else set()
    )


def test_signals_then_the_same_command(launch, backend):
    shape = (24, 16) if backend == "cpu" else (10, 6)
    words = ("henon-heiles", "--shape", "x".join(map(str, shape)), "--t-max", "1e5")
    for number, status in [(signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)]:
        held_run.SIGN.unlink(missing_ok=True)
        before, process = stored_tiles(), launch(*words, held_cell=shape[0] * shape[1] - 1)
        wait_until(process, lambda before=before: stored_tiles() - before or held_run.SIGN.exists())
        process.send_signal(number)
        code, _, err = finish(process)
        assert code == status and "Traceback" not in err
    assert (gpumap.load("out.h5")["status"] == -1).any()
    assert main(["plot", "out.h5", "-o", "sofar.png"]) == 0
    code, _, err = finish(launch(*words, "--threads", "3"))
    assert code == 0 and "resuming" in err and not JOURNAL.exists()
    straight = gpumap.run(
        "henon-heiles", grid=section(*shape), t_max=1e5, backend=backend, progress=False
    )
    assert_identical(gpumap.load("out.h5"), straight)


def test_endless_orbit_stops_and_keeps_its_place(launch):
    """That it stops within 2 s is timed in benchmarks/targets.py."""
    words = ("henon-heiles", "--shape", "1x1", "--t-max", "1e12", "--no-saturation")
    process = launch(*words)
    wait_until(process, stored_tiles)
    code, _, err = finish(launch(*words))
    assert code == 2 and "another gpumap run" in err
    process.send_signal(signal.SIGINT)
    assert finish(process)[0] == 130
    assert 0 < gpumap.load("out.h5")["t_end"][0, 0] < 1e12


class Killed(BaseException):
    pass


@pytest.mark.parametrize("failure", [Killed(), OSError(errno.ENOSPC, "No space left on device")])
def test_failure_at_every_change_to_the_disk(failure, monkeypatch):
    """The failure is for good, so not even clean-up code can change the disk afterwards."""
    monkeypatch.setattr("gpumap.cpu.engine.CpuEngine.tile_size", lambda *_: 24)
    assert main([*SMALL, "--no-plot"]) == 0
    straight = gpumap.load("out.h5")
    for allowed in range(999):
        Path("out.h5").unlink()
        remaining = iter(range(allowed))

        def failing(function, remaining=remaining):
            def attempt(path, *args, **kwargs):
                if "out.h5" in str(path) and next(remaining, None) is None:
                    raise failure
                return function(path, *args, **kwargs)

            return attempt

        with monkeypatch.context() as patch:
            for name in ("replace", "unlink", "rmdir"):
                patch.setattr(Path, name, failing(getattr(Path, name)))
            try:
                if main([*SMALL, "--no-plot"]) == 0:
                    break
            except Killed:
                pass
        assert main([*SMALL, "--no-plot"]) == 0
        assert_identical(gpumap.load("out.h5"), straight)
        assert not JOURNAL.exists()
    assert 10 < allowed < 99


@pytest.mark.parametrize("limit", [3000, 15_000])
def test_full_disk(limit):
    """A limit on the size of files fails a tile's write, or that of the HDF5 file."""
    assert main([*SMALL[:-1], "straight.h5", "--no-plot"]) == 0
    limited = start_cli(
        *SMALL, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    )
    code, _, err = finish(limited)
    assert code == 1 and "the same command resumes" in err and "Traceback" not in err, err
    assert not Path("out.h5").exists()
    assert main([*SMALL, "--no-plot"]) == 0
    assert_identical(gpumap.load("out.h5"), gpumap.load("straight.h5"))


@pytest.fixture
def interrupted(monkeypatch, interrupt_after):
    interrupt_after(tiles=3)
    monkeypatch.setattr("gpumap.cpu.engine.CpuEngine.tile_size", lambda *_: 2)


def test_changed_run_is_refused_and_damaged_tile_redone(interrupted, capsys):
    assert main([*SMALL, "--threads", "1"]) == 130
    kept = stored_tiles()
    assert main([*SMALL, "--energy", "0.12"]) == 2
    assert "differs in grid.energy" in capsys.readouterr().err and stored_tiles() == kept
    tile = min(JOURNAL.glob("done-*"))
    tile.write_bytes(tile.read_bytes()[:-50])
    assert main([*SMALL, "--no-plot"]) == 0
    resumed = gpumap.load("out.h5")
    assert main([*SMALL, "--energy", "0.12"]) == 2 and "--force" in capsys.readouterr().err
    assert main([*SMALL, "--force", "--no-plot"]) == 0
    assert_identical(resumed, gpumap.load("out.h5"))


def test_interrupt_in_a_notebook_returns_what_is_finished(interrupted, monkeypatch):
    monkeypatch.setattr("gpumap.api.portraits.in_notebook", lambda: True)
    result = run(HENON_HEILES, section(8, 6), t_max=50, threads=1)
    assert set(result["status"].ravel()) == {0, -1} and "unfinished" in result.summary()
    assert (np.isfinite(result["megno"]) == (result["status"] == 0)).all()


@on_each_backend([*ADAPTIVE, "symplectic"])
def test_extend_equals_a_straight_run(backend, integrator):
    settings = {"dt": 0.1, "record_every": 2, "backend": backend, "integrator": integrator}
    settings |= {"indicators": ["ofli", "sali"], "saturation": {"ofli": 1.3, "sali": 0.3}}
    grid = section(6, 3) | {"axes": {"y": [-0.6, 0.6, 6], "energy": [0.1, 0.4, 4]}}
    del grid["energy"]
    grid["fixed"] = {"x": 0, "py": 0}
    run(HENON_HEILES, grid, t_max=0.3, output="out.h5", keep_state=True, **settings)
    gpumap.extend("out.h5", 17.7, progress=False)
    extended = gpumap.extend("out.h5", 60, progress=False)
    assert set(extended["status"].ravel()) == {0, 1, 2, 3}
    assert_identical(extended, run(HENON_HEILES, grid, t_max=60, **settings))


def test_extend_with_spectra_from_between_samples():
    settings = {"indicators": ["li", "sd", "ssn", "rli"], "ssn_bins": 20}
    straight = run(HENON_HEILES, section(3, 2), t_max=40, **settings)
    run(HENON_HEILES, section(3, 2), t_max=10, output="on.h5", keep_state=True, **settings)
    assert_identical(gpumap.extend("on.h5", 40, progress=False), straight)
    run(HENON_HEILES, section(3, 2), t_max=10.5, output="off.h5", keep_state=True, **settings)
    assert gpumap.extend("off.h5", 40, progress=False)["li"] == pytest.approx(straight["li"])


def test_interrupted_extension_keeps_the_old_file_and_resumes(request):
    straight = run(HENON_HEILES, section(8, 6), t_max=50)
    old = run(HENON_HEILES, section(8, 6), t_max=20, output="out.h5", keep_state=True)
    request.getfixturevalue("interrupted")
    words = ["extend", "out.h5", "--t-max", "50", "--no-plot", "--threads", "1"]
    assert main(words) == 130
    assert_identical(gpumap.load("out.h5"), old)
    assert main(words) == 0
    assert_identical(gpumap.load("out.h5"), straight)


def test_extend_refusals():
    run(HENON_HEILES, section(2, 2), t_max=5, output="plain.h5")
    run(HENON_HEILES, section(2, 2), t_max=5, output="kept.h5", keep_state=True)
    for path, t_max, message in [
        ("plain.h5", 3, "later time"),
        ("kept.h5", 4, "later time"),
        ("none.h5", 9, "no such file"),
    ]:
        with pytest.raises(gpumap.InputError, match=message):
            gpumap.extend(path, t_max)
    assert sorted(os.listdir()) == ["kept.h5", "plain.h5"]


def test_an_interrupt_waits_for_the_end_of_a_guarded_block():
    reached = []
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), interrupts_deferred():
        signal.raise_signal(signal.SIGINT)
        reached.append("the end")
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert reached == ["the end"]
