"""Components of galpy and gala that have no formula, against those libraries' own forces."""

from itertools import pairwise

import gala.potential as gala
import galpy.potential as galpy
import numpy as np
import pytest
from gala.units import galactic
from scipy.integrate import quad
from scipy.special import j0

import gpumap
from gpumap import InputError, Model
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.galaxies import tabulation
from gpumap.galaxies.quadratures import double_exponential
from tests.support import slow

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")


def scattered(inner, outer, count=120):
    """Half of the points lie near the plane."""
    points = np.random.default_rng(5).normal(size=(3, count))
    points[2, ::2] *= 0.05
    return points * np.geomspace(inner, outer, count) / np.linalg.norm(points, axis=0)


def our_forces(model, points, time=0.0):
    inputs = {"state": [*points, *(0 * points)], "time": [time + 0 * points[0]]}
    return evaluate_arrays(model._system.right_sides[3:], inputs, points.shape[1])


def errors(ours, theirs):
    return np.linalg.norm(ours - theirs, axis=0) / np.linalg.norm(theirs, axis=0)


def errors_against_galpy(model, potential, points, time=0.0):
    is_physical = "units" in model._system.document
    length, speed = (potential[0]._ro, potential[0]._vo) if is_physical else (1, 1)
    radii, angles = np.hypot(*points[:2]), np.arctan2(points[1], points[0])
    outward, torque, upward = (
        np.array(
            [
                f(potential, *x[:2], phi=x[2], t=time, use_physical=False)
                for x in zip(radii, points[2], angles)
            ]
        )
        for f in (galpy.evaluateRforces, galpy.evaluatephitorques, galpy.evaluatezforces)
    )
    planar = (outward + 1j * torque / radii) * np.exp(1j * angles)
    ours = our_forces(model, points * length, time) * length / speed**2
    return errors(ours, np.array([planar.real, planar.imag, upward]))


def published(name):
    from galpy.potential import mwpotentials

    return getattr(mwpotentials, name)


POTENTIALS = {
    "two-power": lambda: galpy.TwoPowerSphericalPotential(alpha=1.4, beta=3.6),
    "King": lambda: galpy.KingPotential(W0=5, M=2, rt=0.02),
    "Kuzmin-like": lambda: galpy.KuzminLikeWrapperPotential(
        pot=galpy.PlummerPotential(), a=0.5, b=0.1
    ),
    "double exponential": lambda: galpy.DoubleExponentialDiskPotential(normalize=1),
    "triaxial NFW": lambda: galpy.TriaxialNFWPotential(a=2, b=0.8, c=0.6, pa=0.3, zvec=[0, 1, 3.0]),
    "McMillan17": lambda: published("McMillan17"),
    "Irrgang13I": lambda: published("Irrgang13I"),
}


@pytest.mark.parametrize("name", [*list(POTENTIALS)[:3], *map(slow, list(POTENTIALS)[3:])])
def test_forces_are_galpys_within_the_table_and_far_beyond(name, capsys):
    model = Model.from_galpy(potential := POTENTIALS[name]())
    assert "its worst force error at 600 places is" in capsys.readouterr().err
    points = scattered(0.01, 40)
    if name == "double exponential":  # galpy's quadrature fails near the axis and in the far plane.
        radii = np.hypot(*points[:2])
        points = points[:, (radii > 0.04) & ((radii < 3) | (abs(points[2]) > 0.02 * radii))]
    assert errors_against_galpy(model, potential, points).max() < 1e-5
    assert errors_against_galpy(model, potential, scattered(200, 1e4, 20)).max() < 1e-3


@pytest.mark.slow
def test_a_turning_ferrers_bar():
    bar = galpy.FerrersPotential(a=0.5, b=0.35, c=0.2375, omegab=1.2, pa=0.4)
    points = scattered(0.01, 5, 300)
    found = errors_against_galpy(Model.from_galpy(bar), bar, points, time=2.0)
    own = (points[0] + 1j * points[1]) * np.exp(-2.8j)
    depth = np.sqrt(own.real**2 + (own.imag / 0.35) ** 2 + (points[2] / 0.2375) ** 2) / 0.5
    assert found.max() < 1e-3 and found[abs(depth - 1) > 0.2].max() < 1e-5


def test_the_double_exponential_disc_is_right_on_its_axis_too():
    """Against its Hankel transform."""
    disc, a, b = galpy.DoubleExponentialDiskPotential(), 3.0, 16.0
    for radius, z in ((0, 0.05), (1e-3, 1.0), (1.0, 0.05)):

        def wave(k, radius=radius, z=z):
            height = (b * np.exp(-k * z) - k * np.exp(-b * z)) / (b * b - k * k)
            return j0(k * radius) * (a * a + k * k) ** -1.5 * height

        edges = [0, *np.geomspace(0.01, 5e3, 200)]
        expected = -4 * np.pi * a * sum(quad(wave, *x)[0] for x in pairwise(edges))
        found = double_exponential(disc, np.array([[radius], [0], [z]]))
        assert found == pytest.approx(expected, rel=1e-8)


def expansion(lopsided):
    cosines = np.zeros((2, 3, 3))
    cosines[0, 0, 0], cosines[1, 0, 0], cosines[0, 2, 0] = 1, 0.05, 0.03
    cosines[0, 2, 2] = cosines[0, 1, 1] = 0.02 * lopsided
    shift = {"origin": [1, 0, 0.5]}
    return gala.SCFPotential(m=1e11, r_s=4, Snlm=cosines, Tnlm=0 * cosines, units=galactic, **shift)


@pytest.mark.parametrize("lopsided", [False, slow(True)])
def test_galas_basis_expansion_and_its_cached_table(lopsided, monkeypatch):
    potential, points = expansion(lopsided), scattered(2, 100)
    ours = our_forces(Model.from_gala(potential), points)
    assert errors(ours, -potential.gradient(points).value).max() < 1e-5
    monkeypatch.setattr(tabulation, "_made", None)
    again = Model.from_gala(potential)
    np.testing.assert_array_equal(our_forces(again, points), ours)
    assert again.energy([5, 1, 2, 0, 0, 0]) == pytest.approx(
        potential.energy([5, 1, 2]).value, 1e-6
    )


def test_what_no_table_can_hold_is_refused_by_name():
    halo = galpy.NFWPotential()
    for part in (
        galpy.ChandrasekharDynamicalFrictionForce(GMs=0.01, dens=halo, sigmar=lambda r: 0.7, nr=5),
        galpy.NonInertialFrameForce(Omega=1.0),
        galpy.TimeDependentAmplitudeWrapperPotential(pot=halo, A=lambda t: 1 + 0.01 * np.sin(t)),
        galpy.LopsidedDiskPotential(),
    ):
        with pytest.raises(InputError, match=type(part).__name__):
            Model.from_galpy([halo, part])
    with pytest.raises(InputError, match="radii"):
        Model.from_galpy(halo, tabulate=True, radii=[1, 2])


def test_orbits_stay_in_the_plane_and_escape_through_the_far_field():
    disc = galpy.MiyamotoNagaiPotential(a=0.4, b=0.05, normalize=1)
    states = [[1, 0, 0, 0.1, 0.9, 0], [0, 0, 0.5, 0, 0, 0.2], [1, 0, 0.1, 2, 1, 1]]
    plain, tabulated = (
        gpumap.run(
            Model.from_galpy(disc, **keys), grid={"states": states}, t_max=20, indicators=["li"]
        )
        for keys in ({}, {"tabulate": True, "radii": [0.01, 10]})
    )
    assert not tabulated["final_state"][0, 2] and tabulated["final_state"][2, 0] > 20
    np.testing.assert_allclose(tabulated["final_state"], plain["final_state"], 1e-4, 1e-4)


@pytest.mark.slow
def test_the_milky_way_from_tables_has_its_formulas_verdicts():
    fixed = {"y": 0, "z": 0.05, "vx": 0}
    grid = {
        "axes": {"x": [0.3, 1.5, 10], "vy": [0.005, 0.06, 6], "vz": [0.01, 0.12, 6]},
        "fixed": fixed,
    }
    plain, tabulated = (
        gpumap.run(Model.from_galpy(galpy.MWPotential2014, tabulate=x), grid=grid, t_max=600)[
            "verdict"
        ]
        for x in (False, True)
    )
    decided = (plain < 2) & (tabulated < 2)
    assert (plain == 1).mean() > 0.05 and (plain == tabulated)[decided].mean() >= 0.98
