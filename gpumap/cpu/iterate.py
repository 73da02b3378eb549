"""One iteration of a map and of its tangent map."""

from gpumap.cpu.lanes import all_finite
from gpumap.cpu.observer import observe
from gpumap.cpu.orbit import Orbit
from gpumap.cpu.trace import when
from gpumap.status import Status


def step(orbit: Orbit) -> None:
    running, now, target = orbit.running, orbit.now, orbit.next_sample
    finite = running
    for frame in orbit.frames:
        image, entries = orbit.linearise(frame.state.read(), now)
        frame.state.write(orbit.wrapped(image), running)
        for j in frame.each():
            frame.vector(j).write(orbit.tangent(entries, frame.vector(j).read()), running)
        frame.renormalise(running)
        finite &= all_finite([*image, *frame.squares.read()])
    orbit.arrive(running, target)
    escaped = running & orbit.escapes(orbit.record.state.read(), target)
    escaped &= all_finite(orbit.record.state.read())
    failed = running & ~finite & ~escaped
    with when((failed | escaped).any(), rare=True):
        orbit.end(failed, Status.FAILED)
        orbit.end(escaped, Status.ESCAPED)
    observe(orbit, orbit.frames, target, finite & ~escaped)
