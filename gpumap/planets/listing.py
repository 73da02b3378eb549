"""The bodies' elements as the plan shows them. They are worked out from the state, so they show
what gpumap has made of the input."""

import numpy as np

from gpumap.formula.evaluate import evaluate_arrays
from gpumap.planets.bodies import DIMENSIONS
from gpumap.planets.elements import ANGLES
from gpumap.planets.plane import STEEP_DEGREES, angular_momentum
from gpumap.planets.system import PlanetarySystem

_SHOWN = ("m", "R", "a", "P", "e", "inc", "Omega", "omega", "M", "l")
_ROUNDED_ZERO = 1e-12


def _entry(system: PlanetarySystem, key: str, value: float) -> str:
    if key in ANGLES:
        # Rounding may leave an angle of 0 just short of a whole turn.
        value = 0.0 if min(abs(value), abs(value - 2 * np.pi)) < _ROUNDED_ZERO else value
        if system.units.has_degrees:
            return f"{key} = {np.degrees(value):.10g} deg"
    unit = system.units.label(DIMENSIONS[key]) if key in DIMENSIONS else None
    return f"{key} = {value:.10g}" + (f" {unit}" if unit else "")


@np.errstate(all="ignore")
def element_lines(system: PlanetarySystem, state: np.ndarray, parameters: np.ndarray) -> list[str]:
    planets = system.planets
    orbits = planets.orbits
    inputs = {"state": state[:, None], "parameter": parameters[:, None]}
    lines = []
    for body, name in enumerate(orbits.names):
        nodes = orbits.bodies[body]
        about = ""
        if body:
            nodes = nodes | planets.elements(body) | planets.further_names(body)
            primary = orbits.primaries[body]
            is_jacobi = primary is None and not orbits.heliocentric
            inner = orbits.names[:body] if is_jacobi else [orbits.names[primary or 0]]
            about = f", about {' + '.join(inner)}"
        keys = [key for key in _SHOWN if key in nodes]
        found = dict(zip(keys, evaluate_arrays([nodes[key] for key in keys], inputs, 1)[:, 0]))
        if found.get("e", 1) < _ROUNDED_ZERO:  # A circle has no pericentre to count from.
            found = {key: x for key, x in found.items() if key not in ("omega", "M")} | {"e": 0.0}
        lines.append(f"{name}{about}: " + ", ".join(_entry(system, *x) for x in found.items()))
    x, y, z = evaluate_arrays(angular_momentum(planets), inputs, 1)[:, 0]
    if tilt := np.degrees(np.arctan2(np.hypot(x, y), z)):
        is_taken = system.librates_in_own_plane and STEEP_DEGREES < tilt < 180 - STEEP_DEGREES
        use = ", so a libration is taken in it" if is_taken else ""
        lines.append(f"the invariable plane is tilted by {tilt:.6g} degrees{use}")
    return lines
