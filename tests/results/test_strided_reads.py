"""Reading part of a dataset, in blocks, selects what NumPy would."""

from unittest import mock

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpumap.results import reader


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
