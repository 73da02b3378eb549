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
    theirs = [part(*(r, z)[: part.dim - 1], phi=phi, t=0.4) for r, z, phi in places]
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

    with pytest.raises(InputError, match="Heavier"):
        Model.from_galpy([HALO, Heavier()])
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


def test_a_hamiltonian_of_galas_brings_its_frame(gala):
    from gala.units import galactic

    potential = gala.LongMuraliBarPotential(1e10, 4, 0.8, 0.25, units=galactic)
    frame = gala.ConstantRotatingFrame([0, 0, 40] * u.km / u.s / u.kpc, units=galactic)
    hamiltonian, state = gala.Hamiltonian(potential, frame), [3, 1, 0.5, 0.01, 0.1, 0]
    theirs = hamiltonian.energy(np.array(state)).value[0]
    assert Model.from_gala(hamiltonian).energy(state) == pytest.approx(theirs, rel=1e-12)
    at_rest = Model.from_gala(gala.Hamiltonian(potential))
    assert repr(at_rest) == repr(Model.from_gala(potential))
    with pytest.raises(InputError, match="given once"):
        Model.from_gala(hamiltonian, 0.04)


HEAVY_BAR = galpy.SoftenedNeedleBarPotential(amp=1e10 * u.Msun, a=0.5, c=0.1)


@pytest.mark.parametrize(
    ("potential", "ro", "notice"),
    [
        (galpy.MWPotential2014 + HEAVY_BAR, 1, "natural units"),
        (HEAVY_BAR + galpy.MWPotential2014, 8, "kpc and km/s"),
        (galpy.CompositePotential(list(galpy.MWPotential2014), ro=8.2, vo=230), 8.2, "ro = 8.2"),
    ],
    ids=["bar last", "bar first", "composite"],
)
def test_units_are_galpys_choice(potential, ro, notice, capsys):
    model = Model.from_galpy(potential)
    assert notice in capsys.readouterr().err
    ours = model.energy([2 * ro, 0, 0, 0, 0, 0]) - model.energy([ro, 0, 0, 0, 0, 0])
    theirs = potential(2, 0, phi=0) - potential(1, 0, phi=0)  # In the units that galpy chooses.
    assert ours == pytest.approx(getattr(theirs, "value", theirs), rel=1e-8)


def test_a_halo_without_a_speed_turns_with_the_frame_however_it_is_wrapped(capsys):
    bar = galpy.SoftenedNeedleBarPotential(amp=0.05, a=0.4, c=0.1, omegab=1.8)

    def tilted(potential):
        return galpy.RotateAndTiltWrapperPotential(pot=potential, zvec=[0.1, 0, 1], galaxy_pa=0.3)

    apart, together = (
        Model.from_galpy(x, 1.8) for x in (tilted(TRIAXIAL) + tilted(bar), tilted(TRIAXIAL + bar))
    )
    assert capsys.readouterr().err.count("LogarithmicHaloPotential has no speed of its own") == 2
    assert apart.energy(START, 0.7) == together.energy(START, 0.7)
    Model.from_galpy(HALO + bar, 1.8)
    assert "warning" not in capsys.readouterr().err
    assert "galpy would hold it at rest" in run(apart, [START], t_max=1, indicators=[]).summary()


def test_a_wrong_force_is_found_however_late_it_acts():
    class Heavier(galpy.PlummerPotential):
        def _Rforce(self, *arguments, **keys):
            return 1.001 * super()._Rforce(*arguments, **keys)

    late = galpy.DehnenSmoothWrapperPotential(pot=Heavier(), tform=500, tsteady=20)
    brief = galpy.GaussianAmplitudeWrapperPotential(pot=Heavier(), to=-900, sigma=0.01)
    for hidden in (late, brief):
        outer = galpy.SolidBodyRotationWrapperPotential(pot=HALO + hidden, omega=0.3)
        with pytest.raises(InputError, match="around Heavier"):
            Model.from_galpy(outer, 0.3)


@pytest.mark.parametrize(
    "extra",
    [
        galpy.EllipticalDiskPotential(twophio=0.05, p=0.5, tform=1, tsteady=2),
        galpy.SteadyLogSpiralPotential(),
        galpy.DehnenSmoothWrapperPotential(pot=galpy.SteadyLogSpiralPotential(m=3), tform=-1),
        galpy.DehnenBarPotential(tform=0.5, tsteady=0),
        galpy.DehnenBarPotential(omegab=-1.8, rb=0.4, Af=0.01, tform=-0.5),
    ],
    ids=["elliptical disc", "spiral", "wrapped spiral", "sudden bar", "retrograde bar"],
)
def test_orbits_in_the_plane_are_galpys(extra):
    orbit = Orbit([1, 0.1, 0.9, 0])
    orbit.integrate(np.linspace(0, 10, 1001), HALO + extra, method="dop853_c")
    ours = final_state(Model.from_galpy(HALO + extra), [1, 0, 0, 0.1, 0.9, 0], 10)
    theirs = [orbit.x(10), orbit.y(10), 0, orbit.vx(10), orbit.vy(10), 0]
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
