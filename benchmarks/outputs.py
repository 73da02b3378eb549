"""What outputs over the orbit cost, against the same ones over the samples."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.report import RATIO_HEADER, against, in_turns, kernel_seconds, print_table
from gpumap.inputs.runfile import override_settings
from harness.run_files import shrunk

_MOST_COST = 1.3
_RADII = {"peri": {"min": "sqrt(x^2 + y^2)"}, "apo": {"max": "sqrt(x^2 + y^2)"}}
_STAR = {
    "peri": {"min": "sqrt(x^2 + y^2 + z^2)"},
    "apo": {"max": "sqrt(x^2 + y^2 + z^2)"},
    "height": {"max": "abs(z)"},
}


def _workloads() -> Iterator[tuple[str, dict[str, Any], dict[str, dict[str, str]]]]:
    for method in ("taylor", "dopri8", "bulirsch-stoer", "symplectic"):
        document = shrunk("henon-heiles", 16, 0.1)
        document["run"] = override_settings(document["run"], {"integrator": method})
        yield f"`henon-heiles`, `{method}`", document, _RADII
    stars = shrunk("milky-way", 12)
    stars["grid"]["fixed"]["vz"] = 40
    yield "`milky-way`, `dopri8`", stars, _STAR
    for preset, body in (("asteroids", "asteroid"), ("two-planets", "c")):
        eccentricity = {"e_max": {"max": f"e_{body}"}}
        yield f"`{preset}`, `wisdom-holman`", shrunk(preset, 12, 0.3), eccentricity


def _rows() -> Iterator[list[str]]:
    for name, document, outputs in _workloads():
        for what, settings in (("the preset's indicators", {}), ("none", {"indicators": []})):
            contestants = {
                over: partial(
                    kernel_seconds,
                    document,
                    outputs={key: output | {"over": over} for key, output in outputs.items()},
                    early_exit=False,
                    **settings,
                )
                for over in ("samples", "orbit")
            }
            times = in_turns(contestants, 11)
            cost = times["orbit"] / times["samples"]
            yield against(f"{name}, with {what}", cost, _MOST_COST, most=True)


def main() -> None:
    print_table("True extremes against sampled ones, on one core", RATIO_HEADER, _rows())
