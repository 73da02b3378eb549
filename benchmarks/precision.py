"""Single against double precision: the chaotic shares, and the CUDA steps' FP64 instructions."""

from collections.abc import Iterator

import gpumap
from benchmarks.report import print_table
from gpumap.api.sources import resolve
from gpumap.inputs import library
from gpumap.kernels.orbit import step_program
from gpumap.numerics.job import Job
from gpumap.running.backends import settle
from gpumap.trace.counts import count
from tests.support import shrunk


def _rows() -> Iterator[list[object]]:
    for name in library.preset_names():
        document = shrunk(name, 100 if resolve(name, None, {}).system.is_map else 50)
        try:
            single = gpumap.run(document, precision="single", progress=False)
        except gpumap.InputError as error:
            yield [name, str(error).partition(": ")[2].partition(";")[0], "", ""]
            continue
        results = gpumap.run(document, progress=False), single
        shares = [f"{x.chaotic_share():.1%}" for x in results if "verdict" in x]
        counts = count(step_program(Job.of(settle(resolve(single, None, {}), "cuda").run).design))
        stands = "yes" if single.check() else "NO"
        yield [name, " and ".join(shares), stands, f"{counts.doubles} of {counts.instructions}"]


def main() -> None:
    header = [
        "preset",
        "chaotic in double and single",
        "`check` stands",
        "FP64 operations, a step with its sample",
    ]
    print_table("Single precision", header, _rows())
