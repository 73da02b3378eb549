"""Resets with `when`, and the cause for an `at` surface that was passed. Values are from theory,
from an exact simulation of the spikes, and from finite differences."""

import math

import numpy as np
import pytest

import gpumap
from gpumap import InputError
from gpumap.status import Cause, Status
from tests.support import (
    ADAPTIVE,
    INTEGRATORS,
    assert_identical,
    case,
    on_each_backend,
    one_degree,
    run,
    seeds,
)


def with_when(name):
    document = case(f"dynamics/{name}")
    for reset in document["model"]["resets"].values():
        operator = ">=" if reset.pop("direction", 1) > 0 else "<="
        reset["when"] = reset.pop("at").replace("=", operator)
    return document["model"], document["grid"], document["run"]["t_max"]


def spikes(start, drives, kicks, t_max):
    """Leaky neurons from one spike to the next. Returns their counts and their last state."""
    state = np.array(start, float)
    counts = np.zeros(len(state), int)
    time = 0.0
    due = set(np.flatnonzero(state >= 1))
    while True:
        while due:
            first = min(due)
            due.remove(first)
            held = state >= 1
            state = np.where(np.arange(len(state)) == first, 0, state + kicks[first])
            counts[first] += 1
            due |= set(np.flatnonzero((state >= 1) & ~held))
        waits = np.log((drives - state) / (drives - 1))
        wait = min(waits.min(), t_max - time)
        state = drives - (drives - state) * math.exp(-wait)
        time += wait
        if wait < waits.min():
            return counts, state
        due = set(np.flatnonzero(waits == wait))
        state[list(due)] = 1


@on_each_backend(ADAPTIVE)
def test_a_neuron_that_is_kicked_beyond_its_threshold_fires(backend, integrator):
    model, grid, t_max = with_when("kick-jumps-the-threshold")
    result = run(model, grid, t_max=t_max, backend=backend, integrator=integrator)
    for cell, start in enumerate(result["initial_state"]):
        counts, last = spikes(start, np.full(2, 1.3), np.full((2, 2), 0.1), t_max)
        assert [result["fire_a_count"][cell], result["fire_b_count"][cell]] == list(counts)
        assert result["final_state"][cell] == pytest.approx(last, abs=1e-8) and min(counts) >= 41
    assert "warning" not in result.summary()


NETWORK = {
    "variables": ["v0", "v1", "v2"],
    "flow": [f"I{i} - v{i}" for i in range(3)],
    "parameters": dict.fromkeys([f"{x}{i}" for x in ("I", "k0", "k1", "k2") for i in range(3)], 0),
    "resets": {
        f"n{i}": {
            "when": f"v{i} >= 1",
            "set": {f"v{j}": f"v{j} + k{i}{j}" if j != i else "0" for j in range(3)},
        }
        for i in range(3)
    },
}


@pytest.mark.parametrize("seed", seeds(2, 40))
def test_random_networks_spike_as_their_exact_simulation(seed):
    """Some neurons start on their threshold, and some beyond it."""
    random = np.random.default_rng(seed)
    drives = random.uniform(1.1, 2, (24, 3))
    kicks = random.uniform(0, 0.3, (24, 3, 3))
    starts = random.choice([0, 1, 1.2, *random.uniform(0, 1, 5)], (24, 3))
    table = {f"v{i}": starts[:, i] for i in range(3)} | {f"I{i}": drives[:, i] for i in range(3)}
    table |= {f"k{i}{j}": kicks[:, i, j] for i in range(3) for j in range(3)}
    keys = {"t_max": 20, "integrator": ["taylor", "dopri8"][seed % 2], "indicators": []}
    result = run(NETWORK, {"states": table}, **keys)
    for cell in range(24):
        counts, last = spikes(starts[cell], drives[cell], kicks[cell], 20)
        assert [result[f"n{i}_count"][cell] for i in range(3)] == list(counts)
        assert result["final_state"][cell] == pytest.approx(last, abs=1e-7)
    assert not result["cause"].any()


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_no_ball_leaves_a_table_with_conditions(integrator):
    """One ball starts on a wall moving out, one on a wall moving in, and one in a corner."""
    model, _, t_max = with_when("start-on-the-wall-falls-through")
    model = {
        "hamiltonian": "(u^2 + v^2)/2",
        "coordinates": ["x", "y"],
        "momenta": ["u", "v"],
        "resets": model["resets"],
    }
    places = [[1, 0.5], [0, 0.5], [1, 1], [1 - 1e-12, 0.5], [0.6, 0.88], [1, 0]]
    starts = np.array([[*x, 1, 0.3] for x in places])
    result = run(model, starts, t_max=t_max, integrator=integrator)
    unfolded = starts[:, :2] + t_max * starts[:, 2:]
    assert result["final_state"][:, :2] == pytest.approx(1 - abs(unfolded % 2 - 1), abs=1e-9)
    assert (result["left_count"] + result["right_count"] == unfolded[:, 0] // 1).all()
    assert not result["cause"].any()


CHAINED = {
    "variables": ["x", "v", "m"],
    "flow": ["v", "-x + m/4 + cos(1.3*t)/2", "-m/3"],
    "resets": {
        "last": {"when": "m < -1", "set": {"m": "m/3 + x*sin(t)/5", "v": "0.9*v"}},
        "wall": {"when": "x >= 0.5 + sin(t)/9", "set": {"v": "-v - 0.3", "m": "m + 1.5 + v"}},
        "spill": {"when": "m > 1", "set": {"m": "-1.2 - m*cos(t)^2/9", "v": "v - m/20"}},
        "kick": {"every": 4.3, "set": {"m": "1.5 + x^2"}},
        "stair": {"when": "floor(t/2) >= 3 and x < 0", "set": {"v": "v + x/5"}},
    },
}


@on_each_backend(["dopri8", "taylor"])
def test_vectors_through_chains_equal_finite_differences(backend, integrator):
    """Chains begin at the start, at a moving wall and at a tick."""
    start, direction = np.array([-0.3, 0.9, 1.4]), np.array([2, -1, 2]) / 3
    states = start + np.outer([0, -1e-6, 1e-6], direction)
    keys = {"t_max": 21, "indicators": ["li", "rli"], "deviations": [direction]}
    result = run(CHAINED, states, backend=backend, integrator=integrator, **keys)
    counts = {x: result[f"{x}_count"][0] for x in CHAINED["resets"]}
    assert min(counts.values()) >= 3 and counts["last"] == counts["spill"] > counts["kick"] + 1
    spread = np.linalg.norm(result["final_state"][2] - result["final_state"][1]) / 2e-6
    assert math.exp(21 * result["li"][0]) == pytest.approx(spread, rel=1e-5)
    assert result["rli"][0] < 1e-7 and not result["cause"].any()


def test_a_run_with_conditions_extends_to_the_same_bits():
    keys = {"section": {"reset": "spill"}, "outputs": {"top": {"max": "m"}}, "dt": 1}
    starts = [[-0.3, 0.9, 1.4], [0, 0.2, 0]]
    run(CHAINED, starts, t_max=9, output="a.h5", keep_state=True, **keys)
    straight = run(CHAINED, starts, t_max=20, **keys)
    assert_identical(gpumap.extend("a.h5", 20, progress=False), straight)
    assert straight["section_time"][0, 0] == 0
    assert np.array_equal(straight["crossings"], straight["spill_count"])


def ramp(resets, starts=((0, 1),), **keys):
    model = {"variables": ["x", "n"], "flow": ["1", "0"], "resets": resets}
    return run(model, [list(x) for x in starts], **{"t_max": 1.5, "indicators": []} | keys)


def test_resets_of_one_instant_follow_in_their_order():
    resets = {
        "double": {"when": "n >= 2", "set": {"n": "2*n - 10"}},
        "back": {"when": "x >= 1", "set": {"x": "0", "n": "n + 1"}},
        "square": {"at": "x = 1", "set": {"n": "-n^2"}},
        "never": {"when": "x >= 1", "where": "t > 5", "set": {"n": "0"}},
    }
    assert ramp(resets)["final_state"][0] == pytest.approx([0.5, -36])


def test_a_condition_fires_only_as_it_comes_to_hold():
    counter = ramp({"count": {"when": "x >= 1", "set": {"n": "n + 1"}}}, [(0, 0), (1, 0), (2, 0)])
    assert counter["final_state"][:, 1].tolist() == [1, 1, 1] and not counter["cause"].any()
    short = ramp({"less": {"when": "x >= 1", "set": {"x": "x - 1"}}}, [(1.2, 0), (2.5, 0)])
    assert short["cause"].tolist() == [Cause.NONE, Cause.STILL_HOLDS]
    assert "1 cell has a reset whose `when` still held" in short.summary()


def test_a_long_chain_ends_and_an_endless_one_piles_up(backend):
    resets = {
        "there": {"when": "x >= 1 and n > 0", "set": {"x": "-1", "n": "n - 1"}},
        "back": {"when": "x <= -1", "set": {"x": "2"}},
    }
    result = ramp(resets, [(0, 700), (0, 1e30), (3, 1e30)], backend=backend)
    assert result["cause"].tolist() == [Cause.NONE, Cause.PILED_UP, Cause.PILED_UP]
    assert result["back_count"][0] == 700 and result["t_end"] == pytest.approx([1.5, 1, 0])
    assert "set each other off without end" in result.summary()


def test_a_reset_at_the_start_may_land_in_an_event():
    model = {"variables": ["x"], "flow": ["1"], "escape": "x < -1"}
    model["resets"] = {"out": {"when": "x > 1", "set": {"x": "-x^2"}}}
    result = run(model, [[2]], t_max=5, transient=1)
    assert (result["status"][0], result["t_end"][0]) == (Status.ESCAPED, 0)


@pytest.mark.parametrize("integrator", ["taylor", "dopri8"])
def test_a_ball_with_a_condition_comes_to_rest_and_never_falls_through(integrator):
    bounce = {"when": "q <= 0", "set": {"p": "-0.8*p"}}
    model = one_degree("p^2/2 + q", resets={"bounce": bounce})
    result = run(model, [[0.5, 0], [0, 1], [0, -1], [0, 0]], t_max=20, integrator=integrator)
    assert (result["cause"] == Cause.PILED_UP).all()
    assert result["t_end"] == pytest.approx([9, 10, 8, 0], abs=1e-4)


def test_plan_orbit_and_single_precision_take_conditions():
    model, grid, t_max = with_when("kick-jumps-the-threshold")
    document = {"model": model, "grid": grid, "run": {"t_max": t_max}}
    assert 'when = "a >= 1"' in str(gpumap.plan(document))
    orbit = gpumap.orbit(document, state=[0, 0.3])
    assert orbit.path.max() < 1 + 1e-9
    single = run(model, grid, t_max=t_max, precision="single")
    assert single["fire_a_count"].tolist() == [43] * 7 and not single["cause"].any()


@pytest.mark.parametrize(
    ("reset", "message"),
    [
        ({"when": "x = 1"}, "when: unexpected '='"),
        ({"when": "x - 1"}, "a comparison such as"),
        ({"when": "1 > 0"}, "must depend on the state"),
        ({"when": "x > 1", "at": "x = 1"}, "give exactly one of"),
        ({"when": "x > 1", "direction": 1}, "only `at` has one"),
    ],
)
def test_refusals(reset, message):
    with pytest.raises(InputError, match=message):
        ramp({"a": reset | {"set": {}}})


@pytest.mark.parametrize("integrator", ADAPTIVE)
def test_a_passed_surface_gets_a_cause_that_names_when(integrator):
    keys = {"integrator": integrator, "backend": "cpu", "progress": False}
    kicked = gpumap.run(case("dynamics/kick-jumps-the-threshold"), **keys)
    assert (kicked["cause"] == Cause.PASSED_SURFACE).all() and "`when`" in kicked.summary()
    table = gpumap.run(case("dynamics/start-on-the-wall-falls-through"), **keys)
    assert table["cause"].tolist() == [0, 0, 0, 0, Cause.PASSED_SURFACE]


@pytest.mark.parametrize("seed", seeds(2, 30))
def test_every_ball_that_falls_through_its_floor_has_the_cause(seed):
    """They start on the floor, a hair from it and beneath it, and also at rest."""
    random = np.random.default_rng(seed)
    size, speed = 10 ** random.uniform(-6, 6, 2)
    bounce = {"at": "q = ground", "direction": -1, "set": {"p": "-p"}}
    parameters = {"g": speed**2 / size, "ground": size * random.choice([0, 1])}
    model = one_degree("p^2/2 + g*q", parameters=parameters, resets={"bounce": bounce})
    heights = [0, 1e-15, 1e-13, 1e-11, 1e-9, -1e-15, -1e-11, -1e-3, 0.5]
    starts = np.array([[x, y] for x in heights for y in (-1, 0, 1)])
    states = starts * [size, speed] + [parameters["ground"], 0]
    keys = {"t_max": 7 * size / speed, "integrator": ["taylor", "dopri8"][seed % 2]}
    # Balls that hop by next to nothing would take long.
    states = states[(starts[:, 1] != 0) | (starts[:, 0] <= 0) | (starts[:, 0] > 0.1)]
    result = run(model, states, indicators=[], **keys)
    has_fallen = result["final_state"][:, 0] < parameters["ground"] - 0.1 * size
    assert has_fallen.any() and np.array_equal(result["cause"] == Cause.PASSED_SURFACE, has_fallen)


def test_a_surface_that_only_counts_or_kicks_has_sound_orbits_on_both_sides():
    resets = {"kick": {"at": "q = 0", "set": {"p": "1.01*p"}}}
    well = one_degree("p^2/2 + (q^2 - 1)^2", resets=resets)
    assert not run(well, [[1.1, 0], [-1.1, 0], [2, 0]], t_max=30)["cause"].any()
