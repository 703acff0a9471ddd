import numpy as np
import pytest

from pbmstream.formats.importers.waveforms.frame_ramp import _lines_a_frame


def ramp(rows, frames, way=1):
    levels = way * np.tile(rows, frames) / np.max(rows)
    return levels[:, None] + np.random.default_rng(0).normal(0, 0.0005, (len(levels), 16))


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("rows", [32, 100, 512])
def test_repeated_interlaced_and_extra_lines_show_in_the_frame_ramp(rows, way):
    plain = np.arange(rows)
    for frames in (1, 2, 4):
        assert _lines_a_frame(ramp(plain.repeat(2), frames, way), rows) == 2 * rows
    interlaced = np.append(plain[::2], plain[1::2])
    assert _lines_a_frame(ramp(interlaced, 2, way), rows) == rows // 2
    assert _lines_a_frame(ramp(np.append([rows // 2, 0, 0], plain), 4, way), rows) == rows + 3


@pytest.mark.parametrize("rows", [32, 100, 512])
def test_a_right_ramp_and_other_slow_signals_say_nothing(rows):
    plain = np.arange(rows)
    others = (plain // 4, plain > 2, np.append(plain, plain[::-1]), 2 + np.sin(plain * 0.3))
    for levels in (plain, *others):
        for frames in (1, 2, 3):
            assert _lines_a_frame(ramp(levels, frames)[rows // 3 :], rows) is None
