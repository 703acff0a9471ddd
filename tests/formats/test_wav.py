"""WAV headers as other programs write them, whole, streamed and damaged."""

import io
import itertools
import struct
from contextlib import ExitStack, suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import wavfile

from pbmstream import InputError
from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.waveforms.digitisers import open_channels
from pbmstream.formats.importers.waveforms.raw import raw_layout
from pbmstream.formats.importers.waveforms.wav import (
    MOST_HEADER_BYTES,
    first_capture,
    parse_header,
    read_header,
)

SAMPLES = np.arange(200).reshape(-1, 2)


def wav(samples=SAMPLES, kind="i2", rate=125_000_000):
    wavfile.write(file := io.BytesIO(), rate, samples.astype(kind))
    return file.getvalue()


def with_length(data, size):
    at = data.index(b"data") + 4
    return data[:at] + struct.pack("<I", size) + data[at + 4 :]


def cut(data, cuts):
    edges = [0, *sorted(cuts), len(data)]
    return [data[a:b] for a, b in itertools.pairwise(edges)]


@given(
    st.sampled_from(["u1", "i2", "i4", "f4", "f8"]),
    st.sampled_from([b"", b"META samplerate: 1000000\n"]),
    st.sampled_from([0, 8, 0x7FFFF000, 0xFFFFFFFF]),
    st.lists(st.integers(0, 300)),
)
def test_a_stream_gives_its_samples_however_it_is_cut_and_whatever_length_it_states(
    kind, text, size, cuts
):
    header, pieces = read_header(cut(text + with_length(wav(kind=kind, rate=10**6), size), cuts))
    blocks = raw_layout(header.as_raw(ImportOptions())).blocks(pieces)
    np.testing.assert_array_equal(np.concatenate(list(blocks), axis=1), SAMPLES.T)
    assert header.rate == 1e6


@given(st.integers(0, 50), st.binary(max_size=8), st.integers(0, 500))
def test_a_damaged_header_is_usable_or_refused(at, noise, length):
    data = wav()[:at] + noise + wav()[at + len(noise) :]
    with suppress(InputError):
        header = parse_header(data[:length])
        assert raw_layout(header.as_raw(ImportOptions())).header <= length


@given(st.lists(st.integers(0, 60)))
def test_only_the_first_of_sigroks_captures_is_read(cuts):
    one = bytes(range(30)) + b"FRAME-END\n"
    assert b"".join(first_capture(cut(one, cuts))) == one[:30]
    read = []
    with pytest.raises(InputError, match="several captures"):
        read.extend(first_capture(cut(one + b"FRAME-BEGIN\n" + one, cuts)))
    assert b"".join(read) == one[:30]


@pytest.mark.parametrize(
    ("data", "length", "note"),
    [
        (wav(), 100, ""),
        (wav() + b"LIST\4\0\0\0INFO", 100, ""),
        (with_length(wav(), 40), 100, ""),  # its writer was killed before it could state more
        (wav()[:-40], 90, "ends after 360 of its 400"),
        (b"FRAME-BEGIN\n" + wav() + b"FRAME-END\nFRAME-BEGIN\n" + bytes(99), 100, "captures"),
    ],
    ids=["plain", "tagged", "stale", "cut", "captures"],
)
def test_a_file_gives_the_samples_that_it_holds(data, length, note, tmp_path):
    (path := tmp_path / "a.wav").write_bytes(data)
    with ExitStack() as stack:
        _, second = open_channels(path, ImportOptions(), stack)
        np.testing.assert_array_equal(second.read(0, second.length), SAMPLES[:length, 1])
    assert (second.rate, note in "".join(second.notes)) == (125e6, True)


def test_the_extensible_format_is_read():
    layout = struct.pack("<HHIIHHHHI", 0xFFFE, 3, 48000, 0, 6, 16, 22, 12, 0) + b"\1" + bytes(15)
    data = b"RF64\xff\xff\xff\xffWAVEJUNK\1\0\0\0..fmt (\0\0\0" + layout + b"data\xff\xff\xff\xff"
    assert parse_header(data)[:5] == ("i2", 3, 48000, len(data), None)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (bytes(1000), "--raw-type"),
        (wav()[:30], "ends within"),
        (wav()[:32] + struct.pack("<HH", 6, 24) + wav()[36:], "24 bits"),
        (wav(np.zeros((9, 17))), "17 channels"),
        (wav()[:12] + b"JUNK" + struct.pack("<I", MOST_HEADER_BYTES), "over 1048576 bytes"),
    ],
    ids=["raw", "cut", "24 bits", "channels", "long"],
)
def test_what_cannot_be_read_is_named(data, words):
    with pytest.raises(InputError, match=words):
        read_header([data])
