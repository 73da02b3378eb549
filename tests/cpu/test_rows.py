"""Functions of rows give the same bits compiled as by NumPy."""

import pytest

import gpumap
from gpumap.cpu.rows import run_compiled
from gpumap.formula import rows
from tests.support import assert_identical, shrunk


@pytest.mark.parametrize("preset", ["henon-heiles", pytest.param("coast", marks=pytest.mark.slow)])
def test_compiled_rows_have_numpys_bits(preset, monkeypatch):
    used = []
    monkeypatch.setattr("gpumap.cpu.rows.Builds", _noting(used))
    document = shrunk(preset, 23, 0.01)
    document["grid"] |= {"energy": 0.005} if "energy" in document["grid"] else {}  # Some forbidden.
    plain = gpumap.run(document, backend="cpu", progress=False, keep_state=True)
    assert not used
    monkeypatch.setattr(rows, "FEWEST_COMPILED", 9)
    assert_identical(gpumap.run(document, backend="cpu", progress=False, keep_state=True), plain)
    assert used


def _noting(used):
    real = run_compiled.__globals__["Builds"]
    return lambda name, make: (used.append(name), real(name, make))[1]
