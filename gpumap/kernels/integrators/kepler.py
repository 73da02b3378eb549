"""Kepler motion in universal variables, with its exact tangent.

With eta = r.v, beta = 2 mu/r - v^2 and zeta = mu - beta r, the anomaly X after a time t solves
r X + eta G2 + zeta G3 = t, where Gk = X^k ck(beta X^2) with Stumpff's functions ck.

Values are NumPy arrays of Lanes, one for each body, so that the bodies' operations interleave.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpumap.trace.control import Counter, Flag, loop, repeat, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, dot, lanes, minimum, sqrt, where
from gpumap.trace.memory import Slots, shared, variables
from gpumap.trace.vector_math import exp, polynomial, sin_cos

_MAX_ITERATIONS = 200


class _Series(NamedTuple):
    terms: tuple[int, int]
    """Of c4 and c5, in double and in single precision."""
    widest: float
    """Up to this beta X^2 they are exact."""


_SHORT, _LONG = _Series((4, 2), 0.025), _Series((7, 4), 0.6)


def each(values: Sequence[Any]) -> np.ndarray:
    return np.fromiter(values, object)


def _horner(z: Any, first: int, terms: int) -> Any:
    total: Any = 1 / math.factorial(first + 2 * terms - 2)
    for n in reversed(range(terms - 1)):
        total = 1 / math.factorial(first + 2 * n) - z * total
    return total


def _from_series(x: Any, beta: Any, c4: Any, c5: Any) -> list[Any]:
    """G0 to G5."""
    square = x * x
    fourth = square * square
    g4, g5 = fourth * c4, fourth * x * c5
    g2, g3 = 0.5 * square - beta * g4, square * (x * (1 / 6)) - beta * g5
    return [1.0 - beta * g2, x - beta * g3, g2, g3, g4, g5]


def _at_any_argument(x: Lanes, beta: Lanes) -> list[Lanes]:
    z, root, inverse = beta * x * x, sqrt(abs(beta)), 1.0 / beta
    c4, c5 = (
        polynomial(
            -z.rounded, [1 / math.factorial(k + 2 * n) for n in range(float_format().pick(12, 7))]
        )
        for k in (4, 5)
    )
    sine, cosine = sin_cos(where(beta > 0.0, root * x, 0.0))
    grown = exp(minimum(where(beta > 0.0, 0.0, root * abs(x)), float_format().exp_limit - 1))
    g0 = where(beta > 0.0, cosine, 0.5 * (grown + 1.0 / grown))
    g1 = where(beta > 0.0, sine, where(x < 0.0, -0.5, 0.5) * (grown - 1.0 / grown)) / root
    g2, g3 = (1.0 - g0) * inverse, (x - g1) * inverse
    closed = [g0, g1, g2, g3, (0.5 * x * x - g2) * inverse, (x * x * x * (1 / 6) - g3) * inverse]
    return [where(abs(z) < 4.0, a, b) for a, b in zip(_from_series(x, beta, c4, c5), closed)]


def _halley(x: Any, g: Sequence[Any], r0: Any, eta: Any, zeta: Any, time: Any) -> tuple[Any, Any]:
    """The correction of X, and the residual."""
    residual = r0 * x + eta * g[2] + zeta * g[3] - time
    radius, bend = r0 + eta * g[1] + zeta * g[2], eta * g[0] + zeta * g[1]
    return residual * radius / (0.5 * residual * bend - radius * radius), residual


def _bracketed(
    r0: Lanes, eta: Lanes, beta: Lanes, mu: Lanes, time: Lanes, only: Flag
) -> list[Lanes]:
    """X, its last correction, and G1 to G5, for any orbit and any time."""
    zeta, sign = mu - beta * r0, where(time < 0.0, -1.0, 1.0)
    is_long = (beta > 0.0) & (abs(time) * beta * sqrt(abs(beta)) > mu)
    size = abs(time) * where(is_long, beta / mu, 1.0 / r0)
    search = variables([size, 0.0, math.inf, math.inf, where(only, 1.0, 0.0)])
    found, rounds = variables([math.nan] * 7), Counter(0)
    with repeat() as leave_if:
        size, low, high, last_change, open_ = search.read()
        x, going = (sign * size).rounded, open_ > 0.0
        g = _at_any_argument(x, beta)
        change, residual = _halley(x, g, r0, eta, zeta, time)
        is_short = sign * residual < 0.0
        low, high = where(is_short, size, low), where(is_short, high, size)
        is_tight = high - low <= 8 * float_format().epsilon * size
        is_near = abs(residual) <= 1e-3 * abs(
            time
        )  # Halley's step is also small far from the root.
        done = going & (
            (is_near & (abs(change) <= 0.1 * float_format().epsilon ** 0.5 * size)) | is_tight
        )
        found.write([x, change, *g[1:]], done)
        proposal = size + sign * change
        is_sound = (proposal > low) & (proposal < high) & (abs(change) < 0.5 * last_change)
        better = where(is_sound, proposal, where(high.is_finite, 0.5 * (low + high), 2.0 * size))
        going &= ~done & size.is_finite
        search.write([better, low, high, abs(better - size), where(going, 1.0, 0.0)])
        rounds.set(rounds.get() + 1)
        leave_if(~going.any() | (rounds.get() >= _MAX_ITERATIONS))
    return found.read()


class Solver:
    """Kepler's equation for some bodies. `r` and `v` have the axes (component, body)."""

    def __init__(self, r: np.ndarray, v: np.ndarray, mu: np.ndarray, time: Lanes) -> None:
        self.mu, self.time = mu, each([time] * len(mu))
        square = _dot(r, r)
        self.r0 = each([sqrt(x) for x in square])
        self.inverse = _rounded(self.r0 * (1.0 / square))  # The division need not wait.
        self.mu_start = _rounded(mu * self.inverse)
        self.eta, self.beta = _dot(r, v), self.mu_start + (self.mu_start - _dot(v, v))
        self.zeta = mu - self.beta * self.r0

    def arcs(self, live: Flag) -> list["Arc"]:
        x, change, g1, g2, g3, g4, g5 = self._solve(live)
        # The last correction is so small that a short Taylor series carries the Gk along.
        half, g0 = 0.5 * change, 1.0 - self.beta * g2
        g = [
            g1 + change * (g0 - half * self.beta * g1),
            g2 + change * (g1 + half * g0),
            g3 + change * (g2 + half * g1),
            g4 + change * g3,
            g5 + change * g4,
        ]
        end_inverse = 1.0 / (self.r0 + self.eta * g[0] + self.zeta * g[1])
        starts = self.mu, self.r0, self.inverse, self.eta, self.beta, self.zeta
        return [Arc(*values) for values in zip(*starts, x + change, *g, end_inverse)]

    def _guess(self) -> np.ndarray:
        """The series of X in the time, to its fourth power."""
        scaled = _rounded(self.time * self.inverse)
        square = _rounded(scaled * scaled)
        a = _rounded(self.eta * (self.inverse * (0.5 * scaled)))
        quadratic = a * a - self.zeta * (self.inverse * (square * (1 / 6)))
        rest = (a - 1.0) + (self.beta * (square * (1 / 12)) - 5.0 * quadratic)
        return _rounded(scaled * ((1.0 + quadratic) + a * rest))

    def _attempt(self, x: np.ndarray, series: _Series) -> tuple[list[list[Lanes]], list[Flag]]:
        """Each body's X, its correction and G1 to G5; and whether these fall short."""
        z, terms = _rounded(self.beta * (x * x)), float_format().pick(*series.terms)
        g = _from_series(x, self.beta, _horner(z, 4, terms), _horner(z, 5, terms))
        change, _ = _halley(x, g, self.r0, self.eta, self.zeta, self.time)
        reach = 0.5 * float_format().epsilon ** (1 / 3)
        lacking = [
            ~((abs(dx) <= reach * abs(own)) & (abs(argument) <= series.widest))
            for dx, own, argument in zip(change, x, z)
        ]
        return [list(values) for values in zip(x, change, *g[1:])], lacking

    def _solve(self, live: Flag) -> list[np.ndarray]:
        """One of Halley's steps serves a short drift, and two serve nearly all."""
        first, lacking = self._attempt(self._guess(), _SHORT)
        results = list(map(variables, first))
        with when((live & reduce(Flag.__or__, lacking)).any()):
            second, still = self._attempt(each([x + change for x, change, *_ in first]), _LONG)
            for slots, values, flag in zip(results, second, lacking):
                slots.write(values, flag)
            self._search(results, [live & a & b for a, b in zip(lacking, still)])
        return [each(values) for values in zip(*(slots.read() for slots in results))]

    def _search(self, results: list[Slots], unusual: list[Flag]) -> None:
        with when(reduce(Flag.__or__, unusual).any(), rare=True):
            given, found = shared(5 * len(results)), shared(7 * len(results))
            needs = [where(flag, 1.0, 0.0) for flag in unusual]
            given.write(
                value
                for values in zip(self.r0, self.eta, self.beta, self.mu, needs)
                for value in values
            )
            for body in loop(0, len(results)):
                own = given.row(body, 5)
                with when((own[4] > 0.0).any()):
                    found.row(body, 7).write(
                        _bracketed(own[0], own[1], own[2], own[3], self.time[0], own[4] > 0.0)
                    )
            for body, flag in enumerate(unusual):
                results[body].write(found.row(body, 7).read(), flag)


class Arc(NamedTuple):
    """One body's drift, solved. `inverse` and `end_inverse` are 1/r at its ends."""

    mu: Lanes
    r0: Lanes
    inverse: Lanes
    eta: Lanes
    beta: Lanes
    zeta: Lanes
    x: Lanes
    g1: Lanes
    g2: Lanes
    g3: Lanes
    g4: Lanes
    g5: Lanes
    end_inverse: Lanes

    def _gauss(self, time: Lanes) -> list[Any]:
        """Gauss's f - 1 and g, and their rates but for g's 1."""
        mu_start, mu_end = self.mu * self.inverse, self.mu * self.end_inverse
        f_dot = -mu_start * self.end_inverse * self.g1
        return [
            x.rounded
            for x in (-mu_start * self.g2, time - self.mu * self.g3, f_dot, -mu_end * self.g2)
        ]

    def end(self, r: np.ndarray, v: np.ndarray, time: Lanes) -> list[np.ndarray]:
        """The changes are added last, so that they round the state only once."""
        f, g, f_dot, g_dot = self._gauss(time)
        return [r + (r * f + v * g), v + (r * f_dot + v * g_dot)]

    def tangent(
        self, r: np.ndarray, v: np.ndarray, dr: np.ndarray, dv: np.ndarray, time: Lanes
    ) -> list[np.ndarray]:
        """`fall` is half of what beta loses, and by_fall[k] is the derivative of Gk by it."""
        mu, r0, inverse, eta, beta, zeta, x, *higher, end_inverse = self
        g, mu_start, width = [1.0 - beta * self.g2, *higher], mu * inverse, r0 + r0
        by_fall = {k: (x * g[k + 1]).rounded - k * g[k + 2] for k in (1, 2, 3)}
        d_r0, d_eta = (dot(r, dr) * inverse).rounded, dot(v, dr) + dot(r, dv)
        stretch = (d_r0 * inverse).rounded
        fall = dot(v, dv) + mu_start * stretch
        delay = width * g[3] + eta * by_fall[2] + zeta * by_fall[3]
        d_x = -(g[1] * d_r0 + g[2] * d_eta + delay * fall) * end_inverse
        d_g = {k: by_fall[k] * fall + g[k - 1] * d_x for k in (1, 2, 3)}
        d_r = g[0] * d_r0 + g[1] * d_eta + width * g[2] * fall + eta * d_g[1] + zeta * d_g[2]
        end_stretch = (d_r * end_inverse).rounded
        f, g_itself, f_dot, g_dot = self._gauss(time)
        d_f, d_g_itself = -f * stretch - mu_start * d_g[2], -mu * d_g[3]
        d_f_dot = -mu_start * end_inverse * d_g[1] - f_dot * (stretch + end_stretch)
        d_g_dot = -mu * end_inverse * d_g[2] - g_dot * end_stretch
        return [
            dr + dr * f + dv * g_itself + v * d_g_itself + r * d_f,
            dv + dr * f_dot + dv * g_dot + r * d_f_dot + v * d_g_dot,
        ]


def _rounded(values: np.ndarray) -> np.ndarray:
    return each([lanes(value).rounded for value in values])


def _dot(left: Any, right: Any) -> np.ndarray:
    total: np.ndarray = reduce(np.add, map(np.multiply, left, right))
    return total
