"""One orbit at any precision: the Taylor recurrences of the lanes, on gmpy2's big floats."""

import math
from decimal import Decimal
from fractions import Fraction
from operator import mul
from typing import Any

import gmpy2

from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.evaluate import Algebra, evaluate
from gpumap.formula.lowering import expand_powers
from gpumap.formula.series import Series
from gpumap.formula.smoothness import corners
from gpumap.formula.system import System
from gpumap.integrators.adaptive import MAX_GROWTH
from gpumap.integrators.taylor import taylor_order

MAX_BITS = 4096
_GUARD_BITS = 16


def _number(value: Fraction) -> Any:
    return gmpy2.mpfr(gmpy2.mpq(value.numerator, value.denominator))


def _as_typed(value: float) -> Any:
    """0.1 means a tenth, not the double next to it."""
    return gmpy2.mpfr(repr(float(value)))


def _exprel(x: Any, order: Any) -> Any:
    """Sum the series of exprel, whose terms are all positive."""
    term = gmpy2.mpfr(1)
    total = gmpy2.mpfr(0)
    k = 0
    while k <= abs(x) or total + term != total:
        k += 1
        term, total = (
            (term * x / k, total + term / (order + k))
            if x > 0
            else (term * -x / (order + k), total + term / (order + k))
        )
    return total if x > 0 else total * gmpy2.exp(x)


_BIG_FLOATS = Algebra(
    _number,
    {
        **{
            x: getattr(gmpy2, x)
            for x in (*graph.SMOOTH_FUNCTIONS, "sqrt", "floor")
            if hasattr(gmpy2, x)
        },
        "logistic": lambda x: 1 / (1 + gmpy2.exp(-x)),
        "exprel": _exprel,
        "lgamma": gmpy2.lngamma,
        "gammainc": lambda a, x, _: 1 - gmpy2.gamma_inc(a, x) / gmpy2.gamma(a),
        "less": lambda a, b: gmpy2.mpfr(int(a < b)),
        "both": min,
        "either": max,
        "pow": pow,
        "recip": lambda x: 1 / x,
        "pi": gmpy2.const_pi,
        "abs": abs,
        "min": min,
        "max": max,
        "mod": lambda x, divisor: x % divisor,
    },
)


class _Stepper:
    def __init__(self, system: System, bits: int) -> None:
        self.state = system.state
        self.field = expand_powers(system.right_sides)
        self.order = taylor_order(-bits * math.log(2))
        self.series = Series([*self.state, *self.field], self.order)
        self.parameters = [_as_typed(value) for value in system.parameters.values()]

    def expand(self, state: list[Any], time: Any) -> list[list[Any]]:
        """The coefficients of each component."""
        series = self.series
        zero = gmpy2.mpfr(0)
        nodes = [*series.nodes, *self.field, *series.steady_operands]
        inputs = {"state": state, "time": [time], "parameter": self.parameters}
        first = current = dict(zip(nodes, evaluate(nodes, inputs, _BIG_FLOATS)))
        known: dict[graph.Node, list[Any]] = {node: [] for node in series.nodes}
        for k in range(1, self.order + 1):
            rates = [current.get(node, zero) / k for node in self.field]
            current = {**dict(zip(self.state, rates)), graph.TIME: zero + (k == 1)}
            sums = {}
            for term in series.all_convolutions if k < self.order else ():
                left = (
                    map(mul, known[term.left], range(1, k)) if term.weighted else known[term.left]
                )
                sums[term] = sum(map(mul, left, reversed(known[term.right])), zero)
            if k < self.order:
                series.complete_order(current, first.__getitem__, sums, 1 / (zero + k), _number)
            for node in known.keys() & current.keys():
                known[node].append(current[node])
        return [[x, *known[node]] for x, node in zip(state, self.state)]

    def strays(self, coefficients: list[list[Any]], end: list[Any], time: Any, step: Any) -> bool:
        """Whether the field at the step's end has left its series."""
        inputs = {"state": end, "time": [time], "parameter": self.parameters}
        slopes = (_horner([k * c for k, c in enumerate(row)][1:], step) for row in coefficients)
        defect = max(abs(f - s) for f, s in zip(evaluate(self.field, inputs, _BIG_FLOATS), slopes))
        size = max(abs(x) for x in (*end, *(row[0] for row in coefficients))) or 1
        return bool(
            defect * abs(step) > size * gmpy2.exp2(_GUARD_BITS + 12 - gmpy2.get_context().precision)
        )

    def step_for(self, coefficients: list[list[Any]]) -> Any:
        """Jorba and Zou's step: the radius of convergence over e^2."""
        size = max(abs(row[0]) for row in coefficients) or 1
        orders = range(self.order - 3, self.order + 1)
        terms = {k: max(abs(row[k]) for row in coefficients) for k in orders}
        radius = min(gmpy2.root(size / term, k) for k, term in terms.items())
        return radius * math.exp(-2 - 0.7 / (self.order - 1))


def _horner(coefficients: list[Any], step: Any) -> Any:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * step + coefficient
    return total


def precise_state(
    system: System, start: list[float], t_start: float, t_max: float, bits: int
) -> list[Decimal]:
    """The state at t_max, with each step's error near 2^-bits. Angles are not wrapped."""
    if system.is_map:
        raise InputError("bits: a map has no Taylor series; this needs a flow or a Hamiltonian")
    if system.resets:
        raise InputError("bits: this needs smooth motion, and the model has resets")
    if system.seams:
        raise InputError(
            "bits: this needs smooth formulas, and these jump where an angle is wrapped"
        )
    if found := corners(system.formulas):
        raise InputError(f"bits: this needs smooth formulas, and {found[0]} has a corner")
    with gmpy2.context(precision=bits + _GUARD_BITS):
        stepper = _Stepper(system, bits)
        state = list(map(_as_typed, start))
        origin = _as_typed(t_start)
        sign = 1 if t_max > t_start else -1
        time = gmpy2.mpfr(0)
        end = abs(_as_typed(t_max) - origin)
        step = end / 1024
        while time < end:
            coefficients = stepper.expand(state, origin + sign * time)
            step = min(stepper.step_for(coefficients), MAX_GROWTH * step, end - time)
            state = [_horner(row, sign * step) for row in coefficients]
            is_sound = all(map(gmpy2.is_finite, state))
            while is_sound and stepper.strays(
                coefficients, state, origin + sign * (time + step), sign * step
            ):
                step /= 2
                state = [_horner(row, sign * step) for row in coefficients]
            if not (is_sound and (step > time * 2.0**-50 or step == end - time)):
                where = float(origin + sign * time)
                raise InputError(f"bits: the orbit meets a singularity at t = {where:.10g}")
            time = end if step == end - time else time + step
        digits = math.ceil(bits * math.log10(2))
        return [Decimal(format(x, f".{digits}g")) for x in state]
