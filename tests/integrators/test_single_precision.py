"""Single precision, against double."""

import numpy as np
import pytest

import gpumap
from gpumap import InputError
from gpumap.api.sources import resolve
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.jobs.job import Job
from gpumap.planning.choosing import choose_all
from gpumap.trace.operations import SINGLE
from harness.run_files import users_file
from tests.cpu.test_lanes import on_lanes
from tests.support import HENON_HEILES, assert_identical, one_degree, run, section, shrunk, spring

UNARY = "exp expm1 log log1p cbrt sin cos tan asin acos atan "
UNARY += "sinh cosh tanh sech logistic asinh acosh atanh erf erfc"


@pytest.mark.parametrize("name", [*UNARY.split(), "pow", "atan2", "mod"])
def test_functions(name):
    random, arity = np.random.default_rng(0), 1 + (name not in UNARY.split())
    sizes = 10 ** np.append(
        random.uniform(-3, 1.3, (arity, 2000)), random.uniform(-30, 30, (arity, 200)), axis=1
    )
    arguments = np.float32(sizes * random.choice([-1, 1], sizes.shape)).astype(float)
    node = graph.Node(name, tuple(graph.symbol("state", i) for i in range(arity)))
    with np.errstate(all="ignore"):
        expected = evaluate_arrays([node], {"state": arguments}, 2200)[0].astype(np.float32)
    found = on_lanes(name, *arguments, precision=SINGLE)
    if name == "mod":  # A remainder that rounds to the divisor is zero.
        expected[expected == arguments[1]] = 0
    np.testing.assert_allclose(found, expected, rtol=1.5e-6, atol=1e-36)


CASES = {
    "henon-heiles": 0.02,
    "standard-map": 0.1,
    "two-planets": 0.1,
    "double-gyre": 1,
    "accelerator": 0.2,
}


@pytest.mark.parametrize("preset", CASES)
def test_both_back_ends_give_the_same_bits_near_those_of_double(preset, stand_in):
    stand_in()
    document = shrunk(preset, 5, CASES[preset])
    document["run"].pop("tolerance", None)
    cpu, cuda = (
        gpumap.run(document, precision="single", backend=x, progress=False) for x in ("cpu", "cuda")
    )
    assert_identical(cpu, cuda)
    assert cpu.attrs["precision"] == "single" and "in single precision" in cpu.summary()
    double = gpumap.run(document, backend="cpu", progress=False)
    for name in cpu._store.run.settings.names:
        gap = np.nanmedian(abs(cpu[name] - double[name]) / abs(double[name]))
        assert 0 < gap < (0.3 if name == "diffusion" else 2e-2), name


def test_chaotic_share_and_check():
    document = shrunk("henon-heiles", 30)
    single, double = (
        gpumap.run(document, precision=x, progress=False) for x in ("single", "double")
    )
    assert single.chaotic_share() == pytest.approx(double.chaotic_share(), abs=0.01)
    outcome = single.check(60)
    assert outcome and "in double precision" in str(outcome)


def test_close_passages_keep_their_energy():
    """Near the planet a step moves the state by little more than float32 resolves."""
    result = gpumap.run(shrunk("three-body", 30), precision="single", progress=False)
    assert np.nanquantile(result["energy_error"], 0.99) < 1e-3


def test_planets_in_metres_still_attract_each_other():
    def ends(precision):
        planets = [{"m": 1e-3, "a": 1e11}, {"m": 1e-3, "a": 1.7e11, "M": 1}]
        model = {"bodies": [{"m": 1}, *planets], "G": 1.3e20}
        return run(model, {}, t_max=1e8, step=2e5, precision=precision)["final_state"][0, :6]

    np.testing.assert_allclose(ends("single"), ends("double"), rtol=0, atol=2e8)


def test_check_allows_for_chaotic_transients():
    assert gpumap.run(shrunk("shrimps", 100), precision="single", progress=False).check()


def test_time_stays_double():
    """In float32 this clock would stand still."""
    model = {"flow": ["cos(t) - x"], "variables": ["x"]}
    result = run(model, [[0]], t_start=1e9, t_max=1e9 + 30, precision="single")
    assert result["final_state"][0, 0] == pytest.approx(
        np.cos(1e9 + 30 - np.pi / 4) / 2**0.5, abs=1e-5
    )


@pytest.mark.parametrize("integrator", ["dopri8", "symplectic"])
def test_jumps_and_events(integrator):
    """From q = 1, a turn in V = |q| takes 4 sqrt(2)."""
    model = one_degree("p^2/2 + abs(q)", escape="t > 50 and q < 0")
    result = run(model, [[1, 0]], t_max=99, integrator=integrator, precision="single")
    assert result["t_end"][0] == pytest.approx(37 * 2**0.5, rel=1e-4)


def test_orbits_that_graze_a_tiny_event_end():
    result = gpumap.run(shrunk("three-body", 30), precision="single", progress=False)
    assert (result["status"] == 3).any()


def test_extend():
    settings = {"precision": "single", "integrator": "symplectic", "step": 0.5}
    run(HENON_HEILES, section(4, 3), t_max=50, output="a.h5", keep_state=True, **settings)
    assert_identical(
        gpumap.extend("a.h5", 120), run(HENON_HEILES, section(4, 3), t_max=120, **settings)
    )


@pytest.mark.parametrize("preset", ["henon-heiles", "standard-map", "three-body", "two-planets"])
def test_steps_hold_no_fp64_instruction(preset, stand_in):
    from tests.bare_step import fp64_per_step

    checked = choose_all(resolve(preset, None, {"precision": "single"}), "cuda").run
    assert fp64_per_step(Job.of(checked).design) == 0


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (spring(k=1), {"integrator": "taylor"}, "use dopri8"),
        (spring(k=1), {"tolerance": 1e-9}, "cannot meet"),
        (spring(k=1), {"indicators": ["rli"]}, "rli"),
        (spring(k=1), {"gali_method": "svd"}, "singular values"),
        (spring(k=1e-40, m=1e-40), {}, "range of float32"),
    ],
)
def test_refusals(model, settings, message):
    with pytest.raises(InputError, match=message):
        run(model, [[1, 0]], t_max=1, precision="single", **settings)


def test_a_grid_that_float32_cannot_resolve_is_refused():
    with pytest.raises(InputError, match="axis q"):
        run(
            spring(k=1),
            {"axes": {"q": [1, 1 + 1e-6, 99]}, "fixed": {"p": 0}},
            t_max=1,
            precision="single",
        )


@pytest.mark.parametrize("integrator", ["dopri8", "symplectic"])
def test_an_angle_that_swings_about_zero_gains_no_false_growth(integrator):
    """Wrapping by float32's 2 pi would raise the MEGNO of all these orbits by 0.01 or more."""
    document = users_file("pendulums")
    document["grid"]["axes"] = {"q2": [-2, 2, 8], "p2": [-1, 1, 6]}
    keys = {"indicators": ["megno"], "progress": False, "audit": False, "backend": "cpu"}
    double = gpumap.run(document, **keys)
    single = gpumap.run(document, precision="single", integrator=integrator, **keys)
    is_regular = double["verdict"] == 0
    assert is_regular.sum() > 15
    assert abs(np.median((single["megno"] - double["megno"])[is_regular])) < 2e-3


def test_the_rounding_of_dopri8s_coefficients_makes_no_drift():
    """Uncorrected, they would change this oscillator's amplitude by 2e-8 in each of 1e5 steps."""
    model = {"variables": ["x", "y"], "flow": ["y", "-x - 1e-30*y"]}
    starts = [[np.cos(k), np.sin(k)] for k in range(16)]
    keys = {"t_max": 5e4, "dt": 0.5, "indicators": "none", "precision": "single"}
    radii = np.hypot(*run(model, starts, **keys)["final_state"].T)
    assert abs(radii.mean() - 1) < 1e-4
