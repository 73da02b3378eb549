"""What `plan` shows, and that it refuses what `run` refuses."""

import math
import os
from pathlib import Path

import numpy as np
import pytest

import gpumap
from gpumap.cli.main import main
from tests.support import HENON_HEILES, section, spring

MAP = ["standard-map", "--shape", "3x3", "--t-max", "20", "--backend", "cpu"]
FLOW = ["henon-heiles", "--shape", "2x2", "--backend", "cpu"]
pytestmark = pytest.mark.usefixtures("untimed")


def files():
    return {x: x.read_bytes() if x.is_file() else None for x in Path().rglob("*")}


def test_it_shows_what_was_understood_and_writes_nothing(capsys):
    assert main(["plan", *FLOW, "--energy", "0.125"]) == 0
    out = capsys.readouterr().out
    y, py = -0.1, -0.05
    px = math.sqrt(2 * 0.125 - py**2 - y**2 + 2 * y**3 / 3)
    assert f"state: x = 0, y = -0.1, px = {px:.10g}, py = -0.05" in out
    assert "y: 2 from -0.1 to 0.1" in out and "escape: x^2 + y^2 > 100" in out
    assert "time: about 4 minutes\n  This is an estimate" in out and "in henon-heiles.h5" in out
    assert not files()


def test_a_forbidden_first_cell_is_said_to_be():
    grid = section(3, 1) | {"axes": {"y": [-2, 0, 2]}, "fixed": {"x": 0, "py": 0}}
    text = str(gpumap.plan({"model": HENON_HEILES}, grid=grid, t_max=9, backend="cpu"))
    assert (
        f"forbidden; one that is allowed has\n  state: x = 0, y = 0, px = {0.236**0.5:.10g}" in text
    )


def test_it_shows_each_conversion_of_units():
    units = pytest.importorskip("astropy.units")
    keys = spring(k=1)
    keys["parameters"]["l"] = 3 * units.km
    model = gpumap.Model(**keys, units={"length": "m", "time": "s"})
    Path("starts.csv").write_text("q [cm],p\n250,0\n")
    text = str(gpumap.plan(model, grid={"file": "starts.csv"}, t_max=2 * units.min, backend="cpu"))
    assert "3.0 km is 3000 in" in text and "2.0 min is 120 in" in text
    assert "the column q, in cm, is multiplied by 0.01" in text and "q = 2.5, p = 0" in text


def test_it_has_the_warnings_that_the_run_begins_with(capsys):
    keys = {"grid": {"states": [[1, 0]]}, "t_max": 9, "dt": 3, "backend": "cpu"}
    plan = gpumap.plan({"model": spring(k=400)}, **keys)
    (warning,) = plan.warnings
    assert "too coarse" in warning and f"warning: {warning}" in str(plan)
    gpumap.run({"model": spring(k=400)}, **keys)
    assert warning in capsys.readouterr().err


def test_it_claims_no_time_for_a_gpu(stand_in):
    stand_in()
    plan = gpumap.plan("standard-map", grid={"states": [[1, 0]]}, backend="cuda")
    assert plan.seconds is None and "the GPU was not timed" in str(plan)


@pytest.mark.parametrize("keys", [{}, {"keep_state": True}, {"record_every": 2}])
def test_the_size_is_that_of_the_file(keys):
    grid = {"axes": {"x": [0, 6, 110], "p": [-1, 1, 90]}}
    keys = keys | {"grid": grid, "t_max": 20, "output": "map.h5", "backend": "cpu"}
    plan = gpumap.plan("standard-map", **keys)
    gpumap.run("standard-map", progress=False, **keys)
    assert plan.bytes == pytest.approx(os.path.getsize("map.h5"), rel=0.15)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["no-such-preset"], "neither a file nor a preset"),
        (["broken.toml"], "broken.toml"),
        ([*MAP, "--t-max", "0"], "run.t_max"),
        ([*MAP, "--dt", "0.5"], "run.dt"),
        ([*MAP, "--indicators", "mengo"], "megno"),
        ([*MAP, "--shape", "3"], "--shape"),
        ([*MAP, "--parameter", "L=1"], "L"),
        ([*MAP, "--indicators", "frequency", "--window", "15000"], "run.window"),
        ([*MAP, "--indicators", "diffusion", "--t-max", "9"], "run.window"),
        ([*MAP, "--shape", "10000x10000", "--t-max", "1e6", "--record-every", "1"], "free"),
        ([*FLOW, "--energy", "-1"], "every cell is forbidden"),
        ([*FLOW, "--integrator", "wisdom-holman"], "needs model.bodies"),
        ([*FLOW, "--section", "z = 0"], "run.section"),
        ([*FLOW, "--precision", "single", "--indicators", "rli"], "run.precision"),
        # Only the choice of dt shows that these have too few samples, or too many.
        ([*FLOW, "--dt", "auto", "--indicators", "diffusion", "--window", "9999"], "run.window"),
        ([*FLOW, "--dt", "auto", "--t-max", "1e17"], "samples"),
        ([*MAP, "-o", "folder"], "it is a folder"),
        ([*MAP, "-o", "missing/out.h5"], "cannot write"),
        ([*MAP, "-o", "out.png"], "the result is HDF5"),
        ([*MAP, "-o", "taken.h5"], "already there"),
        ([*MAP, "-o", "notes.h5"], "notes.png"),
        ([*MAP, "-o", "blocked.h5"], "is in the way"),
        ([*MAP, "-o", "damaged.h5"], "is damaged"),
        ([*MAP, "-o", "x" * 300 + ".h5"], "cannot write"),
        ([*MAP, "-o", "x" * 250 + ".h5", "--no-plot"], "cannot write"),
        (["table.toml", "-o", "starts.csv", "--force"], "the run's own table"),
        (["source", "-o", "source", "--force"], "the source of this run"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_input_gets_the_same_error_from_both(words, cause, capsys):
    Path("folder").mkdir()
    Path("damaged.h5.partial").mkdir()
    table = '[model]\nname = "standard-map"\n[grid]\nfile = "starts.csv"\n[run]\nt_max = 9\n'
    texts = {"table.toml": table, "source": table, "starts.csv": "x,p\n1,0\n"}
    others = ("broken.toml", "taken.h5", "notes.png", "blocked.h5.partial")
    for name, text in (texts | dict.fromkeys(others, "[words")).items():
        Path(name).write_text(text)
    Path("damaged.h5.partial/manifest.json").write_text("{")
    before = files()
    assert main(["plan", *words, "-q"]) == 2
    planned = capsys.readouterr()
    assert files() == before and not planned.out
    assert main(["run", *words, "-q"]) == 2
    assert planned.err == capsys.readouterr().err
    assert cause in planned.err and planned.err.count("\n") == 1


@pytest.mark.parametrize(
    "keys",
    [
        {"output": 5},
        {"output": ""},
        {"force": np.ones(2)},
        {"grid": {"axes": {"status": [0, 1, 2]}}},
        {"grid": "x"},
        {"tmax": 5},
        {"threads": 0},
        {"outputs": {"megno": {"max": "x"}}},
        {"scheduler": 5},
    ],
    ids=lambda x: next(iter(x)),
)
def test_bad_arguments_get_the_same_error_from_both(keys):
    errors = []
    for function in (gpumap.plan, gpumap.run):
        with pytest.raises(gpumap.InputError) as caught:
            function("standard-map", backend="cpu", **keys)
        errors.append(str(caught.value))
    assert errors[0] == errors[1]


@pytest.mark.parametrize("name", ["GPUMAP_CHECKPOINT_SECONDS", "GPUMAP_BUILD"])
def test_a_bad_environment_is_refused_by_both(name, monkeypatch, capsys):
    monkeypatch.setenv(name, "soon")
    assert main(["plan", *MAP, "-q"]) == main(["run", *MAP, "-q"]) == 2
    first, second = capsys.readouterr().err.splitlines()
    assert first == second and name in first


def test_another_runs_unfinished_work_is_refused_by_both(interrupt_after, capsys):
    interrupt_after(1)
    assert main(["run", *MAP, "-q"]) == 130
    capsys.readouterr()
    before = files()
    other = [*MAP, "--t-max", "30", "-q"]
    assert main(["plan", *other]) == main(["run", *other]) == 2
    first, second = capsys.readouterr().err.splitlines()
    assert first == second and "differs in run.t_max" in first
    assert main(["plan", *other, "--force"]) == 0 and files() == before
