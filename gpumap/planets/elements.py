"""From orbital elements to Jacobi states, in REBOUND's conventions."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node

ALTERNATIVES = (("a", "P"), ("omega", "pomega"), ("M", "f", "l"))
KEYS = ("m", "e", "inc", "Omega", *(key for keys in ALTERNATIVES for key in keys))

_LARGEST_RADIANS = {"inc": 1.01 * np.pi} | dict.fromkeys(
    ("Omega", "omega", "pomega", "M", "f", "l"), 6.1 * np.pi
)
"""A mean longitude may be the sum of three angles of up to a turn each."""


def _true_anomaly(mean: np.ndarray, e: np.ndarray) -> np.ndarray:
    """Kepler's equation is convex on the side where Newton's method starts, so it converges."""
    bound = e < 1
    mean = np.where(bound, mean - 2 * np.pi * np.round(mean / (2 * np.pi)), mean)
    size = abs(mean)
    anomaly = np.where(bound, np.minimum(size + e, np.pi), np.arcsinh(size / (e - 1)))
    for _ in range(100):
        residual = (
            np.where(bound, anomaly - e * np.sin(anomaly), e * np.sinh(anomaly) - anomaly) - size
        )
        slope = np.where(bound, 1 - e * np.cos(anomaly), e * np.cosh(anomaly) - 1)
        better = anomaly - residual / slope
        if not (better < anomaly).any():
            break
        anomaly = np.minimum(better, anomaly)
    half = np.where(bound, np.tan(anomaly / 2), np.tanh(anomaly / 2))
    return np.asarray(np.sign(mean) * 2 * np.arctan(np.sqrt((1 + e) / abs(1 - e)) * half))


def _relative_state(given: Mapping[str, np.ndarray], mu: np.ndarray) -> np.ndarray:
    """Position and velocity about the primary; NaN for impossible elements."""
    zero = np.zeros_like(mu)
    e, inc, node = (given.get(key, zero) for key in ("e", "inc", "Omega"))
    a = (
        given["a"]
        if "a" in given
        else np.cbrt(mu * given["P"] * abs(given["P"]) / (2 * np.pi) ** 2)
    )
    # On a retrograde orbit, longitudes count against the motion.
    sense = np.where(np.cos(inc) > 0, 1, -1)
    omega = sense * (given["pomega"] - node) if "pomega" in given else given.get("omega", zero)
    mean = sense * (given["l"] - node) - omega if "l" in given else given.get("M", zero)
    f = given["f"] if "f" in given else _true_anomaly(mean, e)
    latus, divisor = a * (1 - e) * (1 + e), 1 + e * np.cos(f)
    ascending = np.array([np.cos(node), np.sin(node), zero])
    ahead = np.array([-np.sin(node) * np.cos(inc), np.cos(node) * np.cos(inc), np.sin(inc)])
    outward = np.cos(omega + f) * ascending + np.sin(omega + f) * ahead
    onward = np.cos(omega + f) * ahead - np.sin(omega + f) * ascending
    velocity = np.sqrt(mu / latus) * (e * np.sin(f) * outward + divisor * onward)
    is_possible = (e >= 0) & (latus > 0) & (divisor > 0) & (mu > 0) & (given["m"] >= 0)
    return np.where(is_possible, [latus / divisor * outward, velocity], np.nan)


@dataclass(frozen=True)
class InitialElements:
    """Each body's mass and elements, as formulas of the parameters."""

    names: tuple[str, ...]
    bodies: tuple[dict[str, Node], ...]
    gravity: Node
    heliocentric: bool

    def _values(self, nodes: Mapping[str, Node], parameters: np.ndarray) -> dict[str, np.ndarray]:
        rows = evaluate_arrays(list(nodes.values()), {"parameter": parameters}, parameters.shape[1])
        return dict(zip(nodes, rows))

    def masses(self, parameters: np.ndarray) -> np.ndarray:
        return np.array([self._values({"m": body["m"]}, parameters)["m"] for body in self.bodies])

    def like_degrees(self, parameters: np.ndarray) -> list[str]:
        """The angles that are too large to be meant as radians, in any of these cells."""
        found = []
        for name, body in zip(self.names, self.bodies):
            given = self._values(body, parameters)
            is_open = given.get("e", np.zeros(1)) >= 1
            for key, limit in _LARGEST_RADIANS.items():
                # On a hyperbola the mean anomaly is no angle, and grows without bound.
                sizes = np.where(is_open & (key in ("M", "l")), 0, abs(given.get(key, np.zeros(1))))
                found += [f"{key} = {sizes.max():g} of {name}"] * bool(sizes.max() > limit)
        return found

    @np.errstate(all="ignore")
    def states(self, parameters: np.ndarray) -> np.ndarray:
        """Return the Jacobi states. They have one column an orbit, as `parameters` has."""
        star, *bodies = (
            self._values(body | {"G": self.gravity}, parameters) for body in self.bodies
        )
        inner, centre, states = np.where(star["m"] > 0, star["m"], np.nan), 0.0, []
        for body in bodies:
            primary = star["m"] if self.heliocentric else inner
            state = _relative_state(body, body["G"] * (primary + body["m"]))
            states.append(state - centre if self.heliocentric else state)
            inner = inner + body["m"]
            centre = centre + body["m"] / inner * states[-1]
        return np.array(states).swapaxes(0, 1).reshape(6 * len(bodies), -1) + 0 * inner
