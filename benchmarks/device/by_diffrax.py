"""The flows by diffrax, mapped over the orbits with JAX.

`python -m benchmarks.device.by_diffrax NAME T_MAX PLATFORM FILE` reads the starts from FILE, and
leaves its results there. JAX needs a process of its own, as it takes most of a card's memory.
"""

import sys
from time import perf_counter
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.device.workloads import LORENZ_TOLERANCE

_HENON_HEILES_TOLERANCE = 1e-9
_FEWEST_CELLS, _ENOUGH_SECONDS = 8192, 3.0
"""It takes more and more of the orbits, until they last so long."""


def _henon_heiles(t: Any, state: Any, _parameter: Any) -> Any:
    """The vector keeps its length, and two more equations give MEGNO."""
    x, y, px, py, dx, dy, dpx, dpy, weighted, _ = state
    vector = jnp.array([dx, dy, dpx, dpy])
    change = jnp.array([dpx, dpy, -(1 + 2 * y) * dx - 2 * x * dy, -2 * x * dx - (1 - 2 * y) * dy])
    rate = vector @ change / (vector @ vector)
    motion = jnp.array([px, py, -x - 2 * x * y, -y - x * x + y * y])
    megno = jnp.array([rate * t, 2 * weighted / jnp.maximum(t, 1e-300)])
    return jnp.concatenate([motion, change - rate * vector, megno])


def _lorenz(_: Any, state: Any, rho: Any) -> Any:
    x, y, z = state
    return jnp.array([10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z])


def _solve(field: Any, start: Any, parameter: Any, t_max: float, tolerance: float) -> Any:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Dopri8(),
        0.0,
        t_max,
        0.01,
        start,
        parameter,
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        adjoint=diffrax.ForwardMode(),  # It keeps no checkpoints for gradients.
        max_steps=None,
    ).ys[0]


def _follow(name: str, t_max: float, start: Any) -> Any:
    if name == "lorenz":
        return _solve(_lorenz, start[:3], start[3], t_max, LORENZ_TOLERANCE)
    whole = jnp.concatenate([start, jnp.eye(6)[0]])
    end = _solve(_henon_heiles, whole, None, t_max, _HENON_HEILES_TOLERANCE)
    return jnp.append(end[:4], end[-1] / t_max)


def main(name: str, t_max: str, platform: str, path: str) -> None:
    jax.config.update("jax_enable_x64", True)
    if jax.default_backend() != platform:
        sys.exit(f"JAX has no {platform.upper()}")
    starts = np.load(path)["starts"].T
    follow = jax.jit(jax.vmap(lambda start: _follow(name, float(t_max), start)))
    stride = max(len(starts) // _FEWEST_CELLS, 1)
    while True:
        chosen = jnp.asarray(starts[::stride])
        compiled = follow.lower(chosen).compile()
        began = perf_counter()
        ends = compiled(chosen).block_until_ready()
        seconds = perf_counter() - began
        if stride == 1 or seconds > _ENOUGH_SECONDS:
            break
        stride = max(stride // 4, 1)
    np.savez(path, ends=np.asarray(ends).T, stride=stride, seconds=seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
