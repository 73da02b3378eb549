"""The events that end a destroyed system, and the shares that count it."""

import numpy as np
import pytest

import gpumap
from harness.rebound_systems import STAR, simulation
from tests.support import DATA, case, on_each_backend, run, seeds, slow

SKY = DATA / "cases" / "sky"
PLANET = {"name": "b", "m": 1e-3, "a": 1}


def events(result):
    names = [*result._store.system.event_names, "none"]
    return np.array(names)[result["event"]]


def test_lost_moons_are_stripped():
    result = gpumap.run(case("sky/lost-moon-survives"), progress=False)
    assert (events(result) == "stripped").sum() == 38 == (result["status"] == 3).sum()
    assert np.nanmax(result["far"][result["status"] != 3]) < 2


@pytest.mark.parametrize("seed", seeds(2, 25))
def test_a_moon_is_stripped_if_and_only_if_it_leaves_in_rebound(seed):
    """The planet is eccentric, and the moon may be heavy, tilted, or given by its state."""
    random = np.random.default_rng(seed)
    planet = PLANET | {"m": 10 ** random.uniform(-5, -2), "e": random.uniform(0, 0.5)}
    planet["f"] = random.choice([0, np.pi, 1.0])
    hill = (1 - planet["e"]) * (planet["m"] / 3) ** (1 / 3)
    moon = {"m": planet["m"] * random.choice([0, 0.01]), "inc": random.choice([0, np.pi, 0.4])}
    shares = np.array([0.1, 0.2, 0.3, 1.5, 2])
    bodies = [STAR, planet, moon | {"primary": "b", "a": "axis"}]
    model = {"bodies": bodies, "parameters": {"axis": 0.01}}
    result = run(model, {"states": {"axis": shares * hill}}, t_max=30, indicators="none")
    for share, event, end in zip(shares, events(result), result["t_end"]):
        sim = simulation([STAR, planet])
        sim.add(primary=sim.particles[1], a=share * hill, **moon)
        distances = []
        for time in np.linspace(0, end + 12 * (event == "stripped"), 300):
            sim.integrate(time)
            distances.append(sim.particles[1] ** sim.particles[2] / hill)
        if event == "stripped":
            assert share > 1 and max(distances[-100:]) > 3
        else:
            assert event != "none" or max(distances) < 3 * (1 + planet["e"]) / (1 - planet["e"])


def test_a_moon_that_is_given_by_its_state_is_stripped_too():
    speed = "1.0005 + sqrt(1e-3/gap)"
    bodies = [STAR, PLANET, {"x": "1 + gap", "vy": speed}]
    model = {"bodies": bodies, "parameters": {"gap": 0.01}}
    result = run(model, {"states": {"gap": [0.015, 0.042]}}, t_max=100, indicators="none")
    assert events(result).tolist() == ["none", "stripped"]


def test_a_planet_that_spirals_in_collides():
    result = gpumap.run(case("sky/inspiral-never-ends"), indicators="none", progress=False)
    assert events(result) == "collision"
    assert result["t_end"] == pytest.approx(25 * np.log(1000), abs=0.5)


@on_each_backend(["wisdom-holman", "dopri8"])
@pytest.mark.parametrize("others", [[], slow([{"m": 1e-9, "a": 30}])])
def test_a_comet_touches_the_star_when_keplers_equation_says(backend, integrator, others):
    comet = {"a": 1, "e": "e", "M": "pi", "R": 0.01}
    model = {"bodies": [STAR | {"R": 0.09}, comet, *others], "parameters": {"e": 0}}
    e = np.array([0.5, 0.8999, 0.9001, 0.99])
    result = run(model, {"states": {"e": e}}, t_max=50, integrator=integrator, backend=backend)
    assert events(result).tolist() == ["none", "none", "collision", "collision"]
    anomaly = np.arccos(0.9 / e[2:])
    assert result["t_end"][2:] == pytest.approx(np.pi - anomaly + e[2:] * np.sin(anomaly), abs=1e-7)


def test_a_body_at_rest_falls_onto_its_star():
    result = run({"bodies": [STAR, {"x": 1}]}, {}, t_max=3)
    assert events(result) == "collision"
    assert result["t_end"] == pytest.approx(np.pi / 8**0.5, abs=1e-4)


def test_planets_that_touch_collide():
    bodies = [STAR, PLANET | {"R": 0.02}, PLANET | {"name": "c", "a": 1.05, "M": 0.3, "R": 0.01}]
    result = run({"bodies": bodies, "default_events": ["collision"]}, {}, t_max=200)
    sim = simulation([{key: x for key, x in body.items() if key != "R"} for body in bodies])
    sim.integrate(result["t_end"][0])
    assert events(result) == "collision"
    assert sim.particles[1] ** sim.particles[2] == pytest.approx(0.03, rel=1e-6)


def test_a_planet_that_is_flung_far_out_is_lost_though_it_is_bound():
    kick = ["0", "0.4125*exp(-(t/0.001)^2)/(0.001*sqrt(pi)/2)", "0"]
    model = {"bodies": [STAR, {"name": "b", "a": 1, "acceleration": kick}]}
    outputs = {"e": {"final": "e_b"}, "r": {"final": "distance(star, b)"}}
    result = run(model, {}, t_max=2000, outputs=outputs)
    assert events(result) == "stripped" and result["e"] < 1 and result["r"] == pytest.approx(110)
    before = run(model | {"default_events": ["encounter", "ejection"]}, {}, t_max=2000)
    assert events(before) == "none"


@pytest.mark.parametrize(
    ("keys", "names", "has_notice"),
    [
        ({}, "encounter ejection collision stripped", False),
        ({"escape": "e_b > 2"}, "encounter ejection escape collision stripped", False),
        ({"events": {}}, "", False),
        ({"default_events": False}, "", False),
        ({"events": {"hot": "e_b > 2"}}, "hot", True),
        ({"events": {"hot": "e_b > 2"}, "default_events": ["ejection"]}, "ejection hot", False),
        (
            {"events": {"collision": "e_b > 2"}, "default_events": True},
            "encounter ejection collision collision_ stripped",
            False,
        ),
        (
            {"events": {"hot": "e_b > 2"}, "bodies": [STAR | {"R": 0.1}, PLANET]},
            "hot collision",
            True,
        ),
    ],
)
def test_new_events_come_after_the_old(keys, names, has_notice):
    result = run({"bodies": [STAR, PLANET]} | keys, {}, t_max=1, output="a.h5")
    assert gpumap.load("a.h5")._store.system.event_names == tuple(names.split())
    assert ("turn the default ones off" in result.summary()) == has_notice


def test_a_stored_run_keeps_its_events_its_plane_and_all_its_bodies():
    old = gpumap.load(DATA / "released" / "format-5" / "bodies.h5")
    for found in (old._store.run, gpumap.api.sources.resolve(old, None, {})):
        assert "collision" not in found.system.event_names
        assert found.system.document["plane"] == "reference" and not found.settings.follow.names


def test_the_unstable_share_counts_the_destroyed():
    result = gpumap.run(SKY / "share-drops-the-destroyed.toml", progress=False)
    assert result.unstable_share(over="draw") == pytest.approx([0, 0.84])
    assert result.unstable_share() == pytest.approx(0.42)
    assert result.summary().startswith("unstable: 42.00% of 200 allowed cells; 41.00% ended by")


def test_forbidden_cells_do_not_count():
    model = {"bodies": [STAR | {"R": 0.1}, PLANET | {"e": "e"}], "parameters": {"e": 0}}
    result = run(model, {"states": {"e": [0.1, 0.95, 1.5]}}, t_max=10, indicators="none")
    assert result.unstable_share() == 0.5
