"""Kepler motion in universal variables, with its exact tangent.

With eta = r.v, beta = 2 mu/r - v^2 and zeta = mu - beta r, the anomaly X after a time t solves

    r X + eta G2 + zeta G3 = t,    where Gk = X^k ck(beta X^2) with Stumpff's functions ck.

See Mikkola and Innanen, Celest. Mech. Dyn. Astron. 74, 59 (1999). Values are NumPy arrays of Lanes,
one for each body, so that the bodies' operations interleave.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpumap.trace.control import Counter, Flag, Whole, loop, repeat, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, dot, lanes, minimum, sqrt, where
from gpumap.trace.memory import Slots, shared, variables
from gpumap.trace.tracer import current
from gpumap.trace.vector_math import exp, polynomial, sin_cos

_MAX_ITERATIONS = 200
"""A few iterations are usual. This limit only ends a lane that does not converge."""


class _Series(NamedTuple):
    terms: tuple[int, int]
    """How many terms of c4 and c5 it takes, in double and in single precision."""
    widest: float
    """Up to this value of beta X^2, those terms are accurate enough."""
    largest_change: float = 0.0
    """A correction up to this share of X needs no other, even if that would change some digits."""


_SHORT, _LONG = _Series((4, 2), 0.025), _Series((7, 4), 0.6)
"""These are exact to rounding."""
_ROUGH = _Series((4, 2), 0.3, 1e-3)
"""It errs by up to about 1e-10 of the orbit's size in double precision, and by less than the
rounding in single. It saves the second of Halley's steps in nearly every long drift."""


def each(values: Sequence[Any]) -> np.ndarray:
    return np.fromiter(values, object)


def position_and_velocity(state: Slots, body: Whole) -> list[Slots]:
    """Return one body's parts of a state or of a deviation vector. The first planet is 0."""
    return [state.part(start + body * 3, 3) for start in (0, state.size // 2)]


def _horner(z: Any, first: int, terms: int) -> Any:
    total: Any = 1 / math.factorial(first + 2 * terms - 2)
    for n in reversed(range(terms - 1)):
        total = 1 / math.factorial(first + 2 * n) - z * total
    return total


def _from_series(x: Any, beta: Any, c4: Any, c5: Any) -> list[Any]:
    """Return G0 to G5, from the series of Stumpff's functions."""
    square = x * x
    fourth = square * square
    g4, g5 = fourth * c4, fourth * x * c5
    g2, g3 = 0.5 * square - beta * g4, square * (x * (1 / 6)) - beta * g5
    return [1.0 - beta * g2, x - beta * g3, g2, g3, g4, g5]


def _at_any_argument(x: Lanes, beta: Lanes) -> list[Lanes]:
    z = beta * x * x
    root = sqrt(abs(beta))
    inverse = 1.0 / beta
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
    """Return the correction of X by Halley's method, and the residual of Kepler's equation."""
    residual = r0 * x + eta * g[2] + zeta * g[3] - time
    radius, bend = r0 + eta * g[1] + zeta * g[2], eta * g[0] + zeta * g[1]
    return residual * radius / (0.5 * residual * bend - radius * radius), residual


def _bracketed(
    r0: Lanes, eta: Lanes, beta: Lanes, mu: Lanes, time: Lanes, only: Flag
) -> list[Lanes]:
    """Solve for any orbit and any time, by a search that keeps the root in a bracket.

    Returns X, its last correction, and G1 to G5.
    """
    zeta = mu - beta * r0
    sign = where(time < 0.0, -1.0, 1.0)
    is_long = (beta > 0.0) & (abs(time) * beta * sqrt(abs(beta)) > mu)
    size = abs(time) * where(is_long, beta / mu, 1.0 / r0)
    search = variables([size, 0.0, math.inf, math.inf, where(only, 1.0, 0.0)])
    found = variables([math.nan] * 7)
    rounds = Counter(0)
    with repeat() as leave_if:
        size, low, high, last_change, open_ = search.read()
        x = (sign * size).rounded
        going = open_ > 0.0
        g = _at_any_argument(x, beta)
        change, residual = _halley(x, g, r0, eta, zeta, time)
        is_short = sign * residual < 0.0
        low, high = where(is_short, size, low), where(is_short, high, size)
        is_tight = high - low <= 8 * float_format().epsilon * size
        # Halley's step is also small far from the root.
        is_near = abs(residual) <= 1e-3 * abs(time)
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


class _Start(NamedTuple):
    """What a drift takes from its start, for one body or as arrays for several."""

    mu: Any
    r0: Any
    inverse: Any
    eta: Any
    beta: Any
    zeta: Any

    def guess(self, time: np.ndarray) -> np.ndarray:
        """Return a first X, from its series in the time up to the fourth power."""
        scaled = _rounded(time * self.inverse)
        square = _rounded(scaled * scaled)
        a = _rounded(self.eta * (self.inverse * (0.5 * scaled)))
        quadratic = a * a - self.zeta * (self.inverse * (square * (1 / 6)))
        rest = (a - 1.0) + (self.beta * (square * (1 / 12)) - 5.0 * quadratic)
        return _rounded(scaled * ((1.0 + quadratic) + a * rest))

    def attempt(self, x: np.ndarray, time: np.ndarray, series: _Series) -> list[np.ndarray]:
        """Take one of Halley's steps. Returns X, its correction, and G1 to G5."""
        z = _rounded(self.beta * (x * x))
        terms = float_format().pick(*series.terms)
        g = _from_series(x, self.beta, _horner(z, 4, terms), _horner(z, 5, terms))
        return [x, _halley(x, g, self.r0, self.eta, self.zeta, time)[0], *g[1:]]


_KNOWN = len(_Start._fields)
_FOUND = 7
ROW = _KNOWN + _FOUND
"""A body's solution is its _Start, and then what `attempt` returns."""


def _falls_short(row: Slots, series: _Series) -> Flag:
    beta = _Start(*row.read()[:_KNOWN]).beta
    x, change = row.part(_KNOWN, 2).read()
    reach = max(0.5 * float_format().epsilon ** (1 / 3), series.largest_change)
    return ~((abs(change) <= reach * abs(x)) & (abs(beta * (x * x)) <= series.widest))


def solve(
    r: np.ndarray, v: np.ndarray, mu: np.ndarray, time: Lanes, live: Flag, is_rough: bool = False
) -> Slots:
    """Solve Kepler's equation, and return a ROW for each body.

    `r` and `v` have the axes (component, body). One of Halley's steps serves a short drift, and two
    serve nearly all.
    """
    first = _ROUGH if is_rough else _SHORT
    square = _dot(r, r)
    times = each([time] * len(mu))
    found = shared(ROW * len(mu))
    rows = [found.row(body, ROW) for body in range(len(mu))]
    r0 = each([sqrt(x) for x in square])
    inverse = _rounded(r0 * (1.0 / square))  # The division need not wait for the root.
    pull = _rounded(mu * inverse)
    beta = pull + (pull - _dot(v, v))
    start = _Start(mu, r0, inverse, _dot(r, v), beta, mu - beta * r0)
    for row, *values in zip(rows, *start, *start.attempt(start.guess(times), times, first)):
        row.write(values)
    with when((live & reduce(Flag.__or__, (_falls_short(row, first) for row in rows))).any()):
        current().forget()
        *known, x, change = map(each, zip(*(row.read()[: _KNOWN + 2] for row in rows)))
        for row, *values in zip(rows, *_Start(*known).attempt(x + change, times, _LONG)):
            row.part(_KNOWN, _FOUND).write(values, _falls_short(row, first))
        last = _LONG._replace(largest_change=first.largest_change)
        for body in loop(0, len(mu)):
            row = found.row(body, ROW)
            with when((unusual := live & _falls_short(row, last)).any(), rare=True):
                own = _Start(*row.read()[:_KNOWN])
                searched = _bracketed(own.r0, own.eta, own.beta, own.mu, time, unusual)
                row.part(_KNOWN, _FOUND).write(searched, unusual)
    return found


class Arc:
    """One body's drift, from its row of the solution."""

    def __init__(self, row: Slots, time: Lanes) -> None:
        mu, r0, inverse, eta, beta, zeta = self.start = _Start(*row.read()[:_KNOWN])
        x, change, g1, g2, g3, g4, g5 = row.read()[_KNOWN:]
        # The last correction is so small that a short Taylor series carries the Gk along.
        half, g0 = 0.5 * change, 1.0 - beta * g2
        g4, g5 = g4 + change * g3, g5 + change * g4
        g3, g2 = g3 + change * (g2 + half * g1), g2 + change * (g1 + half * g0)
        g1 = g1 + change * (g0 - half * beta * g1)
        self.x = x + change
        self.g = [1.0 - beta * g2, g1, g2, g3, g4, g5]
        self.end_inverse = 1.0 / (r0 + eta * g1 + zeta * g2)
        mu_start, mu_end = mu * inverse, mu * self.end_inverse
        self.gauss: list[Any] = [
            x.rounded
            for x in (
                -mu_start * g2,
                time - mu * g3,
                -mu_start * self.end_inverse * g1,
                -mu_end * g2,
            )
        ]
        """Gauss's f - 1 and g, and their rates but for g's 1."""

    def end(self, r: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
        """Return the position and velocity after the drift. The changes are added last, so that
        the state is rounded only once."""
        f, g, f_dot, g_dot = self.gauss
        return [r + (r * f + v * g), v + (r * f_dot + v * g_dot)]

    def tangent(
        self, r: np.ndarray, v: np.ndarray, dr: np.ndarray, dv: np.ndarray
    ) -> list[np.ndarray]:
        """Return a deviation after the drift.

        From beta = 2 mu/r - v^2, it changes beta by -2 fall, where fall = v.dv + mu d(r)/r^2. At a
        fixed X the function Gk then changes by by_fall[k] fall, with

            by_fall[k] = -2 dGk/dbeta = X G(k+1) - k G(k+2).

        The time is fixed, so Kepler's equation gives the change of X, and that gives the changes of
        the end radius and of Gauss's functions.
        """
        (mu, r0, inverse, eta, _, zeta), x, g = self.start, self.x, self.g
        mu_start = mu * inverse
        width = r0 + r0
        end_inverse = self.end_inverse
        by_fall = {k: (x * g[k + 1]).rounded - k * g[k + 2] for k in (1, 2, 3)}
        d_r0 = (dot(r, dr) * inverse).rounded
        d_eta = dot(v, dr) + dot(r, dv)
        stretch = (d_r0 * inverse).rounded
        fall = dot(v, dv) + mu_start * stretch
        delay = width * g[3] + eta * by_fall[2] + zeta * by_fall[3]
        d_x = -(g[1] * d_r0 + g[2] * d_eta + delay * fall) * end_inverse
        d_g = {k: by_fall[k] * fall + g[k - 1] * d_x for k in (1, 2, 3)}
        d_r = g[0] * d_r0 + g[1] * d_eta + width * g[2] * fall + eta * d_g[1] + zeta * d_g[2]
        end_stretch = (d_r * end_inverse).rounded
        f, g_itself, f_dot, g_dot = self.gauss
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
