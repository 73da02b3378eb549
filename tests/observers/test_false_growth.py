"""Integrable orbits whose vectors grow by numerical errors are not called chaotic."""

import numpy as np
import pytest

from gpumap.status import Cause, Verdict
from tests.support import HENON_HEILES, run

RIGID_BODY = {"flow": ["y*z", "-2*x*z", "x*y"], "variables": ["x", "y", "z"]}
LORENZ = {"flow": ["10*(y - x)", "x*(28 - z) - y", "x*y - 8/3*z"], "variables": ["x", "y", "z"]}


@pytest.mark.parametrize("t_max", [10, 20, 30, 1000])
def test_the_separatrix_of_a_free_rigid_body(backend, t_max):
    grid = {"axes": {"x": [-1, 1, 11], "z": [-1, 1, 11]}, "fixed": {"y": 1}}
    result = run(RIGID_BODY, grid, t_max=t_max, backend=backend)
    assert not (result["verdict"] == Verdict.CHAOTIC).any()
    x, _, z = np.moveaxis(result["initial_state"], -1, 0)
    assert not result["cause"][~np.isclose(abs(x), abs(z))].any()
    if t_max == 1000:
        assert (
            (result["verdict"] == Verdict.REGULAR) | (result["cause"] == Cause.SEPARATRIX)
        ).all()


def test_a_start_beside_a_saddle_or_far_away_stays_chaotic():
    """An indicator that saturates would end the first orbit before it has left the saddle."""
    starts = [[1e-60, 0, 20], [1e-9, 0, 0], [1e4, 1, 1], [1, 1, 1e5]]
    result = run(LORENZ, starts, t_max=300, indicators=["li"])
    assert (result["verdict"] == Verdict.CHAOTIC).all() and not result["cause"].any()


@pytest.mark.parametrize("integrator", ["taylor", "dopri8"])
def test_near_collisions_with_eulers_two_centres(integrator):
    energy = "(px^2 + py^2)/2 - 1/sqrt((x - 1)^2 + y^2) - 1/sqrt((x + 1)^2 + y^2)"
    model = {"hamiltonian": energy, "coordinates": ["x", "y"], "momenta": ["px", "py"]}
    starts = [[0, y, 0.3, 0] for y in (1, 1.5, 2, 3)]
    result = run(model, starts, t_max=2000, integrator=integrator)
    assert (result["verdict"] == Verdict.UNDECIDED).all()
    assert (result["cause"] == Cause.VECTOR_ERROR).all()
    assert "regularise" in result.summary() and "too short" not in result.summary()


@pytest.mark.parametrize("integrator", ["taylor", "dopri8"])
def test_true_chaos_is_not_doubted_however_far_its_vector_grows(integrator):
    grid = {"axes": {"y": [-0.2, -0.1, 8]}, "fixed": {"x": 0, "py": 0}}
    grid |= {"energy": 0.16, "solve": "px"}
    result = run(HENON_HEILES, grid, t_max=5000, indicators=["li"], integrator=integrator)
    assert (result["verdict"] == Verdict.CHAOTIC).sum() >= 7 and not result["cause"].any()
