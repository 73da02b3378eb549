"""The work around the kernels: compiled rows, growing tiles, and the result written meanwhile."""

import threading
from unittest import mock

import numba.core.codegen
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpumap
from gpumap.cpu import numba_internals
from gpumap.cpu.rows import run_compiled
from gpumap.formula import rows
from gpumap.results import reader, writer
from gpumap.results.journal import Journal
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


def test_quick_tiles_grow_and_are_written_before_the_last_is_done(monkeypatch):
    sizes, has_written, save, put = [], threading.Event(), Journal.save, writer._put

    def noting_the_size(journal, kind, span, *others):
        sizes.append(span[1] - span[0])
        if sum(sizes) == 300**2:
            assert has_written.wait(60)
        save(journal, kind, span, *others)

    monkeypatch.setattr("gpumap.running.scheduler._TILE_SECONDS", np.inf)  # Every tile is quick.
    monkeypatch.setattr(Journal, "save", noting_the_size)
    monkeypatch.setattr(writer, "_put", lambda *x: (has_written.set(), put(*x)))
    result = gpumap.run(shrunk("henon-heiles", 300, 1e-4), backend="cpu", threads=1, progress=False)
    assert max(sizes) > 2 * sizes[0] and sizes[-1] <= sizes[0]
    np.testing.assert_array_equal(result["initial_state"][:, 7, 1], np.linspace(-0.1, 0.1, 300))
    assert result.attrs["whole_seconds"] > result.attrs["compute_seconds"]
    assert "s in all" in result.summary()


@given(st.data())
def test_reading_with_steps_gives_what_numpy_does(data):
    shape = data.draw(st.lists(st.integers(1, 9), min_size=1, max_size=4))
    array = np.arange(np.prod(shape)).reshape(shape)
    ends, steps = st.none() | st.integers(-9, 9), st.none() | st.integers(1, 4)
    picks = [st.integers(0, x - 1) | st.builds(slice, ends, ends, steps) for x in shape]
    selection = data.draw(st.tuples(*picks[: data.draw(st.integers(0, len(shape)))]))
    with mock.patch.object(reader, "_BLOCK_NUMBERS", data.draw(st.integers(1, 200))):
        np.testing.assert_array_equal(
            reader._selected(array, selection), array[selection], strict=True
        )


def test_a_changed_numba_is_named(monkeypatch):
    monkeypatch.delattr(numba.core.codegen, "JITCPUCodegen")
    with pytest.raises(gpumap.InputError, match=r"has changed the code generator.*numba=="):
        numba_internals.library_of("")
