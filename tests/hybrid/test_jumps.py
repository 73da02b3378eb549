"""Jumps of the vector field: their saltation, and sliding. Values are from theory."""

import math

import numpy as np
import pytest

import gpumap
from gpumap.status import Cause
from tests.support import ADAPTIVE, INTEGRATORS, case, on_each_backend, one_degree, run, seeds


@on_each_backend(ADAPTIVE)
def test_relay_gets_its_saltation(backend, integrator):
    settings = {"integrator": integrator, "backend": backend, "progress": False}
    result = gpumap.run(case("relay-flow-no-warning"), **settings)
    assert result["lyapunov"][0] == pytest.approx([0.16, 0, -0.66], abs=0.012)
    assert abs(result["lyapunov"][0, 1]) < 2e-3 and "warning" not in result.summary()
    result = gpumap.run(case("relay-flow-no-warning"), t_max=20, **settings)
    assert result["final_state"][0, 0] == pytest.approx(-0.719, abs=1e-3)


JUMPING = [
    one_degree("p^2/2 + abs(q)"),
    one_degree("p^2/2 + max(q, -2*q, 3*q - 0.5)"),
    one_degree("p^2/2 + where(q > 0, q^4.5, -q)"),
    one_degree("p^2/2 + (q - pi)^2/9", periods={"q": "2*pi"}),
    {"flow": ["v", "-x - 0.02*sign(v) + floor(mod(2*t, 3))/9"], "variables": ["x", "v"]},
    {"flow": ["v", "-x + ceil(3*x)/9 + atan2(v, x)/9"], "variables": ["x", "v"]},
]


@pytest.mark.parametrize("number", seeds(1, len(JUMPING)))
def test_vectors_across_jumps_equal_finite_differences(number):
    model = JUMPING[number]
    start, nudge = np.array([0.7, 2.1]), 1e-6
    states = [start, start + np.array([nudge, 0]), start - np.array([nudge, 0])]
    settings = {"deviations": "canonical", "indicators": ["li", "rli"], "dt": 1}
    ends = []
    for integrator in INTEGRATORS:
        try:
            result = run(model, states, t_max=12.3, integrator=integrator, **settings)
        except gpumap.InputError as error:
            assert integrator in ("taylor", "symplectic") and "run.integrator" in str(error)
            continue
        final = result["final_state"]
        growth = np.linalg.norm(final[1] - final[2]) / (2 * nudge)
        assert math.exp(12.3 * result["li"][0]) == pytest.approx(growth, rel=1e-4), integrator
        assert result["rli"][0] < 1e-7
        back = run(model, [final[0]], t_start=12.3, t_max=0, integrator=integrator, **settings)
        assert back["final_state"][0] == pytest.approx(start, abs=1e-7), integrator
        ends.append(final[0])
    assert np.ptp(ends, axis=0).max() < 1e-8


def test_sliding_fails_with_that_cause(backend):
    """Dry friction takes 0.6 from the swing in each half period, and holds it within 0.3."""
    model = {"flow": ["v", "-x - 0.3*sign(v)"], "variables": ["x", "v"]}
    result = run(model, [[1, 0], [0.1, 0], [9, 0]], t_max=20, backend=backend)
    assert list(result["cause"]) == [Cause.SLIDING, Cause.SLIDING, Cause.NONE]
    assert result["t_end"] == pytest.approx([2 * math.pi, 0, 20], abs=1e-8)
    assert "2 cells failed as they slide" in result.summary()


def test_ever_faster_switching_ends_as_sliding():
    model = {"flow": ["v", "-sign(x) - 0.5*sign(v)"], "variables": ["x", "v"]}
    assert run(model, [[1, 0], [0, 1]], t_max=50)["cause"].tolist() == [Cause.SLIDING] * 2


def test_step_in_the_potential_is_no_silent_jump():
    result = run(one_degree("p^2/2 + heaviside(q)"), [[-1, 1], [-1, -1]], t_max=5)
    assert list(result["cause"]) == [Cause.ENERGY_JUMP, Cause.NONE]
