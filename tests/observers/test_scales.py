"""The time between samples and the variables' scales follow the model's own."""

import tomllib

import numpy as np
import pytest

import gpumap
from gpumap.api.sources import resolve
from gpumap.planning.choosing import choose_times
from gpumap.selftest.quick import reference_orbits
from tests.observers.integrable import UNITS, integrable
from tests.support import (
    case,
    on_each_backend,
    run,
    spring,
)


def test_dt_is_1_where_the_first_release_was_right_to_take_it():
    released = ["arnold-web", "henon-heiles", "quartic", "triaxial"]
    runs = [resolve(name, None, {"dt": "auto"}) for name in released]
    for orbit in reference_orbits():
        runs.append(
            resolve(
                {"model": orbit["model"]}, {"states": [orbit["state"]]}, {"t_max": orbit["t_max"]}
            )
        )
    assert {choose_times(x, announce=False).run.settings.dt for x in runs} == {1}


def test_dt_follows_the_time_scale(capsys):
    result = gpumap.run(case("galaxy-units-all-chaotic"), record_every=0.25)
    dt = tomllib.loads(result.attrs["run"])["run"]["dt"]
    assert dt == 0.01 and f"using dt = {dt}" in capsys.readouterr().err
    assert result["megno"] == pytest.approx(2, abs=0.3)
    coarse = gpumap.run(case("galaxy-units-all-chaotic"), dt=1, progress=False)
    assert "dt = 1 is too coarse" in coarse.summary() and "too coarse" in capsys.readouterr().err
    assert not coarse.chaotic().any() and not coarse.check()


@on_each_backend(["dopri8", "taylor"])
def test_scales_make_indicators_those_of_the_scaled_model(backend, integrator):
    settings = {
        "t_max": 60,
        "indicators": "li fli ofli sali gali2 lyapunov",
        "integrator": integrator,
    }
    plain = run(spring(g=1), [[2, 0.3]], **settings)
    length, momentum = 1e9, 3e-12
    model = spring(m=momentum / length, l=length, g=momentum * length)
    scales = {"q": length, "p": momentum}
    scaled = run(model, [[2 * length, 0.3 * momentum]], scales=scales, backend=backend, **settings)
    for name in settings["indicators"].split():
        assert scaled[name] == pytest.approx(plain[name], rel=1e-7, abs=1e-9), name


def test_automatic_scales_are_stored_and_advised():
    model, grid, t_max = integrable("kepler", *UNITS["SI"])
    assert 'set scales = "auto"' in run(model, grid, t_max=t_max).summary()
    result = run(model, grid, t_max=t_max, scales="auto")
    scales = tomllib.loads(result.attrs["run"])["run"]["scales"]
    assert 0.3 < scales["x"] / 1.5e11 < 3 and 0.3 < scales["px"] / 1.8e29 < 3
    assert np.median(result["megno"]) == pytest.approx(2, abs=0.1) and result["ofli"].max() < 6
