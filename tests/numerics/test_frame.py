"""Vectors that a tiny derivative shrinks beyond the range of their squares."""

import numpy as np
import pytest

from gpumap.status import Cause
from tests.support import run

RICKER = {"variables": ["x"], "map": ["x*exp(r*(1 - x))"], "parameters": {"r": 7}}


def rates(*values):
    return {"axes": {"r": {"values": list(values)}}, "fixed": {"x": 0.3}}


@pytest.mark.parametrize("indicators", [["li"], ["li", "megno"], ["lyapunov"]])
def test_the_ricker_map_has_the_exponent_of_its_logarithm(backend, indicators):
    """The time holds the first crash of each orbit, and is too short for rounding to grow."""
    growth = np.array([7, 7.3])
    starts = {"states": {"x": 1 / growth + 0.01, "r": growth}}
    result = run(RICKER, starts, t_max=70, indicators=indicators, backend=backend)
    logarithm, total = np.log(1 / growth + 0.01), 0
    for _ in range(70):
        change = growth * (1 - np.exp(logarithm))
        total += np.log(abs(1 - growth * np.exp(logarithm))) + change
        logarithm += change
    assert result[indicators[0]].ravel() == pytest.approx(total / 70, abs=1e-9)
    assert not result["cause"].any()


def test_only_a_state_that_underflows_has_a_cause_and_it_is_rounding():
    result = run(RICKER, rates(7, 7.3, 9, 20), t_max=20_000, indicators=["li"])
    assert result["li"][:2] == pytest.approx([0.189, 0.143], abs=0.02)
    assert result["cause"].tolist() == [0, 0, Cause.ROUNDING, Cause.ROUNDING]
