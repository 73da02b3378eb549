"""No dataset depends on the units, the axes, the origin of space or time, or the order of rows."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gpumap
from gpumap.status import Verdict
from tests import random_planets
from tests.support import case, run, seeds

# An anharmonic well in any units L, P and T, about any centre, turned by any angle, and driven.
WELL = {
    "hamiltonian": "L*P/T*((px^2 + py^2)/(2*P^2) + (u^2 + b*v^2)/2 + c*u^2*v^2 + u*wave)",
    "coordinates": ["x", "y"],
    "momenta": ["px", "py"],
    "define": {
        "u": "((x - x0)*cos(turn) + (y - y0)*sin(turn))/L",
        "v": "((y - y0)*cos(turn) - (x - x0)*sin(turn))/L",
        "wave": "0.02*cos(2.9*(t - t0)/T)",
    },
    "events": {"far": "u > 0.75"},
}
PLAIN = {"L": 1, "P": 1, "T": 1, "x0": 0, "y0": 0, "t0": 0, "turn": 0}
OF_THE_ORBIT = ["status", "event", "cause", "t_end", "final_state", "near", "mean", "area"]
OF_THE_VECTORS = ["li", "lyapunov", "ftle", "megno", "fli", "ofli", "sali", "gali3", "verdict"]


def well(seed, indicators, **changes):
    """The datasets, taken back to the plain units and axes."""
    random, own = np.random.default_rng(seed), PLAIN | changes
    length, momentum, time, turn = (own[key] for key in ("L", "P", "T", "turn"))
    model = WELL | {"parameters": own | {"b": random.uniform(2, 3), "c": random.uniform(0.1, 0.3)}}
    rotation = np.kron(np.eye(2), [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    units, centre = np.repeat([length, momentum], 2), [own["x0"], own["y0"], 0, 0]
    result = run(
        model,
        random.uniform(-0.6, 0.6, (24, 4)) @ rotation * units + centre,
        t_start=own["t0"],
        t_max=own["t0"] + 300 * time,
        dt=0.5 * time,
        indicators=indicators,
        integrator="dopri8",
        scales=dict(zip(WELL["coordinates"] + WELL["momenta"], units)),
        deviations=(rotation * units).tolist(),
        outputs={
            "near": {"min": "sqrt(u^2 + v^2)", "over": "orbit"},
            "mean": {"mean": "abs(v)", "over": "orbit"},
            "area": {"integral": "u^2/T", "over": "orbit"},
        },
    )
    found = {name: result[name] for name in result.fields}
    found["t_end"] = (found["t_end"] - own["t0"]) / time
    found["final_state"] = (found["final_state"] - centre) / units @ rotation.T
    for name in {"li", "lyapunov", "ftle", "frequency"} & set(found):
        found[name] = found[name] * time
    return found


def changes(seed):
    random = np.random.default_rng(seed)
    return {
        "units": dict(zip("LPT", 10 ** random.uniform(-12, 12, 3))),
        "rotation": {"turn": random.uniform(0, 6)},
        "origin": dict(zip(("x0", "y0"), random.uniform(-30, 30, 2))),
        "clock": {"t0": random.uniform(-3e4, 3e4)},
    }


@pytest.mark.parametrize("seed", seeds(1, 12))
@pytest.mark.parametrize("change", changes(0))
def test_a_driven_well(change, seed):
    indicators = [*OF_THE_VECTORS[:-1], *["frequency"] * (change != "rotation")]
    plain, changed = (well(seed, indicators, **x) for x in ({}, changes(seed)[change]))
    assert {0, 3 * (seed == 0)} <= set(plain["status"]) <= {0, 3}  # Not every well leaks.
    for name in {*OF_THE_ORBIT, *indicators} - ({"cause"} if change == "rotation" else set()):
        np.testing.assert_allclose(changed[name], plain[name], 1e-5, 1e-7, err_msg=name)
    # Each component's own size, which the verdict measures by, changes with the axes and origin.
    same = changed["verdict"] == plain["verdict"]
    assert same.all() if change == "units" else same.mean() > 0.8
    assert not (changed["verdict"] + plain["verdict"] == Verdict.REGULAR + Verdict.CHAOTIC)[
        plain["verdict"] >= 0
    ].any()


@pytest.mark.parametrize(("length", "momentum"), [(1e-9, 1), (7, 1), (3e20, 2e-4)])
@pytest.mark.parametrize("indicators", [None, ["megno"]])
def test_a_short_runs_verdict_in_other_units(length, momentum, indicators):
    def verdicts(length, momentum):
        well = "((x/L)^2 + (y/L)^2)/2 + (x/L)^2*y/L - (y/L)^3/3"
        model = {
            "hamiltonian": f"L*P*((px^2 + py^2)/(2*P^2) + {well})",
            "coordinates": ["x", "y"],
            "momenta": ["px", "py"],
            "parameters": {"L": length, "P": momentum},
            "escape": "x^2 + y^2 > 100*L^2",
        }
        axes = {"y": [-0.4 * length, 0.6 * length, 21], "py": [-0.3 * momentum, 0.3 * momentum, 5]}
        grid = {"axes": axes, "fixed": {"x": 0}, "energy": 0.2 * length * momentum, "solve": "px"}
        return run(model, grid, t_max=25, indicators=indicators)["verdict"]

    plain = verdicts(1, 1)
    assert (plain >= 0).sum() > 50
    np.testing.assert_array_equal(verdicts(length, momentum), plain)


@pytest.mark.parametrize("seed", seeds(2, 16))
def test_a_planetary_system_turned_and_in_other_units(seed):
    random, sample = np.random.default_rng(seed), random_planets.draw(8 * seed)
    turn = Rotation.random(random_state=seed).as_matrix()
    turned = sample._replace(states=(sample.states.reshape(-1, 3) @ turn.T).reshape(3, 6))
    length, time, mass = 10.0 ** random.integers(-9, 12, 3)
    settings = {"indicators": ["frequency", "diffusion"], "outputs": {"e_max": {"max": "e_c"}}}
    plain = gpumap.run(random_planets.source(sample), dt=0.5, progress=False, **settings)
    other = gpumap.run(
        random_planets.source(turned, length, time, mass), dt=0.5 * time, progress=False, **settings
    )
    assert other["status"] == plain["status"] == 0 and (plain["frequency"] > 0).all()
    np.testing.assert_allclose(other["frequency"] * time, plain["frequency"], rtol=1e-9)
    np.testing.assert_allclose(other["diffusion"] + np.log10(time), plain["diffusion"], atol=0.01)
    np.testing.assert_allclose(other["e_max"], plain["e_max"], rtol=1e-5)
    ends = other["final_state"].reshape(2, -1, 3) / [[[length]], [[length / time]]] @ turn
    np.testing.assert_allclose(ends.ravel(), plain["final_state"][0], atol=1e-7)


def test_planets_seen_edge_on_do_not_diffuse():
    source = case("edge-on-planets-false-diffusion")
    assert gpumap.run(source, progress=False)["diffusion"].max() < -11
    flat = gpumap.run(source, signals=[["x_b", "y_b"], ["x_c", "y_c"]], progress=False)
    assert flat["diffusion"].max() < -11 and (flat["frequency"] > 0).all()


@pytest.mark.parametrize("kind", ["planets", "stars", "map"])
def test_the_order_of_rows(kind):
    random = np.random.default_rng(0)
    if kind == "planets":
        source = random_planets.source(random_planets.draw(0))
        table = {"a2": 10 ** random.uniform(0.3, 1.5, 300), "e2": random.uniform(0, 0.3, 300)}
        settings = {"t_max": 20}
    elif kind == "stars":
        source, settings = {"model": WELL | {"parameters": PLAIN | {"b": 2, "c": 30, "T": 0.1}}}, {}
        table = dict(zip(("x", "y", "px", "py"), random.lognormal(-2, 1, (4, 300))))
        settings = {"t_max": 2, "scales": "auto", "indicators": ["megno", "ssn"], "ssn_bins": 9}
    else:
        source, settings = {"model": {"name": "standard-map"}}, {"t_max": 50, "scales": "auto"}
        table = {"x": random.integers(1, 6, 300), "p": random.lognormal(0, 2, 300)}
    order = random.permutation(300)
    first, second = (
        gpumap.run(source, grid={"states": rows}, progress=False, **settings)
        for rows in (table, {name: column[order] for name, column in table.items()})
    )
    for name in first.fields:
        np.testing.assert_array_equal(first[name][order], second[name], err_msg=name)
