"""Where the numbers of a map give out: by overflow, and by rounding."""

import numpy as np
import pytest

import gpumap
from gpumap.status import Cause, Status
from tests.support import case, run, slow

# Twelve steps of x -> x^3 - 2x^2. From 5 it grows, and its two terms overflow with opposite signs.
STEPS = {"x0": "x"} | {f"x{i + 1}": f"x{i}^3 - 2*x{i}^2" for i in range(12)}
MANY_STEPS = {"map": ["x12"], "variables": ["x"], "define": STEPS}


def test_particles_that_overflow_within_a_turn_are_lost(backend):
    source = case("dynamics/overflow-is-a-loss")
    result = gpumap.run(source, indicators=[], t_max=20, backend=backend, progress=False)
    x, px, y, py = result["initial_state"].reshape(-1, 4).T.copy()
    lost_at = np.full(len(x), np.inf)
    with np.errstate(all="ignore"):
        for turn in range(1, 21):
            for number in range(32):
                k, s = (-0.275, -1.6) if number % 2 else (0.29, 1.0 if number else 1.1)
                px = px - k * x - s / 2 * (x**2 - y**2)
                py = py + k * y + s * x * y
                x = x + 5 * px
                y = y + 5 * py
            lost_at[np.isinf(lost_at) & ~(x**2 + y**2 <= 1)] = turn
    assert 10 < (lost_at < 4).sum() < 90 and "warning" not in result.summary()
    assert set(result["status"].ravel()) == {Status.COMPLETED, Status.ESCAPED}
    assert (result["t_end"].ravel()[lost_at < 4] == lost_at[lost_at < 4]).all()


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize(
    ("events", "status", "cause"),
    [
        ({"near": "abs(x - 1) < 1e-3", "far": "x^4 - x^2 + 1e-3*x^6 > 1e9"}, Status.ESCAPED, 0),
        ({"left": "x < -9", "right": "x > 9"}, Status.ESCAPED, Cause.UNKNOWN_EXIT),
        ({"right": "x > 9"}, Status.FAILED, Cause.OVERFLOW),
        slow({}, Status.FAILED, Cause.OVERFLOW),
    ],
)
def test_an_overflow_is_a_loss_only_where_an_event_says_so(events, status, cause, precision):
    model = MANY_STEPS | {"events": events}
    result = run(model, [[5]] + [[0]] * 19, t_max=9, indicators=[], precision=precision)
    assert result["status"][:2].tolist() == [status, Status.COMPLETED]
    assert result["cause"][:2].tolist() == [cause, 0] and result["t_end"][0] == 1
    assert ("overflow" in result.summary()) == bool(cause)


def test_a_root_a_pole_or_a_bounded_image_is_no_loss():
    """The first image is finite, so the kernel meets each fault."""
    formula = (
        "where(t < 1, x, where(k < 1, sqrt(-x), where(k < 2, k/(x - 800), exp(x)/(1 + exp(x)))))"
    )
    model = {"map": [formula], "variables": ["x"], "parameters": {"k": 0}}
    model["escape"] = "abs(x) > 1e4"
    result = run(model, {"states": {"x": [800] * 3, "k": [0, 1, 2]}}, t_max=9, indicators=[])
    assert (result["status"] == Status.FAILED).all() and (result["t_end"] == 2).all()


def test_the_tent_map_is_warned_of_and_the_cure_works(backend):
    source = case("dynamics/rounding-collapses-the-orbit")
    result = gpumap.run(source, backend=backend, progress=False)
    assert (result["cause"] == Cause.ROUNDING).all()
    assert "200 cells collapsed onto an unstable point or cycle by rounding" in result.summary()
    source["model"]["parameters"]["r"] = 1.9999999
    cured = gpumap.run(source, backend=backend, progress=False)
    assert not cured["cause"].any() and cured["m"] == pytest.approx(0.5, abs=0.02)


def has_collapsed(formulas, states, periods=None, **settings):
    model = {"map": formulas, "variables": ["x", "y"][: len(formulas)], "periods": periods or {}}
    settings = {"t_max": 2000, "indicators": []} | settings
    return run(model, states, **settings)["cause"] == Cause.ROUNDING


@pytest.mark.parametrize(
    ("formulas", "periods", "precision"),
    [
        (["2*x"], {"x": 1}, "double"),
        (["1 - 2*abs(x)"], None, "single"),
        (["mod(2*x, 1)", "y/2 + floor(2*x)/2"], None, "double"),
        (["mod(2*x, 1)", "mod(y + x + sqrt(2), 1)"], None, "double"),
        slow(["mod(2*x + 0.3, 1)"], None, "double"),
        slow(["mod(1024*x, 1)"], None, "double"),
        slow(["mod(6*x, 1)"], None, "single"),
        slow(["1 - abs(2*x - 1)*0.5 - abs(2*y - 1)*0.5"] * 2, None, "double"),
        slow(["x*exp(9*(1 - x))"], None, "double"),
    ],
)
def test_other_maps_that_lose_their_bits(formulas, periods, precision):
    states = np.random.default_rng(0).uniform(0, 1, (200, len(formulas)))
    assert has_collapsed(formulas, states, periods, precision=precision).mean() > 0.97


def test_a_map_of_whole_numbers_is_exact():
    assert not has_collapsed(["mod(5*x + 1, 64)"], np.arange(64.0)[:, None]).any()


def test_the_logistic_map_collapses_by_chance_and_from_its_peak_truly():
    starts = [[0], [0.25], [0.5], [0.75], [1], [0.3]]
    random = np.random.default_rng(0).uniform(0, 1, (2000, 1))
    model = {"map": ["4*x*(1 - x)"], "variables": ["x"]}
    result = run(model, np.r_[starts, random], t_max=200_000, indicators=[])
    is_at_zero = result["final_state"][:, 0] == 0
    is_marked = result["cause"] == Cause.ROUNDING
    assert not is_marked[:6].any() and is_at_zero[6:].any()
    assert (is_marked == is_at_zero)[6:].all()


def test_sound_orbits_are_not_warned_of():
    """Random coupled maps of three shapes, with starts on the axes, the diagonal and the edges."""
    random = np.random.default_rng(1)
    count = 6000
    shape = "where(k < 1, r*u*(1 - u), where(k < 2, r/2*min(u, 1 - u), max(0, 1.3*r*u*(1 - u))))"
    model = {"map": ["(1 - c)*f(x) + c*f(y)", "(1 - c)*f(y) + c*f(x)"], "variables": ["x", "y"]}
    model |= {"define": {"f(u)": shape}, "parameters": {"r": 1, "c": 0, "k": 0}}
    x = np.where(random.random(count) < 0.3, random.integers(0, 9, count) / 8, random.random(count))
    y = np.choose(random.integers(0, 4, count), [x, 0 * x, 1 - x, random.random(count)])
    table = {"x": x, "y": y, "r": random.uniform(0, 4, count), "k": random.integers(0, 3, count)}
    table["c"] = random.choice([0, 0.01, 0.2, 0.5, 0.9], count)
    result = run(model, {"states": table}, t_max=2000, indicators=[])
    assert (result["cause"] == Cause.ROUNDING).sum() == 0
