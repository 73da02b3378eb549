"""`check` catches planted errors, and lets honest runs stand."""

import shutil
from functools import cache
from pathlib import Path
from tempfile import mkdtemp

import h5py
import numpy as np
import pytest

import gpumap
from gpumap.cli.main import main
from gpumap.inputs import library
from gpumap.numerics import statistics
from gpumap.running import check
from gpumap.running.check import plain_map, trials
from tests.results.later_release import EXTRA, add_dataset_to_megno
from tests.support import HENON_HEILES, case, run, section, shrunk, slow

LORENZ = {"flow": ["10*(y - x)", "x*(28 - z) - y", "x*y - 8*z/3"], "variables": ["x", "y", "z"]}
EVERY_INDICATOR = "li lyapunov ftle megno fli ofli rli sali gali4 sd ssn ld dig frequency diffusion"
RUNS = {
    "regular": (
        HENON_HEILES,
        section(4, 3) | {"axes": {"y": [0.2, 0.3, 4], "py": [0, 0.02, 3]}},
        {"t_max": 200, "indicators": EVERY_INDICATOR, "record_every": 10, "integrator": "dopri8"}
        | {"outputs": {"top": {"max": "y"}, "area": {"integral": "x^2"}}, "ssn_bins": 50}
        | {"signals": [["x", "-px"]]},
    ),
    "chaotic": (
        LORENZ,
        {"axes": {"x": [1, 5, 12], "y": [1, 5, 8]}, "fixed": {"z": 20}},
        {"t_max": 140, "transient": 40, "tolerance": 1e-9, "record_every": 20}
        | {"indicators": "li lyapunov megno sali ld", "dt": 0.05}
        | {"outputs": {"top": {"max": "z", "over": "orbit"}, "mean": {"mean": "x"}}},
    ),
}


@cache
def honest(name):
    model, grid, settings = RUNS[name]
    path = Path(mkdtemp(), "honest.h5")
    run(model, grid, output=path, **settings)
    data = path.read_bytes()
    shutil.rmtree(path.parent)
    return data


def planted(name, dataset, factor):
    Path("planted.h5").write_bytes(honest(name))
    with h5py.File("planted.h5", "r+") as file:
        file[dataset][...] = file[dataset][...] * factor
    return gpumap.load("planted.h5")


@pytest.fixture
def without_repeating(monkeypatch):
    """As on another kind of processor, where no orbit repeats bit for bit."""
    monkeypatch.setattr(check, "_TRIALS", [x for x in check._TRIALS if x != trials.by_repeating])


@pytest.mark.parametrize("name", RUNS)
def test_honest_runs_stand_and_name_what_was_compared(name):
    result = planted(name, "t_end", 1)
    outcome = result.check()
    assert outcome, outcome
    listed = [
        x.split(": ")[1] for x in outcome.report.splitlines() if x.startswith(("comp", "NOT"))
    ]
    assert sorted(", ".join(listed).split(", ")) == sorted(result.fields)
    if name == "regular":
        assert "NOT tested, as none of these cells has a value: megno_t_sat" in outcome.report
        assert outcome.report.endswith("stands in the datasets that were compared")


OF_BOTH = ["li", "lyapunov", "megno", "sali", "ld", "li_history", "top", "t_end", "final_state"]


PLANTED = [
    *(("regular", x, 3) for x in [*OF_BOTH, "ftle", "fli", "ofli", "gali4", "sd", "ssn"]),
    *[("regular", "rli", 1e4), ("regular", "diffusion", 0.3), ("regular", "dig", 0.3)],
    *[("regular", "frequency", 1.1), ("regular", "area", 1.1), ("regular", "energy_error", 100)],
    ("regular", "initial_state", 1.01),
    *(("chaotic", x, 3) for x in [*OF_BOTH, "megno_t_sat", "sali_t_sat", "mean"]),
    *[("chaotic", "li", 100), ("chaotic", "li", 0.8), ("chaotic", "verdict", 0)],
]


# Most planted errors leave the starts alone, so their checks integrate the same orbits.
@pytest.mark.usefixtures("without_repeating", "advancing_each_tile_once")
@pytest.mark.parametrize(("name", "dataset", "factor"), PLANTED)
def test_a_scaled_dataset_is_caught_by_another_method(name, dataset, factor):
    outcome = planted(name, dataset, factor).check()
    failures = [line for line in outcome.report.splitlines() if "FAILED" in line]
    assert not outcome and any(dataset in line for line in failures), outcome
    assert "stands" not in outcome.report


def test_a_repeat_catches_the_slightest_error():
    outcome = planted("chaotic", "sali_t_sat", 1.001).check()
    assert not outcome and "other values (sali_t_sat) (FAILED)" in outcome.report


def test_a_single_chaotic_orbit(without_repeating):
    assert planted("chaotic", "li", 1).check(1)
    outcome = planted("chaotic", "li", 100).check(1)
    assert not outcome and "only gross errors: 1 datasets differ (li)" in outcome.report


@pytest.mark.parametrize("seed", range(5))
def test_the_statistics_seldom_cry_wolf_and_see_a_shift(seed):
    random = np.random.default_rng(seed)
    first, second = random.lognormal(random.normal(0, 3, (150, 1)), 0.3, (2, 150, 40))
    everywhere = np.ones((150, 40), bool)
    assert not statistics.is_shifted(first, second, everywhere)
    assert statistics.is_shifted(1.3 * first, second, everywhere)
    signs = random.choice([-1, 1], (2, 150, 40))
    assert statistics.is_shifted(2 * first * signs[0], second * signs[1], everywhere)


def test_a_step_that_ruins_the_energy():
    grid = section(10, 6) | {"energy": 0.16}
    outcome = run(HENON_HEILES, grid, t_max=2000, dt=2.5, integrator="symplectic", step=2.5).check()
    assert not outcome and "energy error above 1e-03 (FAILED)" in outcome.report


@pytest.mark.parametrize("name", ["slow-tune-wrong", "coupled-tunes-coincide"])
def test_frequencies_in_doubt_do_not_stand(name):
    assert not gpumap.run(case(name), progress=False).check()


def test_a_maps_kernel_is_held_against_numpy(monkeypatch):
    result = gpumap.run(shrunk("standard-map", 6), progress=False)
    assert result.check()
    exact = plain_map.evaluate_arrays
    monkeypatch.setattr(plain_map, "evaluate_arrays", lambda *x: exact(*x) * (1 + 1e-5))
    assert "does not follow the formulas" in result.check().report


QUICK = (
    "magnetic-pendulum",
    "accelerator",
    "barred-galaxy",
    "duffing",
    "exit-basins",
    "shrimps",
    "standard-map",
)


@pytest.mark.parametrize(
    "preset",
    [x if x in QUICK else slow(x) for x in library.preset_names()],
)
def test_every_preset_stands(preset):
    share_of_time = 0.02 if preset == "triaxial" else 1  # Its whole time takes over ten minutes.
    document = shrunk(preset, 10 if preset in QUICK else 15, share_of_time)
    outcome = gpumap.run(document, progress=False).check()
    assert outcome, outcome


def test_a_dataset_that_is_no_longer_computed_is_named_as_not_tested(monkeypatch):
    with monkeypatch.context() as earlier_release:
        add_dataset_to_megno(earlier_release)
        grid = {"axes": {"x": [0, 6, 3], "p": [-1, 1, 3]}}
        gpumap.run("standard-map", grid=grid, t_max=50, output="map.h5", progress=False)
    *_, left_out, verdict = str(gpumap.load("map.h5").check()).splitlines()
    assert left_out == f"NOT tested, as this gpumap no longer computes them: {EXTRA}"
    assert verdict == "the result stands in the datasets that were compared"


def test_the_command_tells_good_runs_from_bad(capsys):
    words = ["run", "henon-heiles", "--shape", "12x5", "--t-max", "2000", "--no-plot", "-o"]
    assert main([*words, "good.h5"]) == main(["check", "good.h5"]) == 0
    assert "the result stands" in capsys.readouterr().out
    assert (
        main([*words, "bad.h5", "--integrator", "dopri8", "--tolerance", "1e-3", "--dt", "4"]) == 0
    )
    assert main(["check", "bad.h5"]) == 1 and "NOT stand" in capsys.readouterr().out
    for name in ("exit-basins-masked", "aperture-saturation-hides-losses", "relay-flow-no-warning"):
        assert gpumap.run(case(name), progress=False).check(), name
