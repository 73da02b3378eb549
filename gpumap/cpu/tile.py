"""The lanes' traffic with the tile: taking orbits, giving them back, and writing in place."""

from collections.abc import Iterator
from typing import Any

from gpumap.cpu.lanes import Lanes
from gpumap.cpu.memory import Slots, scalar_address, variables
from gpumap.cpu.orbit import Orbit
from gpumap.cpu.trace import DOUBLE, Counters, Flag, Index, Whole, current, loop, repeat, when
from gpumap.status import Status


def _address(row: Whole, column: Whole) -> Any:
    return scalar_address("records", Index(current().arguments["count"]) * row + column)


def _move(source: Any, destination: Any) -> None:
    builder = current().builder
    builder.store(builder.load(source), destination)


def _lanes_where(orbit: Orbit, chosen: Flag) -> Iterator[tuple[Whole, Index]]:
    """Each chosen lane, with its column in the tile."""
    for lane in loop(0, current().target.width):
        with when(chosen.lane(lane)):
            yield lane, orbit.tile_columns.get().index(lane)


def give_back(orbit: Orbit, chosen: Flag) -> None:
    slots = orbit.record.slots
    for lane, column in _lanes_where(orbit, chosen & (orbit.tile_columns.get() >= 0.0)):
        for row in loop(0, slots.size):
            _move(slots.lane_address(row, lane), _address(row, column))
    orbit.tile_columns.set(-1.0, chosen)


def refill(orbit: Orbit, cursor: Counters) -> None:
    """Give each idle lane the next unfinished orbit. `cursor` is the first column not yet seen."""
    builder, slots = current().builder, orbit.record.slots
    count = Index(current().arguments["count"])
    for lane, _ in _lanes_where(orbit, ~orbit.running):
        with repeat() as leave_if:
            column = cursor[0]
            leave_if(column >= count)
            cursor[0] = column + 1
            status = builder.load(_address(orbit.design.layout["status"].start, column))
            unfinished = Flag(builder.fcmp_ordered("==", status, DOUBLE(float(Status.UNFINISHED))))
            with when(unfinished):
                for row in loop(0, slots.size):
                    _move(_address(row, column), slots.lane_address(row, lane))
                number = builder.sitofp(column.value, DOUBLE)
                builder.store(number, orbit.tile_columns.lane_address(0, lane))
            leave_if(unfinished)


def gather(orbit: Orbit, rows: Lanes, chosen: Flag) -> Lanes:
    """Each chosen lane's value in its own row of the tile; 0 for the others."""
    values = variables([0.0])
    for lane, column in _lanes_where(orbit, chosen):
        _move(_address(rows.index(lane), column), values.lane_address(0, lane))
    return values.get()


def scatter(orbit: Orbit, rows: Lanes, values: Slots, chosen: Flag) -> None:
    """Write each chosen lane's values to the tile, from its own row on."""
    for lane, column in _lanes_where(orbit, chosen):
        for index in values.indices():
            _move(values.lane_address(index, lane), _address(rows.index(lane) + index, column))
