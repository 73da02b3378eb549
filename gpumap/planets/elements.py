"""From orbital elements to Jacobi states, in REBOUND's conventions."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node

ALTERNATIVES = (("a", "P", "q"), ("omega", "pomega"), ("M", "f", "l", "T", "T_transit"))
ELEMENTS = ("e", "inc", "Omega", *(key for keys in ALTERNATIVES for key in keys))
CARTESIAN = ("x", "y", "z", "vx", "vy", "vz")
ANGLES = ("inc", "Omega", "omega", "pomega", "M", "f", "l")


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


def _delay_at(f: np.ndarray, q: np.ndarray, e: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """Return how long after the pericentre the true anomaly is f, or NaN if it never is."""
    half = np.sqrt(q / (1 + e)) * np.tan(f / 2)
    square = (1 - e) / q * half**2
    root = np.sqrt(abs(square))
    # The universal variable is 2 half atan(root)/root, or on a hyperbola the same with atanh.
    x = 2 * half * np.where(root > 0, np.where(e < 1, np.arctan(root), np.arctanh(root)) / root, 1)
    return np.asarray((q * x + e * x**3 * _stumpff((1 - e) / q * x**2, 3)) / np.sqrt(mu))


def _reason(given: Mapping[str, float]) -> str:
    """Say why these values give no orbit."""
    e = given.get("e", 0.0)
    size = next((key for key in ("a", "P", "q") if key in given), None)
    if e < 0:
        return f"has e = {e:g}, which is negative"
    if size and not (given[size] > 0 if size == "q" else given[size] * (1 - e) > 0):
        needs = "q > 0" if size == "q" else f"{size} > 0 with e < 1, or {size} < 0 with e > 1"
        return f"has {size} = {given[size]:g} and e = {e:g}, but an orbit needs {needs}"
    for key in ("msini", "K", "m"):
        if given.get(key, 0) < 0:
            return f"has {key} = {given[key]:g}, which is negative"
    if not math.isfinite(given["m"]):
        return "has no finite mass, which msini and K give only for a bound orbit with sin(inc) > 0"
    if not size:
        return "starts at the very place of its primary"
    if e >= 1:
        return f"has e = {e:g}, and an anomaly that such an open orbit does not reach"
    return "has an element that is no number, or no mass to circle"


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
    q = latus / (1 + e)
    if "T" in given:
        f = _anomaly_after(time - given["T"], q, e, mu)
    elif "T_transit" in given:  # The two dates cancel first, as they may be Julian ones.
        delay = (time - given["T_transit"]) + _delay_at(given["transit_at"] - omega, q, e, mu)
        f = _anomaly_after(delay, q, e, mu)
    else:  # A parabola has no mean anomaly, but for the zero at its pericentre.
        f = given.get("f", np.where(e == 1, np.where(mean == 0, 0, np.nan), _true_anomaly(mean, e)))
    divisor = 1 + e * np.cos(f)
    ascending = np.array([np.cos(node), np.sin(node), zero])
    ahead = np.array([-np.sin(node) * np.cos(inc), np.cos(node) * np.cos(inc), np.sin(inc)])
    outward = np.cos(omega + f) * ascending + np.sin(omega + f) * ahead
    onward = np.cos(omega + f) * ahead - np.sin(omega + f) * ascending
    velocity = np.sqrt(mu / latus) * (e * np.sin(f) * outward + divisor * onward)
    is_possible = (e >= 0) & (latus > 0) & (divisor > 0) & (mu > 0) & (given["m"] >= 0)
    is_possible &= np.isfinite(mu)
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

    def centre_of(self, body: int) -> int | None:
        """The body to which its values refer, or None for the centre of mass of all before it."""
        is_about_star = self.heliocentric or not self.bodies[body].keys().isdisjoint(CARTESIAN)
        primary = self.primaries[body]
        return 0 if primary is None and is_about_star else primary

    def is_jacobi(self, body: int) -> bool:
        return self.centre_of(body) is None

    def values(self, parameters: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Return each body's values and its `mu`, with one number a column of `parameters`."""
        found: list[dict[str, np.ndarray]] = []
        for number, body in enumerate(self.bodies):
            nodes = [self.gravity, *body.values()]
            gravity, *rows = evaluate_arrays(nodes, {"parameter": parameters}, parameters.shape[1])
            own = dict(zip(body, rows))
            centre = self.centre_of(number)
            others = found if centre is None or not number else [found[centre]]
            found.append(own | {"mu": gravity * (sum(x["m"] for x in others) + own["m"])})
        return found

    def masses(self, parameters: np.ndarray) -> np.ndarray:
        masses = [body["m"] for body in self.bodies]
        return evaluate_arrays(masses, {"parameter": parameters}, parameters.shape[1])

    @np.errstate(all="ignore")
    def sizes(self, parameters: np.ndarray) -> np.ndarray:
        """Return each body's semi-major axis about its own centre. The star's is 0, and that of an
        open orbit NaN."""
        found = [np.zeros(parameters.shape[1])]
        for body in self.values(parameters)[1:]:
            r, v = (_relative_state(body, body["mu"], 0.0) ** 2).sum(axis=1)
            inverse = 2 / np.sqrt(r) - v / body["mu"]
            found.append(np.where(inverse * np.sqrt(r) > 1e-12, 1 / inverse, np.nan))
        return np.array(found)

    def periods(self, parameters: np.ndarray) -> np.ndarray:
        mu = np.array([body["mu"] for body in self.values(parameters)])
        return np.asarray(2 * np.pi * np.sqrt(self.sizes(parameters) ** 3 / mu))

    def problems(self, parameters: np.ndarray, time: float) -> Iterator[tuple[np.ndarray, str]]:
        """Yield the cells that each body makes forbidden, with the reason for the first of them."""
        star, *bodies = self.values(parameters)
        is_sound = np.isfinite(parameters).all(axis=0)
        if (cells := is_sound & ~(star["m"] > 0)).any():
            yield cells, f"{self.names[0]} has m = {star['m'][cells][0]:g}, but needs a mass"
        is_sound &= ~cells
        for name, body in zip(self.names[1:], bodies):
            with np.errstate(all="ignore"):
                state = _relative_state(body, body["mu"], time)
            if (cells := is_sound & ~np.isfinite(state).all(axis=(0, 1))).any():
                yield cells, f"{name} {_reason({x: y[cells][0] for x, y in body.items()})}"
            is_sound &= ~cells

    @np.errstate(all="ignore")
    def states(self, parameters: np.ndarray, time: float) -> np.ndarray:
        """Return the Jacobi states. They have one column an orbit, as `parameters` has."""
        star, *bodies = self.values(parameters)
        inner = np.where(star["m"] > 0, star["m"], np.nan)
        centre = 0.0
        states = []
        from_star = [np.zeros(1)]
        for number, body in enumerate(bodies, 1):
            primary = self.centre_of(number)
            state = _relative_state(body, body["mu"], time)
            states.append(state if primary is None else state + from_star[primary] - centre)
            from_star.append(states[-1] + centre)
            inner = inner + body["m"]
            centre = centre + body["m"] / inner * states[-1]
        return np.array(states).swapaxes(0, 1).reshape(6 * len(bodies), -1) + 0 * inner
