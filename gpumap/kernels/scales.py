"""The natural scales of an orbit's start, so that no tolerance depends on the user's units."""

from functools import cached_property

import numpy as np

from gpumap.formula.equations import equations_of
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node
from gpumap.formula.system import Cells, System

_FLOOR = 1e-3
_ROUNDING = 8 * np.finfo(float).eps


class Start:
    """The model, evaluated at the initial states. Use it under np.errstate(all="ignore")."""

    def __init__(self, system: System, cells: Cells, time: float | np.ndarray = 0.0) -> None:
        self.system, self.equations = system, equations_of(system)
        self.state, self.count = cells.states, cells.states.shape[1]
        self.time = np.zeros(self.count) + time
        parameters = {"parameter": list(cells.parameters)}
        self.constants = evaluate_arrays(self.equations.constants, parameters, self.count)

    def evaluate(self, nodes: list[Node], delay: float = 0.0) -> np.ndarray:
        inputs = {
            "state": list(self.state),
            "constant": list(self.constants),
            "time": [self.time + delay],
        }
        return evaluate_arrays(nodes, inputs, self.count)

    @cached_property
    def field(self) -> np.ndarray:
        return self.evaluate(self.equations.field)

    @cached_property
    def gradient(self) -> np.ndarray:
        half = self.system.size // 2
        return np.concatenate([-self.field[half:], self.field[:half]])

    @cached_property
    def energy(self) -> np.ndarray:
        assert self.equations.energy is not None
        return np.asarray(self.evaluate([self.equations.energy])[0])

    @cached_property
    def energy_size(self) -> np.ndarray:
        """The size of H's terms: how much H moves when the state moves by its own size."""
        return np.asarray(abs(self.energy) + sum(abs(self.state * self.gradient)))

    @property
    def energy_is_zero(self) -> np.ndarray:
        energy = self.equations.energy
        assert energy is not None
        terms = abs(float(energy.value[0])) if energy.op == "sum" else 0.0
        return np.asarray(abs(self.energy) <= _ROUNDING * (self.energy_size + terms))

    @cached_property
    def _entry_sizes(self) -> np.ndarray:
        return np.nan_to_num(abs(self.evaluate(self.equations.entries)), posinf=0.0)

    def _spread(self, vector: np.ndarray) -> np.ndarray:
        """abs(Jacobian) times a vector."""
        result = np.zeros_like(vector)
        for total, terms in zip(result, self.equations.jacobian, strict=True):
            for column, factor, entry in terms:
                size = 1.0 if entry is None else self._entry_sizes[entry]
                total += abs(float(factor)) * size * vector[column]
        return result

    @cached_property
    def timescale(self) -> np.ndarray:
        """One over the spectral radius of abs(Jacobian), by power iteration; may be infinite."""
        vector, growth = np.ones_like(self.state), np.ones(self.count)
        for iteration in range(6):
            vector = self._spread(vector)
            largest = vector.max(axis=0)
            vector /= largest
            if iteration >= 2:
                growth *= np.sqrt(np.sqrt(largest))
        return np.asarray(np.where(growth > 0, 1 / growth, np.inf))

    def amplitude(self, span: float) -> np.ndarray:
        """A first scale for each component's error. Kernels raise it as the component grows."""
        reach = np.minimum(self.timescale, span)
        rate = abs(self.field) + self._spread(abs(self.state))
        if any(node.uses("time") for node in self.equations.field):
            rate += np.nan_to_num(abs(self.evaluate(self.equations.field, 0.618 * span)), posinf=0)
        size = np.maximum(abs(self.state), reach * rate)
        groups = np.split(size, 2) if self.system.is_hamiltonian else [size]
        floors = np.concatenate([np.broadcast_to(x.max(axis=0), x.shape) for x in groups])
        floors = np.where(floors > 0, floors, size.max(axis=0))
        return np.asarray(np.maximum(abs(self.state), _FLOOR * np.where(floors > 0, floors, 1.0)))
