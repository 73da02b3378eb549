"""Definitions of the indicators, against a plain SciPy computation."""

import math

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, solve_ivp

import gpumap
from tests.support import HENON_HEILES, run, section, slow, spring

CHAOTIC, REGULAR = [0, 0.6, 0.14142, 0], [0, 0.1, 0.45, 0.1]


def transition_matrices(state, times):
    def field(_, y):
        x, z = y[:2]
        jacobian = [
            [0, 0, 1, 0],
            [0, 0, 0, 1],
            [-1 - 2 * z, -2 * x, 0, 0],
            [-2 * x, 2 * z - 1, 0, 0],
        ]
        motion = [*y[2:4], -x - 2 * x * z, z * z - x * x - z]
        return [*motion, *(jacobian @ y[4:].reshape(4, 4)).ravel()]

    start = [*state, *np.eye(4).ravel()]
    solution = solve_ivp(field, times[[0, -1]], start, "DOP853", times, rtol=1e-13, atol=1e-14)
    return solution.y[4:].T.reshape(-1, 4, 4)


@pytest.mark.parametrize("bounds", [(-1.0, 1.0), (-0.1, 0.2)])
def test_spectra_exponents_and_histories(backend, bounds):
    times = np.append(np.arange(0, 100.1, 0.5), 100.2)
    result = run(
        HENON_HEILES,
        [CHAOTIC, REGULAR],
        t_max=100.2,
        dt=0.5,
        indicators=["ssn", "sd", "lyapunov", "li", "megno"],
        ssn_bins=40,
        ssn_range=bounds,
        record_every=20,
        deviations="canonical",
        tolerance=1e-13,
        backend=backend,
    )
    width, recorded = (bounds[1] - bounds[0]) / 40, [40, 80, 120, 160, 200, 201]
    assert result.axes["time"] == pytest.approx(times[recorded])
    for index, state in enumerate([CHAOTIC, REGULAR]):
        matrices = transition_matrices(state, times)
        logs = np.log(np.linalg.norm(matrices, axis=1)).T
        stretching = np.diff(logs[:2]) / np.diff(times)
        first, second = (np.histogram(s, 40, bounds, density=True)[0] for s in stretching)
        assert result["ssn"][index] == pytest.approx(first)
        assert result["ssn"][index].sum() * width == pytest.approx(1)
        assert result["sd"][index] == pytest.approx(
            math.sqrt(((first - second) ** 2).sum() * width)
        )
        outside = ((stretching < bounds[0]) | (stretching > bounds[1])).sum()
        assert result["ssn_outside"][index] == outside
        assert ("outside run.ssn_range" in result.summary()) == (bounds[1] < 1)

        diagonals = [np.diag(np.linalg.qr(matrices[i])[1]) for i in recorded]
        exponents = np.log(np.abs(diagonals)).T / times[recorded]
        assert result["lyapunov_history"][index] == pytest.approx(exponents, abs=1e-7)
        assert result["lyapunov"][index] == pytest.approx(exponents[:, -1], abs=1e-7)
        assert result["li_history"][index] == pytest.approx(exponents[0], abs=1e-9)
        y = np.append(0, 2 * logs[0, 1:] - 2 * cumulative_trapezoid(logs[0], times) / times[1:])
        megno = np.append(0, cumulative_trapezoid(y, times) / times[1:])
        assert result["megno_history"][index] == pytest.approx(megno[recorded], abs=1e-7)


def test_default_range_holds_the_spectrum_and_is_stored():
    result = run(HENON_HEILES, section(4, 3), t_max=2000, indicators=["sd"])
    assert not result["ssn_outside"].any()
    assert "ssn_range = [\n    -1.0,\n    1.0,\n]" in result.attrs["run"]


def test_svd_equals_qr_while_it_has_digits():
    names = ["gali2", "gali3", "gali4"]
    settings = {"t_max": 300, "indicators": names, "saturation": False, "record_every": 10}
    by_qr, by_svd = (
        run(HENON_HEILES, [CHAOTIC, REGULAR], gali_method=x, **settings) for x in ("qr", "svd")
    )
    digits = by_qr["gali2_history"] > 1e-4
    for name in names:
        exact, found = by_qr[f"{name}_history"], by_svd[f"{name}_history"]
        assert found[digits] == pytest.approx(exact[digits], rel=1e-4, abs=0)
    assert by_qr["gali4"][0] < 1e-25 and digits[1].all()


def test_saturation_freezes_and_stops(backend):
    """At rest on a saddle, the deviations are (cosh t, sinh t) and (sinh t, cosh t)."""
    common = {"t_max": 100, "deviations": "canonical", "backend": backend, "record_every": 10}
    common["indicators"] = ["fli", "ofli", "gali2"]
    result = run(spring(k=-1), [[0, 0]], saturation={"fli": 5}, **common)
    times = np.arange(101.0)
    fli, gali = np.log10(np.cosh(2 * times)) / 2, 1 / np.cosh(2 * times)
    for name, curve, reached in (
        ("fli", fli, fli >= 5),
        ("ofli", fli, fli >= 20),
        ("gali2", gali, gali <= 1e-16),
    ):
        first = np.argmax(reached)
        assert result[f"{name}_t_sat"][0] == first
        frozen = curve[np.minimum(np.arange(10, 101, 10), first)]
        assert result[f"{name}_history"][0] == pytest.approx(frozen, rel=1e-8, abs=0)
        assert result.chaotic(name)[0]
    assert (result["status"][0], result["t_end"][0]) == (1, np.argmax(fli >= 20))
    free = run(spring(k=-1), [[0, 0]], saturation=False, **common)
    assert (free["status"][0], free["t_end"][0]) == (0, 100) and np.isnan(free["fli_t_sat"][0])
    assert free["gali2"][0] == pytest.approx(gali[100], rel=1e-7, abs=0)


def test_initial_deviations():
    """A free particle shears its deviations: w = (a + b t, b)."""

    def norm(deviations, state=(0, 1)):
        result = run(spring(), [state], t_max=10, indicators=["li", "megno"], deviations=deviations)
        return math.exp(10 * result["li"][0])

    assert norm("canonical") == pytest.approx(1)
    assert norm("gradient") == pytest.approx(math.hypot(10, 1))  # The gradient of H is (0, 1).
    assert norm("auto") ** 2 in [pytest.approx((x * x + 1) / 2) for x in (9, 11)]  # At 45 degrees.
    assert norm([[3, 4]]) == pytest.approx(math.hypot(0.6 + 8, 0.8))
    assert 1.1 < norm("auto", (0, 0)) < 10  # No gradient: neither axis.


def test_thresholds_can_be_overridden():
    result = run(HENON_HEILES, section(8, 4), t_max=1000, thresholds={"megno": 5})
    assert (result.chaotic("megno") == (result["megno"] > 5)).all()
    assert (result.chaotic("ofli") == (result["ofli"] > 3)).all()
    assert (result.chaotic("gali4") == (result["gali4"] < 1e-12)).all()
    assert result.chaotic_share("megno", {"megno": "t/500"}) == np.mean(result["megno"] > 2)
    votes = sum(result.chaotic(name).astype(int) for name in ("megno", "ofli", "gali4"))
    assert result.disagreement().any()
    assert (result.disagreement() == ((votes > 0) & (votes < 3))).all()
    with pytest.raises(gpumap.InputError, match="cannot classify by 'li'"):
        result.chaotic("li")


def test_share_against_time_equals_shorter_runs():
    long = run(HENON_HEILES, section(8, 4), t_max=900, record_every=300)
    shorter = [run(HENON_HEILES, section(8, 4), t_max=t, record_every=300) for t in (300, 600, 900)]
    for name in ("ofli", "megno", "gali4"):
        assert list(long.chaotic_share_history(name)) == [x.chaotic_share(name) for x in shorter]


def test_regular_orbits_of_a_plane_map_are_not_called_chaotic():
    result = run(
        {"name": "standard-map"}, [[2.5, 0.3], [0.01, 0.02]], t_max=1e4, indicators=["sali"]
    )
    assert result["sali"][0] < 1e-4
    assert result["sali"][1] < 1e-16 and result.chaotic("sali")[1]
    assert not result.chaotic("sali")[0]


@pytest.mark.parametrize("integrator", ["symplectic", *map(slow, ["dopri8", "taylor"])])
def test_a_shadow_that_escapes_first_does_not_fail_its_cell(integrator):
    """Just above the energy of escape, the two orbits have parted long before either leaves."""
    grid = section(12, 12) | {"energy": 0.1695}
    keys = {"t_max": 1500, "integrator": integrator}
    keys |= {"step": 0.25} if integrator == "symplectic" else {}
    alone, both = (run(HENON_HEILES, grid, indicators=x, **keys) for x in (["li"], ["li", "rli"]))
    assert (alone["status"] == 3).mean() > 0.5 and not (both["status"] == 4).any()
    assert (both["status"] == 3).mean() == pytest.approx((alone["status"] == 3).mean(), abs=0.1)
    stays = (both["status"] == 0) & (both["verdict"] == 1)
    assert stays.any() and (both["rli"][stays] > 1e-10).all()  # The threshold of chaos.


def test_a_maps_shadow_that_escapes_first():
    """With r = 4.01 a start in [0, 1] leaves after 31 iterations on average, and then overflows."""
    model = {"map": ["4.01*x*(1 - x)"], "variables": ["x"], "escape": "x < 0"}
    grid = {"axes": {"x": [0.01, 0.49, 2000]}}
    alone, both = (run(model, grid, indicators=x, t_max=90) for x in (["li"], ["li", "rli"]))
    np.testing.assert_array_equal(both["status"], alone["status"])
    assert np.isfinite(both["rli"][both["status"] == 0]).all() and (both["status"] == 0).sum() > 50


def test_oblique_vectors_all_feel_the_shear():
    """With `gradient`, all vectors but the first keep the energy, and one may keep both actions."""
    grid = {
        "axes": {"y": [0.07, 0.09, 2], "py": [0, 0.02, 81]},
        "fixed": {"x": 0},
        "energy": 0.118,
        "solve": "px",
    }
    settings = {"t_max": 3000, "indicators": ["gali4"], "saturation": False}
    plain, oblique = (
        np.log10(run(HENON_HEILES, grid, deviations=x, **settings)["gali4"])
        for x in ("gradient", "auto")
    )
    ridges = [(x.max(axis=1) - np.median(x, axis=1)).max() for x in (plain, oblique)]
    assert ridges[0] > 1.5 and ridges[1] < 0.75
