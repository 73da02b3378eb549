"""Loads and calls a compiled kernel. This needs neither numba nor the tracer, so it starts fast."""

import ctypes
from enum import Enum
from typing import NamedTuple

import numpy as np
from llvmlite import binding

ENTRY_POINT = "gpumap_advance"
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 2)


class Build(Enum):
    QUICK = "quick"
    OPTIMISED = "optimised"


class Shape(NamedTuple):
    """What a caller must know of a kernel, in either build."""

    width: int
    workspace_slots: int
    lines: int
    """The length of the printed code."""
    result_rows: int = 0
    """For a function of rows: how many rows of the tile it fills."""

    def new_workspace(self) -> np.ndarray:
        """Zeros with one row a slot, each aligned for vector loads."""
        size = self.workspace_slots * self.width
        padded = np.zeros(size + self.width)
        start = -padded.ctypes.data // 8 % self.width
        return padded[start : start + size].reshape(-1, self.width)


class PrintedCode(NamedTuple):
    text: str
    shape: Shape


class MachineCode(NamedTuple):
    object_code: bytes
    shape: Shape


class Kernel:
    """Calls release the global interpreter lock, so threads run them side by side."""

    def __init__(self, code: MachineCode) -> None:
        self.shape = code.shape
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine()
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code.object_code))
        self._engine.finalize_object()
        self._function = _SIGNATURE(self._engine.get_function_address(ENTRY_POINT))

    def __call__(
        self, workspace: np.ndarray, records: np.ndarray, controls: np.ndarray, budget: int
    ) -> None:
        arrays = (workspace, records, controls)
        if not all(array.flags.c_contiguous and array.dtype == np.float64 for array in arrays):
            raise ValueError("kernels need contiguous float64 arrays")
        self._function(*(array.ctypes.data for array in arrays), records.shape[1], budget)
