"""From orbital elements to Jacobi states, in REBOUND's conventions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node

ALTERNATIVES = (("a", "P", "q"), ("omega", "pomega"), ("M", "f", "l", "T"))
ELEMENTS = ("e", "inc", "Omega", *(key for keys in ALTERNATIVES for key in keys))
CARTESIAN = ("x", "y", "z", "vx", "vy", "vz")
ANGLES = ("inc", "Omega", "omega", "pomega", "M", "f", "l")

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


def _stumpff(z: np.ndarray, k: int) -> np.ndarray:
    """Return Stumpff's function c_k(z), for k from 1 to 3. Near zero its series keeps the
    digits."""
    series = sum((-z) ** j / math.factorial(k + 2 * j) for j in range(12))
    root = np.sqrt(abs(z))
    first = np.where(z > 0, np.sin(root), np.sinh(root)) / root
    closed = {
        1: first,
        2: (1 - np.where(z > 0, np.cos(root), np.cosh(root))) / z,
        3: (1 - first) / z,
    }
    return np.where(abs(z) < 1, series, closed[k])


def _anomaly_after(delay: np.ndarray, q: np.ndarray, e: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """Return the true anomaly so long after the pericentre.

    Kepler's equation in the universal variable X, q X + e X^3 c3(X^2/a) = sqrt(mu) delay, serves
    every e and keeps its digits near 1. It is convex, so Newton's method converges from above.
    """
    alpha, goal = (1 - e) / q, np.sqrt(mu) * delay
    turn = 2 * np.pi / abs(alpha) ** 1.5
    goal = np.where(alpha > 0, goal - turn * np.round(goal / turn), goal)
    widest = np.where(alpha > 0, np.pi, np.arcsinh(abs(goal / q) * np.sqrt(abs(alpha)))) / np.sqrt(
        abs(alpha)
    )
    x = np.fmin(np.fmin(abs(goal / q), np.cbrt(np.pi**2 * abs(goal) / e)), widest)
    for _ in range(200):
        z = alpha * x**2
        better = x - (q * x + e * x**3 * _stumpff(z, 3) - abs(goal)) / (
            q + e * x**2 * _stumpff(z, 2)
        )
        if not (better < x).any():
            break
        x = np.minimum(better, x)
    ahead = x * _stumpff(alpha * x**2, 1) * np.sqrt(q * (1 + e))
    return np.asarray(np.sign(goal) * np.arctan2(ahead, q - x**2 * _stumpff(alpha * x**2, 2)))


def _relative_state(given: Mapping[str, np.ndarray], mu: np.ndarray, time: float) -> np.ndarray:
    """Position and velocity about the primary; NaN for impossible elements."""
    zero = np.zeros_like(mu)
    if not given.keys().isdisjoint(CARTESIAN):
        state = np.array([given.get(key, zero) for key in CARTESIAN]).reshape(2, 3, -1)
        return np.where(state[0].any(axis=0) & (mu > 0) & (given["m"] >= 0), state, np.nan)
    e, inc, node = (given.get(key, zero) for key in ("e", "inc", "Omega"))
    if "q" in given:
        latus = given["q"] * (1 + e)
    else:
        a = (
            given["a"]
            if "a" in given
            else np.cbrt(mu * given["P"] * abs(given["P"]) / (2 * np.pi) ** 2)
        )
        latus = a * (1 - e) * (1 + e)
    # On a retrograde orbit, longitudes count against the motion.
    sense = np.where(np.cos(inc) > 0, 1, -1)
    omega = sense * (given["pomega"] - node) if "pomega" in given else given.get("omega", zero)
    mean = sense * (given["l"] - node) - omega if "l" in given else given.get("M", zero)
    if "T" in given:
        f = _anomaly_after(time - given["T"], latus / (1 + e), e, mu)
    else:  # A parabola has no mean anomaly, but for the zero at its pericentre.
        f = given.get("f", np.where(e == 1, np.where(mean == 0, 0, np.nan), _true_anomaly(mean, e)))
    divisor = 1 + e * np.cos(f)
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
    primaries: tuple[int | None, ...]
    """The body about which each one is given, where the user has named one."""
    has_degrees: bool = False
    """Whether the user has said that the angles were degrees. `bodies` holds radians."""

    def _values(self, nodes: Mapping[str, Node], parameters: np.ndarray) -> dict[str, np.ndarray]:
        rows = evaluate_arrays(list(nodes.values()), {"parameter": parameters}, parameters.shape[1])
        return dict(zip(nodes, rows))

    def masses(self, parameters: np.ndarray) -> np.ndarray:
        return np.array([self._values({"m": body["m"]}, parameters)["m"] for body in self.bodies])

    def like_degrees(self, parameters: np.ndarray) -> list[str]:
        """The angles that are too large to be meant as radians, in any of these cells."""
        found: list[str] = []
        if self.has_degrees:
            return found
        for name, body in zip(self.names, self.bodies):
            given = self._values(body, parameters)
            is_open = given.get("e", np.zeros(1)) >= 1
            for key, limit in _LARGEST_RADIANS.items():
                # On a hyperbola the mean anomaly is no angle, and grows without bound.
                sizes = np.where(is_open & (key in ("M", "l")), 0, abs(given.get(key, np.zeros(1))))
                if sizes.max() > limit:
                    found.append(f"{key} = {sizes.max():g} of {name}")
        return found

    @np.errstate(all="ignore")
    def states(self, parameters: np.ndarray, time: float) -> np.ndarray:
        """Return the Jacobi states. They have one column an orbit, as `parameters` has."""
        star, *bodies = (
            self._values(body | {"G": self.gravity}, parameters) for body in self.bodies
        )
        inner = np.where(star["m"] > 0, star["m"], np.nan)
        centre = 0.0
        states = []
        masses = [star["m"]]
        from_star = [np.zeros(1)]
        for body, primary in zip(bodies, self.primaries[1:]):
            if primary is None and (self.heliocentric or not body.keys().isdisjoint(CARTESIAN)):
                primary = 0
            mass = inner if primary is None else masses[primary]
            state = _relative_state(body, body["G"] * (mass + body["m"]), time)
            states.append(state if primary is None else state + from_star[primary] - centre)
            masses.append(body["m"])
            from_star.append(states[-1] + centre)
            inner = inner + body["m"]
            centre = centre + body["m"] / inner * states[-1]
        return np.array(states).swapaxes(0, 1).reshape(6 * len(bodies), -1) + 0 * inner
