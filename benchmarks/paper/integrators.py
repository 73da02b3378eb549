"""The paper's second part: Taylor, DOPRI8 and Bulirsch-Stoer on the quartic and triaxial models."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import heyoka
import numpy as np
from matplotlib.figure import Figure

import gpumap
from benchmarks.report import picture_path, print_table

METHODS = ("taylor", "dopri8", "bulirsch-stoer")
LATTICES = {
    "quartic": {
        "axes": {"x": [0, 1.5, 31], "z": [-1.5, 1.5, 61]},
        "fixed": {"y": 0, "px": 0, "pz": 0},
        "energy": 0.485,
        "solve": "py",
    },
    "triaxial": {
        "axes": {"px": [-4, 4, 41], "py": [-4, 4, 41]},
        "fixed": {"x": 0, "y": 0, "z": 0},
        "energy": -0.5,
        "solve": "pz",
    },
}
GENERIC = [[1, 2, 3, 4, 5, 6]]


def _run(model: str, states: Any = None, **settings: Any) -> gpumap.Result:
    grid = LATTICES[model] if states is None else {"states": states}
    settings = {"indicators": [], "deviations": GENERIC, "backend": "cpu"} | settings
    return gpumap.run(gpumap.Model(model), grid=grid, progress=False, **settings)


def _spread(states: np.ndarray, count: int) -> np.ndarray:
    return states[np.linspace(0, len(states) - 1, count).round().astype(int)]


def _time_and_error() -> Iterator[list[str]]:
    for model, t_max in (("quartic", 1e5), ("triaxial", 5e3)):
        lattice = _run(model, t_max=1e-3)
        allowed = lattice["initial_state"][lattice["status"] == 0]
        for task in ("megno", "li", "none"):
            common = {"t_max": t_max, "tolerance": 1e-15, "saturation": False, "threads": 1}
            results = [
                _run(model, _spread(allowed, 16), integrator=x, indicators=task, **common)
                for x in METHODS
            ]
            cells = [
                f"{x.attrs['compute_seconds'] / 16:.3f} s, {x['energy_error'].max():.0e}"
                for x in results
            ]
            yield [
                f"{model} (16 of {len(allowed)}), t = {t_max:g}",
                task.replace("none", "motion"),
                *cells,
            ]


@cache
def _energy_change(method: str, tolerance: float, t_max: float) -> float:
    state = [0.5, 0, 0.8, 0, 0.85, 0]
    result = _run("quartic", [state], t_max=t_max, dt=10, integrator=method, tolerance=tolerance)
    return float(result["energy_error"][0] * gpumap.Model("quartic").energy(state))


def _table_3() -> Iterator[list[str]]:
    """As in the paper, the tolerance starts at the wanted error and falls a unit at a time."""
    ladder = [float(f"{digit}e-{power}") for power in range(9, 17) for digit in range(9, 0, -1)]
    for t_max, errors in ((1e4, (1e-11, 1e-12, 7e-13)), (1e5, (1e-9, 1e-10, 1e-11))):
        for error in errors:
            found = [
                next(
                    (
                        f"{x:.0e}"
                        for x in ladder
                        if x <= error and _energy_change(method, x, t_max) <= error
                    ),
                    "none",
                )
                for method in METHODS
            ]
            yield [f"{t_max:.0e}", f"{error:.0e}", *found]


def _exact(states: np.ndarray, t_max: float) -> np.ndarray:
    """heyoka in 80-bit arithmetic: at 256 bits our own solver would need hours an orbit."""
    x, y, z, *momenta = heyoka.make_vars("x", "y", "z", "px", "py", "pz")
    energy = sum(p**2 for p in momenta) / 2 + sum(q**2 * q * q for q in (x, y, z)) / 4
    energy += np.longdouble("5e-4") * x**2 * (y + z)
    equations = heyoka.hamiltonian(energy, [x, y, z], momenta)
    start = states.astype(np.longdouble)
    integrator = heyoka.taylor_adaptive(
        equations, start[0], fp_type=np.longdouble, high_accuracy=True
    )
    ends = []
    for state in start:
        integrator.time, integrator.state[:] = np.longdouble(0), state
        integrator.propagate_until(np.longdouble(t_max))
        ends.append(integrator.state.astype(float))
    return np.array(ends)


def _table_4(states: np.ndarray) -> Iterator[list[str]]:
    exact, figure = _exact(states, 1e5), Figure(figsize=(11, 2.8), layout="constrained")
    along = exact[:, 3:] / np.linalg.norm(exact[:, 3:], axis=1, keepdims=True)
    axes = dict(zip(METHODS, figure.subplots(1, 3, sharey=True)))
    for power in range(10, 17):
        row = [f"1e-{power}"]
        for method in METHODS:
            result = _run(
                "quartic", states, t_max=1e5, dt=10, integrator=method, tolerance=10.0**-power
            )
            error = result["final_state"][:, :3] - exact[:, :3]
            whole, across = (np.linalg.norm(x, axis=1) for x in (error, np.cross(error, along)))
            row.append(f"{whole.mean():.1e}, {across.mean() / whole.mean():.0%}")
            if power == 15:
                axes[method].hist(100 * across / whole, 10, (0, 100))
                axes[method].set(
                    title=method, xlabel="transverse share of the error, %", ylabel="orbits"
                )
        yield row
    figure.savefig(picture_path("paper-errors"), dpi=75)


def main() -> None:
    lattice = _run("quartic", t_max=1e5, indicators=["megno"])
    regular = lattice["initial_state"][lattice["megno"] <= 3]
    print(f"\nquartic: {(lattice['status'] != 2).sum()} orbits, {len(regular)} with MEGNO <= 3")
    header = ["model", "task", *METHODS]
    print_table("Time an orbit and energy error, at 1e-15", header, _time_and_error())
    print_table("Table 3", ["t", "ΔE", *METHODS], _table_3())
    states = _spread(regular, 24)
    ours = gpumap.orbit(gpumap.Model("quartic"), states[9], t_max=100, indicators=[], bits=256)
    gap = abs(np.array(ours.precise_state, float) - _exact(states[9:10], 100)[0]).max()
    print(f"\nheyoka at 80 bits against gpumap at 256, at t = 100: {gap:.0e}")
    print_table("Table 4, on 24 regular orbits", ["tolerance", *METHODS], _table_4(states))
