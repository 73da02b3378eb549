"""Reading part of a dataset, in blocks, selects what NumPy would."""

from unittest import mock

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import gpumap
from gpumap.results import reader
from tests.support import HENON_HEILES, run, section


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


def test_a_small_result_reads_as_a_large_one_and_hands_out_copies(monkeypatch):
    small = run(HENON_HEILES, section(5, 4), t_max=20, record_every=5, output="out.h5")._store
    monkeypatch.setattr(reader, "_SMALL_BYTES", 0)
    large = gpumap.load("out.h5")._store
    for field in small.dimensions:
        for selection in [(), (1, 2), (slice(1, None, 2),), (slice(None), -1), (slice(2, 2),)]:
            small.read(field, selection)[...] = 77
            np.testing.assert_array_equal(
                small.read(field, selection), large.read(field, selection), strict=True
            )
        places = [(0, 0), (4, 1)]
        np.testing.assert_array_equal(
            small.read_cells(field, places), large.read_cells(field, places), strict=True
        )
