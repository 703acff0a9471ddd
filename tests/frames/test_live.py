import numpy as np

from pbmstream import Scan
from pbmstream.frames.frame import Block
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.settings import Settings
from support import simulate


def test_rows_with_all_counts_in_one_part_are_unmeasured_however_the_rows_are_batched():
    counts = simulate((32, 256)).frame().counts.copy()
    counts[:16] = np.pad(counts[:16].sum(-1, keepdims=True), ((0, 0), (0, 0), (0, 199)))

    def doses(size):
        track, scan = LiveTrack(Settings(detector="ideal")), Scan(*counts.shape)
        blocks = (Block.reduce("", 0, r, scan, counts[r : r + size]) for r in range(0, 32, size))
        return np.concatenate([track.step(block)[0].dose for block in blocks]).reshape(32, -1)

    assert np.isnan(doses(32)[:16]).all()
    assert np.isfinite(doses(32)[-8:]).all()
    np.testing.assert_array_equal(doses(32), doses(1))
    np.testing.assert_array_equal(doses(32), doses(5))
