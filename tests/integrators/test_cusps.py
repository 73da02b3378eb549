"""Cusps, whose Jacobian has a pole, and orbits whose vectors alone fail. Values are from SciPy,
from theory and from finite differences."""

import math

import numpy as np
import pytest

import gpumap
from gpumap.status import Cause, Status, Verdict
from tests.support import assert_identical, case, on_each_backend, one_degree, run, seeds

METHODS = ["dopri8", "bulirsch-stoer", "symplectic"]
WELL = case("verdicts/mild-cusp-fails")


@on_each_backend(METHODS)
def test_orbits_pass_a_mild_cusp_with_their_vectors(backend, integrator):
    result = gpumap.run(WELL, backend=backend, integrator=integrator, progress=False)
    assert result["final_state"][0, :2] == pytest.approx([0.9753289, 0.0843382], abs=1e-7)
    assert (result["verdict"] == Verdict.REGULAR).all() and not result["cause"].any()


def growth_against_neighbours(model, table, **keys):
    """Return the vector's growth over that of the gap between two neighbours, for each row."""
    direction = np.array([0.6, 0.8])
    rows = {name: np.repeat(x, 3) for name, x in table.items()}
    for name, share in zip("qp", direction):
        rows[name] = rows[name] + np.tile([0, -1e-6, 1e-6], len(table[name])) * share
    result = run(model, {"states": rows}, indicators=["li"], deviations=[direction], **keys)
    assert not result["cause"].any()
    final = result["final_state"]
    gaps = np.linalg.norm(final[2::3] - final[1::3], axis=1) / 2e-6
    return np.exp(abs(keys["t_max"]) * result["li"][::3]) / gaps


@pytest.mark.parametrize("seed", seeds(1, 18))
def test_vectors_through_random_cusps_equal_finite_differences(seed):
    """Some orbits start on the cusp, and some at rest."""
    random = np.random.default_rng(seed)
    model = one_degree("p^2/2 + abs(q - c)^a", parameters={"a": 1.5, "c": 0})
    table = {"a": random.uniform(1.1, 2.4, 6), "c": random.choice([0, 0, 1, -30], 6)}
    table |= {"q": table["c"] + [0, 0, 1, *random.normal(size=3)], "p": [1, -0.4, 0, 1, -1, 0.5]}
    keys = {"t_max": (-1) ** seed * 9.3, "integrator": METHODS[seed % 3]}
    if keys["integrator"] == "symplectic":  # No step holds a sharp cusp's energy to 1e-12.
        keys["step"] = 0.02
    assert growth_against_neighbours(model, table, **keys) == pytest.approx(1, abs=3e-4)


@pytest.mark.parametrize("force", ["-cbrt(q)", "1 - 3*sqrt(max(q, 0))", "3*sqrt(-min(q, 0)) - 1"])
def test_other_cusps(force):
    model = {"variables": ["q", "p"], "flow": ["p", force]}
    ratios = growth_against_neighbours(model, {"q": [0.7, -0.7], "p": [0.4, 0]}, t_max=12.3)
    assert ratios == pytest.approx(1, abs=1e-5)


@on_each_backend(METHODS)
def test_an_orbit_along_a_cusp_goes_on_without_its_vectors(backend, integrator):
    """At y = 0 the Jacobian is infinite for ever. The other orbit is sound."""
    starts = [[0.3, 0, 1, 0], [0.3, 0.1, 1, 0]]
    keys = {"integrator": integrator, "outputs": {"reach": {"max": "x", "over": "orbit"}}, "dt": 1}
    keys |= {"backend": backend, "transient": 2}
    result = run(WELL["model"], starts, t_max=20, **keys)
    assert result["status"].tolist() == [Status.COMPLETED] * 2
    assert result["cause"].tolist() == [Cause.LOST_VECTORS, Cause.NONE]
    assert result["verdict"][0] == Verdict.UNDECIDED
    assert np.isnan(result["megno"]).tolist() == [True, False]
    assert result["reach"] == pytest.approx((0.5 + 0.3**1.5) ** (2 / 3), rel=1e-5)
    assert result["final_state"][0, ::2] == pytest.approx(result["final_state"][1, ::2], abs=1e-7)
    assert "1 cell went on without its deviation vectors" in result.summary()
    if backend == "cpu":
        run(WELL["model"], starts, t_max=9, output="a.h5", keep_state=True, **keys)
        assert_identical(gpumap.extend("a.h5", 20, progress=False), result)


def test_a_map_goes_on_without_its_vectors(backend):
    """From 1 it goes to 0, where its slope is infinite, and back."""
    model = {"variables": ["x"], "map": ["1 - sqrt(abs(x))"]}
    outputs = {"total": {"integral": "x"}}
    result = run(model, [[1], [0.3]], t_max=100, outputs=outputs, backend=backend)
    assert result["cause"].tolist() == [Cause.LOST_VECTORS, Cause.NONE]
    assert (result["total"][0], result["final_state"][0, 0]) == (50, 1)


@pytest.mark.parametrize("integrator", ["taylor", "dopri8"])
def test_a_true_singularity_still_fails(integrator):
    result = run(one_degree("p^2/2 - 1/q"), [[2, 0]], t_max=9, integrator=integrator)
    assert (result["status"][0], result["cause"][0]) == (Status.FAILED, Cause.SINGULARITY)
    assert result["t_end"][0] == pytest.approx(math.pi)
