"""A frequency map against plain numba on all cores, and an FTLE field against NumbaCS."""

import tempfile
from collections.abc import Iterator
from contextlib import chdir
from importlib.util import find_spec

import numba
import numpy as np

import gpumap
from benchmarks.report import RATIO_HEADER, against, in_turns, print_table, seconds_of
from benchmarks.targets import run_usage

WINDOW, POINTS = 1024, np.linspace(0.002, 0.6, 300)


@numba.njit(fastmath=True)
def _strongest_bin(signal: np.ndarray, roots: np.ndarray, order: np.ndarray) -> int:
    data, half = signal[order], 1
    while half < WINDOW:
        stride = WINDOW // (2 * half)
        for start in range(0, WINDOW, 2 * half):
            for k in range(half):
                odd = data[start + k + half] * roots[k * stride]
                data[start + k + half] = data[start + k] - odd
                data[start + k] += odd
        half *= 2
    return np.argmax(data.real**2 + data.imag**2)


@numba.njit(fastmath=True)
def _naff(signal: np.ndarray, hann: np.ndarray, roots: np.ndarray, order: np.ndarray) -> float:
    signal = hann * (signal - (hann * signal).sum() / hann.sum())
    angle = 2 * np.pi * _strongest_bin(signal, roots, order) / WINDOW
    for _ in range(12):
        turn, phase, value, first, second = np.exp(-1j * angle), 1 + 0j, 0j, 0j, 0j
        for k in range(WINDOW):
            term = signal[k] * phase
            value, first, second, phase = (
                value + term,
                first + k * term,
                second + k * k * term,
                phase * turn,
            )
        bend = (second * value.conjugate()).real - abs(first) ** 2
        change = min(max((first * value.conjugate()).imag / abs(bend), -2 / WINDOW), 2 / WINDOW)
        angle += change
        if abs(change) < 6e-4 / WINDOW:
            break
    return angle / (2 * np.pi)


@numba.njit(fastmath=True, parallel=True)
def _plain_map(hann: np.ndarray, roots: np.ndarray, order: np.ndarray) -> np.ndarray:
    found = np.full((len(POINTS) ** 2, 4), np.nan)
    across, up = np.exp(2j * np.pi * 0.168), np.exp(2j * np.pi * 0.201)
    for task in numba.prange(len(found)):
        cell = task * 7919 % len(found)  # Spreads the lost orbits over the threads.
        u, v = POINTS[cell // len(POINTS)] + 0j, POINTS[cell % len(POINTS)] + 0j
        signals, turns = np.empty((2, 2 * WINDOW), np.complex128), 0
        while turns < 2 * WINDOW and u.real**2 + v.real**2 <= 100:
            u, v = across * (u - 1j * (u.real**2 - v.real**2)), up * (v + 2j * u.real * v.real)
            signals[0, turns], signals[1, turns], turns = u, v, turns + 1
        for k in range(2 * (turns // WINDOW)):
            found[cell, k] = _naff(signals[k % 2, k // 2 * WINDOW :][:WINDOW], hann, roots, order)
    return found


def _frequency_map() -> Iterator[list[str]]:
    places = np.arange(WINDOW)
    order = np.array([int(f"{k:010b}"[::-1], 2) for k in places])
    tables = (
        np.sin(np.pi * (places + 0.5) / WINDOW) ** 2,
        np.exp(-2j * np.pi * places / WINDOW),
        order,
    )

    def ours() -> gpumap.Result:
        return gpumap.run("accelerator", backend="cpu", progress=False)

    gaps = (ours()["frequency"].reshape(-1, 2) - _plain_map(*tables)[:, :2] + 0.5) % 1 - 0.5
    times = in_turns(
        {
            "kernels": lambda: ours().attrs["compute_seconds"],
            "whole": lambda: seconds_of(ours),
            "numba": lambda: seconds_of(lambda: _plain_map(*tables)),
        },
        5,
    )
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        megabytes = run_usage("accelerator").megabytes
    gap = f"median gap {np.nanmedian(abs(gaps)):.0e}"
    yield against(
        f"`accelerator` against plain numba ({gap})", times["numba"] / times["kernels"], 4
    )
    facts = f"{times['whole']:.1f} s, {megabytes:.0f} MB"
    yield [
        f"the same with its journal and file ({facts})",
        f"{times['numba'] / times['whole']:.2f}x",
        "",
        "",
    ]


def _double_gyre() -> Iterator[list[str]]:
    """NumbaCS differences the flow map on an auxiliary grid, which is its accurate way."""
    from numbacs.diagnostics import C_eig_aux_2D, ftle_from_eig
    from numbacs.flows import get_predefined_flow
    from numbacs.integration import flowmap_aux_grid_2D

    flow, parameters, _ = get_predefined_flow("double_gyre", int_direction=1.0)
    x, y = np.linspace(0, 2, 201), np.linspace(0, 1, 101)
    grid = {"axes": {"x": [0, 2, len(x)], "y": [0, 1, len(y)]}}

    def ours(tolerance: float) -> np.ndarray:
        return gpumap.run(
            "double-gyre", grid=grid, tolerance=tolerance, backend="cpu", progress=False
        )["ftle"]

    def theirs() -> np.ndarray:
        ends = flowmap_aux_grid_2D(
            flow, 0.0, 15.0, x, y, parameters, h=1e-5, eig_main=False, rtol=1e-9, atol=1e-11
        )
        return ftle_from_eig(
            C_eig_aux_2D(ends, x[1], y[1], h=1e-5, eig_main=False)[0][:, :, 1], 15.0
        )

    exact = ours(1e-14)

    def error(field: np.ndarray) -> float:
        return float(np.quantile(abs(field - exact)[2:-2, 2:-2], 0.9))

    allowed = error(theirs())
    tolerance = next(x for x in 10.0 ** np.arange(-4, -14, -1) if error(ours(x)) <= allowed)
    times = in_turns(
        {"ours": lambda: seconds_of(lambda: ours(tolerance)), "theirs": lambda: seconds_of(theirs)},
        5,
    )
    errors = f"errors {error(ours(tolerance)):.0e} and {allowed:.0e}"
    what = f"`double-gyre`, whole run, against NumbaCS ({errors})"
    yield [what, f"{times['theirs'] / times['ours']:.2f}x", "", ""]


def main() -> None:
    rows = [*_frequency_map(), *(_double_gyre() if find_spec("numbacs") else ())]
    print_table("Frequency maps and FTLE, on all cores", RATIO_HEADER, rows)
