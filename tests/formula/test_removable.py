"""Hodgkin and Huxley's rates are smooth at their 0/0."""

import numpy as np
import pytest
from scipy.special import exprel

import gpumap
from tests.support import case, run

VOLTAGES = np.array([-90, -40.000001, -40, -39.9, 0, 30])


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        ("0.1*(v + 40)/(1 - exp(-(v + 40)/10))", lambda v: 1 / exprel(-(v + 40) / 10)),
        ("(0.1*v + 4)/(1 - exp(-0.1*v - 4))*v", lambda v: v / exprel(-(v + 40) / 10)),
        ("(h - v)/(exp((h - v)/k) - 1)/3", lambda v: 7 / 3 / exprel(-(v + 40) / 7)),
        ("(v - h)^2/(k*expm1(2*(v - h)/k))", lambda v: (v + 40) / 2 / exprel(2 * (v + 40) / 7)),
        ("(v + 40)^3/(1 - exp(4 + v/10))^3", lambda v: (-10 / exprel(4 + v / 10)) ** 3),
        ("(v + 41)/(1 - exp(-(v + 100)/10))", lambda v: (v + 41) / -np.expm1(-(v + 100) / 10)),
        ("(v + 40)/(2 - exp(v + 40))", lambda v: (v + 40) / (2 - np.exp(v + 40))),
    ],
)
def test_a_rate_has_its_limit_and_its_other_values(rate, exact):
    model = {"map": [rate], "variables": ["v"], "parameters": {"h": -40, "k": 7}}
    result = run(model, VOLTAGES[:, None], t_max=1, indicators="none")
    np.testing.assert_allclose(result["final_state"][:, 0], exact(VOLTAGES), rtol=1e-12)


def test_a_neuron_that_starts_on_such_a_point():
    source = case("neuron-removable-singularity")
    typed = gpumap.run(source, progress=False)
    flow = source["model"]["flow"]
    flow[1] = flow[1].replace("0.1*(v + 40)/(1 - exp(-(v + 40)/10))", "1/exprel(-(v + 40)/10)")
    flow[3] = flow[3].replace("0.01*(v + 55)/(1 - exp(-(v + 55)/10))", "0.1/exprel(-(v + 55)/10)")
    assert not typed["status"].any()
    smooth = gpumap.run(source, progress=False)
    np.testing.assert_allclose(typed["lyapunov"], smooth["lyapunov"], atol=1e-8)
