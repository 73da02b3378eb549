"""All that is compiled into a kernel, and the layout of the records that it advances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from gpumap.hybrid import jumps
from gpumap.integrators.base import Integrator
from gpumap.numerics.design import Design
from gpumap.numerics.feature import Feature
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Control, Layout, Place, Record, RecordField, Widths
from gpumap.numerics.record.layout import merged
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.watcher import Watcher
from gpumap.observers.indicators import values
from gpumap.observers.indicators.base import Indicator
from gpumap.status import Status
from gpumap.trace.operations import SINGLE


@dataclass(frozen=True)
class KernelDesign(Design):
    """Two runs with equal designs share one compiled kernel."""

    integrator: Integrator
    fallback: Integrator | None
    """The method that takes over the orbits which the integrator cannot serve."""
    indicators: tuple[Indicator, ...]
    recorders: tuple[Recorder, ...]
    controls: tuple[Control, ...]
    """The kernel gets their values in this order."""
    host: KernelDesign | None = None
    """In the design of the motion alone, this is the full design whose records it advances."""

    @cached_property
    def coasting(self) -> KernelDesign:
        """The design of the motion alone, for a transient and for orbits that have saturated."""
        return replace(
            self,
            indicators=(),
            vectors=0,
            resolved_directions=0,
            value_widths=(),
            can_saturate=False,
            history=False,
            running=Status.COASTING,
            host=self,
        )

    @property
    def features(self) -> list[Feature]:
        return [self.integrator, *self.indicators, *self.recorders]

    def _widths(self) -> Widths:
        declarations = [self.common_widths, jumps.fields(self), values.fields(self)]
        declarations += [feature.fields(self) for feature in self.features]
        if self.fallback:  # Its orbits' records stay in this tile.
            declarations += [{Record.handed_over: 1, Record.limit: 1}, self.fallback.fields(self)]
        return merged(declarations)

    def _singles(self, widths: Widths) -> set[RecordField]:
        if self.precision != SINGLE:
            return set()
        wide = {field for indicator in self.indicators for field in indicator.wide_fields}
        return {field for field in widths if field.is_narrow} - wide

    @cached_property
    def layout(self) -> Layout:
        """The history, and the other fields whose width compiles nothing, follow these rows."""
        widths = self._widths()
        if self.host:
            return self.host.layout.restricted_to(widths)
        return Layout.of(widths, self._singles(widths))

    @property
    def rows_by_precision(self) -> list[tuple[range, str]]:
        """The rows that a CPU's lane copies when it takes an orbit."""
        return (self.host or self).layout.rows_by_precision

    @property
    def buffers(self) -> list[RecordField]:
        return self.layout.fields_in(Place.BUFFER)

    @property
    def lane_rows(self) -> int:
        """How many rows a CPU's lane holds: those that it always copies, and the buffers."""
        return (self.host or self).layout.size_of(Place.LANE) + self.layout.size_of(Place.BUFFER)

    def traced_orbit(self) -> TracedOrbit:
        return TracedOrbit(self, self.layout, self.controls)

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        watchers = [watcher for feature in self.features for watcher in feature.watchers(orbit)]
        for watcher in watchers:
            watcher.peers = watchers
        return watchers
