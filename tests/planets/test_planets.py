"""Planetary systems, against REBOUND and against Kepler's laws."""

import numpy as np
import pytest
import rebound
from scipy.optimize import brentq

import gpumap
from gpumap import InputError
from gpumap.api.sources import resolve
from gpumap.cuda.source import cuda_source
from gpumap.jobs.job import Job
from gpumap.planning.choosing import choose_all
from harness.rebound_systems import JUPITER, SATURN, STAR, jacobi_state, simulation
from tests.support import assert_identical, run, shrunk

MIXED = [
    STAR,
    {"name": "b", "m": 1e-3, "a": 1, "e": 0.1, "inc": 0.4, "Omega": 1, "pomega": 2, "l": 3},
    {"name": "c", "a": 1.9, "e": 0.05, "inc": 2.8, "Omega": 4, "pomega": 1, "l": 0.5},
    {"name": "d", "m": 3e-4, "P": 40, "e": 0.2, "inc": 0.1, "omega": 5, "f": 2},
]


def alone(bodies, keys=(), **settings):
    return run({"bodies": bodies, **dict(keys)}, {}, **settings)


def random_body(random, number):
    is_open = random.random() < 0.2
    e = 1 + random.exponential() if is_open else random.choice([0, 0.999, *random.random(4)])
    size = {"a": -random.uniform(1, 9)} if is_open else {random.choice(["a", "P"]): 1.0 + number}
    angles = ("Omega", random.choice(["omega", "pomega"]), random.choice(["M", "f", "l"]))
    angles = ("Omega", "omega", "M") if is_open else angles
    body = {"m": random.choice([0, 1e-3, 0.3]), "e": e, "inc": random.uniform(0, np.pi), **size}
    return body | {name: random.uniform(-7, 7) for name in angles}


@pytest.mark.parametrize("seed", range(12))
def test_initial_states_are_rebounds(seed):
    random, elements = np.random.default_rng(seed), ["jacobi", "heliocentric"][seed % 2]
    bodies = [{"m": 1.3}, *(random_body(random, i) for i in range(3))]
    model = {"bodies": bodies, "G": 39.5, "elements": elements}
    ours = resolve({"model": model}, None, {"t_max": 1}).grid.cells(np.arange(1)).states[:, 0]
    theirs = jacobi_state(simulation(bodies, 39.5, elements == "heliocentric"))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12 * abs(theirs).max())


@pytest.mark.parametrize("integrator", ["auto", "dopri8"])
@pytest.mark.parametrize("t_max", [200, -50])
def test_orbits_are_those_of_ias15(integrator, t_max):
    sim = simulation(MIXED)
    sim.integrate(t_max)
    result = alone(MIXED, t_max=t_max, integrator=integrator, indicators=[])
    assert result.attrs["integrator"] == integrator.replace("auto", "wisdom-holman")
    np.testing.assert_allclose(result["final_state"][0], jacobi_state(sim), atol=1e-8)


@pytest.mark.slow
def test_ten_planets():
    planets = [{"m": 1e-5, "a": 1.4**i, "e": 0.02, "inc": 0.01 * i, "M": i * i} for i in range(10)]
    sim = simulation([STAR, *planets])
    sim.integrate(100)
    result = alone([STAR, *planets], t_max=100)
    np.testing.assert_allclose(result["final_state"][0], jacobi_state(sim), atol=1e-8)
    assert 0 < result["megno"][0] < 3


@pytest.mark.parametrize(
    ("scheme", "order", "step"),
    [
        ("saba1", 2, 0.1),
        ("saba2", 4, 0.2),
        ("saba3", 6, 0.4),
        ("sbab3", 6, 0.4),
        ("saba4", 8, 0.6),
        ("aba1064", 10, 1.2),
    ],
)
def test_order_of_each_scheme(scheme, order, step):
    """For a massless body, and a perturbation so weak that only its first power counts."""
    bodies = [STAR, {"name": "b", "a": 1, "e": 0.1, "M": 1}]
    model = {"potential": "1e-6*m_b*x_b^2*y_b", "events": {}}
    exact = alone(
        bodies,
        model,
        t_max=4.8,
        step=0.1,
        scheme="aba1064",
        dt=4.8,
        indicators=[],
    )
    errors = [
        abs(
            alone(bodies, model, t_max=4.8, dt=4.8, step=h, scheme=scheme, indicators=[])[
                "final_state"
            ]
            - exact["final_state"]
        ).max()
        for h in (2 * step, step)
    ]
    assert np.log2(errors[0] / errors[1]) > order - 0.7


def kepler_position(a, e, time):
    mean = time / abs(a) ** 1.5
    if e < 1:
        anomaly = brentq(lambda x: x - e * np.sin(x) - mean, mean - 1, mean + 1, xtol=1e-15)
        return a * (np.cos(anomaly) - e), a * np.sqrt(1 - e * e) * np.sin(anomaly)
    anomaly = brentq(lambda x: e * np.sinh(x) - x - mean, -30, 30, xtol=1e-15)
    return a * (np.cosh(anomaly) - e), -a * np.sqrt(e * e - 1) * np.sinh(anomaly)


@pytest.mark.parametrize("step", [0.01, 0.7, 23.1, -231.0])
def test_kepler_drift_for_any_orbit_and_step(backend, step):
    e = np.array([0, 1e-9, 0.3, 0.9, 0.99, 0.999, 1.001, 1.5, 30])
    model = {"bodies": [STAR, {"a": "a", "e": "e"}], "parameters": {"a": 1, "e": 0}, "events": {}}
    grid = {"states": {"a": np.where(e < 1, 1.0, -1.0), "e": e}}
    result = run(model, grid, t_max=3 * step, dt=abs(step), step=abs(step), backend=backend)
    expected = np.array([kepler_position(1 if x < 1 else -1, x, 3 * step) for x in e])
    np.testing.assert_allclose(result["final_state"][:, :2], expected, rtol=1e-8, atol=1e-8)
    assert not result["cause"].any() and not (result["verdict"] == 1).any()


@pytest.mark.parametrize(
    ("bodies", "step"),
    [(MIXED, 0.05), ([STAR, {"a": 1, "e": 0.9, "M": 2}], 15), ([STAR, {"a": -1, "e": 2}], 15)],
)
def test_tangent_is_the_finite_difference(bodies, step):
    model = {"bodies": bodies, "events": {}}
    settings = {"t_max": 30, "dt": 30, "step": step, "scheme": "saba2", "scales": {}}
    result = run(model, {}, indicators=["ftle"], follow="all", **settings)
    start = result["initial_state"][0]
    nudged = start + 1e-6 * np.concatenate([np.eye(len(start)), -np.eye(len(start))])
    ends = np.split(run(model, nudged, indicators=["ftle"], **settings)["final_state"], 2)
    largest = np.linalg.svd((ends[0] - ends[1]) / 2e-6, compute_uv=False)[0]
    assert np.exp(30 * result["ftle"][0]) == pytest.approx(largest, rel=1e-6)


@pytest.mark.slow
def test_indicators_are_those_of_an_adaptive_method():
    names = ["li", "megno", "ofli", "gali3", "sali", "rli", "ld", "frequency"]
    first, second = (
        alone([STAR, JUPITER, SATURN], t_max=500, dt=5, indicators=names, integrator=method)
        for method in ("wisdom-holman", "dopri8")
    )
    for name in set(names) - {"rli"}:
        np.testing.assert_allclose(first[name], second[name], rtol=1e-6, err_msg=name)
    assert first["rli"] < 1e-9


@pytest.mark.parametrize("mass", [1.66e-7, 0])
def test_mercury_precesses_by_43_arcseconds_a_century(mass):
    model = {
        "G": "4*pi^2",
        "potential": "-3*(G*m_star)^2*m_mercury/(c*distance(star, mercury))^2",
        "parameters": {"c": 63241.077},
    }
    mercury = {"name": "mercury", "m": mass, "a": 0.387098, "e": 0.20563}
    result = alone([STAR, mercury], model, t_max=1000, indicators=[])
    r, v = np.split(result["final_state"][0], 2)
    towards = np.cross(v, np.cross(r, v)) / (4 * np.pi**2 * (1 + mass)) - r / np.linalg.norm(r)
    assert np.degrees(np.arctan2(towards[1], towards[0])) * 360 == pytest.approx(42.98, abs=0.02)


def test_both_back_ends_give_the_same_bits(stand_in):
    stand_in()
    document = shrunk("two-planets", 4, 0.2)
    assert_identical(*(gpumap.run(document, backend=x, progress=False) for x in ("cpu", "cuda")))


@pytest.mark.slow
def test_pairs_in_loops_agree_with_the_written_out_equations(stand_in):
    """Six bodies have too many pairs to unroll. DOPRI8 takes their forces from the graph."""
    stand_in()
    outer = [{"m": m, "a": a, "inc": 0.1, "M": a} for m, a in ((0, 20), (1e-3, 40))]
    keys = {"potential": "-1e-4*m_b/distance(star, b)^2"}
    settings = {"t_max": 20, "dt": 1, "indicators": ["megno", "gali2"]}
    cpu, cuda = (alone([*MIXED, *outer], keys, backend=x, **settings) for x in ("cpu", "cuda"))
    assert_identical(cpu, cuda)
    exact = alone([*MIXED, *outer], keys, integrator="dopri8", **settings)
    assert cpu["energy_error"] < 1e-12
    for name in ("final_state", "megno", "gali2"):
        np.testing.assert_allclose(cpu[name], exact[name], rtol=1e-7, atol=1e-9, err_msg=name)


def crossing(mass, anomaly):
    return [STAR, JUPITER, {"m": mass, "a": 6.0, "e": 0.2, "omega": 1.6, "M": anomaly}]


ANOMALIES = np.linspace(-0.9, 0, 10)


def crossings(mass, keys, **settings):
    model = {"bodies": crossing(mass, "M"), "parameters": {"M": 0}} | keys
    return run(model, {"axes": {"M": ANOMALIES}}, t_max=80, **settings)


def test_encounters_are_found_where_ias15_has_them():
    result, hill = crossings(3e-4, {}), ((JUPITER["m"] + 3e-4) / 3) ** (1 / 3) * (5.204 + 6) / 2
    assert 0 < (result["event"] == 0).sum() < 10
    for anomaly, event, end in zip(ANOMALIES, result["event"], result["t_end"]):
        sim, distances = simulation(crossing(3e-4, anomaly)), []
        for time in np.linspace(0, end, 200):
            sim.integrate(time)
            distances.append(sim.particles[1] ** sim.particles[2] / hill)
        assert min(distances[:-1]) > 1 or not end
        assert event < 0 or not end or distances[-1] == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize("settings", [{"step": 1}, {"step": 8}, {"tolerance": 1e-6}])
def test_calm_steps_hide_nothing(settings):
    """With an event of the user's own, every step gets the whole inspection."""
    random = np.random.default_rng(0)
    bounds = {"m": (0, 3e-3), "a": (3, 12), "e": (0, 0.95), "M": (0, 6.3), "inc": (0, 3.1)}
    grid = {"states": {name: random.uniform(*ends, 400) for name, ends in bounds.items()}}
    model = {
        "bodies": [STAR, JUPITER, {"name": "c", **{name: name for name in bounds}}],
        "parameters": dict.fromkeys(bounds, 0.5),
    }
    spared, watched = (
        run(model | own, grid, t_max=800, dt=16, scheme="saba2", early_exit=True, **settings)
        for own in ({}, {"escape": "t < 0"})
    )
    assert (spared["event"] == 0).sum() > 20 and (spared["cause"] == 0).sum() > 20
    assert_identical(spared, watched)


def test_close_passages_of_a_massless_body_are_redone_or_warned_of():
    """The energy cannot show them."""
    sims = [simulation(crossing(0, anomaly)) for anomaly in ANOMALIES]
    for sim in sims:
        sim.integrate(80)
    exact = np.array(list(map(jacobi_state, sims)))
    np.testing.assert_allclose(crossings(0, {"events": {}})["final_state"], exact, atol=1e-7)
    coarse = crossings(0, {"events": {}}, step=8)
    assert "too quick for run.step" in coarse.summary()
    assert (coarse["cause"] > 0)[abs(coarse["final_state"] - exact).max(axis=1) > 1e-3].all()


@pytest.mark.slow
def test_elements_as_outputs_and_along_an_orbit():
    outputs = {"e_max": {"max": "e_c"}, "a_min": {"min": "a_c"}, "tilt": {"final": "inc_c"}}
    bodies = [STAR, JUPITER, SATURN]
    result, sim, seen = alone(bodies, t_max=400, dt=5, outputs=outputs), simulation(bodies), []
    for time in range(0, 401, 5):
        sim.integrate(time)
        seen.append([getattr(sim.particles[2], name) for name in ("e", "a", "inc")])
    e, a, inc = np.transpose(seen)
    np.testing.assert_allclose([result[x][0] for x in outputs], [e.max(), a.min(), inc[-1]], 1e-8)
    orbit = gpumap.orbit(gpumap.Model(bodies=bodies), t_max=400)
    assert orbit.elements["e_c"][-1] == pytest.approx(e[-1], rel=1e-8)
    assert {"a", "e", "inc"} <= {ax.get_ylabel() for ax in orbit.plot(path="orbit.png").axes}


@pytest.mark.slow
def test_mass_as_an_axis_impossible_cells_and_extend():
    model = {
        "bodies": [STAR, JUPITER, SATURN | {"m": "m", "e": "e"}],
        "parameters": {"m": 0, "e": 0},
    }
    grid = {"axes": {"m": {"values": [0, 1e-4, -1]}, "e": {"values": [0.1, 1.2]}}}
    run(model, grid, t_max=200, output="a.h5", keep_state=True)
    longer = gpumap.extend("a.h5", 400, progress=False)
    assert longer["status"].tolist() == [[0, 2], [0, 2], [2, 2]]
    assert_identical(longer, run(model, grid, t_max=400))
    assert_identical(longer, gpumap.run("a.h5", progress=False))
    assert longer.check()
    sim = simulation([STAR, JUPITER, SATURN | {"m": 0, "e": 0.1}])
    sim.integrate(400)
    np.testing.assert_allclose(longer["final_state"][0, 0], jacobi_state(sim), atol=1e-8)


def rebound_megno(axis, ecc):
    sim = simulation([STAR, JUPITER, SATURN | {"a": axis, "e": ecc, "inc": 0}])
    sim.integrator, sim.dt, sim.exit_max_distance = "whfast", 1.0, 1000
    sim.init_megno(seed=1)
    try:
        sim.integrate(1000 * np.pi)
    except rebound.Escape:
        return np.inf
    return sim.megno()


def test_two_planet_map_agrees_with_rebounds_megno():
    result = gpumap.run(shrunk("two-planets", 30), progress=False)
    theirs = np.array(
        [[rebound_megno(a, e) for e in result.axes["ecc"]] for a in result.axes["axis"]]
    )
    unstable = (result["verdict"] == 1) | (result["status"] == 3)
    decided = result["verdict"] != 2
    assert decided.mean() > 0.9
    assert (unstable == (theirs > 3))[decided].mean() >= 0.97


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bodies": [STAR]}, "2 to 22 bodies"),
        ({"bodies": [STAR, {"a": 1, "P": 1}]}, "give one of a, P"),
        ({"bodies": [STAR, {"a": 1, "ecc": 0}]}, "unknown key 'ecc'"),
        ({"bodies": [STAR, JUPITER, JUPITER]}, "one name"),
        ({"bodies": [STAR, {"a": 1, "e": 2}]}, "impossible"),
        ({"bodies": [STAR, {"a": "t"}]}, "parameters only"),
        ({"bodies": [STAR, JUPITER], "potential": "vx_b^2"}, "not on velocities"),
        ({"bodies": [STAR, JUPITER], "escape": "b > 1"}, "a body's name"),
        ({"bodies": [STAR, JUPITER | {"m": 0}], "potential": "z_b^2"}, "the factor m_b"),
        ({"name": "henon-heiles", "G": 1}, "belongs to a model of bodies"),
    ],
)
def test_bad_systems_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        run(keys, {}, t_max=1)


@pytest.mark.parametrize("preset", ["two-planets", "asteroids"])
def test_the_usual_events_leave_calm_steps_uninspected(preset):
    equations = Job.of(choose_all(resolve(preset, None, {}), "cpu").run).design.equations
    assert not (equations.features or equations.switches)


def test_three_bodies_do_not_spill_on_sm_80(stand_in):
    from harness.cuda import nvrtc

    design = Job.of(choose_all(resolve("two-planets", None, {}), "cuda").run).design
    assert nvrtc.resources(nvrtc.compile_cubin(cuda_source(design).text))["spills"] == 0
