"""The CUDA source of a preset."""

from gpumap.api.sources import resolve
from gpumap.cuda.source import cuda_source
from gpumap.jobs.job import Job


def source_of(preset, integrator):
    checked = resolve(preset, None, {"integrator": integrator, "indicators": None})
    return cuda_source(Job.of(checked).design).text
