"""The model at some states, in NumPy: its right sides, its energy, and its natural scales.

Tolerances, first steps and the verdict all use these scales, so that none depends on the units.
"""

from functools import cached_property, reduce, singledispatch
from typing import Any, ClassVar

import numpy as np

from gpumap.formula import graph
from gpumap.formula.calculus import gradient, rates
from gpumap.formula.equations import equations_of
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node
from gpumap.formula.rows import Arithmetic, on_rows
from gpumap.formula.system import Cells, System
from gpumap.numerics.angle_gaps import shortest_gaps
from gpumap.numerics.terms import sizes_of_terms

_FLOOR = 1e-3
"""A component that starts at zero has its error measured against this share of its coming size."""
_FEWEST_CELLS = 10
"""The argument of a field has its error measured against at least this many cells."""
_ROUNDING = 8 * np.finfo(float).eps
_ROUNDED_ZERO = 1e-7
"""A component counts as zero if it is below this share of the terms in its own rate."""
_POWER_ITERATIONS = 12
"""The power iteration cycles with the length of a feedback loop. This is a multiple of the usual
lengths."""
_MOST_COMPILED_COUPLINGS = 150


def _finite(values: np.ndarray) -> np.ndarray:
    """NaN and infinities become 0. They are rare, and testing for them is quicker than mending."""
    return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0.0, neginf=0.0)


def _power_iteration(arithmetic: Arithmetic, fixed: Any, rows: list[Any]) -> list[Any]:
    """Return numbers whose product is the growth of abs(Jacobian)^_POWER_ITERATIONS.

    `fixed` has the size, and each element's row, column and constant value. The `rows` are ones,
    and then the elements that are no constants.
    """
    size, pattern = fixed
    varying = iter(rows[1:])
    elements = [(i, j, next(varying) if x is None else x) for i, j, x in pattern]

    def iterated(vector: list[Any], count: int) -> tuple[list[Any], list[Any]]:
        growths = []
        for _ in range(count):
            sums = [0.0 * rows[0]] * size
            for row, column, element in elements:
                sums[row] = sums[row] + vector[column] * element
            growths.append(reduce(arithmetic.maximum, sums))
            vector = [x / growths[-1] for x in sums]
        return vector, growths

    early, _ = iterated([rows[0]] * size, 2 * min(size, 16))
    late, growths = iterated(early, _POWER_ITERATIONS)
    ratios = (arithmetic.where(x > 0.0, y / x, 0.0) for x, y in zip(early, late))
    pairs = (x * y for x, y in zip(growths[::2], growths[1::2]))  # These need half the logarithms.
    return [*pairs, reduce(arithmetic.maximum, ratios)]


class Snapshot:
    """The model, evaluated at some states. Make one with `snapshot`.

    Its arrays have one column an orbit. Use it under np.errstate(all="ignore").
    """

    knows_scales: ClassVar[bool] = False
    """Whether `typical_pace` and `sizes` hold for the whole orbit, without a trial run."""

    def __init__(
        self,
        system: System,
        cells: Cells,
        time: float | np.ndarray = 0.0,
        direction: int = 1,
        turns: np.ndarray | None = None,
    ) -> None:
        """`time` is the model's own. A state on a border takes the side that it moves to."""
        self.system = system
        self.equations = equations_of(system)
        self.state = cells.states
        self.count = cells.states.shape[1]
        self.time = np.zeros(self.count) + time
        self.direction = direction
        self._parameters = list(cells.parameters)
        self._sizes = dict[float, np.ndarray]()
        self.constants = evaluate_arrays(
            self.equations.constants,
            {"parameter": self._parameters, "initial": self.state},
            self.count,
        )
        self.turns = np.zeros((self.equations.turn_slots, self.count)) if turns is None else turns
        self.sides = np.zeros((len(self.equations.switches), self.count))
        if len(self.sides):
            self._take_sides(np.zeros_like(self.state), 0)
            self._take_sides(self.evaluate(self.equations.right_sides), 1)

    def evaluate(
        self,
        nodes: list[Node],
        delay: float | np.ndarray = 0.0,
        rate: Any = (),
        state: np.ndarray | None = None,
    ) -> np.ndarray:
        return evaluate_arrays(nodes, self._inputs(delay, rate, state), self.count)

    def _inputs(
        self, delay: float | np.ndarray, rate: Any, state: np.ndarray | None
    ) -> dict[str, Any]:
        sequence = self.system.sequence
        return {
            "state": self.state if state is None else state,
            "parameter": self._parameters,
            "time": [self.time + delay],
            "constant": self.constants,
            "side": self.sides,
            "turns": self.turns,
            "rate": rate,
            "instant": [np.float64(0)],
            "row": sequence.columns[:, -1] if sequence else (),
        }

    def _take_sides(self, slope: np.ndarray, of_time: float) -> None:
        for side, switch in zip(self.sides, self.equations.switches):
            nodes = [switch.argument, self.equations.rates[switch.argument]]
            value, rate = self.evaluate(nodes, rate=[*slope, np.float64(of_time)])
            rate *= self.direction
            if switch.counts:
                side[:] = np.floor(value) - ((value % 1 == 0) & (rate < 0))
            else:
                side[:] = (value > 0) | ((value == 0) & (rate > 0))

    @cached_property
    def right_sides(self) -> np.ndarray:
        return self.evaluate(self.equations.right_sides)

    @property
    def has_finite_rates(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.right_sides).all(axis=0))

    @cached_property
    def lengths(self) -> np.ndarray | float:
        """How long a unit of each variable is. See `System.lengths`."""
        return self.evaluate(self.equations.lengths) if self.equations.lengths else 1.0

    def part(self, name: str) -> np.ndarray:
        """Evaluate one of the model's `kernel_parts`."""
        return self.evaluate(self.equations.parts[name])

    @cached_property
    def gradient(self) -> np.ndarray:
        """The gradient of the energy."""
        system = self.system
        half = self.system.size // 2
        if system.is_hamiltonian:
            return np.concatenate([-self.right_sides[half:], self.right_sides[:half]])
        return self.evaluate(gradient(system.energy, system.state))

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
        terms: Any = abs(float(energy.value[0])) if energy.op == "sum" else 0.0
        if not self.knows_scales:  # Constants may cancel deeper within, as in 1 - cos(x).
            terms = _finite(self.evaluate(sizes_of_terms((energy,), ("state",)))[0])
        return np.asarray(abs(self.energy) <= _ROUNDING * (self.energy_size + terms))

    @cached_property
    def jacobian(self) -> dict[tuple[int, int], np.ndarray | float]:
        """The Jacobian's elements by row and column. For a map it is that of the change, not of
        the image."""
        entries = _finite(self.evaluate(self.equations.entries))
        elements: dict[tuple[int, int], np.ndarray | float] = {
            (row, column): float(factor) * (1.0 if entry is None else entries[entry])
            for row, terms in enumerate(self.equations.jacobian)
            for column, factor, entry in terms
        }
        if self.system.is_map:
            for i in range(self.system.size):
                elements[i, i] = elements.get((i, i), 0.0) - 1
        return elements

    @property
    def jacobian_matrix(self) -> np.ndarray:
        """The `jacobian`, with the axes (orbit, row, column)."""
        matrix = np.zeros((self.count, self.system.size, self.system.size))
        for (row, column), value in self.jacobian.items():
            matrix[:, row, column] = value
        return matrix

    @property
    def shrinking(self) -> np.ndarray:
        """By how many e-folds a volume shrinks in one iteration, or in one time scale."""
        matrix = self.jacobian_matrix
        size = self.system.size
        if self.system.is_map:
            return np.asarray(-np.linalg.slogdet(matrix + np.eye(size))[1])
        return np.nan_to_num(-np.trace(matrix, axis1=1, axis2=2) * self.timescale)

    @cached_property
    def _couplings(self) -> list[tuple[int, int, np.ndarray | float]]:
        return [(row, column, np.abs(value)) for (row, column), value in self.jacobian.items()]

    def _spread(self, vector: np.ndarray) -> np.ndarray:
        """abs(Jacobian) times a vector."""
        result = np.zeros_like(vector)
        for row, column, size in self._couplings:
            result[row] += size * vector[column]
        return result

    @cached_property
    def rate(self) -> np.ndarray:
        """How fast the state changes, in radians for each unit of time.

        It is the spectral radius of abs(Jacobian), which no change of units alters.
        """
        size = self.system.size
        rows = [x for *_, x in self._couplings if np.ndim(x)]
        pattern = [(i, j, None if np.ndim(x) else float(x)) for i, j, x in self._couplings]
        is_small = len(pattern) + size <= _MOST_COMPILED_COUPLINGS
        ones = np.ones(self.count)
        growths = on_rows(_power_iteration, (size, pattern), [ones, *rows], is_small=is_small)
        rate = _finite(np.exp(sum(map(np.log, growths)) / _POWER_ITERATIONS))
        return np.asarray(rate.clip(max=1) if self.system.is_map else rate)

    @property
    def timescale(self) -> np.ndarray:
        """The time for a radian. It may be infinite."""
        return np.asarray(1 / self.rate)

    def phase_rate(self, phases: list[Node]) -> np.ndarray:
        """How fast the fastest of these quantities changes."""
        changes = self.evaluate(
            rates(phases, self.system.size), rate=[*self.right_sides, np.float64(1)]
        )
        return np.asarray(np.nan_to_num(abs(changes), posinf=0.0).max(axis=0, initial=0.0))

    @property
    def wave_rate(self) -> np.ndarray:
        """How fast the fastest phase within the right sides changes."""
        waves = (
            x for x in graph.ordered(self.equations.right_sides) if x.op in ("sin", "cos", "tan")
        )
        phases = [x.args[0] for x in waves]
        return self.phase_rate(phases) if phases else np.zeros(self.count)

    @property
    def pace(self) -> np.ndarray:
        """The `rate`, or the `wave_rate` if that is higher."""
        return np.asarray(np.maximum(self.rate, self.wave_rate))

    @property
    def typical_pace(self) -> np.ndarray:
        return self.pace

    @property
    def mixing_rate(self) -> np.ndarray:
        """Weak resonances of fast phases make themselves felt at about this rate."""
        return self.rate if self.system.is_map else np.sqrt(self.rate * self.pace)

    def sizes(self, span: float) -> np.ndarray:
        """Return how large each component is, or soon will be. It is always positive."""
        if span not in self._sizes:
            self._sizes[span] = self._sizes_within(span)
            self._sizes[span].flags.writeable = False
        return self._sizes[span]

    def _above_rounding(self, sizes: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
        """A component that is zero but for rounding cannot be followed in its own size. It gets
        that of the terms in its rate, and passes this on to the components that it drives."""
        formulas = sizes_of_terms(tuple(self.equations.right_sides), ("state",))
        terms = _finite(reach * self.evaluate(formulas))
        is_noise = sizes < _ROUNDED_ZERO * terms
        for _ in range(min(self.system.size, 4)):
            if not is_noise.any():
                break
            # An exact zero borrows a size later.
            sizes = np.where(is_noise & (sizes > 0), terms, sizes)
            terms = _finite(reach * self._spread(is_noise * terms))
            is_noise = sizes < _ROUNDED_ZERO * terms
        return sizes

    def _sizes_within(self, span: float) -> np.ndarray:
        is_map = self.system.is_map
        reach = (
            1.0 if is_map else np.where(self.rate > 0, self.timescale, span).clip(max=100 * span)
        )
        change = abs(self.right_sides - self.state if is_map else self.right_sides)
        change += self._spread(abs(self.state))
        if self.system.formulas_use_time and not is_map:
            for share in (0.27, 0.618):
                later = self.evaluate(self.equations.right_sides, self.direction * share * span)
                change += _finite(abs(later))
        sizes = np.maximum(abs(self.state), _finite(reach * change))
        if not is_map:
            sizes = self._above_rounding(sizes, reach)
        for index, cell in self.equations.cell_sizes.items():
            sizes[index] = np.maximum(sizes[index], cell)
        for index, period in self.equations.periods.items():
            sizes[index] = self.evaluate([period])[0] / (2 * np.pi)
        if (sizes > 1e-60 * sizes.max(axis=0)).all():  # It is so in nearly every run.
            return np.asarray(sizes)
        for _ in range(min(self.system.size, 4)):
            sizes = np.where(sizes > 0, sizes, reach * self._spread(sizes))
        # What stays at zero can only borrow a size, best from its own kind.
        groups = np.split(sizes, 2) if self.system.is_mechanical else [sizes]
        peers = np.concatenate([np.broadcast_to(x.max(axis=0), x.shape) for x in groups])
        peers = np.where(peers > 0, peers, sizes.max(axis=0))
        peers = np.where(peers > 0, peers, 1.0)
        return np.asarray(np.where(sizes > 1e-60 * peers, sizes, peers))

    @property
    def widening(self) -> np.ndarray:
        """A deviation that surely leads to a larger orbit, and so to another period."""
        return self.state

    def drift_since(self, first: "Snapshot") -> np.ndarray:
        """Return by how many e-folds each component's deviation may have grown only because the
        orbits have become smaller and faster, or larger."""
        return np.zeros_like(self.state)

    def size_of_terms(self, node: Node, sizes: np.ndarray) -> np.ndarray:
        """Return how far a followed formula moves when each component moves by its size.

        The time counts too, by as much as its rounding asks for. The start often lies where a
        derivative vanishes, so they are also taken a little aside.
        """
        rate = self.equations.followed_rates[node]
        total = np.zeros(self.count)
        aside = self.state + 1e-2 * np.cos(np.arange(1, len(sizes) + 1))[:, None] * sizes
        for unit, size in zip(np.eye(len(sizes) + 1), [*sizes, abs(self.time)]):
            slopes = (
                self.evaluate([rate], rate=list(unit), state=x)[0] for x in (self.state, aside)
            )
            total += np.maximum(*(np.nan_to_num(abs(x), posinf=0.0) for x in slopes)) * size
        return total

    def gaps(self, first: np.ndarray, second: np.ndarray, span: float) -> np.ndarray:
        """Return the gaps between two states of each orbit, as shares of the components' sizes.
        These three arrays have one row an orbit."""
        gaps = abs(first - second)
        sizes = np.maximum(self.sizes(span).T, abs(second))
        for index, period in self.equations.periods.items():
            length = sizes[:, index] = self.evaluate([period])[0]
            gaps[:, index] = shortest_gaps(gaps[:, index], length)
        return np.asarray(gaps / sizes)

    def amplitude(self, span: float) -> np.ndarray:
        """A first scale for each component's error. Kernels raise it as the component grows."""
        amplitude = np.maximum(abs(self.state), _FLOOR * self.sizes(span))
        for index, cell in self.equations.cell_sizes.items():  # Where its zero lies means nothing.
            amplitude[index] = np.maximum(amplitude[index], _FEWEST_CELLS * cell)
        return np.asarray(amplitude)


@singledispatch
def snapshot(
    system: System,
    cells: Cells,
    time: float | np.ndarray = 0.0,
    direction: int = 1,
    turns: np.ndarray | None = None,
) -> Snapshot:
    """A kind of model that knows its own scales registers a subclass of `Snapshot` here."""
    return Snapshot(system, cells, time, direction, turns)
