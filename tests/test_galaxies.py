"""Potentials from galpy and gala, against those libraries' own orbits."""

import astropy.units as u
import numpy as np
import pytest
from galpy import potential as galpy
from galpy.orbit import Orbit

from gpumap import InputError, Model
from gpumap.galaxies import from_gala, from_galpy
from tests.support import run

START = np.array([1.0, 0.1, 0.08, 0.1, 0.9, 0.1])
HALO = galpy.LogarithmicHaloPotential(normalize=1, q=0.9)
TRIAXIAL = galpy.LogarithmicHaloPotential(amp=0.1, b=0.8, q=0.7, core=0.3)


def final_state(model, state, time, **settings):
    return run(model, [state], t_max=time, indicators=[], **settings)["final_state"][0]


def galpy_orbit(potential, time, speed=0.0):
    """From START, in natural units, and in the frame that turns."""
    x, y, z, vx, vy, vz = START
    radius = np.hypot(x, y)
    orbit = Orbit(
        [radius, (x * vx + y * vy) / radius, (x * vy - y * vx) / radius, z, vz, np.arctan2(y, x)]
    )
    orbit.turn_physical_off()
    orbit.integrate(np.linspace(0, time, 2000), potential, method="dop853_c")
    orbit.turn_physical_off()
    x, y, z, vx, vy, vz = (getattr(orbit, name)(time) for name in ("x", "y", "z", "vx", "vy", "vz"))
    place, velocity = np.array([x + 1j * y, vx + 1j * vy]) * np.exp(-1j * speed * time)
    return np.array([place.real, place.imag, z, velocity.real, velocity.imag, vz])


GALPY_ARGUMENTS = {
    "PowerSphericalPotential": {"alpha": 1.7},
    "PowerSphericalPotentialwCutoff": {"alpha": 1.8, "rc": 0.5},
    "TwoPowerSphericalPotential": {"alpha": 1, "beta": 4},
    "SoftenedNeedleBarPotential": {"b": 0.2},
    "RotateAndTiltWrapperPotential": {
        "zvec": [0.1, 0.2, 1],
        "galaxy_pa": 0.3,
        "offset": [0.1, 0, 0],
    },
    "SolidBodyRotationWrapperPotential": {"omega": 1.3, "pa": 0.4},
    "CorotatingRotationWrapperPotential": {"beta": 0.1, "pa": 0.3},
}


@pytest.mark.parametrize("name", from_galpy._WRITERS)
def test_each_of_galpys_components_has_its_potential(name):
    keys = GALPY_ARGUMENTS.get(name, {}) | ({"pot": TRIAXIAL} if "Wrapper" in name else {})
    part = getattr(galpy, name)(**keys)
    model, places = Model.from_galpy(part), [(1.0, 0.3, 0.5), (0.4, -0.2, 2.0)]
    ours = [
        model.energy([r * np.cos(phi), r * np.sin(phi), z, 0, 0, 0], 0.4) for r, z, phi in places
    ]
    theirs = [part(r, z, phi=phi, t=0.4) for r, z, phi in places]
    assert ours[0] - ours[1] == pytest.approx(theirs[0] - theirs[1], rel=1e-8)


@pytest.mark.parametrize(
    ("extra", "speed"),
    [
        (galpy.SoftenedNeedleBarPotential(amp=0.05, a=0.4, c=0.1, omegab=1.8), 1.8),
        (galpy.DehnenBarPotential(tform=1, tsteady=3), 0.0),
        (galpy.PowerSphericalPotentialwCutoff(0.01, alpha=2.4), 0.0),
        (galpy.SpiralArmsPotential(amp=0.3, omega=0.7), 1.1),
        (galpy.RotateAndTiltWrapperPotential(pot=TRIAXIAL, zvec=[0.2, 0.1, 1], galaxy_pa=0.3), 0.0),
    ],
    ids=["bar", "growing bar", "steep cusp", "arms", "tilted"],
)
def test_orbits_are_galpys_over_ten_periods(extra, speed):
    potential = HALO + extra
    ours = final_state(Model.from_galpy(potential, pattern_speed=speed), START, 63)
    np.testing.assert_allclose(ours, galpy_orbit(potential, 63, speed), atol=1e-6)


def test_milky_way_is_mwpotential2014_in_kpc_and_km_per_s(backend):
    units, mass = np.repeat([8.0, 220.0], 3), 1e10 * 4.300917e-6 / (8 * 220**2)
    bar = galpy.SoftenedNeedleBarPotential(mass, a=0.5, b=0, c=1 / 8, pa=0, omegab=40 * 8 / 220)
    for keys, potential in (
        ({}, galpy.MWPotential2014),
        ({"bar_mass": 1e10, "Omega": 40}, galpy.MWPotential2014 + bar),
    ):
        model = Model("milky-way", parameters=keys)
        ours = final_state(model, START * units, 63 * 8 / 220, backend=backend) / units
        np.testing.assert_allclose(
            ours, galpy_orbit(potential, 63, keys.get("Omega", 0) * 8 / 220), atol=1e-6
        )


def test_galpys_physical_units():
    halo = galpy.NFWPotential(amp=6e11 * u.Msun, a=16 * u.kpc, ro=8.2, vo=230)
    model, units = Model.from_galpy(halo, 30 * u.km / u.s / u.kpc), np.repeat([8.2, 230], 3)
    ours = final_state(model, START * units, 63 * 8.2 / 230) / units
    np.testing.assert_allclose(ours, galpy_orbit(halo, 63, 30 * 8.2 / 230), atol=1e-6)


def test_components_that_cannot_be_expressed_are_refused_by_name():
    class Heavier(galpy.PlummerPotential):
        def _Rforce(self, *arguments, **keys):
            return 1.001 * super()._Rforce(*arguments, **keys)

    for part in (
        galpy.DoubleExponentialDiskPotential(),
        galpy.TwoPowerSphericalPotential(),
        Heavier(),
    ):
        with pytest.raises(InputError, match=type(part).__name__):
            Model.from_galpy([HALO, part])
    with pytest.raises(InputError, match="galpy's"):
        Model.from_galpy("MWPotential2014")


def test_a_users_own_milky_way_keeps_its_title():
    model = Model(name="milky-way", hamiltonian="p^2/2", coordinates=["q"], momenta=["p"])
    assert model.energy([0, 2]) == 2


@pytest.fixture
def gala():
    return pytest.importorskip("gala.potential")


GALA_NUMBERS = {
    "m": 1e10,
    "v_c": 0.2,
    "rho": 1e7,
    "alpha": 1.2,
    "omega": [0.1, 0.2, 0.3],
    "phi": 0.6,
}
GALA_NUMBERS |= {"a": 1.3, "b": 0.9, "c": 0.7, "r_h": 9, "q1": 1.2, "q2": 0.9, "q3": 0.8}


@pytest.mark.parametrize("name", from_gala._WRITERS)
def test_each_of_galas_components_has_its_potential(gala, name):
    from gala.units import galactic

    kind = getattr(gala, name)
    part = kind(**{key: GALA_NUMBERS.get(key, 2.0) for key in kind._parameters}, units=galactic)
    theirs = part.energy([3.0, 1.0, 0.5]).value[0]
    assert Model.from_gala(part).energy([3, 1, 0.5, 0, 0, 0]) == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize("speed", [0.0, 0.04])
def test_orbits_are_galas_over_ten_periods(gala, speed):
    from gala.dynamics import PhaseSpacePosition
    from gala.integrate import DOPRI853Integrator
    from gala.units import galactic
    from scipy.spatial.transform import Rotation

    potential = gala.CCompositePotential(**gala.MilkyWayPotential(version="latest"))
    potential["tilted"] = gala.LogarithmicPotential(
        0.05,
        5,
        1.1,
        1,
        0.8,
        0.6,
        units=galactic,
        R=Rotation.from_rotvec([0.1, 0.3, 0]).as_matrix(),
        origin=[0.5, 0, 0],
    )
    frame = gala.ConstantRotatingFrame([0, 0, speed] / u.Myr, units=galactic)
    units = np.repeat([8.0, 0.225], 3)
    start = PhaseSpacePosition(START[:3] * 8 * u.kpc, START[3:] * 0.225 * u.kpc / u.Myr)
    orbit = gala.Hamiltonian(potential, frame).integrate_orbit(
        start,
        t=np.linspace(0, 2200, 500),
        Integrator=DOPRI853Integrator,
        Integrator_kwargs={"atol": 1e-14, "rtol": 1e-14},
    )
    ours = final_state(Model.from_gala(potential, speed), START * units, 2200)
    np.testing.assert_allclose(ours / units, orbit.w(galactic)[:, -1] / units, atol=1e-6)
