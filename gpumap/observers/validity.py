"""Marks the orbits that go where the model says that it does not hold."""

from dataclasses import dataclass
from typing import ClassVar

from gpumap.formula.angles import as_observed
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import HostControls, HostRecord, Owner, Role
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.report import Report
from gpumap.numerics.sample import Sample
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Moment, Watcher
from gpumap.settings.common import CommonSettings
from gpumap.status import Cause
from gpumap.trace.control import Flag

_CONDITION = Owner("validity").role("condition")


class _ValidityWatcher(Watcher):
    def between_fixed_steps(self, moment: Moment) -> None:
        orbit = self.orbit
        (holds,) = orbit.evaluate(orbit.design.extras(_CONDITION), moment.state, moment.time)
        self.record.doubt.set(float(Cause.BEYOND_VALIDITY), moment.only & holds.equals(0.0))

    def after_step(self, moved: Flag) -> None:
        self.between_fixed_steps(Moment(self.record.state.read(), self.orbit.now, moved))

    def at_sample(self, sample: Sample) -> None:
        """A Taylor method's last step ends beyond the orbit's end, and so does not count."""
        self.between_fixed_steps(Moment(sample.frame.state.read(), sample.time, sample.due))


class _ValidityReport(Report):
    remedies: ClassVar = {
        Cause.BEYOND_VALIDITY: (
            "went where model.valid does not hold, and may be wrong; near the centre of a table "
            "from galpy or gala, lower the inner one of its radii"
        )
    }


@dataclass(frozen=True)
class Validity(Recorder):
    report_class = _ValidityReport

    def formulas(self, settings: CommonSettings, system: System) -> dict[Role, list[Node]]:
        return {_CONDITION: [as_observed(system, system.validity)] if system.validity else []}

    def start_motion(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        for holds in start.evaluate(design.extras(_CONDITION)):
            record.doubt[:, holds == 0] = Cause.BEYOND_VALIDITY

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        return [_ValidityWatcher(orbit)] if orbit.design.extras(_CONDITION) else []
