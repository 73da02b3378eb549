"""Indicators over very long runs, and at a map's last iteration. The values are from theory."""

import math

import pytest

from tests.support import (
    on_each_backend,
    run,
    spring,
)

LINEAR_MAP = {"map": ["a*x"], "variables": ["x"]}


def test_long_chaotic_run_does_not_overflow(backend):
    cat = {"map": ["2*x + y", "x + y"], "variables": ["x", "y"], "periods": {"x": 1, "y": 1}}
    indicators = ["li", "megno", "fli", "lyapunov", "gali2"]
    result = run(
        cat, [[0.1, 0.2]], t_max=1e4, saturation=False, indicators=indicators, backend=backend
    )
    rate = math.log((3 + math.sqrt(5)) / 2)
    assert result["li"][0] == pytest.approx(rate, abs=1e-3)
    assert result["lyapunov"][0] == pytest.approx([rate, -rate], abs=1e-3)
    assert result["megno"][0] == pytest.approx(rate * 1e4 / 2, rel=1e-3)
    assert result["fli"][0] == pytest.approx(rate * 1e4 / math.log(10), rel=1e-3)
    assert ((result["final_state"] >= 0) & (result["final_state"] < 1)).all()


@on_each_backend(["auto", "symplectic"])
def test_long_regular_run_does_not_drift(backend, integrator):
    settings = {"indicators": ["li", "megno"], "backend": backend, "integrator": integrator}
    result = run(spring(g=1), [[1, 0]], t_max=1e6, **settings)
    assert result["megno"][0] == pytest.approx(2, abs=0.01)


def test_last_iteration_of_a_map_counts(backend):
    model = LINEAR_MAP | {"parameters": {"a": 1.001}}
    result = run(model, [[1]], t_max=7, indicators=["li"], backend=backend)
    assert result["li"][0] == pytest.approx(math.log(1.001), rel=1e-12)
    assert result["final_state"][0, 0] == pytest.approx(1.001**7, rel=1e-14)
