"""pyBasin on the Duffing basins. It needs Python 3.12, so this runs in an interpreter of its own.

python pybasin_peer.py CELLS_A_SIDE OUT.npz
"""

import sys
import time

import jax.numpy as jnp
import numpy as np
from pybasin.basin_stability_estimator import BasinStabilityEstimator
from pybasin.sampler import GridSampler
from pybasin.solvers.jax_ode_system import JaxODESystem
from pybasin.solvers.jax_solver import JaxSolver


class _Duffing(JaxODESystem):
    def ode(self, t, y, p):
        return jnp.array([y[1], -0.08 * y[1] - y[0] ** 3 + 0.2 * jnp.cos(t)])


def _estimate(side: int) -> dict[str, np.ndarray]:
    """Its own defaults serve for all but the cache, which would skip the work."""
    solver = JaxSolver(
        t_span=(0, 1000), t_steps=5000, t_eval=(900, 1000), device="cpu", cache_dir=None
    )
    sampler = GridSampler([-1, -0.5], [1, 1], device="cpu")
    estimator = BasinStabilityEstimator(_Duffing({"unused": 0.0}), sampler, side**2, solver)
    started = time.perf_counter()
    result = estimator.run()
    seconds = time.perf_counter() - started
    started = time.perf_counter()
    _, paths = solver.integrate(estimator.ode_system, estimator.y0)
    return {
        "seconds": np.array([seconds, time.perf_counter() - started]),
        "starts": np.asarray(estimator.y0, float),
        "ends": np.asarray(paths[-1], float),
        "labels": np.unique(np.asarray(result["labels"], str), return_inverse=True)[1],
    }


if __name__ == "__main__":
    np.savez(sys.argv[2], **_estimate(int(sys.argv[1])))
