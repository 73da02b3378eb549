"""The verdict, the run's clock, and `check`."""

import math
import tomllib
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpumap
from gpumap.api.sources import resolve
from gpumap.cli.main import main
from gpumap.cli.selftest import reference_orbits
from gpumap.planning.choosing import choose_times
from tests.support import (
    HENON_HEILES,
    INTEGRATORS,
    assert_identical,
    case,
    on_each_backend,
    one_degree,
    run,
    section,
    seeds,
    spring,
)

REGULAR, CHAOTIC, UNDECIDED = range(3)
UNITS = {
    "none": (1, 1, 1),
    "SI": (6e24, 1.5e11, 5e6),
    "galactic": (1, 8, 0.036),
    "atomic": (9e-31, 5e-11, 2e-17),
}
PLANE = {"coordinates": ["x", "y"], "momenta": ["px", "py"]}


def integrable(name, mass, length, time):
    """A model, a grid and a time to run, in units with these sizes."""
    momentum, energy = mass * length / time, mass * (length / time) ** 2
    parameters = {"m": mass, "l": length, "E": energy}
    kinetic = "(px^2 + py^2)/(2*m)"
    if name == "pendulum":
        axes = {
            "q": [-math.pi * length, math.pi * length, 13],
            "p": [-3 * momentum, 3 * momentum, 13],
        }
        return spring(m=mass, l=length, g=energy), {"axes": axes}, 200 * time
    if name == "kepler":  # From the apocentre, to e = 0.96.
        model = PLANE | {
            "hamiltonian": f"{kinetic} - E*l/sqrt(x^2 + y^2)",
            "parameters": parameters,
        }
        axes = {"x": [length / 2, length, 6], "py": [0.28 * momentum, momentum, 10]}
        return model, {"axes": axes, "fixed": {"y": 0, "px": 0}}, 200 * time
    if name == "toda":
        toda = "(exp(2*(y + sqrt(3)*x)/l) + exp(2*(y - sqrt(3)*x)/l) + exp(-4*y/l))/24"
        model = PLANE | {"hamiltonian": f"{kinetic} + E*{toda}", "parameters": parameters}
        axes = {"y": [-length / 2, length, 8], "py": [-momentum, momentum, 8]}
        return model, {"axes": axes, "fixed": {"x": 0, "px": momentum}}, 300 * time
    model = {"map": ["p*l/m", "m*(-q/l + 1.6*(p/m)/(1 + (p/m)^2))"], "variables": ["q", "p"]}
    axes = {"q": [-2 * length, 2 * length, 9], "p": [-2 * mass, 2 * mass, 9]}
    return model | {"parameters": parameters}, {"axes": axes}, 1000


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("name", ["pendulum", "kepler", "toda", "mcmillan"])
def test_integrable_systems_are_regular_in_any_units(name, units):
    model, grid, t_max = integrable(name, *UNITS[units])
    verdict = run(model, grid, t_max=t_max)["verdict"]
    assert not (verdict == CHAOTIC).any() and (verdict == REGULAR).mean() >= 0.9


def test_cases(backend):
    def verdicts(name):
        return set(gpumap.run(case(name), backend=backend, progress=False)["verdict"].ravel())

    assert verdicts("galaxy-units-all-chaotic") == verdicts("limit-cycle-gali-chaotic") == {REGULAR}
    assert verdicts("gali-calls-chaos-regular") == {CHAOTIC}


@pytest.mark.parametrize("seed", seeds(1, 10))
def test_slow_passages_of_invertible_circle_maps_are_no_chaos(seed):
    random, turn = np.random.default_rng(seed), "x + w - k/(2*pi)*sin(2*pi*x)"
    model = {"map": [turn], "variables": ["x"], "periods": {"x": 1}, "parameters": {"w": 0, "k": 0}}
    table = {
        "x": random.random(20_000),
        "w": random.random(20_000),
        "k": random.uniform(0.8, 0.99, 20_000),
    }
    table["x"][0], table["w"][0], table["k"][0] = 0.1, 0.563, 0.9
    verdict = run(model, {"states": table}, t_max=2000)["verdict"]
    assert not (verdict == CHAOTIC).any() and (verdict == REGULAR).mean() > 0.99


def test_late_gali_gives_no_judgement():
    result = gpumap.run(case("gali-calls-chaos-regular"), progress=False)
    assert result.chaotic_share() == 1 and math.isnan(result.chaotic_share("gali4"))


def test_short_run_is_undecided_and_says_how_long():
    short = run(HENON_HEILES, section(8, 4), t_max=10)
    assert (short["verdict"] == UNDECIDED).all()
    assert short.summary().startswith("verdict: 0.00% regular, 0.00% chaotic, 100.00% undecided")
    advised = float(short.summary().split("try t_max = ")[1])
    assert (gpumap.run(short, t_max=advised, progress=False)["verdict"] != UNDECIDED).mean() > 0.7


def test_thresholds_are_reported_on_request_and_warn_when_they_mislead():
    result = gpumap.run(case("limit-cycle-gali-chaotic"), progress=False)
    assert "chaotic share" not in result.summary()
    assert "gali2 100.00%" in result.summary("paper") and "contradicts" in result.summary("paper")
    assert "chaotic share: megno 0.00%\n" in result.summary({"megno": 3}) + "\n"
    with pytest.warns(UserWarning, match="contradicts the verdict on 100%"):
        assert result.chaotic("gali2").all()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not result.chaotic("megno").any() and not result.chaotic().any()


def test_users_names_win_over_new_datasets():
    model = {
        "map": ["verdict + event", "event"],
        "variables": ["verdict", "event"],
        "escape": "event > 9",
    }
    result = run(model, {"axes": {"verdict": [0, 1, 2], "event": [0, 1, 3]}}, t_max=50)
    assert list(result.axes["event"]) == [0, 0.5, 1] and {"verdict_", "event_"} <= set(
        result.fields
    )
    assert result.chaotic_share() == 0
    result.plot(path="overview.png")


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


@on_each_backend(INTEGRATORS)
def test_start_time_backward_time_and_transient(backend, integrator):
    model = one_degree("p^2/2 - cos(q)*(1 + sin(t)/2)")
    settings = {"indicators": ["li"], "deviations": "canonical", "record_every": 2}
    settings |= {
        "integrator": integrator,
        "backend": backend,
        "step": 0.02 if integrator == "symplectic" else None,
    }

    def field(t, y):
        return [
            y[1],
            -math.sin(y[0]) * (1 + math.sin(t) / 2),
            y[3],
            -math.cos(y[0]) * (1 + math.sin(t) / 2) * y[2],
        ]

    for sign in (1, -1)[backend == "cuda" :]:
        times = 1.3 + sign * np.array([0, 2.5, 8])
        result = run(model, [[1, 0.2]], t_start=1.3, t_max=times[2], transient=2.5, **settings)
        y = [1, 0.2]
        for span in (times[:2], times[1:]):
            y = solve_ivp(field, span, [*y[:2], 1, 0], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
        assert result["final_state"][0] == pytest.approx(y[:2], abs=1e-9)
        assert result["li"][0] == pytest.approx(math.log(np.hypot(*y[2:])) / 5.5, abs=1e-9)
        assert result.axes["time"] == pytest.approx(times[1] + sign * np.array([2, 4, 5.5]))
        assert result["t_end"][0] == times[2]


def test_energy_is_that_of_the_start_time():
    grid = {"axes": {"q": [0, 1, 2]}, "energy": 9, "solve": "p"}
    result = run(one_degree("p^2/2 + t*q"), grid, t_start=7, t_max=8, indicators=[])
    assert result["initial_state"][1] == pytest.approx([1, 2])


def test_transients(backend):
    common = {"backend": backend, "progress": False}
    fractal = case("lyapunov-fractal-half")
    assert "vector vanished" in gpumap.run(fractal, **common).summary()
    result = gpumap.run(fractal, transient=1, indicators=["li"], **common)
    assert result.chaotic().sum() == 5 and result["li"][2, 2] == pytest.approx(0.425, abs=0.02)
    lorenz = case("no-transient")
    lorenz["grid"]["axes"]["r"] = [22.5, 23, 2]
    result = gpumap.run(lorenz, transient=19000, indicators=["li"], **common)
    assert (
        result["li"] == pytest.approx([-0.070, -0.054], abs=0.002) and not result["verdict"].any()
    )


def test_without_early_exit_losses_are_whole(backend):
    source, common = (
        case("aperture-saturation-hides-losses"),
        {"backend": backend, "progress": False},
    )
    early = gpumap.run(source, **common)
    assert "set early_exit = false" in early.summary()
    whole, alone = (
        gpumap.run(source, **common, **x) for x in ({"early_exit": False}, {"indicators": []})
    )
    assert 148 <= (whole["status"] == 3).sum() <= 162 and "warning" not in whole.summary()
    assert (whole["t_end"] == alone["t_end"]).all()
    kept = whole["status"] == 0
    np.testing.assert_array_equal(whole["megno_t_sat"][kept], early["megno_t_sat"][kept])


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_all_stages_extend_and_pause_without_a_trace(integrator, monkeypatch):
    settings = {"integrator": integrator, "t_start": 5, "transient": 10.5, "early_exit": False}
    settings |= {"saturation": {"ofli": 1.5, "megno": 1.7, "gali4": 1e-3}, "record_every": 20}
    settings["outputs"] = {"top": {"max": "y"}, "middle": {"mean": "x^2"}}
    straight = run(HENON_HEILES, section(4, 3), t_max=-205.5, **settings)
    assert (
        np.isfinite(straight["megno_t_sat"]).any() and np.isfinite(straight["ofli_history"]).all()
    )
    monkeypatch.setenv("GPUMAP_CHECKPOINT_SECONDS", "1e-9")
    run(HENON_HEILES, section(4, 3), t_max=-105.5, output="out.h5", keep_state=True, **settings)
    assert_identical(gpumap.extend("out.h5", -205.5, progress=False), straight)


def test_strides_of_a_map_extend_without_a_trace():
    model = {
        "map": ["1 - a*x^2 + y", "0.3*x"],
        "variables": ["x", "y"],
        "parameters": {"a": 1},
        "escape": "x^2 > 99",
    }
    grid, settings = (
        {"axes": {"a": [0.2, 1.6, 30]}, "fixed": {"x": 0.1, "y": 0}},
        {"indicators": ["li"], "transient": 7},
    )
    straight = run(model, grid, t_max=3000, **settings)
    run(model, grid, t_max=1001, output="out.h5", keep_state=True, **settings)
    assert_identical(gpumap.extend("out.h5", 3000, progress=False), straight)
    single = run(model, grid, t_max=3000, transient=7, indicators=["li", "megno"], saturation=False)
    assert (single["t_end"] == straight["t_end"]).all() and {0, 3} == set(single["status"])
    np.testing.assert_allclose(straight["li"], single["li"], atol=1e-13)


def test_check(capsys):
    words = ["run", "henon-heiles", "--shape", "12x5", "--t-max", "2000", "--no-plot", "-o"]
    assert main([*words, "good.h5"]) == main(["check", "good.h5"]) == 0
    assert "the result stands" in capsys.readouterr().out
    assert (
        main([*words, "bad.h5", "--integrator", "dopri8", "--tolerance", "1e-3", "--dt", "4"]) == 0
    )
    assert main(["check", "bad.h5"]) == 1 and "NOT stand" in capsys.readouterr().out
    for name in ("exit-basins-masked", "aperture-saturation-hides-losses", "relay-flow-no-warning"):
        assert gpumap.run(case(name), progress=False).check(), name


def test_oblique_vectors_all_feel_the_shear():
    """With `auto`, all vectors but the first keep the energy, and one may keep both actions."""
    grid = {
        "axes": {"y": [0.07, 0.09, 2], "py": [0, 0.02, 81]},
        "fixed": {"x": 0},
        "energy": 0.118,
        "solve": "px",
    }
    settings = {"t_max": 3000, "indicators": ["gali4"], "saturation": False}
    plain, oblique = (
        np.log10(run(HENON_HEILES, grid, deviations=x, **settings)["gali4"])
        for x in ("auto", "oblique")
    )
    ridges = [(x.max(axis=1) - np.median(x, axis=1)).max() for x in (plain, oblique)]
    assert ridges[0] > 1.5 and ridges[1] < 0.75


def test_verdict_does_not_fade_while_an_orbit_goes_on_without_its_vectors(backend):
    grid = {"axes": {"x": [0.01, 3, 12]}, "fixed": {"p": 0}}
    stopped, whole = (
        run({"name": "standard-map"}, grid, t_max=1e5, early_exit=x, backend=backend)["verdict"]
        for x in (True, False)
    )
    assert {0, 1} <= set(stopped) and stopped.tolist() == whole.tolist()
