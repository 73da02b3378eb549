"""NVIDIA's programs that look into a cubin."""

import importlib.util
import re
import shutil
import subprocess
import tempfile
from pathlib import Path


def find_tool(name):
    """Return the program from its wheel or from a CUDA toolkit on the PATH, or None."""
    wheels = importlib.util.find_spec("nvidia")
    roots = wheels.submodule_search_locations if wheels else ()
    in_wheels = (path for root in roots for path in Path(root).glob(f"*/bin/{name}"))
    return next(in_wheels, None) or shutil.which(name)


def run_tool(name, cubin, *flags):
    if not (tool := find_tool(name)):
        raise ModuleNotFoundError(f"{name} is in no wheel, and not on the PATH", name=name)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin + b"\0")  # CuPy drops the last byte, a zero, which these programs miss.
        file.flush()
        return subprocess.check_output([tool, *flags, file.name], text=True)


def resources_by_kernel(cubin):
    text = run_tool("cuobjdump", cubin, "-res-usage")
    found = re.findall(r"Function (\w+):\s+REG:(\d+) STACK:(\d+)", text)
    return {name: {"registers": int(count), "stack": int(stack)} for name, count, stack in found}
