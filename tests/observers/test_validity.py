"""Orbits that go where the model does not hold are marked, and all others are not."""

import galpy.potential as galpy
import numpy as np
import pytest

import gpumap
from gpumap.status import Cause, Status
from tests.support import INTEGRATORS, on_each_backend, one_degree, seeds


@on_each_backend(INTEGRATORS)
def test_a_swing_beyond_the_limit_between_two_samples(backend, integrator):
    """The samples are whole periods apart, so they all see q = 0."""
    model = one_degree("p^2/2 + q^2/2", valid="abs(q) < limit", parameters={"limit": 1})
    grid = {"states": [[0, 0.5], [0, 0.99], [0, 1.5], [0, -3], [1.01, 0]]}
    keys = {"t_max": "20*pi", "dt": "2*pi", "indicators": ["fli"], "backend": backend}
    result = gpumap.run(gpumap.Model(**model), grid=grid, integrator=integrator, **keys)
    assert list(result["cause"] == Cause.BEYOND_VALIDITY) == [False, False, True, True, True]
    assert (result["status"] == Status.COMPLETED).all()
    assert "3 cells went where model.valid does not hold" in result.summary()


def test_a_map_has_no_validity():
    with pytest.raises(gpumap.InputError, match=r"model\.valid: it takes a flow"):
        gpumap.Model(map=["2*x"], variables=["x"], valid="x < 1")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", seeds(1, 12))
def test_a_plunge_into_a_tabulated_cusp_is_right_or_warned_of(seed):
    random = np.random.default_rng(seed)
    size, slope = 10 ** random.uniform(-1, 1), random.uniform(0.5, 1.9)
    cusp = galpy.DehnenSphericalPotential(a=size, alpha=slope)
    speed = galpy.vcirc(cusp, size)
    states = [[size, 0, 0, 0, x * speed, 0] for x in np.geomspace(1e-4, 1, 40)]
    keys = {"grid": {"states": states}, "t_max": 8 * size / speed, "indicators": ["fli"]}
    exact = gpumap.run(gpumap.Model.from_galpy(cusp), **keys)
    table = gpumap.Model.from_galpy(cusp, tabulate=True, radii=[0.1 * size, 10 * size])
    found = gpumap.run(table, **keys)
    errors = np.linalg.norm((found["final_state"] - exact["final_state"])[:, :3], axis=1) / size
    is_marked = found["cause"] == Cause.BEYOND_VALIDITY
    assert is_marked[0] and not is_marked[-8:].any()
    assert errors[~is_marked].max() < 1e-3


def test_a_core_is_valid_to_its_centre():
    model = gpumap.Model.from_galpy(galpy.PlummerPotential(), tabulate=True)
    result = gpumap.run(model, grid={"states": [[1, 0, 0, 0, 0, 0]]}, t_max=20, indicators=["fli"])
    assert not result["cause"].any()
