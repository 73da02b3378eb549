"""An FTLE from gridded currents against NumbaCS, on the same data and on all cores."""

from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numpy as np

import gpumap
from benchmarks.report import RATIO_HEADER, against, in_turns, print_table, seconds_of

T_MAX = 15.0
X, Y = np.linspace(0.01, 1.99, 301), np.linspace(0.01, 0.99, 151)
SPACING = X[1] - X[0], Y[1] - Y[0]


def _sampled_gyre() -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    axes = [np.linspace(0, T_MAX, 61), np.linspace(0, 2, 101), np.linspace(0, 1, 51)]
    t, x, y = np.meshgrid(*axes, indexing="ij")
    a = 0.25 * np.sin(0.2 * np.pi * t)
    f, slope = a * x * x + (1 - 2 * a) * x, 2 * a * x + 1 - 2 * a
    u = -0.1 * np.pi * np.sin(np.pi * f) * np.cos(np.pi * y)
    return axes, u, 0.1 * np.pi * np.cos(np.pi * f) * np.sin(np.pi * y) * slope


def _rows() -> Iterator[list[str]]:
    from numbacs import diagnostics, flows, integration

    axes, u, v = _sampled_gyre()
    fields = {"u": {"values": u, "axes": axes}, "v": {"values": v, "axes": axes}}
    model = gpumap.Model(flow=["u(t, x, y)", "v(t, x, y)"], variables=["x", "y"], fields=fields)
    keys = {
        "grid": {"axes": {"x": [X[0], X[-1], len(X)], "y": [Y[0], Y[-1], len(Y)]}},
        "progress": False,
    }
    exact = gpumap.run("double-gyre", tolerance=1e-12, **keys)["ftle"]
    splines = flows.get_interp_arrays_2D(*axes, u, v)
    flow, forward = flows.get_flow_2D(*splines, extrap_mode="linear"), np.ones(1)

    def ours(tolerance: float | None) -> np.ndarray:
        own = {"indicators": ["ftle"], "backend": "cpu", "tolerance": tolerance}
        return gpumap.run(model, t_max=T_MAX, **own, **keys)["ftle"]

    def on_auxiliary_grid() -> np.ndarray:
        shape = {"h": 1e-5, "eig_main": False}
        ends = integration.flowmap_aux_grid_2D(flow, 0.0, T_MAX, X, Y, forward, **shape)
        stretches = diagnostics.C_eig_aux_2D(ends, *SPACING, **shape)[0][:, :, 1]
        return diagnostics.ftle_from_eig(stretches, T_MAX)

    def from_neighbours() -> np.ndarray:
        ends = integration.flowmap_grid_2D(flow, 0.0, T_MAX, X, Y, forward)
        return diagnostics.ftle_grid_2D(ends, T_MAX, *SPACING)

    def error(field: np.ndarray) -> float:
        return float(np.quantile(np.nan_to_num(abs(field - exact)[2:-2, 2:-2], nan=np.inf), 0.9))

    def compared(what: str, theirs: Callable[[], np.ndarray], tolerance: float | None) -> list[str]:
        errors = f"errors {error(ours(tolerance)):.0e} and {error(theirs()):.0e}"
        contestants = {"ours": lambda: ours(tolerance), "theirs": theirs}
        times = in_turns({x: lambda y=y: seconds_of(y) for x, y in contestants.items()}, 3)
        return against(f"{what} ({errors})", times["theirs"] / times["ours"], 2)

    for name, theirs in ("auxiliary grid", on_auxiliary_grid), ("neighbours", from_neighbours):
        allowed = error(theirs())
        tolerance = next(x for x in 10.0 ** np.arange(-4, -12, -1) if error(ours(x)) <= allowed)
        yield compared(f"against its {name}, at no larger an error", theirs, tolerance)
        yield compared(f"against its {name}, both at their defaults", theirs, None)


def main() -> None:
    if find_spec("numbacs"):
        print_table("FTLE from gridded data, whole run, against NumbaCS", RATIO_HEADER, _rows())
