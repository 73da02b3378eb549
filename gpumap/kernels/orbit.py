"""What every stepper works on: the lanes' records, their model and the run's controls."""

from collections.abc import Callable, Sequence
from functools import cached_property

from gpumap.formula.evaluate import evaluate
from gpumap.formula.graph import Node
from gpumap.kernels.design import Design
from gpumap.kernels.frame import Frame
from gpumap.status import Status
from gpumap.trace.control import Flag, everywhere, subroutine
from gpumap.trace.lanes import Lanes, lanes, maximum, minimum
from gpumap.trace.memory import Record, Slots, control, shared
from gpumap.trace.operations import Program
from gpumap.trace.tracer import THREAD, trace
from gpumap.trace.vector_math import LANES, mod

_UNDERFLOW_SHARE = 2.0**-51
"""A step shorter than this share of the time since the last sample fails the orbit."""
_ESCAPE_RESOLUTION = 1e-9
"""The share of the sample interval to which adaptive methods locate an escape."""


def frames_of(record: Record, size: int) -> list[Frame]:
    """The orbit's frame, then the shadow orbit's if there is one."""
    prefixes = ["", "shadow_"] if record.shadow_state.size else [""]
    return [Frame(record, size, prefix) for prefix in prefixes]


class Orbit:
    def __init__(self, design: Design) -> None:
        self.design, self.equations, self.size = design, design.equations, design.size
        self.record = Record(design.layout)
        self.frames = frames_of(self.record, design.size)
        self.tile_column = shared(1)
        """Each lane's column in the tile; -1 for an idle lane. A GPU's thread knows its own."""
        self.entries = self.equations.entries if design.vectors else []

    def control(self, name: str) -> Lanes:
        return control(self.design.controls.index(name), name)

    def evaluate(self, nodes: Sequence[Node], state: Sequence[Lanes], time: Lanes) -> list[Lanes]:
        inputs = {"state": state, "time": [time], "constant": self.record.constants.read()}
        return evaluate(nodes, inputs, LANES)

    def linearise(self, state: Sequence[Lanes], time: Lanes) -> tuple[list[Lanes], list[Lanes]]:
        """The field and the Jacobian's entries."""
        values = self._model(state, time)
        return values[: self.size], values[self.size :]

    @cached_property
    def _model(self) -> Callable[[Sequence[Lanes], Lanes], list[Lanes]]:
        """A large model becomes a subroutine, or its many copies would outgrow the code cache."""
        nodes = [*self.equations.field, *self.entries]
        if not self.equations.is_large:
            return lambda state, time: self.evaluate(nodes, state, time)
        given, found = shared(self.size + 1), shared(len(nodes))
        call = subroutine(
            "model", lambda: found.write(self.evaluate(nodes, given.read()[:-1], given[self.size]))
        )

        def through_subroutine(state: Sequence[Lanes], time: Lanes) -> list[Lanes]:
            given.write([*state, time])
            call()
            return found.read()

        return through_subroutine

    def tangent(self, entries: Slots | Sequence[Lanes], vector: Sequence[Lanes]) -> list[Lanes]:
        return [lanes(self.equations.tangent(row, entries, vector)) for row in range(self.size)]

    def wrapped(self, state: Sequence[Lanes]) -> list[Lanes]:
        periods = self.equations.periods
        lengths = dict(zip(periods, self.evaluate(list(periods.values()), [], lanes(0.0))))
        return [mod(x, lengths[i]) if i in lengths else x for i, x in enumerate(state)]

    def escapes(self, state: Sequence[Lanes], time: Lanes) -> Flag:
        if self.equations.escape is None:
            return everywhere(False)
        return self.evaluate([self.equations.escape], state, time)[0] > 0.0

    def escape_is_located(self, step: Lanes) -> Flag:
        return step < _ESCAPE_RESOLUTION * self.control("span")

    @property
    def running(self) -> Flag:
        return self.record.status.get().equals(float(Status.UNFINISHED))

    @property
    def now(self) -> Lanes:
        return self.record.anchor.get() + self.record.elapsed.get()

    @property
    def next_whole_sample(self) -> Lanes:
        return ((self.record.sample.get() + 1.0) * self.control("dt")).rounded

    @property
    def next_sample(self) -> Lanes:
        return minimum(self.next_whole_sample, self.record.stop.get())

    def time_until(self, time: Lanes) -> Lanes:
        return time - self.record.anchor.get() - self.record.elapsed.get()

    @property
    def step_underflows(self) -> Flag:
        scale = maximum(self.record.elapsed.get(), 1e-15 * self.control("span"))
        return ~(self.record.step.get() > _UNDERFLOW_SHARE * scale)

    def arrive(self, arrived: Flag, time: Lanes) -> None:
        self.record.anchor.set(time, arrived)
        self.record.elapsed.set(0.0, arrived)

    def end(self, ended: Flag, status: Status) -> None:
        """End orbits between two samples."""
        self.record.status.set(float(status), ended)
        self.record.time.set(self.now, ended)
        self.record.seen.copy(self.record.state, ended)


def step_program(design: Design, named: bool = False) -> Program:
    """One step of one orbit, as a GPU's thread takes it."""
    return trace(lambda: design.integrator.step(Orbit(design)), THREAD, named)
