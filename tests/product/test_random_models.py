"""Seeded random models. `pytest -m slow` tries many more."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gpumap.status import Cause
from tests.support import INTEGRATORS, densely, one_degree, run, seeds


def random_dynamics(random):
    """A model whose units are the parameters T, X, Y and Z, with its states and its duration."""
    a, b, c = np.round(random.uniform(0.3, 1.2, 3), 2)
    x, y, z = "(x/X)", "(y/Y)", "(z/Z)"
    kind = random.integers(4)
    if kind == 0:
        wave = random.choice([f"cos({x} - {1 + b}*t/T)", f"{x}*cos({b}*t/T)"])
        model = {"hamiltonian": f"X*Y/T*({y}^2/2 - cos{x} - {a / 4}*{wave})"}
        return model | {"coordinates": ["x"], "momenta": ["y"]}, "XY", 600
    if kind == 1:
        potential = f"({x}^4 + {y}^4)/4 + {a}*({x}^2 + {b}*{y}^2)/2 + {3 * c}*{x}^2*{y}^2"
        model = {"hamiltonian": f"Z/T*(((px*X/Z)^2 + (py*Y/Z)^2)/2 + {potential})"}
        return (
            model | {"coordinates": ["x", "y"], "momenta": ["px", "py"]},
            ["X", "Y", "Z/X", "Z/Y"],
            600,
        )
    if kind == 2:
        rates = [f"sin{y} - {a / 4}*{x}", f"sin{z} - {a / 4}*{y}", f"sin{x} - {a / 4}*{z}"]
        flow = [f"{unit}/T*({rate})" for unit, rate in zip("XYZ", rates)]
        return {"flow": flow, "variables": ["x", "y", "z"]}, "XYZ", 2000
    kick = f"{y} + {1.5 * a}*sin{x} + {b / 9}*sin(2*{x})"
    model = {"map": [f"X*({x} + {kick})", f"Y*({kick})"], "variables": ["x", "y"]}
    return model | {"periods": {"x": "2*pi*X"}}, "XY", 2000


@pytest.mark.parametrize("seed", seeds(6, 80))
def test_verdicts_do_not_depend_on_units(seed):
    """Rounding sends a chaotic orbit elsewhere, so a sticky one may be caught in one run only."""
    random = np.random.default_rng(seed)
    model, sizes, duration = random_dynamics(random)
    states, verdicts = random.uniform(-1, 1, (40, len(sizes))) * random.uniform(0.5, 2.5), []
    for powers in (np.zeros(4), random.integers(-12, 13, 4)):
        units = dict(zip("TXYZ", 10.0**powers))
        factors = [units[x[0]] / (units[x[2]] if x[1:] else 1) for x in sizes]
        t_max = duration * (1 if "map" in model else units["T"])
        verdicts.append(
            run(model | {"parameters": units}, states * factors, t_max=t_max)["verdict"]
        )
    plain, scaled = verdicts
    assert (plain + scaled == 1).sum() <= 1, "regular in one run and chaotic in the other"
    assert (plain == scaled).mean() >= 0.85 and (plain != 2).mean() >= 0.75


def _sech(x):
    return 1 / math.cosh(min(abs(x), 300))


# Each is a potential of u = (q - c)/w, with its slope by u. A pulse is a force, of u = (t - c)/w.
SHAPES = [
    ("exp(-{u}^2)", lambda u: -2 * u * math.exp(-u * u)),
    ("tanh({u})", lambda u: _sech(u) ** 2),
    ("1/cosh({u})^2", lambda u: -2 * _sech(u) ** 2 * math.tanh(u)),
    ("1/(1 + {u}^6)", lambda u: -6 * u**5 / (1 + u**6) ** 2),
    ("1/(1 + exp(-{u}))", lambda u: _sech(u / 2) ** 2 / 4),
    ("max(0, 1 - abs({u}))", lambda u: -np.sign(u) * (abs(u) < 1)),
    ("min(1, max(-1, {u}))", lambda u: 1.0 * (abs(u) < 1)),
]
PULSES = [
    ("exp(-{u}^2)", lambda u: math.exp(-u * u)),
    ("sech({u})", _sech),
    ("(heaviside({u} + 1) - heaviside({u} - 1))", lambda u: 1.0 * (abs(u) < 1)),
    ("where(abs({u}) < 1, {u}, 0)", lambda u: u * (abs(u) < 1)),
]


@pytest.mark.parametrize("seed", seeds(6, 120))
def test_every_integrator_agrees_with_small_steps_or_warns(seed):
    random = np.random.default_rng(seed)
    (shape, slope), (pulse, push) = (x[random.integers(len(x))] for x in (SHAPES, PULSES))
    stiffness, height, place, moment = np.round(
        random.uniform([0, -0.2, -1, 1], [0.3, 0.2, 1, 5]), 3
    )
    width, length, radius = np.round(10 ** random.uniform(-2.3, -1, 3), 4)
    driven, stiffness = random.random() < 0.6, stiffness * (random.random() < 0.6)
    hamiltonian = f"p^2/2 + {stiffness}*q^2/2 + {height}*" + shape.format(
        u=f"((q - {place})/{width})"
    )
    if driven:
        hamiltonian += f" - q*0.2/{length}*" + pulse.format(u=f"((t - {moment})/{length})")
    start = [-random.uniform(2, 3), random.uniform(0.7, 1.3)]

    def field(t, y):
        force = -stiffness * y[0] - height / width * slope((y[0] - place) / width)
        return [y[1], force + driven * 0.2 / length * push((t - moment) / length)]

    small = min(width, length, radius) / 4
    path = solve_ivp(
        field, (0, 6), start, "DOP853", dense_output=True, max_step=small, rtol=1e-12, atol=1e-12
    ).sol
    # A disc in phase space, which the orbit grazes or just misses.
    centre = np.round(
        path(random.uniform(4, 6)) + np.array([0, radius * random.uniform(0.7, 1.3)]), 5
    )
    times = np.linspace(0, 6, 300_001)
    inside = np.hypot(*(densely(path, times) - centre[:, None])) < radius
    end = times[np.argmax(inside)] if inside.any() else 6
    model = one_degree(
        hamiltonian, escape=f"(q - {centre[0]})^2 + (p - {centre[1]})^2 < {radius}^2"
    )
    for integrator in INTEGRATORS:
        settings = {"integrator": integrator, "dt": random.choice([1, 6]), "indicators": ["li"]}
        settings["step"] = 0.01 if integrator == "symplectic" and driven else None
        result = run(model, [start], t_max=6, **settings)
        if settings["step"] and result["cause"][0] == Cause.COARSE_STEP:
            # The warning must be deserved, and its advice must help.
            assert "too quick for run.step" in result.summary()
            assert min(width, length) < 4 * settings["step"]
            result = run(model, [start], t_max=6, **settings | {"step": min(width, length) / 8})
        assert "warning" not in result.summary(), result.summary()
        assert result["t_end"][0] == pytest.approx(
            end, abs=1e-4 if settings["step"] is None else 1e-2
        ), integrator
        accuracy = 1e-6 if settings["step"] is None else 1e-3
        assert result["final_state"][0] == pytest.approx(path(result["t_end"][0]), abs=accuracy), (
            integrator
        )
