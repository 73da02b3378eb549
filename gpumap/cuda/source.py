"""Assembles one self-contained CUDA source: CuPy's cache does not notice edited headers."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from gpumap.cuda.printer import CudaPrinter
from gpumap.drivers.kernel_design import KernelDesign
from gpumap.drivers.tracing import step_program
from gpumap.numerics.record import STATUS_ROW, TIME_ROW
from gpumap.status import Status
from gpumap.trace.operations import Program

WARP = 32
LARGEST_BLOCK = 128
"""A block of this many threads may use all 255 registers a thread. It is not tuned on a GPU."""
ROWS_IN_SLICE = 256
"""A thread that packs or unpacks copies at most this many rows of one orbit."""
OPTIONS = ("--std=c++17", "--fmad=false")


class Source(NamedTuple):
    text: str
    scratch_rows: int
    running: Status
    held: int
    """How many slots of the record stay in registers during a launch."""
    group: int
    """How many orbits lie together in memory, row by row."""


def _shell_file(name: str) -> str:
    wheel = Path(__file__).with_name("shell")
    checkout = Path(__file__).parents[2] / "kernels"
    text = ((wheel if wheel.is_dir() else checkout) / name).read_text(encoding="utf-8")
    return f"// ---- {name}\n{text}"


def assemble(
    program: Program,
    running: Status = Status.UNFINISHED,
    most_held: int = 0,
    group: int = WARP,
) -> Source:
    printer = CudaPrinter(program, most_held)
    parts = [
        f"constexpr int LARGEST_BLOCK = {LARGEST_BLOCK}, ROWS_IN_SLICE = {ROWS_IN_SLICE};",
        f"constexpr int GROUP = {group};\nconstexpr double RUNNING = {running.value};",
        f"constexpr int STATUS_ROW = {STATUS_ROW}, TIME_ROW = {TIME_ROW};\n",
        _shell_file("prelude.cuh"),
        "// ---- one step, printed from the Python functions that the comments name",
        printer.text(),
        _shell_file("launch.cuh"),
    ]
    return Source("\n".join(parts), printer.scratch_rows, running, len(printer.held), group)


@lru_cache(maxsize=2)
def _program_of(design: KernelDesign) -> Program:
    return step_program(design, named=True)


@lru_cache(maxsize=16)
def cuda_source(design: KernelDesign, most_held: int = 0, group: int = WARP) -> Source:
    return assemble(_program_of(design), design.running, most_held, group)
