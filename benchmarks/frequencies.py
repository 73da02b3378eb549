"""A frequency map against plain numba on all cores, and an FTLE field against NumbaCS."""

import tempfile
from contextlib import chdir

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
        if abs(change) < 2e-5 / WINDOW:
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


def _frequency_map() -> list[str]:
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
            "ours": lambda: seconds_of(ours),
            "numba": lambda: seconds_of(lambda: _plain_map(*tables)),
        },
        5,
    )
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        megabytes = run_usage("accelerator").megabytes
    what = f"`accelerator` against plain numba ({times['ours']:.1f} s, {megabytes:.0f} MB, median gap {np.nanmedian(abs(gaps)):.0e})"
    return against(what, times["numba"] / times["ours"], 4)


def main() -> None:
    print_table("A frequency map, whole run on all cores", RATIO_HEADER, [_frequency_map()])
