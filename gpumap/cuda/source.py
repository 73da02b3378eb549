"""Assembles one self-contained CUDA source: CuPy's cache does not notice edited headers."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gpumap.cuda.model_code import model_code
from gpumap.indicators import catalogue
from gpumap.numerics import coefficients
from gpumap.numerics.design import CONTROLS, Design
from gpumap.status import Status

BLOCK_SIZE = 128
OPTIONS = ("--std=c++17",)
_METHOD_FILES = {
    "dopri8": ("adaptive", "dopri8"),
    "bulirsch-stoer": ("adaptive", "bulirsch_stoer"),
    "symplectic": ("symplectic",),
    "map": ("map",),
}
_SHARED_NUMBERS = (
    "SAFETY", "MAX_GROWTH", "MAX_SHRINKAGE", "UNDERFLOW_SHARE", "ESCAPE_RESOLUTION", "TINY",
    "STEPS_PER_CHECK", "ROUNDING_VARIANCE", "REORTHOGONALISE", "MAX_PASSES",
)  # fmt: skip


def _kernel_file(name: str) -> str:
    package = Path(__file__).parent.parent
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    return f"// ---- {name}.cuh\n" + (folder / f"{name}.cuh").read_text(encoding="utf-8")


def _constants(values: Mapping[str, bool | int | float], namespace: str = "") -> str:
    types = {bool: "bool", int: "int", float: "double"}
    lines = "".join(
        f"constexpr {types[type(value)]} {name} = {repr(value).lower()};\n"
        for name, value in values.items()
    )
    return f"namespace {namespace} {{\n{lines}}}\n" if namespace else lines


def _braces(values: Sequence[Any]) -> str:
    return "{" + ", ".join(repr(float(value)) for value in values) + "}"


def _array(name: str, values: Sequence[Any]) -> str:
    return f"__device__ constexpr double {name}[] = {_braces(values)};\n"


def _tableau(design: Design) -> str:
    if design.method == "dopri8":
        rows = ",\n    ".join(map(_braces, coefficients.DOPRI8_A))
        return (
            _constants({"STAGES": len(coefficients.DOPRI8_A)})
            + f"__device__ constexpr double RK_A[STAGES][STAGES] = {{\n    {rows}}};\n"
            + _array("RK_B", coefficients.DOPRI8_B)
            + _array("RK_C", coefficients.DOPRI8_C)
            + _array("RK_ERROR", coefficients.DOPRI8_ERROR)
        )
    if design.method == "bulirsch-stoer":
        names = ("SUBSTEPS", "COLUMN_WEIGHTS", "COLUMN_ERRORS")
        arrays = map(_array, names, coefficients.extrapolation(design.order))
        return _constants({"COLUMNS": design.order}) + "".join(arrays)
    if design.method == "symplectic":
        return (
            _constants({"STAGES": len(coefficients.DRIFTS)})
            + _array("KICKS", coefficients.KICKS)
            + _array("DRIFTS", coefficients.DRIFTS)
        )
    return ""


def _indicators(design: Design) -> str:
    kinds = ", ".join(indicator.family for indicator in catalogue(2).values())
    cases = "".join(
        f"    if (number == {number}) return {{Kind::{x.family}, "
        f"{design.value_slots[x.name].start}, {x.vectors}, {str(x.decays).lower()}}};\n"
        for number, x in enumerate(design.indicators)
    )
    return (
        f"enum class Kind {{ {kinds} }};\n"
        "struct Indicator { Kind kind; int slot, vectors; bool decays; };\n"
        f"__device__ constexpr Indicator indicator(int number) {{\n{cases}    return {{}};\n}}\n"
    )


def _design(design: Design) -> str:
    sizes: dict[str, bool | int | float] = {
        "BLOCK_SIZE": BLOCK_SIZE,
        "SIZE": design.size,
        "ENTRIES": len(design.equations.entries),
        "VECTORS": design.vectors,
        "VECTOR_UNROLL": design.vectors + 1 if design.vectors * design.size <= 36 else 1,
        "INDICATORS": len(design.indicators),
        "SPECTRA": design.spectra,
        "BINS": design.bins,
        "HISTORY_WIDTH": design.history_width,
        "HAMILTONIAN": design.system.is_hamiltonian,
        "CONSERVES_ENERGY": design.system.conserves_energy,
        "LARGE_MODEL": design.equations.is_large,
        "FACTORED": design.factored,
        "WEIGHTED": design.wants("fli", "ofli"),
        "SHADOW": design.wants("rli"),
        "SQUARE_BOUND": coefficients.square_bound(design.vectors),
        "LN_10": math.log(10),
        **{name: getattr(coefficients, name) for name in _SHARED_NUMBERS},
    }
    return "\n".join(
        [
            _constants(sizes),
            _constants({name: rows.start for name, rows in design.layout.items()}, "field"),
            _constants({name: index for index, name in enumerate(CONTROLS)}, "control"),
            _constants({code.name.lower(): float(code) for code in Status}, "status"),
            _indicators(design),
            _tableau(design),
        ]
    )


def scratch_rows(design: Design) -> int:
    """The rows that a trial step needs: see adaptive.cuh and bulirsch_stoer.cuh."""
    whole = design.size * (1 + design.vectors)
    trial = whole + 2 * design.size * design.wants("rli")
    return {"dopri8": trial, "bulirsch-stoer": trial + whole}.get(design.method, 1)


def cuda_source(design: Design) -> str:
    files = ("frame", "indicators", "observer", *_METHOD_FILES[design.method], "launch")
    return "\n".join(
        [
            _kernel_file("prelude"),
            "// ---- generated: sizes, record layout and coefficients\n" + _design(design),
            _kernel_file("orbit"),
            "// ---- generated: the model\n" + model_code(design.equations),
            *map(_kernel_file, files),
        ]
    )
