"""The verdict: regular, chaotic or undecided."""

import math
import warnings

import numpy as np
import pytest

import gpumap
from gpumap.status import Cause
from tests.observers.integrable import UNITS, integrable
from tests.support import (
    HENON_HEILES,
    case,
    run,
    section,
    seeds,
)

REGULAR, CHAOTIC, UNDECIDED = range(3)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("name", ["pendulum", "kepler", "toda", "mcmillan"])
def test_integrable_systems_are_regular_in_any_units(name, units):
    model, grid, t_max = integrable(name, *UNITS[units])
    verdict = run(model, grid, t_max=t_max)["verdict"]
    assert not (verdict == CHAOTIC).any() and (verdict == REGULAR).mean() >= 0.9


def test_cases(backend):
    def verdicts(name):
        return set(gpumap.run(case(name), backend=backend, progress=False)["verdict"].ravel())

    assert verdicts("galaxy-units-all-chaotic") == verdicts("limit-cycle-gali-chaotic") == {REGULAR}
    assert verdicts("gali-calls-chaos-regular") == {CHAOTIC}


@pytest.mark.parametrize("seed", seeds(1, 10))
def test_slow_passages_of_invertible_circle_maps_are_no_chaos(seed):
    random, turn = np.random.default_rng(seed), "x + w - k/(2*pi)*sin(2*pi*x)"
    model = {"map": [turn], "variables": ["x"], "periods": {"x": 1}, "parameters": {"w": 0, "k": 0}}
    table = {
        "x": random.random(20_000),
        "w": random.random(20_000),
        "k": random.uniform(0.8, 0.99, 20_000),
    }
    table["x"][0], table["w"][0], table["k"][0] = 0.1, 0.563, 0.9
    verdict = run(model, {"states": table}, t_max=2000)["verdict"]
    assert not (verdict == CHAOTIC).any() and (verdict == REGULAR).mean() > 0.99


def test_late_gali_gives_no_judgement():
    result = gpumap.run(case("gali-calls-chaos-regular"), progress=False)
    assert result.chaotic_share() == 1 and math.isnan(result.chaotic_share("gali4"))


def test_short_run_is_undecided_and_says_how_long():
    short = run(HENON_HEILES, section(8, 4), t_max=10)
    assert (short["verdict"] == UNDECIDED).all()
    assert short.summary().startswith("verdict: 0.00% regular, 0.00% chaotic, 100.00% undecided")
    advised = float(short.summary().split("try t_max = ")[1])
    assert (gpumap.run(short, t_max=advised, progress=False)["verdict"] != UNDECIDED).mean() > 0.7


def test_thresholds_are_reported_on_request_and_warn_when_they_mislead():
    result = gpumap.run(case("limit-cycle-gali-chaotic"), progress=False)
    assert "chaotic share" not in result.summary()
    assert "gali2 100.00%" in result.summary("paper") and "contradicts" in result.summary("paper")
    assert "chaotic share: megno 0.00%\n" in result.summary({"megno": 3}) + "\n"
    with pytest.warns(UserWarning, match="contradicts the verdict on 100%"):
        assert result.chaotic("gali2").all()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not result.chaotic("megno").any() and not result.chaotic().any()


def test_users_names_win_over_new_datasets():
    model = {
        "map": ["verdict + event", "event"],
        "variables": ["verdict", "event"],
        "escape": "event > 9",
    }
    result = run(model, {"axes": {"verdict": [0, 1, 2], "event": [0, 1, 3]}}, t_max=50)
    assert list(result.axes["event"]) == [0, 0.5, 1] and {"verdict_", "event_"} <= set(
        result.fields
    )
    assert result.chaotic_share() == 0
    result.plot(path="overview.png")


def test_verdict_does_not_fade_while_an_orbit_goes_on_without_its_vectors(backend):
    grid = {"axes": {"x": [0.01, 3, 12]}, "fixed": {"p": 0}}
    stopped, whole = (
        run({"name": "standard-map"}, grid, t_max=1e5, early_exit=x, backend=backend)["verdict"]
        for x in (True, False)
    )
    assert {0, 1} <= set(stopped) and stopped.tolist() == whole.tolist()


@pytest.mark.parametrize(
    ("formula", "start"), [("2.5*x*(1 - x)", 1), ("2.1*x*(1 - x^2)", -1), ("4*x*(1 - x)", 0.25)]
)
def test_a_map_that_lands_on_an_unstable_point_is_at_rest(formula, start):
    result = run({"map": [formula], "variables": ["x"]}, [[start]], t_max=2000)
    assert (result["verdict"][0], result["cause"][0]) == (REGULAR, Cause.NONE)


def test_no_absurd_time_is_advised_where_the_slopes_vanish_at_both_ends():
    model = {"flow": ["sin(t/10)*x*(1 - x)"], "variables": ["x"]}
    assert "try t_max = 300" in run(model, [[0.5]], t_max="20*pi").summary()
