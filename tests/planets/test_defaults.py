"""Planetary systems with every setting at its default, against REBOUND's IAS15."""

import numpy as np
import pytest
import rebound

import gpumap
from gpumap.status import Cause, Status, Verdict
from harness.rebound_systems import STAR, jacobi_state, simulation
from tests import random_planets
from tests.support import assert_identical, case, run, seeds


def disturbance(sample, time):
    """The most that a passage about this time changes either orbit's energy, as a share of the
    planet's."""
    sim, inverse_axes = random_planets.simulation(sample), []
    for moment in np.linspace(max(time - 1, 0), time + 1, 21):
        sim.integrate(moment)
        inverse_axes.append([1 / orbit.a for orbit in sim.orbits()])
    return np.ptp(inverse_axes, axis=0).max()


@pytest.mark.parametrize("seed", seeds(16, 200))
def test_random_systems_have_no_false_event_and_no_false_chaos(seed):
    sample = random_planets.draw(seed)
    result = gpumap.run(random_planets.source(sample), progress=False)
    end = result["t_end"][0]
    assert result["cause"] == Cause.NONE and end > 0
    if result["status"] == Status.ESCAPED:  # Only a comet can cross another's orbit.
        assert sample.masses[2] == 0 and result["event"] == 0 and disturbance(sample, end) > 3e-3
    if result["verdict"] == Verdict.CHAOTIC:
        assert random_planets.megno(sample, 5 * sample.t_max) > 4
    else:
        sim = random_planets.simulation(sample)
        sim.integrate(end)
        gaps = (result["final_state"][0] - jacobi_state(sim)).reshape(4, 3)
        sizes = np.linalg.norm(jacobi_state(sim).reshape(4, 3), axis=1)
        assert (np.linalg.norm(gaps, axis=1) < 1e-3 * sizes).all()


@pytest.mark.parametrize(
    ("name", "field", "value", "accuracy"),
    [
        ("binary-planet-false-encounter", "megno", 2.05, 0.05),
        ("comet-false-encounter", "nearest", 4.72, 0.005),
        ("moon-ends-at-start", "megno", 2, 0.01),
        ("flyby-ejected-at-start", "e_final", 0.0172, 5e-5),
    ],
)
def test_cases_complete(name, field, value, accuracy):
    result = gpumap.run(case(name), progress=False)
    assert result["status"] == Status.COMPLETED and "warning" not in result.summary()
    assert result[field][0] == pytest.approx(value, abs=accuracy)


def three_bodies(first, second, t_max):
    sim = rebound.Simulation()
    for body in ({"m": 1}, first, second):
        sim.add(**body)
    states = np.array([[*p.xyz, *p.vxyz] for p in sim.particles])
    return random_planets.Sample([p.m for p in sim.particles], states, t_max)


def test_an_ejected_body_is_far_unbound_and_leaving():
    """A close binary flings a planet out. On the way it may be far, but still bound."""
    sample = three_bodies({"m": 1, "a": 1, "e": 0.5}, {"m": 1e-6, "a": 2.6, "f": 1}, 1e4)
    result = gpumap.run(random_planets.source(sample), indicators=[], progress=False)
    r, v = result["final_state"][0].reshape(2, 2, 3)[:, 1]
    assert result["event"] == 1 and np.linalg.norm(r) == pytest.approx(260)
    assert r @ v > 0 and v @ v / 2 > 2 / 260
    bound = three_bodies({"m": 1e-3, "a": 1}, {"a": 3, "e": 0.1}, 3e4)
    source = random_planets.source(bound)
    start = [1, 0, 0, 3, 0, 0, 0, 1, 0, 0, (2 / 3 - 1 / 500) ** 0.5, 0]
    far = gpumap.run(source, grid={"states": [start]}, indicators=[], tolerance=1e-7)
    assert (
        far["status"] == Status.COMPLETED and np.linalg.norm(far["final_state"][0, 3:6]) > 100 * 3
    )


def test_two_moons_and_a_quick_light_passage_are_no_encounters():
    sim = simulation([STAR, {"m": 1e-3, "a": 1}])
    for distance in (0.003, 0.006):
        sim.add(m=1e-7, a=distance, f=1000 * distance, primary=sim.particles[1])
    bodies = [STAR, *({"m": p.m, "a": 1} for p in sim.particles[1:])]
    assert run({"bodies": bodies}, [jacobi_state(sim)], t_max=1, indicators=[])["t_end"] == 1
    # Head on, at a tenth of the Hill radius: the paths bend by 1e-5.
    sample = three_bodies({"m": 1e-9, "a": 1}, {"a": 1.00007, "inc": np.pi, "f": 1}, 4)
    result = gpumap.run(random_planets.source(sample), indicators=[], progress=False)
    assert result["t_end"] == 4


def test_cells_that_end_at_the_start_are_warned_of(capsys):
    bodies = [STAR, {"m": 1e-3, "a": 1}, {"a": 1.02, "inc": 0.5}]
    result = run({"bodies": bodies}, {}, t_max=1, indicators=[], integrator="wisdom-holman")
    assert result["t_end"] == 0
    assert "1 cell ends at the start, where the condition 'encounter'" in capsys.readouterr().err


def test_degrees_are_warned_of(capsys):
    source = case("degrees-taken-as-radians")
    source["run"] = {"t_max": 1, "indicators": []}
    gpumap.run(source, progress=False, output="a.h5")
    assert "inc = 89.6 of b, omega = 120 of b" in capsys.readouterr().err
    assert "may be meant as degrees" in gpumap.load("a.h5").summary()
    open_orbit = [STAR, {"a": -1, "e": 3, "M": -400, "inc": 3.14159, "pomega": 12}]
    assert "warning" not in run({"bodies": open_orbit}, {}, t_max=1, indicators=[]).summary()


@pytest.mark.parametrize("others", [[], [{"name": "moon", "m": 1e-9, "a": 900}]])
def test_tolerance_holds_for_a_massless_satellite(others):
    source = case("massless-satellite-energy-zero")
    source["model"]["bodies"] += others
    result = gpumap.run(source, indicators=[], progress=False)
    error = abs(result["E1"][0] / result["E0"][0] - 1)
    assert error < 1e-7
    if others:
        assert "massless bodies have no part" in result.summary()
    else:
        assert error <= result["energy_error"][0] * 1.001 < 1e-7


def test_a_mass_of_zero_on_an_axis_has_an_energy_error_too():
    source = case("massless-satellite-energy-zero")
    source["model"]["bodies"][1]["m"] = "m"
    source["model"]["parameters"] = {"m": 0}
    grid = {"axes": {"m": {"values": [0, 1e-21]}}}
    massless, light = gpumap.run(source, grid=grid, indicators=[], progress=False)["energy_error"]
    assert massless == pytest.approx(light, rel=1e-3) and light > 0


@pytest.mark.parametrize("seed", seeds(1, 10))
def test_asteroids_keep_their_jacobi_constant(seed):
    """The total energy is blind to them. Passages are allowed ten times the tolerance."""
    random = np.random.default_rng(seed)
    bounds = {"a": (0.3, 0.75), "e": (0, 0.3), "inc": (0, 0.5), "M": (0, 6)}
    asteroid = {"name": "p", **{name: name for name in bounds}}
    model = {
        "bodies": [STAR, {"name": "j", "m": 1e-3, "a": 1}, asteroid],
        "parameters": dict.fromkeys(bounds, 0.5),
        "define": {
            "C": "(vx_p^2 + vy_p^2 + vz_p^2)/2 - 1/distance(star, p) - m_j/distance(j, p)"
            " - sqrt(1 + m_j)*(x_p*vy_p - y_p*vx_p)"
        },
    }
    grid = {"states": {name: random.uniform(*ends, 40) for name, ends in bounds.items()}}
    outputs = {"first": {"initial": "C"}, "last": {"final": "C"}}
    result = run(model, grid, t_max=300, tolerance=1e-8, indicators=[], outputs=outputs)
    errors = abs(result["last"] / result["first"] - 1)
    assert np.median(errors) < 1e-8 and errors.max() < 1e-7


def test_kozai_cycle_goes_to_dopri8_and_is_not_chaotic():
    source = case("kozai-auto-integrator-stalls")
    for t_max in (10000, 13000):
        result = gpumap.run(source, t_max=t_max, progress=False)
        assert result["integrator"] == 1 and "and dopri8 for 1 cell," in result.summary()
        assert result["verdict"] != Verdict.CHAOTIC and result["megno"] == pytest.approx(1.9, 0.1)


@pytest.mark.parametrize(
    "backend", ["cpu", pytest.param("cuda", marks=pytest.mark.slow)], indirect=True
)
def test_cells_that_are_handed_over_extend_pause_and_keep_their_bits(backend, monkeypatch):
    model = {"bodies": [STAR, {"name": "b", "m": 1e-4, "a": 1}, {"name": "c", "a": 9, "e": "e"}]}
    model["parameters"] = {"e": 0}
    grid = {"axes": {"e": {"values": [0.1, 0.9995, 0.2, 0.3]}}}
    settings = {"transient": 2, "record_every": 10, "outputs": {"far": {"max": "x_c^2"}}}
    straight = run(model, grid, t_max=82, **settings)
    assert straight["integrator"].tolist() == [0, 1, 0, 0]
    sim = simulation([STAR, {"m": 1e-4, "a": 1}, {"a": 9, "e": 0.9995}])
    sim.integrate(82)
    np.testing.assert_allclose(straight["final_state"][1], jacobi_state(sim), atol=1e-5)
    assert_identical(gpumap.run(straight, backend=backend, progress=False), straight)
    monkeypatch.setenv("GPUMAP_CHECKPOINT_SECONDS", "1e-9")
    run(model, grid, t_max=42, output="a.h5", keep_state=True, **settings)
    assert_identical(gpumap.extend("a.h5", 82, progress=False), straight)
    straight.plot("integrator", path="a.png")
