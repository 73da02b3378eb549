"""A Henon-Heiles section of 1,000 orbits, against heyoka's events and against no section."""

import time
from functools import partial

import heyoka
import numpy as np

from benchmarks.report import (
    RATIO_HEADER,
    against,
    in_turns,
    kernel_seconds,
    on_one_core,
    print_table,
    seconds_of,
)

_T_MAX, _KEEP = 1000.0, 200
_SOURCE = {
    "model": {"name": "henon-heiles"},
    "grid": {
        "axes": {"y": [-0.3, 0.5, 40], "py": [-0.2, 0.2, 25]},
        "fixed": {"x": 0},
        "energy": 0.125,
        "solve": "px",
    },
    "run": {"t_max": _T_MAX},
}
_SECTION = {"at": "x = 0", "keep": _KEEP}


class _Heyoka:
    """Its batch mode, with a callback that stores each crossing. The orbits have no vectors."""

    def __init__(self, batch: int, tolerance: float) -> None:
        x, y, px, py = heyoka.make_vars("x", "y", "px", "py")
        system = [(x, px), (y, py), (px, -x - 2 * x * y), (py, -y - x**2 + y**2)]
        self.batch, self.points = batch, []
        store = self.points.append

        def keep(integrator, moment, sign, lane):
            integrator.update_d_output(moment)
            store(integrator.d_output[:, lane].copy())

        rising = heyoka.nt_event_batch(x, keep, direction=heyoka.event_direction.positive)
        self.integrator = heyoka.taylor_adaptive_batch(
            system, np.zeros((4, batch)), tol=tolerance, nt_events=[rising], force_avx512=True
        )

    def seconds(self, states: np.ndarray) -> float:
        self.points.clear()
        started = time.perf_counter()
        for first in range(0, len(states), self.batch):
            self.integrator.set_time(0.0)
            self.integrator.state[:] = states[first : first + self.batch].T
            self.integrator.propagate_until(_T_MAX)
        return time.perf_counter() - started


def _energy_error(points: np.ndarray) -> float:
    x, y, px, py = points.reshape(-1, 4).T
    energy = (px**2 + py**2 + x**2 + y**2) / 2 + x**2 * y - y**3 / 3
    return float(np.nanmax(abs(energy / 0.125 - 1)))


def main() -> None:
    ours = on_one_core(_SOURCE, section=_SECTION, indicators=[])
    states, error = ours["initial_state"].reshape(-1, 4), _energy_error(ours["section"])
    for tolerance in 10.0 ** -np.arange(10, 17):  # The loosest that is as accurate as we are.
        (peer := _Heyoka(8, tolerance)).seconds(states)
        if (their_error := _energy_error(np.array(peer.points))) <= 2 * error:
            break
    peers = {f"heyoka {x}": partial(_Heyoka(x, tolerance).seconds, states) for x in (4, 8)}
    contestants = {
        "whole": partial(
            seconds_of, partial(on_one_core, _SOURCE, section=_SECTION, indicators=[])
        ),
        **peers,
    }
    cases = {
        f"`{method}`, with {what}": {"integrator": method, "indicators": names}
        for method in ("taylor", "dopri8", "symplectic")
        for what, names in (("`li`", ["li"]), ("no indicator", []))
    }
    for name, settings in cases.items():
        contestants[name] = partial(kernel_seconds, _SOURCE, section=_SECTION, **settings)
        contestants[name, "plain"] = partial(kernel_seconds, _SOURCE, **settings)
    times = in_turns(contestants, 5)
    theirs = min(times[name] for name in peers)
    rows = [
        against("against heyoka, the whole call", theirs / times["whole"], 3),
        against("the same, in the kernels", theirs / times["`taylor`, with no indicator"], 3),
        *(against(f"cost, {x}", times[x] / times[x, "plain"], 1.5, most=True) for x in cases),
    ]
    print_table("A section of 1,000 Henon-Heiles orbits, on one core", RATIO_HEADER, rows)
    print(
        f"\nEnergy error on the section: {error:.1e}; heyoka at a tolerance of {tolerance:g} has "
        f"{their_error:.1e}, and takes {theirs:.2f} s."
    )
