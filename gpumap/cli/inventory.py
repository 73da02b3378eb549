"""What `gpumap info` lists."""

from gpumap.catalogue import indicators_of_size
from gpumap.cpu.compiler import native_target
from gpumap.cpu.engine import processor_name, usable_cores
from gpumap.cuda.devices import survey
from gpumap.files import cache_folder
from gpumap.inputs import library
from gpumap.inputs.model import read_system
from gpumap.inputs.settings import INTEGRATORS
from gpumap.version import __version__


def inventory() -> str:
    lines = [f"gpumap {__version__}", "", "models:"]
    width = 2 + max(map(len, (*library.models(), *library.preset_names())))
    for name in library.models():
        system = read_system({"name": name})
        parameters = "".join(f"; {key} = {value:g}" for key, value in system.parameters.items())
        lines.append(f"  {name:{width}}{system.kind} in {', '.join(system.variables)}{parameters}")
    lines += ["", "presets:"]
    for name in library.preset_names():
        lines.append(f"  {name:{width}}{library.preset_text(name).splitlines()[0].lstrip('# ')}")
    found = survey()
    return "\n".join(
        [
            *lines,
            "",
            f"indicators: {', '.join(indicators_of_size(2))} ... gali<n>",
            f"integrators: {', '.join(INTEGRATORS)}",
            "",
            "back ends:",
            f"  cpu   {processor_name()}: {usable_cores()} cores, "
            f"{native_target().width} doubles a SIMD register",
            *(f"  cuda  device {device.number}: {device.name}" for device in found.devices),
            *(f"  cuda  not available: {x if x.has_gpu else x.cause}" for x in found.faults),
            f"kernel cache: {cache_folder()}",
        ]
    )
