"""Orbits (a) to (d): periodicity, the laws of GALI, and the initial deviations."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

import gpumap
from benchmarks.report import picture_path, print_table

INDICATORS = ["ofli", "fli", "megno", "rli", "sd", "gali2", "gali3", "gali4"]
# y, py and the energy; px follows from them.
STARTS = {
    "(a)": (0.35207, 0.14979, 0.125),
    "(a) + 0.00793": (0.36, 0.14979, 0.125),
    "(a) + 0.02793": (0.38, 0.14979, 0.125),
    "(b)": (0, 0, 0.125),
    "(c)": (0.5085, 0, 0.118),
    "(d)": (0.6, 0, 0.118),
}
# m of the vectors are tangent to the torus of (b), as are (1, 0, 0, 0) and (0, 0, 0, 1).
BASES = {
    "m = 0": [[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]],
    "m = 1": [[1, 0, 0, 0], [0, 1, 1, 1], [0, 1, -2, 1], [0, 1, 0, -1]],
    "m = 2": [[1, 0, 0, 0], [0, 0, 0, 1], [0, 1, 0, 0], [0, 0, 1, 0]],
}


def _follow(start: str, deviations: object, t_max: float = 2.4e4) -> gpumap.Orbit:
    y, py, energy = STARTS[start]
    grid = {"axes": {"y": [y, y, 1]}, "fixed": {"x": 0, "py": py}, "energy": energy, "solve": "px"}
    source = {"model": {"name": "henon-heiles"}, "grid": grid}
    return gpumap.orbit(source, t_max=t_max, indicators=INDICATORS, deviations=deviations)


def _power(orbit: gpumap.Orbit, name: str, span: tuple[float, float] = (1e3, 2.4e4)) -> str:
    chosen = (orbit.times >= span[0]) & (orbit.times <= span[1])
    times, curve = orbit.times[chosen], orbit.curves[name][chosen]
    logs = curve if name.endswith("fli") else np.log10(curve)
    return f"{np.polyfit(np.log10(times), logs, 1, w=times**-0.5)[0]:.2f}"


def _rows(orbits: dict[str, gpumap.Orbit]) -> Iterator[list[str]]:
    for label, orbit in orbits.items():
        powers = [_power(orbit, name) for name in ("ofli", "fli", "gali2", "gali3", "gali4", "sd")]
        yield [label, *powers, f"{orbit['megno']:.2f}", f"{orbit['rli']:.1e}"]


def _draw(panels: list[tuple[str, list[tuple[str, gpumap.Orbit, str]]]]) -> None:
    figure = Figure(figsize=(13, 9.5), layout="constrained")
    for ax, (title, curves) in zip(figure.subplots(3, 3).flat, panels):
        for label, orbit, name in curves:
            ax.plot(orbit.times, orbit.curves[name], linewidth=0.7, label=label)
        ax.set(title=title, xlabel="t", xscale="log", yscale="linear" if name == "ofli" else "log")
        if "(d)" in title:
            ax.set(xscale="linear", xlim=(0, 1000), ylim=(1e-80, 10))
        ax.legend(fontsize="small", frameon=False)
    figure.savefig(picture_path("paper-orbits"), dpi=75)


def main() -> None:
    named = {label: _follow(label, "canonical") for label in STARTS}
    bases = {label: _follow("(b)", basis) for label, basis in BASES.items()}
    regular = {label: orbit for label, orbit in named.items() if label != "(d)"}
    print_table(
        "Powers of t, fitted from t = 1e3 to 2.4e4, and final values",
        ["orbit", "10^OFLI", "10^FLI", "GALI2", "GALI3", "GALI4", "D", "MEGNO", "RLI"],
        _rows(regular | {f"(b), {label}": orbit for label, orbit in bases.items()}),
    )
    chaotic, end = named["(d)"], 2999
    rate = chaotic.curves["li"][end]
    print(f"\n(d): LI = {chaotic['li']:.4f} at t = 2.4e4. At t = 3000, -ln(GALI)/(LI t) is")
    print(*(f"{-np.log(chaotic.curves[f'gali{k}'][end]) / (rate * 3000):.2f}" for k in (2, 3, 4)))

    near = [(label, orbit) for label, orbit in named.items() if label.startswith("(a)")]
    alone = {
        "(c)": named["(c)"],
        "(d)": chaotic,
        "(b), m = 0": bases["m = 0"],
        "(b), m = 2": bases["m = 2"],
    }
    _draw(
        [
            *(
                (f"{x} near (a)", [(*pair, x) for pair in near])
                for x in ("ofli", "gali2", "sd", "rli")
            ),
            ("sd of (b)", [(*pair, "sd") for pair in bases.items()]),
            *(
                (label, [(f"gali{k}", orbit, f"gali{k}") for k in (2, 3, 4)])
                for label, orbit in alone.items()
            ),
        ]
    )
