"""The cost of each indicator with DOPRI8, and the gain from saturation, in regions A and B."""

from collections.abc import Iterator

import gpumap
from benchmarks.report import print_table

# One in five of the paper's 1000 and 3000 orbits.
REGION_A, REGION_B = [0.55, 0.6, 200], [0.3, 0.506, 600]
INDICATORS = ["li", "megno", "sali", "rli", "fli", "ofli", "gali2", "gali3", "gali4", "sd"]


def _timed(name: str, region: list[float], saturation: bool) -> tuple[float, gpumap.Result]:
    """Milliseconds an orbit on one core, at the better of two tries."""
    grid = {"axes": {"y": region}, "fixed": {"x": 0, "py": 0}, "energy": 0.118, "solve": "px"}
    settings = {"t_max": 1.2e4, "integrator": "dopri8", "deviations": "canonical", "threads": 1}
    settings |= {"indicators": [name], "saturation": saturation, "backend": "cpu"}
    tries = [gpumap.run("henon-heiles", grid=grid, progress=False, **settings) for _ in range(2)]
    return min(1e3 * x.attrs["compute_seconds"] / region[2] for x in tries), tries[0]


def _rows() -> Iterator[list[str]]:
    for name in INDICATORS:
        in_a, result = _timed(name, REGION_A, True)
        row = [name, f"{in_a:.1f}", f"{_timed(name, REGION_B, True)[0]:.1f}"]
        if f"{name}_t_sat" in result:
            gain = 1 - in_a / _timed(name, REGION_A, False)[0]
            yield [*row, f"{(result['status'] == 1).mean():.0%}", f"{gain:.0%}"]
        else:
            yield [*row, "", ""]


def main() -> None:
    header = ["indicator", "A, ms an orbit", "B, ms an orbit", "saturated in A", "time saved in A"]
    print_table("Cost by indicator", header, _rows())
