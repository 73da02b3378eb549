"""The orbits as a kernel sees them while it is traced: their records, model and controls."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

from gpumap.formula.evaluate import evaluate
from gpumap.formula.graph import TIME, Node
from gpumap.numerics.design import Design
from gpumap.numerics.frame import OWN_FRAME, SHADOW_FRAME, Frame
from gpumap.numerics.record import Control, Controls, Layout, TracedRecord
from gpumap.numerics.rolled_loops import evaluate_in_loops
from gpumap.status import Cause, Status
from gpumap.trace.control import Flag, Whole, everywhere, loop, subroutine
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, Real, converted, floor, lanes, maximum, minimum, narrow, where
from gpumap.trace.memory import ConstantArray, Slots, control, shared
from gpumap.trace.operations import REAL
from gpumap.trace.special import LANES
from gpumap.trace.tables import LanesReader
from gpumap.trace.vector_math import mod

Vector = list[Lanes]
Model = Callable[[Sequence[Lanes], Lanes], Vector]
_FEWEST_FOR_LOOPS = 24
"""Fewer formulas or components than these compile quickly as they are, and run faster so."""
_INSTANT = 1e-8, 1e-3
"""The band around a cusp takes this share of dt to cross, in double and in single precision."""
_UNDERFLOW_SHARE = 2.0**-51
"""A step shorter than this share of the time since the last sample fails the orbit."""


@cache
def scale_of(component: int) -> Control:
    """The size in which this component's deviation is measured."""
    return Control("run", f"scale{component}")


@cache
def metric_of(component: int) -> Control:
    """One over the square of that size."""
    return Control("run", f"metric{component}")


def _wrapped_without_bias(angle: Lanes, period: float) -> Lanes:
    """Float32 misses 2 pi by 2e-7. An angle that swings about zero would jump by that each time,
    unknown to the vectors, which then grow as if the orbit were weakly chaotic."""
    rest = narrow(mod(Lanes(converted(angle, REAL)), lanes(period)))
    return where(rest >= period, 0.0, rest)


class TracedOrbit:
    """Stands for one orbit in each lane. Its methods leave operations in the kernel."""

    def __init__(self, design: Design, layout: Layout, controls: Sequence[Control]) -> None:
        """The kernel gets the values of the `controls` in this order."""
        self.design = design
        self.equations = design.equations
        self.size = design.size
        self.layout = layout
        self.record = layout.traced()
        self.controls = Controls(controls, lambda x: control(controls.index(x), x.label))
        self._first_table = len(controls)
        self.frames = self.frames_of(self.record)
        self.tile_column = shared(1, REAL)
        """Each lane's column in the tile; -1 for an idle lane. A GPU's thread knows its own."""
        self.has_jacobian = "tangent" not in self.equations.parts
        self.entries = self.equations.entries if self.has_jacobian else [*design.system.state, TIME]
        """What `tangent` needs to know of a point: its Jacobian's entries, or else the point."""
        self.vector_entries = self.entries if design.vectors else []
        """The same if the run has deviation vectors, and otherwise none."""
        self._models: dict[tuple[int, int], Model] = {}
        system = design.system
        self.has_loops = system.has_arrays and self.size >= _FEWEST_FOR_LOOPS and not system.fields
        """Whether formulas that repeat their operations are taken in loops."""
        self._columns = (
            [ConstantArray(x) for x in system.sequence.columns] if system.sequence else []
        )
        self._row: Whole | None = None

    def frames_of(self, record: TracedRecord) -> list[Frame]:
        """Return the orbit's frame, and then the shadow orbit's if there is one."""
        metric = self._metric if self.design.scaled or self.equations.lengths else None
        present = [x for x in (OWN_FRAME, SHADOW_FRAME) if x.state in record]
        magnifies = self.design.rules.tests_labels
        return [Frame(record, self.size, fields, metric, magnifies) for fields in present]

    def _metric(self, state: Slots) -> Vector:
        """The weight of each component in a scalar product of deviations at this state."""
        weights = [(x * x).rounded for x in self.lengths(state.read())] or [lanes(1.0)] * self.size
        if not self.design.scaled:
            return weights
        return [(x * narrow(self.controls[metric_of(i)])).rounded for i, x in enumerate(weights)]

    def signed(self, length: Lanes) -> Lanes:
        """Return a length of time as the model's own clock counts it, which is negative in a
        backward run."""
        return -length if self.design.backward else length

    def evaluate(
        self,
        nodes: Sequence[Node],
        state: Sequence[Lanes],
        time: Real = 0.0,
        frame: Frame | None = None,
        rates: Sequence[Real] = (),
    ) -> Vector:
        """Return the formulas' values at this state and time.

        `frame` says on which side of each jump the state is, and how often its angles have turned.
        By default the orbit's own frame does.
        """
        if self.has_loops and len(nodes) >= _FEWEST_FOR_LOOPS // 2:
            found = shared(len(nodes))
            evaluate_in_loops(nodes, self.inputs(state, time, frame, rates), found)
            return found.read()
        return list(map(narrow, evaluate(nodes, self.inputs(state, time, frame, rates), LANES)))

    def inputs(
        self,
        state: Slots | Sequence[Lanes],
        time: Real,
        frame: Frame | None,
        rates: Sequence[Real] = (),
    ) -> dict[str, Any]:
        """Return the values of the symbols, by role."""
        frame = frame or self.frames[0]
        inputs = {
            "state": state,
            "time": [(self.controls.origin + self.signed(lanes(time)).rounded)],
            "constant": self.record.constants,
            "side": frame.sides,
            "turns": frame.turns,
            "rate": list(map(lanes, rates)),
            "tables": self._table_reader,
            "row": [column[-1 if self._row is None else self._row] for column in self._columns],
        }
        if self.design.system.rounds_cusps:
            inputs["instant"] = [narrow(self.controls.span) * float_format().pick(*_INSTANT)]
        return inputs

    @contextmanager
    def at_row(self, row: Whole) -> Iterator[None]:
        """Within this, formulas read this row of the model's sequence, and not its last."""
        self._row = row
        yield
        self._row = None

    @cached_property
    def _table_reader(self) -> LanesReader:
        """The tables' addresses follow the other controls."""
        first = self._first_table
        return LanesReader({x: first + i for i, x in enumerate(self.equations.tables)})

    def lengths(self, state: Sequence[Lanes]) -> Vector:
        """How long a unit of each variable is. See `System.lengths`."""
        return self.evaluate(self.equations.lengths, state)

    def right_sides(self, frame: Frame, state: Sequence[Lanes], time: Lanes) -> Vector:
        if not (sequence := self.design.system.sequence):
            return self.evaluate(self.equations.right_sides, state, time, frame)
        moving, image = shared(self.size), shared(self.size)
        moving.traced.serves = image.traced
        moving.write(state)
        for row in loop(0, sequence.count):
            with self.at_row(row):
                found = self.evaluate(self.equations.right_sides, moving.read(), time, frame)
            moving.write(self.wrapped(frame, found, everywhere(False)))
            image.write(found)
        return image.read()

    def linearise(self, frame: Frame, state: Sequence[Lanes], time: Lanes) -> tuple[Vector, Vector]:
        """Return the right sides, and the entries of their Jacobian, which `tangent` takes."""
        return self._with_entries(self.entries, frame, state, time)

    def stage(self, frame: Frame, state: Sequence[Lanes], time: Lanes) -> tuple[Vector, Vector]:
        """Do as `linearise`, but leave the entries out in a run without deviation vectors."""
        return self._with_entries(self.vector_entries, frame, state, time)

    def _with_entries(
        self, entries: list[Node], frame: Frame, state: Sequence[Lanes], time: Lanes
    ) -> tuple[Vector, Vector]:
        nodes = [*self.equations.right_sides, *entries]
        if self.equations.is_large and self._row is None:
            # Without switches, one subroutine serves both frames.
            number = self.frames.index(frame) if frame.sides.size else 0
            if (key := (number, len(entries))) not in self._models:
                self._models[key] = self._as_subroutine(nodes, self.frames[number])
            values = self._models[key](state, time)
        else:
            values = self.evaluate(nodes, state, time, frame)
        return values[: self.size], values[self.size :]

    def _as_subroutine(self, nodes: list[Node], frame: Frame) -> Model:
        """A large model becomes a subroutine, or its many copies would outgrow the code cache."""
        given, clock, found = shared(self.size), shared(1, REAL), shared(len(nodes))

        def model() -> None:
            found.write(self.evaluate(nodes, given.read(), clock.get(), frame))

        def through_subroutine(state: Sequence[Lanes], time: Lanes) -> Vector:
            given.write(state)
            clock.set(time)
            run()
            return found.read()

        run = subroutine("model", model)
        return through_subroutine

    def tangent(self, entries: Slots | Sequence[Lanes], vector: Sequence[Lanes]) -> Vector:
        if not self.has_jacobian:
            return self._tangent_subroutine([*(entries[i] for i in range(self.size + 1)), *vector])
        if self.has_loops:
            found = shared(self.size)
            self.tangent_into(found, entries, vector)
            return found.read()
        return [lanes(self.equations.tangent(row, entries, vector)) for row in range(self.size)]

    def tangent_into(
        self, found: Slots, entries: Slots | Sequence[Lanes], vector: Slots | Sequence[Lanes]
    ) -> None:
        if self.has_loops:
            inputs = {"entry": entries, "rate": vector}
            evaluate_in_loops(self.equations.tangent_formulas, inputs, found)
        else:
            found.write(
                self.tangent(entries, vector.read() if isinstance(vector, Slots) else vector)
            )

    def stage_into(self, found: Slots, frame: Frame, state: Slots, time: Lanes) -> None:
        """Write what `stage` returns, one after the other."""
        if self.has_loops:
            nodes = [*self.equations.right_sides, *self.vector_entries]
            evaluate_in_loops(nodes, self.inputs(state, time, frame), found)
        else:
            slope, entries = self.stage(frame, state.read(), time)
            found.write([*slope, *entries])

    @cached_property
    def _tangent_subroutine(self) -> Callable[[Vector], Vector]:
        given, found = shared(2 * self.size + 1), shared(self.size)

        def tangent() -> None:
            *state, time = given.part(0, self.size + 1).read()
            vector = given.part(self.size + 1, self.size).read()
            elapsed = self.signed(time - self.controls.origin)
            found.write(
                self.evaluate(self.equations.parts["tangent"], state, elapsed, None, [*vector, 0.0])
            )

        def through_subroutine(numbers: Vector) -> Vector:
            given.write(numbers)
            run()
            return found.read()

        run = subroutine("tangent", tangent)
        return through_subroutine

    def wrapped(self, frame: Frame, state: Sequence[Lanes], only: Flag | None = None) -> Vector:
        """Return the state with its angles in range. The frame counts their turns."""
        result = list(state)
        periods = self.equations.periods
        lengths = self.evaluate(list(periods.values()), [])
        for place, (index, length) in enumerate(zip(periods, lengths)):
            if self.design.compensates and length.known is not None:
                result[index] = _wrapped_without_bias(state[index], float(periods[index].value))
            else:
                result[index] = mod(state[index], length)
            if frame.turns.size:
                turns = floor((state[index].rounded - result[index]) / length + 0.5)
                frame.turns.put(place, frame.turns[place] + turns, only)
        return result

    def put_state(self, frame: Frame, state: Sequence[Lanes], only: Flag | None = None) -> None:
        frame.state.write(self.wrapped(frame, state, only), only)

    def follow_windings(self) -> None:
        """Note where the angles that are formulas have got to. Call it before a step."""
        windings = self.equations.windings
        for frame in self.frames if windings else ():
            values = self.evaluate(windings, frame.state.read(), self.now, frame)
            slots = frame.turns.part(len(self.equations.periods), len(windings))
            for place, value in enumerate(values):
                slots.put(place, value, self.running & value.is_finite)
            if frame is self.frames[0]:
                for scale in values[2::3]:  # Every third slot holds one over an atan2's radius.
                    is_lost = scale.is_finite & (scale > float_format().pick(1e295, 1e28))
                    self.record.doubt.set(float(Cause.LOST_ANGLE), self.running & is_lost)

    def event_at(self, state: Sequence[Lanes], time: Lanes, frame: Frame | None = None) -> Lanes:
        """Return the number of the first event whose condition holds, or -1."""
        number = lanes(-1.0)
        holds = self.evaluate(self.equations.events, state, time, frame)
        for place in reversed(range(len(holds))):
            number = where(holds[place] > 0.0, float(place), number)
        return number

    @property
    def running(self) -> Flag:
        return self.record.status.get().equals(float(self.design.running))

    @property
    def now(self) -> Lanes:
        anchor = self.record.anchor.get()  # A map is never between two samples.
        return anchor if self.design.system.is_map else anchor + self.record.elapsed.get()

    @property
    def next_whole_sample(self) -> Lanes:
        return ((self.record.sample.get() + 1.0) * self.controls.dt).rounded

    @property
    def next_sample(self) -> Lanes:
        return minimum(self.next_whole_sample, self.record.stop.get())

    def time_until(self, time: Lanes) -> Lanes:
        return time - self.record.anchor.get() - self.record.elapsed.get()

    @property
    def step_underflows(self) -> Flag:
        scale = 1e-15 * self.controls.span
        # A reset may end a blow-up, as it does a neuron's spike, after the time has stood still.
        if not (self.design.rules.mends_borders and any(x.borders for x in self.equations.resets)):
            scale = maximum(self.record.elapsed.get(), scale)
        return ~(self.record.step.get() > _UNDERFLOW_SHARE * scale)

    def arrive(self, arrived: Flag, time: Lanes) -> None:
        """Put these lanes exactly at the sample's time, so that the rounding of steps does not
        add up."""
        self.record.anchor.set(time, arrived)
        if not self.design.system.is_map:
            self.record.elapsed.set(0.0, arrived)

    def end(self, ended: Flag, status: Status, ending: Real | Cause) -> None:
        """End orbits between two samples."""
        self.record.status.set(float(status), ended)
        self.record.ending.set(ending, ended)
        self.record.time.set(self.now, ended)
        self.record.last_state.copy(self.record.state, ended)
