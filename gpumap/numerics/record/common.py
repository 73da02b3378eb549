"""The record fields and the controls that every run has, and the access to all others.

Kernels count time from the start of the indicators, and always upwards. A transient lies below 0.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Generic, Self, TypeVar, overload

import numpy as np

from gpumap.numerics.record.declaration import Control, DeclarationError, RecordField
from gpumap.trace.memory import Slots

T = TypeVar("T")


class _CommonField(RecordField):
    """`Record.state` is the declaration, and `record.state` its slots."""

    def __init__(self, name: str, *, is_narrow: bool = False, is_kept: bool = True) -> None:
        super().__init__("orbit", name, is_narrow, is_kept, needs_mask=False)

    @property
    def key(self) -> str:
        """Every other key holds a dot, so these need no owner."""
        return self.name

    @overload
    def __get__(self, record: None, owner: Any) -> Self: ...

    @overload
    def __get__(self, record: "Record[T]", owner: Any) -> T: ...

    def __get__(self, record: Any, owner: Any) -> Any:
        return self if record is None else record[self]


class Record(Generic[T]):
    """The records of some orbits. A feature reads its own fields as `record[FIELD]`."""

    __slots__ = ("_filled", "_parts")

    status = _CommonField("status")
    time = _CommonField("time")
    """The time of the last sample, or of the orbit's end."""
    stop = _CommonField("stop", is_kept=False)
    """The time at which the kernel ends the orbit. It is 0 during a transient."""
    own_stop = _CommonField("own_stop")
    """An earlier end that an observer has set for this orbit, or infinity."""
    sample = _CommonField("sample")
    """The number of whole intervals dt so far."""
    anchor = _CommonField("anchor")
    """The state is at the time anchor + elapsed. Two parts keep tiny steps exact."""
    elapsed = _CommonField("elapsed")
    step = _CommonField("step")
    limit = _CommonField("limit")
    """The longest step that the search for events, jumps and resets allows."""
    ending = _CommonField("ending")
    """The number of the event that has ended the orbit, or the Cause of its failure."""
    doubt = _CommonField("doubt")
    """A Cause that lets the orbit go on."""
    state = _CommonField("state", is_narrow=True)
    carry = _CommonField("carry", is_narrow=True)
    """What rounding has dropped from the state, if the integrator keeps that."""
    amplitude = _CommonField("amplitude", is_narrow=True)
    """The largest size that each component has had, if the integrator is adaptive."""
    turns = _CommonField("turns")
    """How often each angle has been wrapped."""
    sides = _CommonField("sides", is_narrow=True)
    """On which side of each switch the state is."""
    constants = _CommonField("constants", is_narrow=True, is_kept=False)
    """The parts of the formulas that depend on the parameters alone."""
    vectors = _CommonField("vectors", is_narrow=True)
    """The deviation vectors, one after another. See frame.py."""
    log_scale = _CommonField("log_scale")
    energy = _CommonField("energy")
    energy_drift = _CommonField("energy_drift")
    """The largest change of the energy so far."""
    energy_weight = _CommonField("energy_weight")
    """The factor on that change, where resets have changed the energy's size."""
    handed_over = _CommonField("handed_over")
    """This is 1 if the design's fallback advances the orbit."""
    last_state = _CommonField("last_state")
    """The state at the orbit's end, which may lie within the step that starts at `state`."""
    last_turns = _CommonField("last_turns")

    def __init__(self, parts: Mapping[RecordField, T], filled: Collection[RecordField]) -> None:
        self._parts = parts
        self._filled = filled

    def __getitem__(self, field: RecordField) -> T:
        if field not in self._parts:
            raise DeclarationError(f"no feature of this run has {field!r} among its `fields`")
        return self._parts[field]

    def __contains__(self, field: RecordField) -> bool:
        """Tell whether the field has any slots in this run."""
        return field in self._filled


TracedRecord = Record[Slots]
"""On a CPU these are the lanes' copies, and on a GPU the thread's column of the tile."""
HostRecord = Record[np.ndarray]
"""Views of a tile, each with one row a slot and one column an orbit."""


class _CommonControl(Control):
    """`Controls.dt` is the declaration, and `controls.dt` its value."""

    def __init__(self, name: str) -> None:
        super().__init__("run", name)

    @overload
    def __get__(self, controls: None, owner: Any) -> Self: ...

    @overload
    def __get__(self, controls: "Controls[T]", owner: Any) -> T: ...

    def __get__(self, controls: Any, owner: Any) -> Any:
        return self if controls is None else controls[self]


class Controls(Generic[T]):
    """The controls of a run. A feature reads its own as `controls[CONTROL]`."""

    __slots__ = ("_declared", "_read")

    dt = _CommonControl("dt")
    span = _CommonControl("span")
    """The time from one sample to the next, which is less than dt in a very short run."""
    tolerance = _CommonControl("tolerance")
    record_every = _CommonControl("record_every")
    """The number of samples from one entry of the history to the next."""
    origin = _CommonControl("origin")
    """The model's own time when the indicators start."""
    max_step = _CommonControl("max_step")
    transient = _CommonControl("transient")
    duration = _CommonControl("duration")

    def __init__(self, declared: Collection[Control], read: Callable[[Control], T]) -> None:
        self._declared = declared
        self._read = read

    def __getitem__(self, control: Control) -> T:
        if control not in self._declared:
            raise DeclarationError(f"no feature of this run has {control!r} among its `controls`")
        return self._read(control)


HostControls = Controls[float]
