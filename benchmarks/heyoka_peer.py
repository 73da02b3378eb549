"""heyoka in batch mode, on the bare orbit and its deviation vectors."""

import time
from collections.abc import Iterator
from functools import partial

import heyoka
import numpy as np

from gpumap.formula.evaluate import Algebra, evaluate, evaluate_arrays
from gpumap.formula.system import System


def _power(number: type, base: heyoka.expression, exponent: heyoka.expression) -> heyoka.expression:
    """heyoka's series of a power above 2 fails where the base is zero, so write products."""
    if exponent == heyoka.expression(number(3)):
        return base ** number(2) * base
    if exponent == heyoka.expression(number(4)):
        return base ** number(2) * base * base
    return base**exponent


def algebra(number: type = float) -> Algebra:
    """Our formulas as heyoka's expressions, with constants of the type `number`."""
    functions = {name: getattr(heyoka, name) for name in ("sin", "cos", "exp", "log", "sqrt")}
    return Algebra(
        lambda value: heyoka.expression(number(float(value))),
        functions | {"pow": partial(_power, number)},
    )


def _equations(system: System, by_hand: bool) -> object:
    """heyoka's own variational system, or Jacobian times vector written out."""
    state = heyoka.make_vars(*(f"s{i}" for i in range(system.size)))
    parameters = [heyoka.expression(value) for value in system.parameters.values()]
    (energy,) = evaluate(system.formulas, {"state": state, "parameter": parameters}, algebra())
    half = system.size // 2
    motion = heyoka.hamiltonian(energy, state[:half], state[half:])
    if not by_hand:
        return heyoka.var_ode_sys(motion, heyoka.var_args.vars)
    jacobian = heyoka.diff_tensors([rate for _, rate in motion], diff_args=state).jacobian
    vectors = [
        heyoka.make_vars(*(f"w{i}_{j}" for j in range(system.size))) for i in range(2 * half)
    ]
    return motion + [
        (vectors[i][j], heyoka.sum([entry * row[j] for entry, row in zip(jacobian[i], vectors)]))
        for i in range(system.size)
        for j in range(system.size)
    ]


def _energy(system: System, states: np.ndarray) -> np.ndarray:
    inputs = {"state": list(states), "parameter": list(system.parameters.values())}
    return evaluate_arrays(system.formulas, inputs, states.shape[1])[0]


class Peer:
    """One compiled configuration. States have one column an orbit."""

    def __init__(self, system: System, batch: int, by_hand: bool, compact: bool) -> None:
        self.system, self.batch = system, batch
        form = "written out" if by_hand else "var_ode_sys"
        self.label = f"batch {batch}, {form}" + (", compact" if compact else "")
        self.integrator = heyoka.taylor_adaptive_batch(
            _equations(system, by_hand),
            np.full((system.size * (system.size + 1), batch), 0.1),
            tol=1e-12,
            fast_math=True,
            force_avx512=True,
            compact_mode=compact,
        )

    def _batches(self, states: np.ndarray) -> Iterator[heyoka.taylor_adaptive_batch_dbl]:
        size = self.system.size
        for start in range(0, states.shape[1], self.batch):
            self.integrator.set_time(0.0)
            self.integrator.state[:size] = states[:, start : start + self.batch]
            self.integrator.state[size:] = np.eye(size).reshape(-1, 1)
            yield self.integrator

    def seconds(self, states: np.ndarray, t_max: float) -> float:
        started = time.perf_counter()
        for integrator in self._batches(states):
            integrator.propagate_until(t_max)
            if (integrator.time != t_max).any():
                raise RuntimeError(f"heyoka stopped early: {integrator.propagate_res}")
        return time.perf_counter() - started

    def energy_error(self, states: np.ndarray, t_max: float) -> float:
        """The worst over the orbits and over 1000 times, from a pass that is not timed."""
        worst, size = 0.0, self.system.size
        for integrator in self._batches(states):
            first = _energy(self.system, integrator.state[:size])
            times = np.linspace(0, t_max, 1001)[:, None].repeat(self.batch, axis=1)
            for state in integrator.propagate_grid(times)[-1]:
                worst = max(worst, abs(_energy(self.system, state[:size]) / first - 1).max())
        return float(worst)
