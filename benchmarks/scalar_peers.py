"""SciPy and pynamicalsys, on one Henon-Heiles orbit with four deviation vectors."""

import time

import numpy as np
from pynamicalsys import ContinuousDynamicalSystem
from scipy.integrate import solve_ivp


def _energy_error(states: np.ndarray) -> float:
    x, y, px, py = states
    energy = (px**2 + py**2 + x**2 + y**2) / 2 + x**2 * y - y**3 / 3
    return float(abs(energy / energy[0] - 1).max())


def _field(_: float, values: np.ndarray) -> np.ndarray:
    x, y = values[:2]
    hessian = np.array([[1 + 2 * y, 2 * x], [2 * x, 1 - 2 * y]])
    force = [-x - 2 * x * y, y * y - x * x - y]
    return np.concatenate(
        [values[2:4], force, values[12:], -(hessian @ values[4:12].reshape(2, 4)).ravel()]
    )


def by_scipy(state: np.ndarray, t_max: float) -> tuple[float, float]:
    """Seconds, and the worst relative energy error."""
    start, started = [*state, *np.eye(4).ravel()], time.perf_counter()
    solution = solve_ivp(_field, (0, t_max), start, "DOP853", rtol=1e-12, atol=1e-12)
    return time.perf_counter() - started, _energy_error(solution.y[:4])


def by_pynamicalsys(state: np.ndarray, t_max: float) -> tuple[float, float]:
    """Its GALI does not return the orbit, so the energy error is from a run of the orbit alone."""
    system = ContinuousDynamicalSystem(model="henon heiles")
    system.integrator("rk45", atol=1e-12, rtol=1e-12)
    system.GALI(state, 1.0, 4)  # Compiles.
    started = time.perf_counter()
    system.GALI(state, t_max, 4, threshold=0.0)
    seconds = time.perf_counter() - started
    return seconds, _energy_error(system.trajectory(state, t_max)[:, 1:].T)
