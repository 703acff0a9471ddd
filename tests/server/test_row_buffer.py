import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pbmstream.server.row_buffer import RowBuffer


@given(st.lists(st.tuples(st.sampled_from(["u1", "<u2"]), st.integers(0, 5)), min_size=1))
def test_joining_is_concatenation_wherever_the_rows_lie(plan):
    buffer, blocks = RowBuffer(40), []
    for number, (dtype, kind) in enumerate(plan, 1):
        size = 6 * np.dtype(dtype).itemsize
        if kind == 0:
            buffer.zeros(3)  # a message that was then refused
        memory = np.zeros(size, np.uint8) if kind == 1 else buffer.zeros(size)
        assert not memory.any()
        blocks.append(memory.view(dtype).reshape(1, 2, 3))
        blocks[-1][:] = number
    np.testing.assert_array_equal(buffer.join(blocks), np.concatenate(blocks), strict=True)


def test_rows_side_by_side_are_not_copied():
    buffer = RowBuffer(40)
    blocks = [buffer.zeros(6).reshape(1, 2, 3) for _ in range(3)]
    assert np.shares_memory(buffer.join(blocks), blocks[2])
