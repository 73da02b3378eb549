"""The 501 x 251 section: chaotic shares, the robustness of thresholds, and the portraits."""

import math

import numpy as np
from matplotlib.figure import Figure

import gpumap
from benchmarks.report import picture_path, print_table

# The paper's Table 1, each times a factor. Its FLI is not a logarithm.
THRESHOLDS = {
    "li": "{}*log(t)/t",
    "rli": "{}*1e-10",
    "megno": "{}*2",
    "sali": "{}*1e-4",
    "fli": "log({}*t)/log(10)",
    "ofli": "log({}*t)/log(10)",
    "gali2": "{}/t",
    "gali3": "{}/t^2",
    "gali4": "{}/t^4",
}
PORTRAITS = {
    "paper-portraits": ["li", "rli", "megno", "sd", "ofli", "ofli_t_sat"],
    "paper-gali": [f"gali{k}{ending}" for k in (2, 3, 4) for ending in ("", "_t_sat")],
}


def _thresholds(result: gpumap.Result) -> None:
    def shares(name: str, factor: float) -> np.ndarray:
        return 100 * result.chaotic_share_history(name, {name: THRESHOLDS[name].format(factor)})

    swings = {name: abs(shares(name, 1.01) - shares(name, 0.99)) for name in THRESHOLDS}
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name in THRESHOLDS:
        left.semilogy(result.axes["time"], swings[name] / swings["li"], ".-", label=name)
        right.plot(result.axes["time"], shares(name, 1) / 39.92, ".-", label=name)
    left.set(xlabel="t", ylabel="change of the share at ±1%, over the LI's")
    right.set(xlabel="t", ylabel="chaotic share over 39.92%")
    figure.legend(*right.get_legend_handles_labels(), loc="outside right", frameon=False)
    figure.savefig(picture_path("paper-thresholds"), dpi=80)
    print_table(
        "Thresholds of Table 1",
        [
            "indicator",
            "chaotic at t = 1e4",
            "change at ±1%, points",
            "over the LI's, median over t",
        ],
        (
            [
                name,
                f"{shares(name, 1)[-1]:.2f}%",
                f"{swing[-1]:.3f}",
                f"{np.median(swing / swings['li']):.2f}",
            ]
            for name, swing in swings.items()
        ),
    )
    print(f"\nMEGNO > 3: {result.chaotic_share('megno'):.2%}")


def main() -> None:
    plain = gpumap.run("henon-heiles", indicators=["li"], integrator="auto", deviations="canonical")
    share = np.mean(plain["li"] > math.log(1e4) / 1e4)
    print(f"\nLI > ln(t)/t with {plain.attrs['integrator']} at 1e-12: {share:.2%}")
    result = gpumap.run(
        "henon-heiles",
        indicators=[*THRESHOLDS, "sd"],
        step=1 / 3,
        deviations="canonical",
        record_every=1000,
    )
    _thresholds(result)
    for name, fields in PORTRAITS.items():
        figure = Figure(figsize=(12, 9), layout="constrained")
        for ax, field in zip(figure.subplots(3, 2).flat, fields):
            result.plot(field, ax=ax)
        figure.savefig(picture_path(name), dpi=85)
