"""The dense output of a planetary system: Kepler motion, plus an interpolated remainder.

    state(t) = kepler(t) + d(t),    d' = f(kepler + d) - Kepler's f(kepler)

A Wisdom-Holman step may cover a radian of an orbit or more, which no polynomial follows as closely
as the osculating elements need. But d is as small as the perturbation, and so is the error of its
polynomial. This is Encke's method; see Battin, An Introduction to the Mathematics and Methods of
Astrodynamics (1999).
"""

from gpumap.numerics.dense_output import DenseOutput, Hermite, Step, right_sides_within
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.planets.gravity import MU
from gpumap.planets.kepler import ROW, Arc, each, position_and_velocity, solve
from gpumap.trace.control import Whole, everywhere, loop, subroutine
from gpumap.trace.lanes import Lanes, dot, lanes, narrow, sqrt
from gpumap.trace.memory import shared


def _kepler_right_sides(orbit: TracedOrbit, state: Vector) -> Vector:
    """The derivative of a state on its Kepler orbits."""
    half = orbit.size // 2
    pulls = []
    for body, mu in enumerate(orbit.record[MU].read()):
        position = state[3 * body : 3 * body + 3]
        inverse = 1.0 / (square := dot(position, position))
        factor = (-mu * inverse * (sqrt(square) * inverse)).rounded
        pulls += [(factor * x).rounded for x in position]
    return [*state[half:], *pulls]


def _less(left: Vector, right: Vector) -> Vector:
    return [a.rounded - b for a, b in zip(left, right)]


def _plus(left: Vector, right: Vector) -> Vector:
    return [a.rounded + b for a, b in zip(left, right)]


def dense_output(orbit: TracedOrbit, step: Step, rounds: tuple[int, ...]) -> DenseOutput:
    half = orbit.size // 2
    delay = shared(1)
    drifted = shared(orbit.size)

    def drift_each_body() -> None:
        for body in loop(0, half // 3):
            source, target = (position_and_velocity(x, body) for x in (step.start, drifted))
            r, v = (each(part.read()) for part in source)
            mu = each([orbit.record[MU][body]])
            solved = solve(r[:, None], v[:, None], mu, delay.get(), everywhere(True))
            for part, values in zip(target, Arc(solved.row(0, ROW), delay.get()).end(r, v)):
                part.write(values)

    drift = subroutine("drift", drift_each_body)
    right_sides = right_sides_within(orbit, step)

    def kepler(share: Lanes) -> Vector:
        delay.set(narrow(orbit.signed(share * step.length)))
        drift()
        return drifted.read()

    def remainder_rate(plain: Vector, state: Vector, share: Lanes) -> Vector:
        return _less(right_sides(state, share), _kepler_right_sides(orbit, plain))

    def rate_within(remainder: Vector, share: Lanes, _: Whole) -> Vector:
        return remainder_rate(plain := kepler(share), _plus(plain, remainder), share)

    start = step.start.read()
    end = step.end.read()
    last = kepler(lanes(1.0))
    remainder = Hermite(
        ([lanes(0.0)] * orbit.size, _less(end, last)),
        (remainder_rate(start, start, lanes(0.0)), remainder_rate(last, end, lanes(1.0))),
        orbit.signed(step.length),
        rate_within,
        rounds,
    )

    def at(share: Lanes) -> tuple[Vector, Vector]:
        plain = kepler(share)
        rest, rate = remainder(share)
        return _plus(plain, rest), _plus(_kepler_right_sides(orbit, plain), rate)

    return at
