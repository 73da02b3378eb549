"""The commands and their flags."""

import subprocess
import sys
import threading
import tomllib
from pathlib import Path

import numpy as np
import pytest

import gpumap
from gpumap.cli.main import main
from gpumap.inputs import library
from tests.support import shrunk


def test_new_run_info_plot(capsys):
    assert main(["new", "standard-map"]) == 0
    Path("mine.toml").write_text(capsys.readouterr().out)
    flags = ["--shape", "9x7", "--t-max", "1e2", "--parameter", "K=2", "--threshold", "megno=4"]
    assert main(["run", "mine.toml", *flags, "--indicators", "fli,megno", "--no-saturation"]) == 0
    out, err = capsys.readouterr()
    assert "63 completed" in out and "chaotic share: megno" in out and "orbits, " in err
    resolved = tomllib.loads(gpumap.load("mine.h5").attrs["run"])
    assert resolved["model"]["parameters"] == {"K": 2} and resolved["run"]["saturation"] is False
    assert resolved["run"]["thresholds"]["megno"] == "4"
    assert main(["info", "mine.h5", "--threshold", "megno=1e9"]) == 0
    assert "megno 0.00%" in capsys.readouterr().out
    assert main(["plot", "mine.h5", "--field", "fli", "--limits", "-1e-1", "9"]) == 0
    assert {path.name for path in Path().iterdir()} == {
        "mine.toml",
        "mine.h5",
        "mine.png",
        "mine-fli.png",
    }


def test_info_lists_what_there_is(capsys):
    assert main(["info"]) == 0
    out = capsys.readouterr().out
    assert all(name in out for name in (*library.preset_names(), "cpu", "cuda"))


@pytest.mark.parametrize("preset", library.preset_names())
def test_presets_run(preset):
    # A window needs three cycles, and an orbit needs time to settle or to spike.
    longer = {
        "accelerator": 40,
        "duffing-basins": 1000,
        "magnetic-pendulum": 400,
        "hindmarsh-rose": 200,
    }
    t_max, axes = str(longer.get(preset, 20)), len(shrunk(preset, 1)["grid"]["axes"])
    flags = [
        "--shape",
        "6x5" if axes > 1 else "6",
        "--t-max",
        t_max,
        "--transient",
        "0",
        "--backend",
        "cpu",
    ]
    assert main(["run", preset, *flags, "--no-plot"]) == 0
    result = gpumap.load(f"{preset}.h5")
    assert (result["status"] == 0).any() and not (result["status"] == 4).any()
    assert "warning" not in result.summary()


def test_froeschle_map_follows_its_definition():
    x1, x2, x3, x4 = start = (0.3, 1.1, 2.0, 0.4)
    coupling = 0.001 * (1 - np.cos(sum(start)))
    image = [
        x1 + x2,
        x2 - 0.5 * np.sin(x1 + x2) - coupling,
        x3 + x4,
        x4 - 0.1 * np.sin(x3 + x4) - coupling,
    ]
    assert gpumap.orbit("froeschle", start, t_max=3, indicators=[]).section[0] == pytest.approx(
        image
    )


def test_orbit(capsys):
    words = ["orbit", "henon-heiles", "--t-max", "20", "--data", "orbit.npz", "--bits", "128"]
    assert main([*words, "--state", "-0.1,0,0.4,0"]) == 0
    assert "precise final py" in capsys.readouterr().out and Path("henon-heiles-orbit.png").exists()
    assert main([*words[:-2], "--at", "y=0.05", "--no-plot"]) == 0
    data = np.load("orbit.npz")
    assert list(data["path"][0, [0, 1, 3]]) == [0, 0.05, 0] and len(data["megno"]) == 20
    assert len(data["section"]) == 3 and abs(data["section"][:, 0]).max() < 1e-13


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "required"),
        ("rnu", "did you mean 'run'"),
        ("run henon", "did you mean 'henon-heiles'"),
        ("run henon-heiles --tmax 3", "did you mean '--t-max'"),
        ("run henon-heiles --t-max 0", "run.t_max"),
        ("run henon-heiles --shape 3", "2 axes"),
        ("run henon-heiles --indicators gali6", "gali2 to gali4"),
        ("run henon-heiles --parameter K", "NAME=VALUE"),
        ("run henon-heiles -o missing/out.h5", "cannot write"),
        ("run henon-heiles -o .", "cannot write"),
        ("run henon-heiles -o out.png", "HDF5"),
        ("new nothing", "unknown preset"),
        ("orbit henon-heiles --state 1,2", "expected 4 numbers"),
        ("orbit henon-heiles --at y=-0.9", "forbidden"),
        ("orbit henon-heiles -o figure.jpg", ".png, .pdf or .svg"),
        ("orbit standard-map --bits 99", "a map has no Taylor series"),
    ],
)
def test_bad_command_lines(words, message, capsys):
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not list(Path().iterdir())


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "gpumap", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "selftest" in done.stdout and "numpy" not in done.stderr


def test_a_long_compile_says_so(monkeypatch, capsys):
    monkeypatch.setattr("gpumap.advancing.engines._PATIENCE", 0.0)
    start = threading.Timer.start
    # The timer runs out before the compile begins, however quick that is.
    monkeypatch.setattr(threading.Timer, "start", lambda timer: (start(timer), timer.join()))
    model = gpumap.Model(map=["x + 0.1234*sin(x)"], variables=["x"])
    for progress in (True, False):
        gpumap.run(model, grid={"states": [[1]]}, t_max=9, progress=progress)
        assert ("compiling" in capsys.readouterr().err) == progress
