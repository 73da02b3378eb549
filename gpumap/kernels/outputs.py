"""Outputs: the first, last, extreme, mean or integrated value of a formula over the samples."""

import numpy as np

from gpumap.kernels.design import Design, Fields
from gpumap.kernels.frame import Frame
from gpumap.kernels.orbit import Orbit
from gpumap.kernels.scales import Start
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes, worst

KINDS = ("initial", "final", "min", "max", "mean", "integral")
_SUMS = ("mean", "integral")


def start(design: Design, fields: Fields, first: Start) -> None:
    values = fields["last_outputs"][:] = first.evaluate(design.extras("output"))
    for row, value, kind in zip(fields["outputs"], values, design.outputs):
        row[:] = 0 if kind in _SUMS else value


def update(orbit: Orbit, frame: Frame, time: Lanes, due: Flag) -> None:
    record, design = orbit.record, orbit.design
    values = orbit.evaluate(design.extras("output"), frame.state.read(), time, frame)
    for place, (kind, value) in enumerate(zip(design.outputs, values)):
        old, value = record.outputs[place], value.rounded
        if kind in _SUMS and design.system.is_map:
            value = old + value
        elif kind in _SUMS:
            both = record.last_outputs[place] + value
            record.last_outputs.put(place, value, due)
            value = old + 0.5 * (time - record.time.get()) * both
        elif kind in ("min", "max"):
            value = worst(old, value) if kind == "max" else -worst(-old, -value)
        if kind != "initial":
            record.outputs.put(place, value, due)


def read_out(design: Design, fields: Fields) -> list[np.ndarray]:
    """An orbit that ended within its transient has none."""
    time = fields["time"][0]
    rows = [
        np.where(time > 0, total / time, last) if kind == "mean" else total
        for kind, total, last in zip(design.outputs, fields["outputs"], fields["last_outputs"])
    ]
    return [np.where(time < 0, np.nan, row) for row in rows]
