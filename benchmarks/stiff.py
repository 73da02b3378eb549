"""Stiff flows at the defaults, against release 0.3.0 and against SciPy's Radau."""

from collections.abc import Iterator
from statistics import median

import h5py
from scipy.integrate import solve_ivp

from benchmarks.releases import ROOT, folder_with, released_package, timed_command
from benchmarks.report import print_table
from harness.run_files import OREGONATOR, VAN_DER_POL, oregonator, van_der_pol

_FLOWS = {
    "Oregonator, t = 360": (OREGONATOR, oregonator, [1, 2, 3], 360),
    "Van der Pol, mu = 1000, t = 3000": (VAN_DER_POL, van_der_pol, [2, 0], 3000),
}


def _rows() -> Iterator[list[str]]:
    with released_package("0.3.0") as old:
        for name, (model, right_sides, start, t_max) in _FLOWS.items():
            radau = solve_ivp(right_sides, (0, t_max), start, "Radau", rtol=1e-10, atol=1e-14)
            for indicators in ({"indicators": ["lyapunov"]}, {}):
                settings = {"t_max": t_max, **indicators}
                document = {"model": model, "grid": {"states": [start]}, "run": settings}
                with folder_with(document) as theirs, folder_with(document) as ours:
                    rounds = [
                        (timed_command(old, theirs), timed_command(ROOT, ours)) for _ in range(4)
                    ]
                    with h5py.File(ours / "run.h5") as result:
                        error = abs(result["final_state"][0] / radau.y[:, -1] - 1).max()
                ratios = (median(a[i] / b[i] for a, b in rounds[1:]) for i in range(2))
                asked = "`lyapunov`" if indicators else "the default"
                yield [name, asked, *(f"{x:.3g}" for x in ratios), f"{error:.0e}"]


def main() -> None:
    header = ["flow", "indicators", "speed of the command", "in the kernels", "off Radau by"]
    print_table("One stiff orbit, warm and on one core, against release 0.3.0", header, _rows())


if __name__ == "__main__":
    main()
