"""Keeps the deviation vectors out of the bodies that the run does not follow.

Nothing that is followed depends on those, so this changes no other component.
"""

from dataclasses import dataclass

from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.watcher import Watcher
from gpumap.trace.control import Flag


class _Eraser(Watcher):
    def before_renormalising(self, moved: Flag) -> None:
        design = self.orbit.design
        for frame in self.orbit.frames:
            for j in frame.each():
                for component in (i for i in range(design.size) if i not in design.deviating):
                    frame.vector(j).put(component, 0.0, moved)


@dataclass(frozen=True)
class Unfollowed(Recorder):
    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        design = orbit.design
        return [_Eraser(orbit)] if design.vectors and len(design.deviating) < design.size else []
