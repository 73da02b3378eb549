"""The work that every contestant does: one run file, and one hand-written kernel."""

from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpumap.integrators.base import COEFFICIENTS

LORENZ_TOLERANCE = 1e-8


class Workload(NamedTuple):
    name: str
    title: str
    model: dict[str, Any]
    grid: Callable[[int], dict[str, Any]]
    """Gives the [grid] table for so many cells."""
    settings: dict[str, Any]
    constants: str
    most_cells: int
    agreement: float
    """Nine tenths of the cells must agree within this, in the last state and the indicator."""

    @property
    def source(self) -> str:
        return self.constants + Path(__file__).with_name(f"{self.name}.cu").read_text()

    def document(self, cells: int) -> dict[str, Any]:
        return {"model": self.model, "grid": self.grid(cells), "run": self.settings}


def _array(name: str, numbers: Any) -> str:
    listed = ", ".join(repr(float(Fraction(x))) for x in np.ravel(numbers))
    return f"__device__ constexpr double {name}[] = {{{listed}}};\n"


def _plane(first: list[float], second: list[float], names: str, cells: int) -> dict[str, Any]:
    rows = 2 ** (cells.bit_length() // 2)
    return dict(zip(names.split(), ([*first, cells // rows], [*second, rows])))


_SPLITTING, _PAIR = COEFFICIENTS["srkn11b"], COEFFICIENTS["dopri8"]
# Every orbit runs to the end, as in the other programs, which have no saturation.
_WITH_VECTOR = {"saturation": False}
WORKLOADS = (
    Workload(
        "henon_heiles",
        "Hénon-Heiles with MEGNO",
        {"name": "henon-heiles"},
        lambda cells: {
            "axes": _plane([0.25, 0.35], [-0.05, 0.05], "y py", cells),
            "fixed": {"x": 0},
            "energy": 0.118,
            "solve": "px",
        },
        _WITH_VECTOR
        | {"t_max": 10_000, "dt": 1, "indicators": ["megno"], "deviations": [[1, 0, 0, 0]]}
        | {"integrator": "symplectic", "step": 0.5, "scales": {"x": 1, "y": 1, "px": 1, "py": 1}},
        _array("KICK", _SPLITTING["kick"]) + _array("DRIFT", _SPLITTING["drift"]),
        2**20,
        1e-6,
    ),
    Workload(
        "standard_map",
        "the standard map with `li`",
        {"name": "standard-map"},
        lambda cells: {"axes": _plane([2.2, 4.1], [-1, 1], "x p", cells)},
        _WITH_VECTOR
        | {"t_max": 100_000, "indicators": ["li"], "deviations": [[1, 0]]}
        | {"scales": {"x": 1, "p": 1}},
        "",
        2**20,
        1e-5,
    ),
    Workload(
        "lorenz",
        "the Lorenz ensemble",
        {
            "variables": ["x", "y", "z"],
            "flow": ["10*(y - x)", "x*(rho - z) - y", "x*y - 8/3*z"],
            "parameters": {"rho": 21},
        },
        lambda cells: {"axes": {"rho": [0, 21, cells]}, "fixed": {"x": 1, "y": 0, "z": 0}},
        {"t_max": 1, "dt": 1, "indicators": []}
        | {"integrator": "dopri8", "tolerance": LORENZ_TOLERANCE},
        _array("A", [row + ["0"] * (13 - len(row)) for row in _PAIR["a"]])
        + _array("B8", _PAIR["b8"])
        + _array("B7", _PAIR["b7"])
        + f"constexpr double TOLERANCE = {LORENZ_TOLERANCE};\n",
        2**23,
        1e-5,
    ),
)
