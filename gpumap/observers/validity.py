"""Marks the orbits that go where the model says that it does not hold."""

from dataclasses import dataclass
from typing import ClassVar

from gpumap.formula.angles import as_observed
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.numerics.design import Arrays, Controls, Design
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.snapshot import Snapshot
from gpumap.settings.common import CommonSettings
from gpumap.status import Cause
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes

_ROLE = "validity"


@dataclass(frozen=True)
class Validity(Recorder):
    remedies: ClassVar = {
        Cause.BEYOND_VALIDITY: (
            "went where model.valid does not hold, and may be wrong; near the centre of a table "
            "from galpy or gala, lower the inner one of its radii"
        )
    }

    def formulas(self, settings: CommonSettings, system: System) -> dict[str, list[Node]]:
        return {_ROLE: [as_observed(system, system.validity)]} if system.validity else {}

    def start_motion(
        self, design: Design, fields: Arrays, start: Snapshot, controls: Controls
    ) -> None:
        for holds in start.evaluate(design.extras(_ROLE)):
            fields["doubt"][:, holds == 0] = Cause.BEYOND_VALIDITY

    def after_step(self, orbit: TracedOrbit, state: Vector, time: Lanes, moved: Flag) -> None:
        for holds in orbit.evaluate(orbit.design.extras(_ROLE), state, time):
            orbit.record.doubt.set(float(Cause.BEYOND_VALIDITY), moved & holds.equals(0.0))

    def at_sample(
        self, orbit: TracedOrbit, state: Vector, flow: Vector, time: Lanes, due: Flag
    ) -> None:
        """A Taylor method's last step ends beyond the orbit's end, and so does not count."""
        self.after_step(orbit, state, time, due)
