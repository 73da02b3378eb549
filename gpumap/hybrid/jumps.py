"""What happens at the end of a step that has reached a jump, a reset or an event.

At a jump the side changes, and the deviation vectors are multiplied by the saltation matrix

    1 + (f+ - f-) (grad g)^T / (dg/dt),

where g is the switch's argument and f the field on either side. See di Bernardo, Budd, Champneys
and Kowalczyk, Piecewise-smooth Dynamical Systems (2008).
"""

from collections.abc import Sequence
from functools import reduce

from gpumap.formula.graph import Node
from gpumap.hybrid import resets
from gpumap.hybrid.search import Detection, resolution
from gpumap.hybrid.sides import chosen, level_ahead, natural_side
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.observers import outputs
from gpumap.observers.indicators.base import Sample, indicators_of
from gpumap.status import Cause, Status
from gpumap.trace.control import Flag, everywhere, loop, repeat, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, dot, lanes, maximum, minimum, where
from gpumap.trace.memory import Slots, variables

_MOST_CHATTER = 1000
"""So many crossings in a row, each far sooner than the orbit's usual ones, count as sliding."""


class _Crossing:
    """Takes a frame across the borders that it has reached, one after another."""

    def __init__(self, orbit: TracedOrbit, frame: Frame, changes: Slots, slack: Lanes) -> None:
        self.orbit, self.frame, self.changes, self.slack = orbit, frame, changes, slack
        self.switches = orbit.equations.switches
        self.arguments = [switch.argument for switch in self.switches]

    def _at_state(self, nodes: Sequence[Node], rates: Sequence[Lanes | float] = ()) -> Vector:
        state = self.frame.state.read()
        return self.orbit.evaluate(nodes, state, self.orbit.now, self.frame, rates)

    def _rates(self, slope: Sequence[Lanes], of_time: float) -> Vector:
        return self._at_state(
            [self.orbit.equations.rates[x] for x in self.arguments], [*slope, of_time]
        )

    def _follow_inner_jumps(self, before: Vector, moved: Flag) -> None:
        """An argument that has itself jumped takes the side on which it has landed."""
        for place, switch in enumerate(self.switches):
            if switch.argument.uses("side"):
                (after,) = self._at_state([switch.argument])
                leap = abs(after - before[place]) > 1e-6 * (abs(after) + abs(before[place]))
                self.frame.sides.put(place, natural_side(switch, after), moved & leap)
                self.changes.put(place, 0.0, moved & leap)

    def _energy(self) -> Lanes:
        sided = self.orbit.equations.sided_energy
        return self._at_state([sided])[0].rounded if sided else lanes(0.0)

    def _cross_one(self, firsts: list[Flag], moved: Flag) -> Flag:
        """Cross the first pending border in each lane. Returns whether the energy jumped at a
        border in space."""
        orbit, frame, field = self.orbit, self.frame, self.orbit.equations.right_sides
        state, energy = frame.state.read(), self._energy()
        arguments, before = self._at_state(self.arguments), self._at_state(field)
        speed = chosen(firsts, self._rates(before, 1.0))
        inverse = where(speed.equals(0.0), 0.0, 1.0 / speed)
        excesses = []
        for place, switch in enumerate(self.switches):
            side, change = frame.sides[place], self.changes[place]
            excesses.append(arguments[place] - level_ahead(switch, side, change))
            frame.sides.put(place, side + change, firsts[place])
            self.changes.put(place, 0.0, firsts[place])
        self._follow_inner_jumps(arguments, moved)
        after = self._at_state(field)
        jump = [(b.rounded - a.rounded) for a, b in zip(before, after)]
        forces = [abs(a) + abs(b) for a, b in zip(before, after)]
        half = orbit.size // 2
        sizes = [abs(x) + self.slack * (f / resolution(loose=True)) for x, f in zip(state, forces)]
        energy_size = dot(sizes, forces[half:] + forces[:half])
        in_space = chosen(firsts, [lanes(float(x.uses("state"))) for x in self.arguments]) > 0.0
        leaps = abs(self._energy() - energy) > 1e-5 * energy_size + float_format().pick(
            1e-12, 1e-6
        ) * abs(energy)
        # An orbit that starts on a border has no side that it comes from.
        saltates = moved & (abs(orbit.now) > self.slack)
        for j in loop(0, frame.count):
            vector = frame.vector(j).read()
            share = chosen(firsts, self._rates(vector, 0.0)) * inverse
            frame.vector(j).write((w + share * df for w, df in zip(vector, jump)), saltates)
        overshoot = maximum(minimum(chosen(firsts, excesses) * inverse, self.slack), -self.slack)
        frame.state.write((x + overshoot * df for x, df in zip(state, jump)), moved)
        return moved & in_space & leaps

    def cross(self) -> Lanes:
        """Cross all pending borders. Returns the Cause for which the orbit cannot go on, or 0."""
        changes, cause = self.changes.read(), variables([0.0])
        with repeat() as leave_if:
            firsts, moved = [], everywhere(False)
            for change in self.changes.read():
                firsts.append(~change.equals(0.0) & ~moved)
                moved |= firsts[-1]
            leave_if(~moved.any())
            energy_jumps = self._cross_one(firsts, moved)
            if self.orbit.equations.sided_energy:
                cause.set(float(Cause.ENERGY_JUMP), energy_jumps)
        rates = self._rates(self._at_state(self.orbit.equations.right_sides), 1.0)
        pushed_back = (
            change * self.orbit.signed(rate) < 0.0 for change, rate in zip(changes, rates)
        )
        return where(reduce(Flag.__or__, pushed_back), float(Cause.SLIDING), cause.get())


def _chatters(orbit: TracedOrbit, crossed: Flag, slack: Lanes) -> Flag:
    """Count this crossing, and tell whether the orbit has begun to slide along a border."""
    count, last, longest_gap, quick = orbit.record.crossings.read()
    gap = where(count > 0.0, orbit.now - last, 0.0)
    quick = where(gap <= maximum(1e-4 * longest_gap, slack), quick + 1.0, 0.0)
    orbit.record.crossings.write(
        [count + 1.0, orbit.now, maximum(gap, longest_gap), quick], crossed
    )
    return crossed & (quick > _MOST_CHATTER)


def escape(orbit: TracedOrbit, event: Lanes, escaped: Flag) -> None:
    """End these orbits at an event, after a last update of what they keep."""
    frame, now = orbit.frames[0], orbit.now
    outputs.update(orbit, frame, now, escaped)
    if lasting := [x for x in indicators_of(orbit.design) if x.outlasts_exit]:
        flow, count = orbit.right_sides(frame, frame.state.read(), now), orbit.record.sample.get()
        for indicator in lasting:
            indicator.exit(Sample(orbit, orbit.frames, flow, now, escaped, count))
    orbit.end(escaped, Status.ESCAPED, event)


def settle(orbit: TracedOrbit, seen: Detection, natural: Lanes, accepted: Flag) -> None:
    """Cross the borders and meet the events at which accepted steps have ended.

    Call it once the record holds the step's end, and before the vectors are renormalised.
    """
    crossed, event = accepted & seen.crosses, seen.event.get()
    escaped = accepted & (event >= 0.0)
    ticks = resets.struck_clocks(orbit, accepted)
    has_leapt = reduce(Flag.__or__, ticks, crossed)
    with when((has_leapt | escaped).any(), rare=True):
        has_leapt &= ~escaped
        resets.carry_out(orbit, seen, natural, ticks, has_leapt)
        cause = lanes(0.0)
        if count := len(orbit.equations.switches):
            slack = (resolution(loose=True) * minimum(natural, orbit.control("span"))).rounded
            crossed = has_leapt & seen.crosses
            seen_changes = variables([where(crossed, x, 0.0) for x in seen.changes.read()])
            cause = where(_chatters(orbit, crossed, slack), float(Cause.SLIDING), 0.0)
            for number, frame in enumerate(orbit.frames):
                own = _Crossing(orbit, frame, seen_changes.row(number, count), slack).cross()
                cause = maximum(cause, own)
        if count or ticks:  # A jump or a reset may land within an event.
            event = where(has_leapt, orbit.event_at(orbit.record.state.read(), orbit.now), event)
            escaped = accepted & (event >= 0.0)
            orbit.end(has_leapt & ~escaped & (cause > 0.0), Status.FAILED, cause)
        escape(orbit, event, escaped)
