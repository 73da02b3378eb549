"""Planetary systems as REBOUND holds them, for comparing with it."""

import numpy as np
import rebound

STAR = {"name": "star", "m": 1}
JUPITER = {"name": "b", "m": 0.000954, "a": 5.204, "e": 0.048, "omega": 0.257, "M": 0.6}
SATURN = {"name": "c", "m": 0.000285, "a": 9.5, "e": 0.05, "inc": 0.04, "omega": 1.616, "M": 0.871}


def simulation(bodies, gravity=1.0, heliocentric=False):
    sim = rebound.Simulation()
    sim.G = gravity
    for body in bodies:
        about = {"primary": sim.particles[0]} if heliocentric and sim.N else {}
        sim.add(**{key: value for key, value in body.items() if key != "name"}, **about)
    sim.move_to_com()
    return sim


def jacobi_state(sim):
    states = np.array([[*p.xyz, *p.vxyz] for p in sim.particles])
    masses = np.array([p.m for p in sim.particles])[:, None]
    centres = np.cumsum(masses * states, axis=0) / np.cumsum(masses, axis=0)
    return (states[1:] - centres[:-1]).reshape(-1, 2, 3).swapaxes(0, 1).ravel()
