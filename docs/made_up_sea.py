"""Writes the data of the preset `coast`: a made-up sea with a cape, an island and drifting
eddies."""

from pathlib import Path

import numpy as np

RADIUS = 6371e3
TARGET = Path(__file__).parents[1] / "gpumap/inputs/presets/coast.npz"


def offshore(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """It is positive at sea, and 0 on the shore."""
    x, y = (lon - 14) / 3.75, (lat - 39) / 2.7
    basin = 1 - x**4 - y**4 + 0.12 * np.sin(5 * x + 1) * y**2 - 0.08
    cape = 1.3 * np.exp(-(((lon - 12.6) / 0.6) ** 2) - ((lat - 41.6) / 1.3) ** 2)
    island = 1.6 * np.exp(-(((lon - 15.4) / 0.55) ** 2) - ((lat - 38.3) / 0.4) ** 2)
    return basin - cape - island


def stream_function(lon: np.ndarray, lat: np.ndarray, day: np.ndarray) -> np.ndarray:
    """In m^2/s. It fades at the shore, so that the current follows the coast."""
    eddies = np.sin(1.5 * lon + 0.25 * day) * np.sin(1.7 * lat + 0.8 * np.sin(0.5 * day))
    return 2.2e4 * np.tanh(2.2 * offshore(lon, lat).clip(0)) ** 2 * (0.6 + eddies)


def main() -> None:
    lon, lat, day = np.linspace(10, 18, 81), np.linspace(36, 42, 61), np.arange(17.0)
    d, y, x = np.meshgrid(day, lat, lon, indexing="ij")
    step, metres = 1e-4, np.radians(1e-4) * RADIUS
    u = (stream_function(x, y - step, d) - stream_function(x, y + step, d)) / (2 * metres)
    v = (stream_function(x + step, y, d) - stream_function(x - step, y, d)) / (2 * metres)
    v /= np.cos(np.radians(y))
    u, v = (np.where(offshore(x, y) > 0, own, np.nan).astype(np.float16) for own in (u, v))
    time = np.datetime64("2026-06-01") + day.astype("m8[D]")
    np.savez_compressed(TARGET, uo=u, vo=v, longitude=lon, latitude=lat, time=time)


if __name__ == "__main__":
    main()
