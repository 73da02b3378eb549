"""What the CUDA compiler says of each built-in model's default kernel. Nothing runs on a GPU."""

import re
from collections.abc import Iterator

from benchmarks.report import print_table
from gpumap.api.sources import resolve
from gpumap.cuda.source import cuda_source
from gpumap.inputs import library
from gpumap.numerics.job import Job
from tests import nvrtc

_PROBE = """
extern "C" __global__ void probe(double* records, double* scratch, long long count, double step) {
    const Orbit orbit{{records, count}, {scratch, count}, nullptr};
    records[0] = %s;
}
"""
_STEPS = {
    "dopri8": "Dopri8::attempt(orbit, BaseFrame{orbit.record}, step, orbit.scratch)",
    "map": "iterate(orbit, BaseFrame{orbit.record})",
}


def _fp64_per_step(source: str, method: str) -> int:
    """Counts in a copy of the step with its loops unrolled. Slow paths and samples are left out."""
    source = source[: source.index("// ---- launch.cuh")] + _PROBE % _STEPS[method]
    source = source.replace("#pragma unroll 1", "#pragma unroll")
    source = source.replace("LARGE_MODEL = true", "LARGE_MODEL = false")
    source = source.replace("return frame.renormalise() && ", "return ")
    body, *parts = re.split(r"\n(\$\S+):\n", nvrtc.disassembly(nvrtc.compile_cubin(source).cubin))

    def count(text: str) -> int:
        return len(re.findall(r"\bD(?:FMA|MUL|ADD|SETP)\b", text))

    called = zip(parts[::2], parts[1::2])
    return count(body) + sum(
        body.count(f"`({name})") * count(x) for name, x in called if "pow" in name
    )


def _rows() -> Iterator[list[object]]:
    for name in library.models():
        run = resolve(name, None, {"indicators": None, "integrator": "auto"})
        run = run if run.system.is_map else run.with_settings(integrator="dopri8")
        design = Job(run.system, run.settings).design
        source = cuda_source(design)
        used = nvrtc.resources(nvrtc.compile_cubin(source))
        yield [
            name,
            used["registers"],
            used["spills"],
            used["stack"],
            _fp64_per_step(source, design.method),
        ]


def main() -> None:
    header = ["model", "registers", "spill bytes", "stack bytes", "FP64 instructions a step"]
    print_table("CUDA kernels for sm_80 (compiled, not run)", header, _rows())
