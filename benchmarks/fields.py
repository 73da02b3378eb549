"""Gridded currents: the memory of a run over many files, and the speed of an FTLE."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import gpumap
from benchmarks.releases import ROOT, Runner, released_package, runner
from benchmarks.report import RATIO_HEADER, against, in_turns, print_table, seconds_of

BASELINE = "b7b757a"
"""The last commit that read one file a field."""
DAYS, T_MAX = 30, 15.0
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


def _write_days(path: Path, days: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> None:
    """As an ocean product has them: packed, on three levels, and with an island."""
    import xarray

    t, depth, y, x = np.meshgrid(days, [1, 0.5, 0.2], lat, lon, indexing="ij", sparse=True)
    along, across = 1.5 * x + 0.25 * t, 1.7 * y + 0.8 * np.sin(0.5 * t)
    size = np.where(np.hypot(x - 180, y - 30) < 1, np.nan, 0.3 * depth)
    speeds = {
        "u": size * np.sin(along) * np.cos(across),
        "v": -size * np.cos(along) * np.sin(across),
    }
    axes = {
        "time": np.datetime64("2020-01-01", "s") + days.astype("m8[D]"),
        "depth": [0.5, 10, 100],
        "lat": lat,
        "lon": (lon + 180) % 360 - 180,
    }
    packing = {"dtype": "i2", "scale_factor": np.float32(1e-4), "_FillValue": -32767}
    variables = {
        name: (list(axes), own, {"units": "m s-1"}, packing) for name, own in speeds.items()
    }
    xarray.Dataset(variables, axes).to_netcdf(path)


def _sea(file: Path, **keys: Any) -> dict[str, Any]:
    entry = {"file": str(file), "axes": ["lon", "lat", "time"], **keys}
    model = {
        "flow": ["u(lon, lat, t)", "v(lon, lat, t)"],
        "variables": ["lon", "lat"],
        "sphere": 6371e3,
        "fields": {name: entry | {"variable": name} for name in "uv"},
    }
    return {
        "model": model,
        "grid": {"axes": {"lon": [175, 185, 200], "lat": [25, 35, 200]}},
        "run": {"t_max": DAYS * 86400, "dt": 86400, "indicators": ["ftle"]},
    }


def _peak_bytes(folder: Path) -> float:
    """Linux gives a child its parent's peak to start with, so the child reads its own."""
    code = (
        "import re, gpumap; gpumap.run('run.toml', backend='cpu', progress=False); "
        r"print(re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    own = {"PYTHONPATH": str(ROOT), "GPUMAP_CACHE": str(folder / "cache")}
    keys: dict[str, Any] = {"env": os.environ | own, "cwd": folder, "capture_output": True}
    return 1024 * float(subprocess.run([sys.executable, "-c", code], check=True, **keys).stdout)


def _memory_row(folder: Path) -> list[str]:
    """The fewer files are just those that the run spans. A first run of each fills the cache."""
    lon, lat = np.arange(160, 200, 1 / 12), np.arange(15, 45, 1 / 12)
    document = _sea(folder / "day*.nc", select={"depth": 0.5}, convert=True)
    (folder / "run.toml").write_text(tomli_w.dumps(document))
    peaks = []
    for days in range(DAYS + 1), range(DAYS + 1, 10 * (DAYS + 1)):
        for day in days:
            _write_days(folder / f"day{day}.nc", np.array([day]), lon, lat)
        peaks.append([_peak_bytes(folder) for _ in range(2)][-1])
    what = f"peak memory with {10 * (DAYS + 1)} daily files, against {DAYS + 1}"
    sizes = f"({peaks[1] / 1e6:.0f} and {peaks[0] / 1e6:.0f} MB)"
    return against(f"{what} {sizes}", peaks[1] / peaks[0], 1.1, most=True)


def _speed_rows(folder: Path) -> Iterator[list[str]]:
    import xarray

    axes, u, v = _sampled_gyre()
    np.savez(folder / "gyre.npz", u=u, v=v, **dict(zip("txy", axes)))
    entry = {"file": str(folder / "gyre.npz"), "axes": ["t", "x", "y"]}
    model = {"flow": ["u(t, x, y)", "v(t, x, y)"], "variables": ["x", "y"]}
    gyre = {
        "model": model | {"fields": {name: entry | {"variable": name} for name in "uv"}},
        "grid": {"axes": {"x": [X[0], X[-1], len(X)], "y": [Y[0], Y[-1], len(Y)]}},
        "run": {"t_max": T_MAX, "indicators": ["ftle"]},
    }
    lon, lat = np.arange(160, 200, 0.25), np.arange(15, 45, 0.25)
    _write_days(folder / "deep.nc", np.arange(DAYS + 1), lon, lat)
    xarray.load_dataset(folder / "deep.nc").isel(depth=0).to_netcdf(folder / "month.nc")
    month = _sea(folder / "month.nc")
    works = {
        "the sampled double gyre": (gyre, gyre),
        "a month across the date line": (month, month),
        "the same as a list of files": (_sea(folder / "month*.nc"), month),
    }
    with (
        released_package(BASELINE) as package,
        runner(ROOT, by_cpu_time=True) as ours,
        runner(package, by_cpu_time=True) as theirs,
    ):
        for name, (now, then) in works.items():
            for part, measure in (
                ("whole run", Runner.cpu_seconds),
                ("kernels", Runner.kernel_seconds),
            ):
                both = {"then": partial(measure, theirs, then), "now": partial(measure, ours, now)}
                in_turns(both, 1)  # This compiles.
                times = in_turns(both, 9)
                yield against(f"{name}: {part}", times["now"] / times["then"], 1, most=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        title = f"The CPU time of a gridded FTLE on one core, against {BASELINE}"
        print_table(title, RATIO_HEADER, _speed_rows(Path(folder)))
        if sys.platform == "linux":
            print_table("A run over many files", RATIO_HEADER, [_memory_row(Path(folder))])
    if find_spec("numbacs"):
        print_table("FTLE from gridded data, whole run, against NumbaCS", RATIO_HEADER, _rows())
