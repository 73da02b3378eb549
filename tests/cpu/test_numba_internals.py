"""What gpumap takes from numba's private interface is there, or its absence is explained."""

import pytest
from numba.core import codegen

import gpumap
from gpumap.cpu import numba_internals
from gpumap.cpu.processor import processor


def test_a_changed_numba_is_named(monkeypatch):
    monkeypatch.delattr(codegen, "JITCPUCodegen")
    with pytest.raises(gpumap.InputError, match=r"has changed the code generator.*numba=="):
        numba_internals.library_of("")


def test_the_processor_is_the_one_that_numba_would_choose():
    assert processor() == codegen.JITCPUCodegen("gpumap").magic_tuple()


def test_numbas_private_interface_is_where_we_expect_it():
    used = {
        codegen: ["JITCPUCodegen"],
        getattr(codegen, "JITCPUCodegen", None): ["_customize_tm_options"],
        getattr(codegen, "JITCodeLibrary", None): [
            "enable_object_caching",
            "create_ir_module",
            "add_llvm_module",
            "finalize",
            "serialize_using_object_code",
        ],
    }
    moved = [name for owner, names in used.items() for name in names if not hasattr(owner, name)]
    assert not moved, f"numba has moved {moved}: adapt gpumap/cpu/numba_internals.py"
