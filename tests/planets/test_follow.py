"""Whose deviations the indicators follow, and growth that is no chaos."""

import numpy as np
import pytest

import gpumap
from gpumap import InputError
from gpumap.api.sources import resolve
from harness.rebound_systems import STAR
from tests.support import case, on_each_backend, run, seeds

PLANET = {"name": "b", "m": 1e-3, "a": 1, "e": 0.05}
GRAIN = {"name": "grain", "a": 2.3, "e": 0.1, "inc": 0.2, "M": 1}


def test_a_test_particle_has_its_own_megno():
    document = case("sky/test-particle-inherits-chaos")
    result = gpumap.run(document, progress=False)
    assert result["megno"][[1, 4]] == pytest.approx([1.99, 1.98], abs=0.03)
    assert (result["verdict"] == 0).all() and result.choices["follow"].value == ["tp"]
    assert (gpumap.run(document, follow="all", progress=False)["verdict"] == 1).all()


@on_each_backend(["wisdom-holman", "dopri8"])
def test_ftle_is_that_of_the_particles_own_finite_differences(backend, integrator):
    model = {"bodies": [STAR, GRAIN | {"a": 0.6}, PLANET], "events": {}}
    settings = {"t_max": 20, "scales": {}, "integrator": integrator, "indicators": ["ftle"]}
    result = run(model, {}, backend=backend, **settings)
    own = [0, 1, 2, 6, 7, 8]
    nudges = 1e-6 * np.eye(12)[own]
    ends = run(model, result["initial_state"] + np.vstack([nudges, -nudges]), **settings)
    slopes = np.subtract(*np.split(ends["final_state"][:, own], 2)) / 2e-6
    assert np.exp(20 * result["ftle"][0]) == pytest.approx(np.linalg.norm(slopes, 2), rel=1e-5)


@pytest.mark.slow
def test_every_indicator_sees_a_regular_particle_beside_chaotic_planets():
    document = case("sky/test-particle-inherits-chaos") | {"grid": {}}
    names = ["li", "lyapunov", "megno", "fli", "ofli", "sali", "gali2", "gali6", "ssn", "rli"]
    result = gpumap.run(document, indicators=names, follow="tp", progress=False)
    assert result["lyapunov"].shape == (1, 6) and abs(result["lyapunov"]).max() < 3e-5
    assert result["ofli"] < 2 < result["fli"] < 4 and result["gali2"] > 1e-6
    assert result.check(4)


def test_planets_may_be_followed_without_a_chaotic_particle():
    model = {"bodies": [STAR, PLANET, GRAIN | {"a": 1.25, "e": 0.02, "inc": 0}], "events": {}}
    own, planets = (run(model, {}, t_max=3000, follow=x, tolerance=1e-8) for x in (None, ["b"]))
    assert own["verdict"] == 1 and planets["megno"] == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    ("mass", "grid", "settings", "names", "warning"),
    [
        (0, {}, {}, ("grain",), ""),
        ("m", {}, {}, ("grain",), ""),
        ("m", {"axes": {"m": [0, 1e-3, 3]}}, {}, (), ""),
        ("m", {"states": {"m": [0.0, 0.0]}}, {}, ("grain",), ""),
        ("m", {"fixed": {"m": 1e-9}}, {}, (), ""),
        (0, {}, {"indicators": ["gali6", "fli", "frequency"]}, ("grain",), ""),
        (0, {}, {"indicators": ["lyapunov"]}, (), "lyapunov has a value for each component"),
        (0, {}, {"indicators": ["gali8"]}, (), "gali8 needs more than 6 dimensions"),
        (0, {}, {"deviations": np.eye(12)}, (), "run.deviations has a matrix"),
        (0, {}, {"indicators": ["lyapunov"], "follow": "all"}, (), ""),
    ],
)
def test_the_default(mass, grid, settings, names, warning):
    model = {"bodies": [STAR, PLANET, GRAIN | {"m": mass}], "parameters": {"m": 0}}
    found = resolve({"model": model, "grid": grid}, None, {"t_max": 1} | settings)
    assert found.settings.follow.names == names
    assert warning in "".join(found.warnings) and bool(warning) == bool(found.warnings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"follow": "grian"}, "'grian' is no planet.*grain"),
        ({"follow": []}, "name a body"),
        ({"follow": "grain", "indicators": "gali8"}, "gali8 needs more than the 6 dimensions"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        run({"bodies": [STAR, PLANET, GRAIN]}, {}, t_max=1, **settings)


def test_one_orbit_follows_what_its_map_does():
    source = {"model": {"bodies": [STAR, PLANET, GRAIN]}, "run": {"t_max": 300}}
    orbit = gpumap.orbit(source)
    assert orbit["megno"] == pytest.approx(gpumap.run(source, progress=False)["megno"][0], rel=1e-6)
    orbit.plot(path="orbit.png")


def test_a_planet_that_migrates_is_regular():
    result = gpumap.run(case("sky/migrating-planet-false-chaos"), progress=False)
    assert (result["verdict"] == 0).all() and "raises their indicators" in result.summary()


@pytest.mark.parametrize("seed", seeds(1, 10))
def test_lone_planets_that_drift_in_or_out_are_never_chaotic(seed):
    random = np.random.default_rng(seed)
    drag = [f"-v{x}_b*rate" for x in "xyz"]
    model = {"bodies": [STAR, PLANET | {"e": "e", "M": "M", "acceleration": drag}]}
    model["parameters"] = {"e": 0, "M": 0, "rate": 0}
    cells = {"e": random.uniform(0, 0.7, 24), "M": random.uniform(0, 6, 24)}
    cells["e"][:4] = cells["M"][2:6] = 0
    result = run(model, {"states": cells | {"rate": random.uniform(-1, 2.5, 24) / 600}}, t_max=600)
    assert not (result["verdict"] == 1).any() and (result["verdict"] == 0).mean() > 0.8


def test_chaos_shows_through_a_drift():
    drag = [f"-v{x}_c/4000" for x in "xyz"]
    bodies = [
        STAR,
        PLANET,
        {"name": "c", "m": 1e-3, "a": 1.3, "e": 0.1, "M": 2, "acceleration": drag},
    ]
    assert run({"bodies": bodies, "events": {}}, {}, t_max=1500)["verdict"] == 1
