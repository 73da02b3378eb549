"""The CPU kernel: lanes take orbits from a tile and step them until the budget is spent."""

from gpumap.cpu import bulirsch_stoer, dopri8, iterate, symplectic, taylor, tile
from gpumap.cpu.lanes import everywhere
from gpumap.cpu.orbit import Orbit
from gpumap.cpu.trace import Counters, Index, current, repeat
from gpumap.numerics.design import Design
from gpumap.status import Status

STEPPERS = {
    "dopri8": dopri8.step,
    "bulirsch-stoer": bulirsch_stoer.step,
    "taylor": taylor.step,
    "symplectic": symplectic.step,
    "map": iterate.step,
}


def registers_per_value(design: Design) -> int:
    """A tiny system waits on latency, not arithmetic, so twice the lanes cost little more."""
    is_tiny = design.size * (1 + design.vectors) <= 8
    return 2 if is_tiny and design.method in ("symplectic", "map") else 1


def advance(design: Design) -> None:
    """The workspace starts with a record in each lane, so idle lanes compute on sane numbers."""
    orbit = Orbit(design)
    orbit.record.status.set(float(Status.COMPLETED))
    orbit.tile_columns.set(-1.0)
    cursor, budget = Counters(1, 0), Counters(1, Index(current().arguments["budget"]))
    with repeat() as finish_if:
        tile.give_back(orbit, ~orbit.running)
        finish_if(budget[0] < 1)
        tile.refill(orbit, cursor)
        busy = orbit.running
        finish_if(~busy.any())
        with repeat() as refill_if:
            STEPPERS[design.method](orbit)
            budget[0] = budget[0] - 1
            refill_if((budget[0] < 1) | (busy & ~orbit.running).any())
    tile.give_back(orbit, everywhere(True))
