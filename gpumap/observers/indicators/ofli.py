"""The orthogonal FLI: the FLI of w - (w.f) f / (f.f), each vector's part across the flow f.

See Fouchard, Lega, Froeschle and Froeschle, Celest. Mech. Dyn. Astron. 83, 205 (2002).
"""

from __future__ import annotations

import numpy as np

from gpumap.errors import InputError
from gpumap.numerics import deviations
from gpumap.numerics.design import Design
from gpumap.numerics.record import HostControls, HostRecord, Owner
from gpumap.numerics.sample import Sample
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.fli import Fli
from gpumap.observers.indicators.values import VALUES
from gpumap.trace.control import Whole
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, lanes, where


class Ofli(Fli):
    peak = Owner("ofli").field("peak")

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("ofli", "OFLI", size, saturation=20, threshold="log(t)/log(10)")]

    @classmethod
    def refuse_name(cls, name: str, size: int, is_map: bool) -> None:
        if name == "ofli" and is_map:
            raise InputError("ofli needs a flow, and this model is a map; use fli")

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        super().start(design, record, start, controls)
        scales = deviations.scales_of(design, controls, start)
        is_followed = np.isin(np.arange(design.size), design.deviating)[:, None]
        along = np.nan_to_num(deviations.unit(is_followed * start.right_sides / scales))
        vectors = record.vectors.reshape(design.vectors, design.size, -1) / scales
        squares = [1 - deviations.dot(vector, along) ** 2 for vector in vectors]
        record[VALUES][design.value_slots[self.name]] = np.log10(np.max(squares, axis=0)) / 2

    def square(self, sample: Sample, j: Whole) -> Lanes:
        followed = sample.design.deviating
        flow = [x if i in followed else lanes(0.0) for i, x in enumerate(sample.right_sides)]
        vector = sample.frame.deviation(j)
        dot = sample.frame.dot
        speed = dot(flow, flow)
        along = dot(vector, flow) * where(speed > float_format().tiny, 1.0 / speed, 0.0)
        rest = [x - along * f for x, f in zip(vector, flow)]
        return dot(rest, rest)
