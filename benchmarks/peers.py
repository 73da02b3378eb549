"""gpumap against heyoka, SciPy and pynamicalsys: one core, saturation off, no compile time."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import gpumap
from benchmarks import scalar_peers
from benchmarks.heyoka_peer import Peer
from benchmarks.report import picture_path, print_table
from gpumap.api.sources import resolve

REPEATS = 15
SCALAR_ORBITS = 2


class Case(NamedTuple):
    grid: dict[str, Any]
    t_max: float
    sweeps: dict[str, list[dict[str, float]]]


class Point(NamedTuple):
    method: str
    setting: str
    seconds: float
    """For one orbit."""
    error: float


def _tolerances(*exponents: float) -> list[dict[str, float]]:
    return [{"tolerance": 10.0**-exponent} for exponent in exponents]


def _lattice(axes: dict[str, Any], zeros: str, energy: float, solve: str) -> dict[str, Any]:
    return {
        "axes": axes,
        "fixed": dict.fromkeys(zeros.split(), 0),
        "energy": energy,
        "solve": solve,
    }


CASES = {
    "henon-heiles": Case(
        _lattice({"y": [0.3, 0.4, 16]}, "x py", 0.118, "px"),
        1e4,
        {
            "symplectic": [{"step": 1 / n} for n in (2, 3, 4, 8)],
            "taylor": _tolerances(10, 11, 11.5, 12, 13),
            "dopri8": _tolerances(10, 11, 12, 13),
            "bulirsch-stoer": _tolerances(11, 12, 13),
        },
    ),
    "quartic": Case(
        _lattice({"x": [0.2, 0.9, 4], "z": [0.2, 0.9, 4]}, "y px pz", 0.485, "py"),
        2e3,
        {
            "symplectic": _tolerances(10, 12, 13),
            "taylor": _tolerances(12, 13, 14),
            "dopri8": _tolerances(12, 14),
            "bulirsch-stoer": _tolerances(12, 14),
        },
    ),
    "triaxial": Case(
        _lattice({"px": [0.4, 2.4, 4], "py": [0.4, 2.4, 4]}, "x y z", -0.5, "pz"),
        300,
        {method: _tolerances(11, 12, 13) for method in ("taylor", "dopri8", "bulirsch-stoer")},
    ),
}
TARGETS = {"symplectic": (1e-9, 8.0), "taylor": (1e-11, 2.5), "dopri8": (1e-9, 0.75)}


def _fastest_heyoka(name: str, states: np.ndarray, t_max: float) -> Peer:
    """The form of the equations is chosen at batch 8, and then the batch size."""
    system = resolve(name, None, {}).system

    def fastest(peers: list[Peer]) -> Peer:
        times = [[peer.seconds(states, t_max / 10) for peer in peers] for _ in range(REPEATS)]
        return peers[np.median(times, axis=0).argmin()]

    forms = {Peer(system, 8, *form): form for form in product((False, True), repeat=2)}
    best = fastest(list(forms))
    return fastest([best, Peer(system, 4, *forms[best]), Peer(system, 16, *forms[best])])


def _measure(name: str, case: Case) -> list[Point]:
    """Contestants take turns and count by their median time, so a busy machine slows all alike."""
    grid = resolve(name, case.grid, {}).grid
    states = grid.cells(np.arange(np.prod(grid.shape))).states
    peer, count = _fastest_heyoka(name, states, case.t_max), states.shape[1]
    peer_error, points = peer.energy_error(states, case.t_max), {}
    common = {"t_max": case.t_max, "saturation": False, "threads": 1, "backend": "cpu"}

    def note(point: Point) -> None:
        points.setdefault(point[:2], []).append(point)

    for _ in range(REPEATS):
        note(Point("heyoka", peer.label, peer.seconds(states, case.t_max) / count, peer_error))
        for method, sweep in case.sweeps.items():
            for setting in sweep:
                source = {"model": {"name": name}, "grid": case.grid, "run": common | setting}
                result = gpumap.run(source, integrator=method, progress=False)
                label = " ".join(f"{key} {value:.3g}" for key, value in setting.items())
                seconds = result.attrs["compute_seconds"] / count
                note(Point(method, label, seconds, result["energy_error"].max()))
    if name == "henon-heiles":
        for method, label, function in (
            ("SciPy", "DOP853 at 1e-12", scalar_peers.by_scipy),
            ("pynamicalsys", "GALI4, rk45 at 1e-12", scalar_peers.by_pynamicalsys),
        ):
            seconds, errors = zip(
                *(function(x, case.t_max) for x in states.T[:SCALAR_ORBITS].copy())
            )
            note(Point(method, label, min(seconds), max(errors)))
    return [sorted(tries)[len(tries) // 2] for tries in points.values()]


def _verdicts(name: str, points: list[Point]) -> list[list[str]]:
    heyoka, *others = points
    goals = TARGETS if name == "henon-heiles" else {"best": (heyoka.error, 1.5)}
    rows = []
    for method, (error, wanted) in goals.items():
        fitting = [x for x in others if method in (x.method, "best") and x.error <= error]
        best = min(fitting, key=lambda x: x.seconds, default=Point(method, "none", np.inf, np.nan))
        ratio = heyoka.seconds / best.seconds
        goal = f"{wanted:g}x at {error:.0e}"
        outcome = "met" if ratio >= wanted else "MISSED"
        rows.append(
            [
                name,
                f"{best.method}, {best.setting}",
                f"{best.error:.1e}",
                f"{ratio:.1f}x",
                goal,
                outcome,
            ]
        )
    return rows


def main() -> None:
    figure, verdicts = Figure(figsize=(13, 4.2), layout="constrained"), []
    methods = ["heyoka", *CASES["henon-heiles"].sweeps, "SciPy", "pynamicalsys"]
    for ax, (name, case) in zip(figure.subplots(1, len(CASES)), CASES.items()):
        points = _measure(name, case)
        print_table(
            f"{name}, to t = {case.t_max:g}",
            ["method", "setting", "ms an orbit", "energy error", "speed against heyoka"],
            (
                [
                    *x[:2],
                    f"{1e3 * x.seconds:.4g}",
                    f"{x.error:.1e}",
                    f"{points[0].seconds / x.seconds:.3g}x",
                ]
                for x in points
            ),
        )
        verdicts += _verdicts(name, points)
        for number, method in enumerate(methods):
            if own := [(x.error, 1e3 * x.seconds) for x in points if x.method == method]:
                style = "o-" if method in case.sweeps else "s"
                ax.loglog(*zip(*own), style, color=f"C{number}", label=method)
        ax.set(
            title=f"{name}, t = {case.t_max:g}",
            xlabel="worst relative energy error",
            ylabel="ms an orbit",
        )
        ax.legend(fontsize="small", frameon=False)
    figure.savefig(picture_path("time-against-error"), dpi=90)
    print_table(
        "Against heyoka", ["model", "ours", "energy error", "speed", "target", ""], verdicts
    )
