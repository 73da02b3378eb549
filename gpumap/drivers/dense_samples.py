"""The driver of the methods whose samples are read off the dense output.

It samples before it stores the step. So an orbit that ends keeps the start of its last step in its
record. An extended run takes the very same step again, and has the same bits as a straight run.
"""

from collections.abc import Callable, Sequence

from gpumap.drivers.base import Driver, TakenStep
from gpumap.drivers.sampling import Arrival, take_sample
from gpumap.drivers.scans import Scans
from gpumap.hybrid import ticks
from gpumap.hybrid.borders import Reached
from gpumap.hybrid.search import Detection, EventDetector, shortest_step
from gpumap.integrators import error_scales
from gpumap.integrators.adaptive import SAFETY, Continuous, Path
from gpumap.numerics.frame import SCALE_FIELDS, Frame
from gpumap.numerics.orbit import Vector
from gpumap.numerics.sample import history_entry
from gpumap.numerics.scan import Scanner
from gpumap.trace.control import Flag, repeat, when
from gpumap.trace.lanes import Lanes, all_finite, minimum, where
from gpumap.trace.memory import Slots, local, variables

_MAX_SAMPLES_PER_STEP = 64
"""This limit keeps the work of one step bounded, however short dt is."""


def _renormalise_on(path: Path, fraction: Lanes, frame: Frame, only: Flag) -> None:
    """The frame has just got its vectors from the path. A path may know their volume better."""
    if (gain := path.log_volume_after(fraction)) is None:
        frame.renormalise(only)
        return
    before = frame.log_volume()
    frame.renormalise(only)
    frame.set_log_volume(before + gain, only)


class DenseSampleDriver(Driver[Continuous]):
    @property
    def _safety(self) -> float:
        """A border that is a polynomial of the state may swing several times within the state's
        own step."""
        degree = max(self.orbit.equations.fastest_border, 1)
        return SAFETY * min(max(2 / degree, 0.25), 1)

    def _search(
        self, paths: list[Path], fraction: Slots, natural: Lanes, valid: Flag
    ) -> tuple[list[Slots], Detection]:
        """Shorten the step on its path until it passes no event, jump or narrow feature unseen.

        Returns the state of each frame at the step's end, and what the step ends on.
        """
        orbit = self.orbit
        detector = EventDetector(self.orbit)
        unit = self.record.step.get()
        detected = detector.nothing_detected()
        if (tick := ticks.next_tick(orbit)) is not None:
            fraction.set(minimum(orbit.time_until(tick) / unit, fraction.get()))
        starts = [x.state.read() for x in orbit.frames]
        ends = [local(orbit.size) for _ in paths]
        before = detector.values_and_rates(starts, [x.first_slope for x in paths], orbit.now)
        with repeat() as leave_if:
            length = (fraction.get() * unit).rounded
            states, slopes = zip(*(path.state_after(fraction.get()) for path in paths))
            for end, state in zip(ends, states):
                end.write(state)
            after = detector.values_and_rates(states, slopes, orbit.now + length)
            strays = paths[0].strays(states[0], slopes[0], length)
            suspect = detector.suspects(before, after, length) | ~detected.stands
            leave_if(~(valid & (suspect | strays)).any())
            detector.judge(detected, before, after, length, natural, valid)
            detected.share.set(0.5, valid & strays & (length > shortest_step(orbit, natural)))
            leave_if(~(~detected.stands).any())
            fraction.set(fraction.get() * detected.share.get(), ~detected.stands)
        return ends, detected

    def _sample_within(
        self,
        paths: list[Path],
        unit: Lanes,
        length: Lanes,
        valid: Flag,
        scan_until: Callable[[Lanes, Flag], None],
    ) -> None:
        """Take the step's samples on a copy of the frames, so that they leave the step untouched.

        `scan_until` scans a part of the step. The scan of the whole step then begins anew.
        """
        orbit = self.orbit
        copy = self.orbit.layout.traced("shared")
        frames = orbit.frames_of(copy)
        inverse_unit = 1.0 / orbit.signed(unit)
        with repeat() as leave_if:
            target = orbit.next_sample
            delay = orbit.time_until(target)
            due = valid & orbit.running & (delay <= length) & ticks.comes_before_tick(orbit, target)
            leave_if(~due.any())
            if any(watcher.records_scans for watcher in self.watchers):
                _, is_recorded = history_entry(orbit, target, self.record.sample.get() + 1.0)
                with when((due & is_recorded).any(), rare=True):
                    scan_until(target, due & is_recorded)
            fraction = where(due, orbit.signed(delay) * inverse_unit, 0.0)
            for field in (x for x in SCALE_FIELDS if x in copy):
                copy[field].copy(self.record[field])
            for frame, path in zip(frames, paths):
                orbit.put_state(frame, path.state_after(fraction)[0])
                path.write_vectors(fraction, frame.vectors)
                _renormalise_on(path, fraction, frame, due)
            take_sample(self.design, orbit, self.watchers, Arrival(target, due, frames))

    def _scan(
        self,
        scanners: Sequence[Scanner],
        path: Path,
        end: Vector,
        length: Lanes,
        valid: Flag,
        last_time: Lanes,
        ends_within: Flag,
    ) -> None:
        """Scan to the end of the step, or where the orbit `ends_within` it, to its `last_time`."""
        if not scanners:
            return
        orbit = self.orbit
        unit = self.orbit.signed(self.record.step.get())
        has_ended = valid & ends_within
        reached = variables([*end, length])
        with when(has_ended.any(), rare=True):
            rest = orbit.time_until(last_time)
            reached.write([*path.state_after(orbit.signed(rest) / unit)[0], rest], has_ended)
        *state, covered = reached.read()
        fraction = orbit.signed(covered) / unit
        radians = self.method.radians_in_step(orbit, covered)

        def dense_output(share: Lanes) -> tuple[Vector, Vector]:
            return path.state_after(share * fraction)

        for scanner in scanners:
            scanner.begin(self.record.state.read(), path.first_slope, valid)
            scanner.follow(state, covered, radians, valid, lambda _: dense_output)

    def advance(self) -> TakenStep:
        orbit = self.orbit
        record = self.record
        running = self.orbit.running
        unit = record.step.get()
        paths = [self.method.attempt(orbit, frame) for frame in orbit.frames]
        fraction = variables([paths[0].reach(self._safety)])
        natural = (fraction.get() * unit).rounded
        finite = running & (fraction.get() > 0.0)
        ends, detected = self._search(paths, fraction, natural, finite)
        length = (fraction.get() * unit).rounded
        finite &= all_finite(x for end in ends for x in end.read())

        scans = Scans(orbit, self.watchers)
        state = ends[0].read()
        stops_within = orbit.time_until(scans.earlier_stop) < length
        self._scan(scans.final, paths[0], state, length, finite, scans.earlier_stop, stops_within)

        def scan_until(time: Lanes, only: Flag) -> None:
            self._scan(scans.undoable, paths[0], state, length, only, time, only)

        self._sample_within(paths, unit, length, finite, scan_until)
        running = orbit.running
        self._scan(scans.undoable, paths[0], state, length, finite, record.time.get(), ~running)
        accepted = running & finite
        scans.commit(accepted)

        move = error_scales.Move(
            record.state.read(), ends[0].read(), length, accepted, running & ~finite
        )
        for frame, path, end in zip(orbit.frames, paths, ends):
            orbit.put_state(frame, end.read(), accepted)
            path.write_vectors(fraction.get(), frame.vectors, accepted)
            if path.log_volume_after(fraction.get()) is not None:  # A jump may change it next.
                _renormalise_on(path, fraction.get(), frame, accepted)
        record.elapsed.set(length - orbit.time_until(record.time.get()), accepted)
        record.anchor.set(record.time.get(), accepted)
        error_scales.follow(orbit, move)
        longest = minimum(orbit.controls.max_step, _MAX_SAMPLES_PER_STEP * orbit.controls.span)
        proposal = paths[0].next_step(unit, natural, length, finite)
        record.step.set(minimum(proposal, longest), running)
        return TakenStep(
            tended=accepted,
            watched=accepted,
            reached=Reached(detected, natural, accepted) if self.design.looks_ahead else None,
            end_unsound=lambda: self.fail_on_underflow(
                running, paths[0].look_back(running, finite)
            ),
            arrival=None,
        )
