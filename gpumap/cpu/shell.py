"""The shell of a CPU kernel: lanes take orbits from a tile, step them, and give them back."""

from gpumap.drivers.kernel_design import KernelDesign
from gpumap.drivers.tracing import take_step
from gpumap.numerics.record import STATUS_ROW
from gpumap.status import Status
from gpumap.trace.control import Counter, Flag, Index, everywhere, loop, repeat, when
from gpumap.trace.lanes import lanes
from gpumap.trace.memory import Slots, first_index, gather, load_run, scatter, store_run
from gpumap.trace.operations import INDEX, Array
from gpumap.trace.tracer import current


def registers_per_value(design: KernelDesign) -> int:
    """Return how many SIMD registers one value spans.

    A tiny system waits on latency and not on arithmetic, so twice the lanes cost it little more.
    """
    is_tiny = design.size * (1 + design.vectors) <= 8
    return 2 if is_tiny and not (design.integrator.adaptive or design.buffers) else 1


def _argument(name: str) -> Index:
    return Index(current().pure("argument", INDEX, detail=name))


class _Traffic:
    """Moves records between the tile and the lanes.

    The workspace starts with a record in each lane. A row with the lanes' own numbers follows.
    """

    def __init__(self, design: KernelDesign) -> None:
        self.parts = [
            Slots(Array(len(rows), "record", kind, rows.start))
            for rows, kind in design.rows_by_precision
        ]
        self.numbers = Slots(Array(1, "record", row=design.lane_rows))
        self.orbit = design.traced_orbit()
        self.buffers = [Slots(self.orbit.record[x].traced) for x in design.buffers]
        self.columns, self.cursor = self.orbit.tile_column, Counter(0)
        self.columns.set(-1.0)

    def _move(self, parts: list[Slots], chosen: Flag, is_back: bool) -> None:
        first = first_index(self.columns.get(), everywhere(True))
        is_apart = ~(chosen & self.columns.get().equals(lanes(first) + self.numbers.get()))
        # Short orbits start and end together. They are neighbours then, and move as whole vectors.
        with when(~is_apart.any()):
            for part in parts:
                for i in loop(0, part.size):
                    start = _argument("count") * (i + part.traced.row) + first
                    if is_back:
                        store_run(start, part[i])
                    else:
                        part[i] = load_run(start)
        with when(chosen.any() & is_apart.any()):
            for part in parts:
                for i in loop(0, part.size):
                    place = lanes(i + part.traced.row), self.columns.get()
                    if is_back:
                        scatter(*place, part[i], chosen)
                    else:
                        part.put(i, gather(*place, chosen), chosen)

    def give_back(self, chosen: Flag) -> None:
        chosen &= self.columns.get() >= 0.0
        with when(chosen.any()):
            self._move(self.parts, chosen, is_back=True)
            self._move(self.buffers, chosen & self.orbit.running, is_back=True)
            self.columns.set(-1.0, chosen)

    def refill(self) -> None:
        """Give each idle lane the next unfinished orbit. `cursor` is the first column not seen."""
        idle, columns = ~self.orbit.running, self.columns
        for lane in loop(0, current().target.width):
            own = idle & self.numbers.get().equals(lanes(lane))
            with when(own.any()), repeat() as leave_if:
                column = self.cursor.get()
                leave_if(column >= _argument("count"))
                self.cursor.set(column + 1)
                found = own & gather(STATUS_ROW, lanes(column), own).equals(
                    float(self.orbit.design.running)
                )
                columns.set(lanes(column), found)
                leave_if(found.any())
        fresh = idle & (columns.get() >= 0.0)
        with when(fresh.any()):
            self._move(self.parts, fresh, is_back=False)
            has_begun = self.orbit.record.sample.get() > 0.0
            self._move(self.buffers, fresh & has_begun, is_back=False)


def advance(design: KernelDesign) -> None:
    """Trace the whole kernel. Idle lanes keep a record too, so that they compute on harmless
    numbers."""
    traffic, budget = _Traffic(design), Counter(_argument("budget"))
    orbit = traffic.orbit
    orbit.record.status.set(float(Status.COMPLETED))
    with repeat() as finish_if:
        traffic.give_back(~orbit.running)
        finish_if(budget.get() < 1)
        traffic.refill()
        busy = orbit.running
        finish_if(~busy.any())
        with repeat() as refill_if:
            take_step(design, orbit)
            budget.set(budget.get() - 1)
            # Lanes that stay in step fill their buffers together, and analyse them at once.
            in_step = design.buffers and not design.integrator.adaptive
            has_room = ~orbit.running.any() if in_step else (busy & ~orbit.running).any()
            refill_if((budget.get() < 1) | has_room)
    traffic.give_back(everywhere(True))
