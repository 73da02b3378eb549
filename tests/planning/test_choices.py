"""Every value that gpumap chooses has its reason, and a result keeps both."""

import json
import math
import tomllib

import pytest

import gpumap
from gpumap.api.sources import resolve
from gpumap.cli.main import main
from gpumap.cuda.faults import Fault
from gpumap.inputs import library
from gpumap.planning.choosing import choose_all, choose_backend
from gpumap.settings.choice import PLAIN_DEFAULT
from tests.support import HENON_HEILES, one_degree, section, spring

MAP_GRID = {"axes": {"x": [0, 6, 3], "p": [-1, 1, 3]}}
PLANETS = {"bodies": [{"m": 1}, {"m": 1e-3, "a": 1}, {"m": 1e-3, "a": 2}]}
ONE_STATE = {"states": [[1, 0]]}


def choices_of(model, grid, **settings):
    run = resolve({"model": model}, grid, {"t_max": 1000} | settings)
    return choose_all(run, "cpu").run.choices


@pytest.mark.parametrize("preset", library.preset_names())
def test_every_stored_value_was_given_or_has_a_reason(preset):
    asked = resolve(preset, None, {})
    run = asked if asked.settings.by_key["attractors"] else choose_all(asked, "cpu").run
    for key, value in run.settings.document.items():
        if key in run.choices:
            assert json.dumps(run.choices[key].value) == json.dumps(value)
            assert run.choices[key].reason.endswith(".")
        else:
            is_unused = run.settings.by_key[key] in ({}, "auto") or key == "backend"
            is_idle = key not in (x.key for x in run.settings.in_use)
            assert key in run.given or is_unused or is_idle, key
    assert not run.choices.keys() & {key for key, x in run.given.items() if x != "auto"}


@pytest.mark.parametrize(
    ("model", "grid", "settings", "key", "value", "words"),
    [
        # An oscillator takes sqrt(m/k) for a radian.
        (spring(k=1 / 16), ONE_STATE, {}, "dt", 1, "about 4 to turn"),
        (spring(k=1600), ONE_STATE, {}, "dt", 0.02, "about 0.025 to turn"),
        (spring(k=1600), ONE_STATE, {"record_every": 0.03}, "dt", 0.01, "gives 0.02, which is"),
        (spring(k=1 / 9), ONE_STATE, {"indicators": "ld"}, "dt", 0.1, "20 samples in the 3 that"),
        (spring(k=1), ONE_STATE, {"indicators": "frequency"}, "window", 500, "1,000 samples"),
        (spring(k=1), ONE_STATE, {"indicators": "frequency"}, "signals", [["q", "-p"]], "pairs"),
        (spring(k=1), ONE_STATE, {"indicators": "dig"}, "observable", "q", "sum of the"),
        (spring(k=1), ONE_STATE, {}, "indicators", ["ofli", "megno", "gali2"], "size 2"),
        (spring(k=1), ONE_STATE, {"section": "q = 0"}, "indicators", ["li"], "section"),
        (spring(k=1), ONE_STATE, {"precision": "single"}, "tolerance", 1e-6, "single"),
        (spring(k=1), ONE_STATE, {}, "tolerance", 1e-12, PLAIN_DEFAULT),
        (spring(k=1), ONE_STATE, {"tolerance": 1e-8}, "integrator", "dopri8", "is 1e-08"),
        # Its momentum is of the order of sqrt(m k) times its coordinate.
        (spring(k=1e6, m=1e6), ONE_STATE, {}, "deviations", "natural", "e+06"),
        (one_degree("p^2/2 + abs(q)"), ONE_STATE, {"dt": 0.1}, "integrator", "dopri8", "abs"),
        (HENON_HEILES, section(2, 2), {}, "integrator", "taylor", "smooth"),
        (PLANETS, {}, {}, "integrator", "wisdom-holman", "near Kepler orbits"),
        (PLANETS, {}, {}, "fallback", "dopri8", "takes over"),
        (PLANETS, {}, {"step": 0.1}, "integrator", "wisdom-holman", "run.step is given"),
        ({"bodies": PLANETS["bodies"][:2]}, {}, {}, "scheme", "saba1", "exact"),
        (
            {"bodies": [{"m": 1}, {"m": 0.5, "a": 1}, {"m": 0.5, "a": 2}]},
            {},
            {},
            "integrator",
            "dopri8",
            "1 of 1 sampled cells are strongly perturbed",
        ),
        (
            {"name": "standard-map"},
            MAP_GRID,
            {"attractors": True, "indicators": "dig"},
            "early_exit",
            False,
            "dig needs the whole run",
        ),
        (
            {"name": "standard-map"},
            MAP_GRID,
            {"attractors": True},
            "attractor_section",
            {"every": "1"},
            "every iteration",
        ),
    ],
)
def test_a_choice_names_what_decided_it(model, grid, settings, key, value, words):
    choice = choices_of(model, grid, **settings)[key]
    assert choice.value == value
    assert words in choice.reason


def test_a_trial_for_a_choice_is_short_in_an_endless_run():
    """This map stretches by 2 in each iteration."""
    model = {"map": ["2*x"], "variables": ["x"]}
    settings = {"indicators": "ssn", "transient": 1e12, "t_max": 2e12}
    choice = choices_of(model, {"states": [[0]]}, **settings)["ssn_range"]
    assert choice.value == [-1.5, 1.5]
    assert f"reached {math.log(2):.2g}" in choice.reason


@pytest.mark.parametrize(
    ("problems", "backend", "words"),
    [
        ([Fault("no driver", "install one", has_gpu=False)], "cpu", "used: no driver."),
        ([None], "cuda", "test kernel"),
        ([None, Fault("no driver", "install one", has_gpu=False)], "auto", "1 of 2 workers"),
    ],
)
def test_the_back_end_has_its_reason(problems, backend, words):
    choice = choose_backend("auto", lambda: problems)
    assert choice.value == backend and words in choice.reason


def test_a_result_keeps_the_plans_choices_and_info_shows_them(untimed, capsys):
    keys = {"grid": MAP_GRID, "indicators": "frequency", "t_max": 100, "progress": False}
    plan = gpumap.plan("standard-map", **keys)
    gpumap.run("standard-map", output="map.h5", **keys)
    assert gpumap.load("map.h5").choices == plan.choices
    assert {"signals", "window", "backend", "precision"} <= plan.choices.keys()
    assert main(["info", "map.h5"]) == 0
    assert "window = 50\n      It is half of the run's 100 samples." in capsys.readouterr().out


def test_an_extension_keeps_its_choices_and_renews_those_that_follow_the_length():
    keys = {"grid": MAP_GRID, "indicators": "frequency", "t_max": 100, "progress": False}
    short = gpumap.run("standard-map", keep_state=True, **keys)
    longer = gpumap.extend(short, 300, progress=False).choices
    assert longer.pop("window")[1:] == (150, "It is half of the run's 300 samples.")
    assert longer == {key: x for key, x in short.choices.items() if key != "window"}


def test_a_resumed_run_keeps_its_first_reasons(interrupt_after, monkeypatch, untimed):
    monkeypatch.setattr("gpumap.cpu.engine.CpuEngine.tile_size", lambda *_: 3)
    keys = {"grid": MAP_GRID, "output": "map.h5", "progress": False, "threads": 1}
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("gpumap.inputs.settings.PLAIN_DEFAULT", "It was so then.")
        interrupt_after(1)
        with pytest.raises(KeyboardInterrupt):
            gpumap.run("standard-map", backend="cpu", **keys)
    first = gpumap.load("map.h5").choices
    assert first["precision"].reason == "It was so then."
    plan = gpumap.plan("standard-map", backend="cpu", **keys)
    assert plan.choices == first and "resumes: " in str(plan) and plan.seconds < 9 * 60
    result = gpumap.run("standard-map", backend="cpu", **keys)
    assert result.choices == first
    assert tomllib.loads(result.attrs["run"])["run"]["precision"] == "double"
