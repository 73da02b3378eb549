"""Integrable models in any units."""

import math

from tests.support import spring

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
