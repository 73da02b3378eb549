"""Small runs of the presets, and how two of them are compared."""

import threading
import tomllib
from typing import Any

import numpy as np

from gpumap.api.result import Result
from gpumap.api.sources import Source, resolve
from gpumap.cpu.compiler import native_target
from gpumap.files import scratch_file
from gpumap.inputs import library
from gpumap.inputs.model import read_system
from gpumap.planning.options import Options
from gpumap.running import session
from gpumap.settings import values

NO_FMA = "this processor has no fused multiply-add, so it rounds otherwise than a GPU"


def can_compare_bits() -> bool:
    return native_target().fused


def shrunk(preset: str, points: int, share_of_time: float = 1.0) -> dict[str, Any]:
    """The preset's run file, with fewer points along each axis."""
    document = tomllib.loads(library.preset_text(preset))
    for axis in document["grid"]["axes"].values():
        axis[2] = points
    with values.knowing(read_system(document["model"]), ()):
        document["run"]["t_max"] = round(values.number(document["run"]["t_max"]) * share_of_time)
    if "transient" in document["run"]:
        document["run"]["transient"] = round(document["run"]["transient"] * share_of_time)
    return document


def quiet_run(source: Source, cancel: threading.Event, **settings: Any) -> Result:
    """Run it in a temporary file, until it ends or `cancel` is set."""
    options = Options(progress=False, is_temporary=True, cancel=cancel)
    with scratch_file() as path:
        return Result(session.execute(resolve(source, None, settings), path, options))


def differences(expected: Result, found: Result) -> list[str]:
    """Describe each dataset that has other bits. CuPy flushes float32's subnormal numbers to zero,
    so in single precision a difference below those does not count."""
    is_single = expected._store.run.settings.precision == "single"
    lines = [f"{name} is missing" for name in set(expected.fields) ^ set(found.fields)]
    for name in (x for x in expected.fields if x in found.fields):
        first, second = np.asarray(expected[name]), np.asarray(found[name])
        if first.shape != second.shape:
            lines.append(f"{name} has another shape")
            continue
        differs = first != second
        if first.dtype.kind == "f":
            differs &= ~(np.isnan(first) & np.isnan(second))
            with np.errstate(all="ignore"):
                differs &= ~(is_single & (abs(first - second) < np.finfo(np.float32).tiny))
        if differs.any():
            lines.append(f"{name} in {differs.sum():,} of {differs.size:,} values")
    return lines
