"""Seeded planetary systems of every architecture, and what REBOUND's IAS15 makes of them.

All have three bodies whose masses and elements are parameters, so that they share their kernels.
"""

from typing import NamedTuple

import numpy as np
import rebound

KEYS = ("m", "a", "e", "inc", "Omega", "omega", "f")
MODEL = {
    "bodies": [
        {"name": "s", "m": "m0"},
        *({"name": name, **{key: f"{key}{i}" for key in KEYS}} for i, name in ((1, "b"), (2, "c"))),
    ],
    "G": "gravity",
}


class Sample(NamedTuple):
    masses: list[float]
    states: np.ndarray
    """Inertial, one row a body, with G = 1."""
    t_max: float


def _orbit(random, mass, a, e, tilt=0.05, **given):
    angles = dict(zip(("Omega", "omega", "f"), random.uniform(-np.pi, np.pi, 3)))
    return {"m": mass, "a": a, "e": e, "inc": random.uniform(0, tilt)} | angles | given


def _spread(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _compact(random):
    """Eight to twenty mutual Hill radii apart."""
    first, second = (_spread(random, 1e-6, 1e-4) for _ in range(2))
    gap = random.uniform(8, 20) * ((first + second) / 3) ** (1 / 3) / 2
    orbits = [(first, 1.0), (second, (1 + gap) / (1 - gap))]
    return [_orbit(random, m, a, random.uniform(0, 0.15 * gap)) for m, a in orbits], 150


def _planet_of_one_star(random):
    """Within half of Holman and Wiegert's (1999) critical distance."""
    mass, e = _spread(random, 0.1, 5), random.uniform(0, 0.7)
    share = mass / (1 + mass)
    critical = 0.464 - 0.38 * share - 0.631 * e + 0.586 * share * e + 0.15 * e * e
    critical -= 0.198 * share * e * e
    planet = _orbit(random, _spread(random, 1e-6, 1e-3), 1.0, random.uniform(0, 0.1))
    return [planet, _orbit(random, mass, 1 / (critical * random.uniform(0.3, 0.5)), e)], 150


def _planet_of_both_stars(random):
    e = random.uniform(0, 0.6)
    distance = (2.4 + 4 * e) * random.uniform(1.4, 3)
    planet = _orbit(random, _spread(random, 1e-6, 1e-3), distance, random.uniform(0, 0.1))
    return [_orbit(random, _spread(random, 0.1, 5), 1.0, e), planet], 250


def _moon_first(random):
    """Planet, moon and sun, in Jacobi order."""
    sun = _spread(random, 1e3, 1e6)
    distance = (3 * sun) ** (1 / 3) / random.uniform(0.05, 0.25)
    moon = _orbit(random, _spread(random, 1e-5, 0.1), 1.0, random.uniform(0, 0.1), 0.3)
    return [moon, _orbit(random, sun, distance, random.uniform(0, 0.1))], 150


def _moon_last(random):
    """Sun, planet and moon. The moon's elements are about the planet."""
    mass = _spread(random, 1e-6, 1e-3)
    distance = (mass / 3) ** (1 / 3) * random.uniform(0.08, 0.25)
    moon = _orbit(random, mass * _spread(random, 1e-5, 0.1), distance, random.uniform(0, 0.1), 0.3)
    return [_orbit(random, mass, 1.0, random.uniform(0, 0.1)), moon | {"primary": 1}], 3


def _comet(random):
    """On its way in, on an orbit close to a parabola."""
    e = 1 + random.choice([-1, 1]) * _spread(random, 1e-4, 0.03)
    comet = _orbit(random, 0.0, _spread(random, 0.03, 2) / (1 - e), e, np.pi)
    planet = _orbit(random, _spread(random, 1e-5, 1e-3), 1.0, random.uniform(0, 0.1))
    return [planet, comet | {"f": -random.uniform(0, 2.6)}], 40


def _flyby(random):
    """A star comes from afar, passes at five to thirty times the planet's distance, and leaves."""
    mass, e, nearest = _spread(random, 0.1, 3), _spread(random, 1.5, 30), random.uniform(5, 30)
    start = nearest * random.uniform(10, 40)
    anomaly, a = -np.arccos((nearest * (1 + e) / start - 1) / e), nearest / (1 - e)
    planet = _orbit(random, _spread(random, 1e-6, 1e-3), 1.0, random.uniform(0, 0.2))
    crossing = 2.2 * start * np.sqrt(-a / (1 + mass)) / (2 * np.pi)
    return [planet, _orbit(random, mass, a, e, np.pi, f=anomaly)], crossing


def _kozai(random):
    """For up to three times the cycle's time scale."""
    mass, a, e = _spread(random, 0.03, 1), random.uniform(6, 9), random.uniform(0, 0.1)
    a *= max(mass / 0.1, 1) ** (1 / 3)
    planet = _orbit(random, 0.0, 1.0, _spread(random, 0.01, 0.2), inc=random.uniform(0.8, 1.45))
    return [planet, _orbit(random, mass, a, e, 0)], random.uniform(0.5, 3) * a**3 / mass / 5


ARCHITECTURES = {
    "compact": _compact,
    "planet of one star": _planet_of_one_star,
    "planet of both stars": _planet_of_both_stars,
    "moon first": _moon_first,
    "moon last": _moon_last,
    "comet": _comet,
    "flyby": _flyby,
    "Kozai cycle": _kozai,
}


def draw(seed):
    """The architectures take turns. The first orbit has a = 1, and the star a mass of 1."""
    orbits, turns = list(ARCHITECTURES.values())[seed % len(ARCHITECTURES)](
        np.random.default_rng(seed)
    )
    sim = rebound.Simulation()
    sim.add(m=1)
    for orbit in orbits:
        about = {"primary": sim.particles[orbit["primary"]]} if "primary" in orbit else {}
        sim.add(**orbit | about)
    states = np.array([[*p.xyz, *p.vxyz] for p in sim.particles])
    return Sample([p.m for p in sim.particles], states, 2 * np.pi * turns)


def simulation(sample):
    sim = rebound.Simulation()
    for mass, state in zip(sample.masses, sample.states):
        sim.add(m=mass, **dict(zip(("x", "y", "z", "vx", "vy", "vz"), state)))
    sim.move_to_com()
    return sim


def source(sample, length=1.0, time=1.0, mass=1.0):
    """The run file, by Jacobi elements, in units in which the sample's have these sizes."""
    parameters = {"gravity": length**3 / time**2 / mass, "m0": sample.masses[0] * mass}
    for i, orbit in enumerate(simulation(sample).orbits(), 1):
        parameters |= {f"{key}{i}": getattr(orbit, key) for key in KEYS[1:]}
        parameters |= {f"m{i}": sample.masses[i] * mass, f"a{i}": orbit.a * length}
    return {"model": MODEL | {"parameters": parameters}, "run": {"t_max": sample.t_max * time}}


def megno(sample, t_max):
    sim = simulation(sample)
    sim.init_megno(seed=1)
    sim.integrate(t_max)
    return sim.megno()
