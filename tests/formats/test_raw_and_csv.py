"""Properties of the parsers of raw binary and of oscilloscopes' tables."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pbmstream import InputError
from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.waveforms.csv_files import csv_channels
from pbmstream.formats.importers.waveforms.raw import RawLayout

SEEDED = settings(derandomize=True, deadline=None, max_examples=60)
TABLE = "Time (s),CH1 (V)\n" + "".join(f"{k * 1e-8:.8f},{k % 7 / 10}\n" for k in range(60))


@SEEDED
@given(
    st.integers(1, 4),
    st.integers(0, 9),
    st.integers(1, 7),
    st.sampled_from([5, 10, 40]),
    st.lists(st.integers(0, 500), max_size=6),
)
def test_raw_samples_are_the_same_wherever_their_bytes_are_cut(
    channels, header, block_header, block, cuts
):
    samples = np.arange(40 * channels, dtype="<i2").reshape(40, channels)
    blocks = (
        b"h" * block_header + samples[at : at + block].tobytes() for at in range(0, 40, block)
    )
    data = b"H" * header + b"".join(blocks)
    pieces = [each.tobytes() for each in np.split(np.frombuffer(data, "u1"), sorted(cuts))]
    layout = RawLayout(samples.dtype, channels, header, block, block_header)
    np.testing.assert_array_equal(np.hstack(list(layout.blocks(pieces))), samples.T)


@SEEDED
@given(st.integers(0, len(TABLE)), st.text('0123456789.,;e-"\n x', max_size=4))
def test_a_damaged_table_is_refused_or_keeps_nearly_all_its_rows(tmp_path_factory, at, noise):
    path = tmp_path_factory.mktemp("table") / "scope.csv"
    path.write_text(TABLE[:at] + noise + TABLE[at:])
    try:
        channels = csv_channels(path, ImportOptions())
    except InputError:
        return
    assert all(58 <= each.length <= 62 for each in channels)
