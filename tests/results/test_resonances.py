"""Resonances among the frequencies, where theory gives them."""

import itertools

import numpy as np
import pytest

import gpumap
from tests.support import HENON_HEILES, run, seeds

OSCILLATORS = {
    "hamiltonian": "(px^2 + py^2 + pz^2 + a^2*x^2 + b^2*y^2 + c^2*z^2)/2",
    "coordinates": ["x", "y", "z"],
    "momenta": ["px", "py", "pz"],
    "parameters": {"a": 1, "b": 1, "c": 1},
}
AT_REST = {"px": 0, "py": 0, "pz": 0}
VECTORS = np.array([k for k in itertools.product(range(-6, 7), repeat=3) if k > (0, 0, 0)])
VECTORS = VECTORS[(abs(VECTORS).sum(axis=1) <= 6) & (np.gcd.reduce(VECTORS, axis=1) == 1)]


def oscillators(frequencies, indicators, **starts):
    columns = dict(zip("abc", np.transpose(frequencies)))
    grid = {"states": columns, "fixed": AT_REST | {"x": 1, "y": 0.5, "z": 0.1} | starts}
    return run(OSCILLATORS, grid, t_max=4000, dt=0.5, indicators=indicators)


@pytest.mark.parametrize("seed", seeds(1, 10))
@pytest.mark.parametrize(
    ("indicators", "most_false"), [("frequency", 0.02), ("frequency diffusion", 0.003)]
)
def test_random_oscillators_on_and_off_a_resonance(seed, indicators, most_false):
    random = np.random.default_rng(seed)
    free = random.uniform(0.5, 2, (1000, 3))
    k = VECTORS[random.integers(len(VECTORS), size=1000)]
    tuned = free - k * ((k * free).sum(axis=1) / (k * k).sum(axis=1))[:, None]
    is_usable = tuned.min(axis=1) > 0.2
    found = oscillators([*free, *tuned[is_usable]], indicators).resonances()
    assert found[:1000].any(axis=1).mean() <= most_false
    assert (found[1000:] == k[is_usable]).all(axis=1).mean() >= 1 - most_false
    assert found[1000:].any(axis=1).all()


def test_the_lowest_order_wins_and_a_signal_at_rest_has_no_part():
    frequencies = [[1, 2, 3], [2, 3, 2**0.5], [0.3, 0.4, 2**0.5]]
    result = oscillators(frequencies, "frequency")
    assert result.resonances().tolist() == [[2, -1, 0], [3, -2, 0], [0, 0, 0]]
    assert result.resonances(7)[2].tolist() == [4, -3, 0]
    assert not result.resonances(2).any()
    flat = oscillators([[1, 2**0.5, 1], [1, 2, 1]], "frequency", z=0)
    assert flat.resonances().tolist() == [[0, 0, 0], [2, -1, 0]]


def test_a_maps_islands_have_their_period():
    """The standard map has an island of period 2 around (pi, pi)."""
    model = {"name": "standard-map", "parameters": {"K": 0.5}}
    starts = [[np.pi, np.pi + 0.03], [0, 2 * np.pi * 0.382]]
    result = run(model, starts, t_max=4096, indicators="frequency", signals=[["cos(x)", "sin(x)"]])
    assert result.resonances().tolist() == [[2], [0]]


def test_a_chaotic_orbit_has_none_and_frequencies_are_needed():
    grid = {
        "axes": {"y": [-0.3, 0.6, 40]},
        "fixed": {"x": 0, "py": 0},
        "energy": 0.13,
        "solve": "px",
    }
    result = run(HENON_HEILES, grid, t_max=3000, indicators="frequency megno")
    assert result.chaotic().any() and not result.resonances()[result.chaotic()].any()
    assert result.resonances().any()
    with pytest.raises(gpumap.InputError, match="order"):
        result.resonances(0)
    with pytest.raises(gpumap.InputError, match="need the indicator frequency"):
        run(HENON_HEILES, grid, t_max=1).resonances()
