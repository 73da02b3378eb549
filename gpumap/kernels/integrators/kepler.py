"""Kepler motion in universal variables, with its exact tangent.

With eta = r.v, beta = 2 mu/r - v^2 and zeta = mu - beta r, the anomaly X after a time t solves
r X + eta G2 + zeta G3 = t, where Gk = X^k ck(beta X^2) with Stumpff's functions ck.

Values are NumPy arrays of Lanes, one for each body, so that the bodies' operations interleave.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from gpumap.trace.control import Counter, Flag, loop, repeat, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, lanes, minimum, sqrt, where
from gpumap.trace.memory import shared, variables
from gpumap.trace.vector_math import exp, polynomial, sin_cos

_USUAL_ARGUMENT = 0.6
"""Up to this beta X^2 the short series of c4 and c5 are exact."""
_MAX_ITERATIONS = 200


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
    """X, its last correction, and G0 to G5, for any orbit and any time."""
    zeta, sign = mu - beta * r0, where(time < 0.0, -1.0, 1.0)
    is_long = (beta > 0.0) & (abs(time) * beta * sqrt(abs(beta)) > mu)
    size = abs(time) * where(is_long, beta / mu, 1.0 / r0)
    search = variables([size, 0.0, math.inf, math.inf, where(only, 1.0, 0.0)])
    found, rounds = variables([math.nan] * 8), Counter(0)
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
        found.write([x, change, *g], done)
        proposal = size + sign * change
        is_sound = (proposal > low) & (proposal < high) & (abs(change) < 0.5 * last_change)
        better = where(is_sound, proposal, where(high.is_finite, 0.5 * (low + high), 2.0 * size))
        going &= ~done & size.is_finite
        search.write([better, low, high, abs(better - size), where(going, 1.0, 0.0)])
        rounds.set(rounds.get() + 1)
        leave_if(~going.any() | (rounds.get() >= _MAX_ITERATIONS))
    return found.read()


class Drift:
    """All bodies' motion for a time. Positions and velocities have the axes (component, body)."""

    def __init__(
        self, r: np.ndarray, v: np.ndarray, mu: np.ndarray, time: Lanes, live: Flag
    ) -> None:
        self.r, self.v, self.mu = r, v, mu
        self.r0 = each([sqrt(square) for square in _dot(r, r)])
        self.inverse = 1.0 / self.r0
        self.eta, self.beta = _dot(r, v), _rounded(2.0 * mu * self.inverse - _dot(v, v))
        self.zeta = _rounded(mu - self.beta * self.r0)
        x, change, *g = self._solve(each([time] * len(mu)), live)
        # The last correction is so small that a short Taylor series carries the Gk along.
        lower, half = [-self.beta * g[0], -self.beta * g[1], *g], 0.5 * change
        self.g = [
            _rounded(lower[k + 2] + change * (lower[k + 1] + half * lower[k])) for k in range(6)
        ]
        self.x = x + change
        self.end_inverse = 1.0 / (self.r0 + self.eta * self.g[1] + self.zeta * self.g[2])
        self.mu_start, self.mu_end = _rounded(mu * self.inverse), _rounded(mu * self.end_inverse)
        self.f, self.g_itself = (
            _rounded(-self.mu_start * self.g[2]),
            each([time] * len(mu)) - mu * self.g[3],
        )
        self.f_dot = _rounded(-self.mu_start * self.end_inverse * self.g[1])
        self.g_dot = _rounded(-self.mu_end * self.g[2])

    def _solve(self, time: np.ndarray, live: Flag) -> list[np.ndarray]:
        r0, eta, beta, zeta = self.r0, self.eta, self.beta, self.zeta
        scaled = _rounded(time * self.inverse)
        a, b = 0.5 * eta * self.inverse * scaled, zeta * self.inverse * (scaled * scaled) * (1 / 6)
        x = _rounded(scaled * (1.0 - a + (2.0 * a * a - b)))
        z = _rounded(beta * (x * x))
        x = (
            x
            + _halley(
                x, _from_series(x, beta, _horner(z, 4, 2), _horner(z, 5, 2)), r0, eta, zeta, time
            )[0]
        )
        z, terms = _rounded(beta * (x * x)), float_format().pick(7, 4)
        g = _from_series(x, beta, _horner(z, 4, terms), _horner(z, 5, terms))
        change, _ = _halley(x, g, r0, eta, zeta, time)
        reach = 0.5 * float_format().epsilon ** (1 / 3)
        unusual = [
            live & ~((abs(dx) <= reach * abs(own)) & (abs(argument) <= _USUAL_ARGUMENT))
            for dx, own, argument in zip(change, x, z)
        ]
        results = [variables(values) for values in zip(x, change, *g)]
        with when(reduce(Flag.__or__, unusual).any(), rare=True):
            given, found = shared(5 * len(x)), shared(8 * len(x))
            needs = [where(flag, 1.0, 0.0) for flag in unusual]
            given.write(value for values in zip(r0, eta, beta, self.mu, needs) for value in values)
            for body in loop(0, len(x)):
                own = given.row(body, 5)
                with when((own[4] > 0.0).any()):
                    found.row(body, 8).write(
                        _bracketed(own[0], own[1], own[2], own[3], time[0], own[4] > 0.0)
                    )
            for body, flag in enumerate(unusual):
                results[body].write(found.row(body, 8).read(), flag)
        return [each(values) for values in zip(*(slots.read() for slots in results))]

    def _moved(
        self, r: np.ndarray, v: np.ndarray, dr: Any = None, dv: Any = None
    ) -> list[np.ndarray]:
        """The changes are added last, so that they round the state only once."""
        dr = self.f * r if dr is None else dr + self.f * r
        dv = self.f_dot * r if dv is None else dv + self.f_dot * r
        return [r + (dr + self.g_itself * v), v + (dv + self.g_dot * v)]

    def end(self) -> list[np.ndarray]:
        return self._moved(self.r, self.v)

    def tangent(self, dr: np.ndarray, dv: np.ndarray) -> list[np.ndarray]:
        g, x, eta, zeta = self.g, self.x, self.eta, self.zeta
        by_beta = {k: _rounded(0.5 * (k * g[k + 2] - x * g[k + 1])) for k in (1, 2, 3)}
        d_r0 = _rounded(_dot(self.r, dr) * self.inverse)
        d_eta, stretch = _dot([*dr, *dv], [*self.v, *self.r]), _rounded(d_r0 * self.inverse)
        d_beta = _rounded(-2.0 * (self.mu_start * stretch + _dot(self.v, dv)))
        d_zeta = -(self.beta * d_r0 + self.r0 * d_beta)
        d_time = (
            x * d_r0
            + g[2] * d_eta
            + g[3] * d_zeta
            + (eta * by_beta[2] + zeta * by_beta[3]) * d_beta
        )
        d_x = _rounded(-d_time * self.end_inverse)
        d_g = {k: g[k - 1] * d_x + by_beta[k] * d_beta for k in (1, 2, 3)}
        end_stretch = _rounded(
            (d_r0 + g[1] * d_eta + g[2] * d_zeta + eta * d_g[1] + zeta * d_g[2]) * self.end_inverse
        )
        d_f = -self.mu_start * d_g[2] - self.f * stretch
        d_f_dot = -self.mu_start * self.end_inverse * d_g[1] - self.f_dot * (stretch + end_stretch)
        d_g_dot = -self.mu_end * d_g[2] - self.g_dot * end_stretch
        d_g_itself = _rounded(-self.mu * d_g[3])
        return self._moved(
            dr, dv, d_f * self.r + d_g_itself * self.v, d_f_dot * self.r + d_g_dot * self.v
        )


def _rounded(values: np.ndarray) -> np.ndarray:
    return each([lanes(value).rounded for value in values])


def _dot(left: Any, right: Any) -> np.ndarray:
    total: np.ndarray = reduce(np.add, map(np.multiply, left, right))
    return total
