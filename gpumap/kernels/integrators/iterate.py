"""One iteration of a map and of its tangent map."""

from gpumap.kernels.design import Controls, Design, Fields
from gpumap.kernels.frame import Frame
from gpumap.kernels.integrators.base import Integrator
from gpumap.kernels.observer import observe
from gpumap.kernels.orbit import Orbit
from gpumap.kernels.scales import Start
from gpumap.status import Status
from gpumap.trace.control import Flag, when
from gpumap.trace.lanes import Lanes, all_finite


def iterate(orbit: Orbit, frame: Frame, running: Flag) -> list[Lanes]:
    image, entries = orbit.linearise(frame.state.read(), orbit.now)
    frame.state.write(orbit.wrapped(image), running)
    for j in frame.each():
        frame.vector(j).write(orbit.tangent(entries, frame.vector(j).read()), running)
    return image


class Iteration(Integrator):
    name = "map"

    def start(self, design: Design, fields: Fields, start: Start, controls: Controls) -> None:
        fields["step"][:] = 1

    def step(self, orbit: Orbit) -> None:
        running, target = orbit.running, orbit.next_sample
        finite = running
        for frame in orbit.frames:
            image = iterate(orbit, frame, running)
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
