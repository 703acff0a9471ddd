"""Finding a recording's frames from its headers, and then reading their counts."""

from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pbmstream import InputError, Scan
from pbmstream.frames.assembler import Assembler, Closed
from pbmstream.frames.frame import Block
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import Rows, encode
from pbmstream.storage.packing import Packer
from pbmstream.storage.recorded_frames import RecordingIndex
from pbmstream.storage.recording import RecordingFile, encode_record

SCAN = Scan(8, 2, 3)
# A stretch of a scan: its frame, first row, messages, rows in each, counts, and pause before each.
STRETCHES = st.tuples(
    st.integers(0, 2),
    st.integers(0, 7),
    st.integers(1, 8),
    st.integers(1, 3),
    st.sampled_from([1, 2, 300]),
    st.sampled_from([0.1, 0.1, 11, -0.3]),
)


def messages(stretches):
    arrival = 1e9
    for frame, first, count, size, value, pause in stretches:
        for row in range(first, min(first + count * size, SCAN.rows), size):
            rows = np.arange(row, min(row + size, SCAN.rows))
            counts = np.broadcast_to(value + rows[:, None, None], (len(rows), 2, 3))
            arrival += pause
            yield Rows("a", frame, row, SCAN, counts.astype(np.min_scalar_type(value))), arrival


def write(path, stretches):
    file = RecordingFile(path)
    for message, arrival in messages(stretches):
        file.append(encode_record(encode(message), arrival, Packer()))
    file.close()
    return path


def outline(frame):
    return frame.number, frame.digests, frame.conflicted, frame.arrivals


@given(st.lists(STRETCHES, min_size=1, max_size=6))
def test_the_frames_are_those_of_an_assembler_that_sees_each_message_whole(
    tmp_path_factory, stretches
):
    assembler, events = Assembler(Limits(), 10), []
    for message, arrival in messages(stretches):
        events += assembler.add(Block.reduce(*message, arrival=arrival), arrival)
    expected = [each.frame for each in events + assembler.end_all() if isinstance(each, Closed)]

    index = RecordingIndex(write(tmp_path_factory.mktemp("a") / "a.pbm", stretches), Limits())
    assert [outline(entry.load()) for entry in index] == [outline(frame) for frame in expected]
    assert asdict(index.statistics) == asdict(assembler.statistics)


def test_a_recording_that_is_replaced_after_its_frames_were_found_is_not_mixed_in(tmp_path):
    (entry,) = RecordingIndex(write(tmp_path / "a.pbm", [(0, 0, 8, 1, 1, 0.1)]), Limits())
    write(tmp_path / "b.pbm", [(0, 0, 8, 1, 2, 0.1)]).replace(tmp_path / "a.pbm")
    with pytest.raises(InputError, match="replaced while it was being read"):
        entry.load()
