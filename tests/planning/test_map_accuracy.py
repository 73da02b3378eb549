"""accuracy = "map": its trial, and how the audit and `check` hold it to its bounds."""

import tomllib

import pytest

import gpumap
from gpumap.planning.map_accuracy import trial
from gpumap.results import advice
from harness.run_files import USERS_FILES, users_file
from harness.same_map import compare, large_sound_run
from tests.support import assert_identical, seeds, slow

QUIET = {"backend": "cpu", "progress": False}


@pytest.fixture(autouse=True)
def _trial_of_short_runs(monkeypatch):
    monkeypatch.setattr(trial, "_SHORTEST_SECONDS", 0)


def pendulums(t_max=400, shape=(24, 20), **settings):
    document = users_file("pendulums")
    for axis, count in zip(document["grid"]["axes"].values(), shape):
        axis[2] = count
    return document | {"run": {"t_max": t_max, **settings}}


def settings_of(result):
    return tomllib.loads(result.attrs["run"])["run"]


def test_it_takes_cheaper_settings_says_so_and_draws_the_same_map():
    result, shares = compare(pendulums())
    assert max(shares) <= 0.01
    assert settings_of(result)["integrator"] == "symplectic"
    summary = result.summary()
    assert 'accuracy: with integrator = "symplectic"' in summary and "trial cells" in summary
    assert "at full accuracy" in result.attrs["audit"] and "warning" not in summary
    assert result.check(64)


def test_threads_and_the_stored_settings_give_the_same_bits():
    first, second = (gpumap.run(pendulums(), accuracy="map", threads=x, **QUIET) for x in (1, 3))
    assert_identical(first, second)
    again = gpumap.run(tomllib.loads(first.attrs["run"]), progress=False)
    assert "accuracy" not in again.choices, "nothing was left to a trial"
    assert_identical(first, again)


@pytest.mark.parametrize(
    "given", [{"integrator": "dopri8"}, {"precision": "double"}, {"tolerance": 1e-6}]
)
def test_a_key_that_the_user_gives_is_kept(given):
    settings = settings_of(gpumap.run(pendulums(**given), accuracy="map", audit=False, **QUIET))
    assert settings | given == settings
    assert settings["tolerance"] > 1e-12


def test_a_small_grid_keeps_full_accuracy():
    small = pendulums(shape=(4, 4))
    result = gpumap.run(small, accuracy="map", **QUIET)
    assert "accuracy: the usual settings stay" in result.summary()
    assert_identical(result, gpumap.run(small, **QUIET))


def test_an_output_that_needs_digits_gets_them():
    """The energy's own error is all of this output's range."""
    outputs = {"top": {"max": "(p1^2 + p2^2)/2 - cos(q1) - cos(q2) - 0.2*cos(q1 - q2)"}}
    document = pendulums(50, outputs=outputs, indicators="none")
    result = gpumap.run(document, accuracy="map", audit=False, **QUIET)
    assert abs(result["top"] - 0.3).max() < 1e-9
    assert "the usual settings stay, as cheaper ones changed top" in result.summary()


def test_the_audit_and_check_refuse_settings_that_draw_another_map():
    keys = {"integrator": "symplectic", "step": 2, "dt": 2, "precision": "double"}
    result = gpumap.run(pendulums(**keys), accuracy="map", **QUIET)
    assert "the audit failed: at full accuracy" in result.summary()
    assert "at full accuracy" in (check := result.check(64)).report and not check


def test_an_extension_keeps_the_settings_and_its_audit_says_when_they_no_longer_serve(tmp_path):
    """The error of the phase grows with the time, until the last state is wrong."""
    model = {"variables": ["x", "v"], "flow": ["v", "-x - x^3"]}
    grid = {"axes": {"x": [0.5, 1.5, 400]}, "fixed": {"v": 0}}
    output = tmp_path / "a.h5"
    keys = {"t_max": 10, "indicators": "none", "accuracy": "map", "keep_state": True}
    first = gpumap.run({"model": model, "grid": grid}, output=output, **keys | QUIET)
    chosen = settings_of(first)
    assert chosen["tolerance"] > 1e-7 and "warning" not in first.summary()
    longer = gpumap.extend(output, 5000, progress=False)
    assert settings_of(longer) == chosen | {"t_max": 5000}
    assert "the audit failed: at full accuracy, final_state" in longer.summary()


def test_a_long_run_at_the_defaults_tells_of_it(monkeypatch):
    monkeypatch.setattr(advice, "_LONG_SECONDS", 0)
    notes = [gpumap.run(pendulums(5), **x | QUIET).summary() for x in ({}, {"accuracy": "full"})]
    assert ['note: accuracy = "map"' in x for x in notes] == [True, False]


@pytest.mark.parametrize("seed", seeds(0, 30))
def test_random_models_keep_their_maps(seed, request):
    if seed == 15:
        reason = (
            "a known miss: 1.3% of these chaotic Lorenz orbits look predictable to the one twin of "
            "`compare`, but not to the trial's four"
        )
        request.applymarker(pytest.mark.xfail(reason=reason))
    result, shares = compare(large_sound_run(seed))
    assert max(shares) <= 0.01, result.summary()


@pytest.mark.parametrize("name", [slow(x) for x in USERS_FILES])
def test_ordinary_files_keep_their_maps(name):
    result, shares = compare(users_file(name))
    assert max(shares) <= 0.01 and "audit failed" not in result.summary()
