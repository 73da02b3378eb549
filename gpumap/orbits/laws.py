"""The curves that theory predicts for each indicator."""

import math
from collections.abc import Mapping

import numpy as np

from gpumap.indicators import Indicator
from gpumap.inputs.model import System

Laws = dict[str, np.ndarray]


def laws(
    indicator: Indicator, system: System, times: np.ndarray, curves: Mapping[str, np.ndarray]
) -> Laws:
    """The regular law, and the chaotic one at the measured exponents if the LI says chaos."""
    end, rate = times[-1], float(curves["li"][-1])
    chaotic = end > 1 and rate > 1.5 * math.log(end) / end
    if indicator.name == "li":
        return {"regular: ln(t)/t": np.log(times) / times}
    if indicator.name == "megno":
        return {"regular: 2": 2 + 0 * times} | (
            {"chaotic: λt/2": rate * times / 2} if chaotic else {}
        )
    if indicator.name in ("fli", "ofli"):
        growth = {"chaotic: λt/ln(10)": rate * times / math.log(10)} if chaotic else {}
        return {"regular: log10(t)": np.log10(times)} | growth
    if not indicator.decays:
        return {}
    if chaotic and "lyapunov" in curves:
        exponents = np.sort(curves["lyapunov"][:, -1])[::-1][: indicator.vectors]
        decay = float((exponents[0] - exponents).sum())
        return {f"chaotic: exp(-{decay:.3g} t)": np.exp(-decay * times)}
    power = max(2 * indicator.vectors - system.size, 0)  # on a torus of full dimension
    # The law leaves a factor open, which is taken from the curve's second half.
    late = slice(len(times) // 2, None)
    law = times ** -float(power)
    label = f"regular: t^-{power}" if power else "regular: constant"
    return {label: law * np.median(curves[indicator.name][late] / law[late])}
