"""Whatever a CSV or a raw file holds, it is read or refused with an InputError."""

import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pbmstream import InputError
from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.waveforms.digitisers import open_channels

TABLE = ("Time,CH1,CH2\n" + "".join(f"{k}e-8,{k % 7},{k % 5}\n" for k in range(2000))).encode()
REPEATABLY = settings(deadline=None, derandomize=True, database=None)


def read(data, suffix, **options):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        (path := Path(folder, f"a{suffix}")).write_bytes(data)
        channels = open_channels(path, ImportOptions(**options), stack)
        return [np.array(each.read(0, each.length)) for each in channels]


@REPEATABLY
@given(st.integers(len(TABLE) // 2, len(TABLE)), st.binary(max_size=12), st.integers(0, 30))
def test_damage_late_in_a_csv_leaves_its_first_rows_right_or_is_refused(at, noise, length):
    with suppress(InputError):
        first, second = read(TABLE[:at] + noise + TABLE[at + length :], ".csv")
        np.testing.assert_array_equal([first[:900], second[:900]], np.arange(900) % [[7], [5]])


@REPEATABLY
@given(st.integers(1, 4), st.integers(1, 300), st.integers(1, 33), st.integers(0, 2**16))
def test_raw_blocks_of_any_layout_give_their_samples(channels, block, header, seed):
    rng = np.random.default_rng(seed)
    codes = rng.integers(-2000, 2000, (-(-3000 // block), block, channels)).astype("<i2")
    data = b"".join(rng.bytes(header) + each.tobytes() for each in codes)
    layout = {"raw_channels": channels, "raw_block": block, "raw_block_header": header}
    found = read(data, ".raw", raw_type="int16", **layout)
    np.testing.assert_array_equal(np.transpose(found), codes.reshape(-1, channels))
