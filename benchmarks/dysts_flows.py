"""Every flow of Gilpin's dysts collection, at gpumap's defaults. It is left out unless installed.

All are published as chaotic. Where the verdict differs, SciPy works out the largest exponent of the
same orbit. `python -m benchmarks.dysts_flows NAME ...` takes only some flows.
"""

import importlib.util
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from time import process_time
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import sympy
from scipy.integrate import solve_ivp

import gpumap
from benchmarks.report import on_one_core, print_table
from gpumap.status import Cause, Status, Verdict

_PERIODS, _TRANSIENT = 400, 100
_FUNCTIONS = {
    **{x: getattr(sympy, x) for x in ("sin", "cos", "tanh", "sinh", "cosh", "log", "sqrt")},
    # SymPy's own would round a constant out of the exponent, and turn a 0/0 into a pole.
    "exp": sympy.Function("exp"),
    "abs": sympy.Abs,
    "sign": sympy.sign,
}
_SYMBOLIC_NUMPY = SimpleNamespace(
    **vars(np) | {name: np.frompyfunc(x, 1, 1) for name, x in _FUNCTIONS.items()}
)
_TIME = sympy.Symbol("t", real=True)


class Flow(NamedTuple):
    variables: list[Any]
    rates: list[Any]
    start: list[float]
    period: float
    exponent: float


def _as_formulas(module: Any, name: str) -> Flow | None:
    """Call the flow's own Python function on symbols. One with a delay or a branch cannot be
    called so."""
    try:
        system = getattr(module, name)()
        start = [float(x) for x in system.ic]
        variables = list(sympy.symbols(f"x1:{len(start) + 1}", real=True))
        for key in dir(system):
            if plain := getattr(getattr(type(system), key, None), "py_func", None):
                setattr(system, key, plain)  # numba's compiled form takes no symbols.
        with patch.object(module, "np", _SYMBOLIC_NUMPY):
            rates = [sympy.sympify(x) for x in system.rhs(np.array(variables, object), _TIME)]
    except (AttributeError, TypeError, ValueError, NotImplementedError):
        return None
    return Flow(variables, rates, start, system.period, system.maximum_lyapunov_estimated)


def _scipys_exponent(flow: Flow) -> float:
    """By Benettin's method, with a second orbit that is brought back after each period."""
    rates = sympy.lambdify(
        (_TIME, flow.variables), flow.rates, [{"sign": np.sign, "exp": np.exp}, "numpy"]
    )
    size = len(flow.start)
    state = np.array(flow.start)
    gap = np.cos(np.arange(1.0, size + 1))
    stretches = []
    for number in range(_PERIODS):
        gap *= 1e-7 / np.linalg.norm(gap)
        both = solve_ivp(
            lambda t, y: [*rates(t, y[:size]), *rates(t, y[size:])],
            (number * flow.period, (number + 1) * flow.period),
            [*state, *(state + gap)],
            "DOP853",
            rtol=1e-10,
            atol=1e-13,
        ).y[:, -1]
        state = both[:size]
        gap = both[size:] - state
        if not gap.any():
            return -np.inf
        stretches.append(np.log(np.linalg.norm(gap) / 1e-7))
    return float(np.mean(stretches[_TRANSIENT:]) / flow.period)


def _rows(names: Sequence[str], outcomes: Counter[str]) -> Iterator[list[object]]:
    from dysts import flows, systems

    for name in names or systems.get_attractor_list():
        if not (flow := _as_formulas(flows, name)):
            outcomes["not written as formulas"] += 1
            continue
        formulas = [str(x).replace("Abs", "abs") for x in flow.rates]
        model = gpumap.Model(flow=formulas, variables=list(map(str, flow.variables)))
        began = process_time()
        times = {"t_max": _PERIODS * flow.period, "transient": _TRANSIENT * flow.period}
        result = on_one_core(model, grid={"states": [flow.start]}, indicators="li", **times)
        seconds = process_time() - began
        has_failed = result["status"][0] == Status.FAILED
        outcome = (Cause(result["cause"][0]) if has_failed else Verdict(result["verdict"][0])).name
        outcomes[outcome.lower()] += 1
        outcomes["audit warnings"] += "warning: the audit" in result.summary()
        if outcome != Verdict.CHAOTIC.name or seconds > 10:
            other = np.nan if has_failed else _scipys_exponent(flow)
            exponents = (f"{x * flow.period:.3f}" for x in (flow.exponent, result["li"][0], other))
            yield [name, outcome.lower(), f"{seconds:.1f}", *exponents]


def main(names: Sequence[str] = ()) -> None:
    if not importlib.util.find_spec("dysts"):
        print("\ndysts is not installed, so its flows are left out")
        return
    outcomes = Counter[str]()
    header = ["flow", "outcome", "CPU seconds", "published exponent", "gpumap's", "SciPy's"]
    title = "The dysts flows that are slow or not chaotic, with exponents in e-folds a period"
    print_table(title, header, _rows(names, outcomes))
    print("\n" + ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()))


if __name__ == "__main__":
    main(sys.argv[1:])
