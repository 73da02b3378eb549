"""Every back end and integrator against values computed independently, with heyoka."""

import numpy as np
import pytest

from gpumap.selftest.quick import reference_errors, reference_orbits
from tests.support import DATA, HENON_HEILES, INTEGRATORS, on_each_backend, run, section, slow

FLOWS = [case for case in reference_orbits() if "map" not in case["model"]]
MAPS = [case for case in reference_orbits() if "map" in case["model"]]
PORTRAIT = np.load(DATA / "henon-heiles-126x63.npz")
AS_IN_THE_PAPER = {"t_max": 1e4, "deviations": "canonical"}


def assert_matches(case, **settings):
    errors = reference_errors(case, **settings)
    assert all(error <= 1 for error in errors.values()), (case["name"], errors)


@pytest.mark.parametrize("integrator", [*INTEGRATORS, slow("rosenbrock")])
def test_flows(backend, integrator):
    for case in FLOWS:
        assert_matches(case, backend=backend, integrator=integrator)


def test_maps(backend):
    for case in MAPS:
        assert_matches(case, backend=backend)


@on_each_backend(INTEGRATORS)
def test_default_indicators_need_no_factorisation(backend, integrator):
    for case in FLOWS[:4]:
        expected = {key: case["expected"][key] for key in ("ofli", "megno", "gali4")}
        assert_matches(case | {"expected": expected}, backend=backend, integrator=integrator)


def test_built_in_models_are_those_of_the_reference():
    for case in (FLOWS[4], FLOWS[5]):
        built_in = {"name": case["name"].split("-")[0]}
        state = run(built_in, [case["state"]], t_max=case["t_max"], indicators=[])["final_state"]
        np.testing.assert_allclose(state[0], case["expected"]["final_state"], atol=1e-5)


def portrait(grid, **settings):
    # Limits out of reach leave MEGNO unfrozen, as in the reference.
    limits = {"megno": 1e300}
    indicators = ["li", "megno", "fli", "gali4"]
    return run(
        HENON_HEILES, grid, indicators=indicators, saturation=limits, **AS_IN_THE_PAPER, **settings
    )


def assert_regular_cells_match(result, pick=lambda array: array):
    regular = pick(PORTRAIT["fli"]) < 4
    assert regular.any()
    for name in ("li", "megno", "fli"):
        assert np.mean(abs(result[name] - pick(PORTRAIT[name]))[regular] < 0.01) >= 0.99, name


@pytest.mark.parametrize(
    ("backend", "settings"),
    [
        slow("cpu", {"integrator": "dopri8", "tolerance": 1e-11}),
        ("cpu", {"integrator": "symplectic", "step": 0.5}),
        slow("cuda", {"integrator": "symplectic", "step": 0.5}),
        slow("cuda", {"integrator": "dopri8"}),
    ],
    indirect=["backend"],
)
def test_portrait(backend, settings):
    result = portrait(section(126, 63), backend=backend, **settings)
    assert_regular_cells_match(result)
    for name, threshold in {"li": np.log(1e4) / 1e4, "megno": 3, "fli": 4}.items():
        expected = np.mean(PORTRAIT[name] > threshold)
        assert result.chaotic_share(name) == pytest.approx(expected, abs=0.005), name
    for name in ("fli_t_sat", "gali4_t_sat"):
        share = np.isfinite(PORTRAIT[name]).mean()
        assert np.isfinite(result[name]).mean() == pytest.approx(share, abs=0.005), name
        assert np.nanmedian(result[name]) == pytest.approx(np.nanmedian(PORTRAIT[name]), rel=0.05)


@on_each_backend(["auto"])
def test_portrait_sample_with_default_method(backend, integrator):
    result = portrait(section(26, 3), backend=backend, integrator=integrator)
    assert_regular_cells_match(result, lambda array: array[::5, ::31])


@pytest.mark.slow
def test_chaotic_share_of_the_paper():
    result = run(HENON_HEILES, section(501, 251), indicators=["li"], **AS_IN_THE_PAPER)
    assert result.chaotic_share("li") == pytest.approx(0.3992, abs=0.003)
