"""`replay --follow`, on files that grow in pieces which end anywhere."""

import io
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from instruments.time_tags import tagger
from pbmstream import InputError, Scan, read_frames
from pbmstream.client.follow import Growth, followed_messages
from pbmstream.client.replay import FramePicks, file_messages
from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.waveforms.live import LiveWaveform
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import Rows, encode
from pbmstream.storage.packing import Packer
from pbmstream.storage.recording import (
    Damage,
    RecordingFile,
    encode_record,
    follow_records,
    read_records,
)
from rigs import press_ctrl_c, running
from support import ANY_PORT, PATIENCE_S, assert_one_line_error, outside_data, run_cli
from waveform_rig import OPTIONS, lines, record


class SlowCopy(Growth):
    """The file gains a piece each time that its reader waits."""

    def __init__(self, source, path, pieces):
        super().__init__(path, 0.0)
        self.data, self.written = source.read_bytes(), 0
        cuts = np.random.default_rng(0).integers(len(self.data), size=pieces).tolist()
        self.cuts = [0, 5, *sorted(cuts), len(self.data)]

    def wait(self):
        if not self.cuts:
            return False
        with self.path.open("ab") as file:
            self.written += file.write(self.data[self.written : self.cuts.pop(0)])
        return True


def rows_of(messages):
    return {
        (message.frame, message.row + k): row.tobytes()
        for _, message in messages
        if isinstance(message, Rows)
        for k, row in enumerate(message.counts)
    }


def assert_follows(source, tmp_path, options, pieces=60):
    growth = SlowCopy(source, tmp_path / f"growing{source.suffix}", pieces)
    messages = followed_messages(growth, options)
    first = next(messages)
    assert growth.written < len(growth.data) or source.suffix == ".ptu"  # which has one frame
    whole = file_messages([source], options, Limits(), FramePicks(), False)
    assert rows_of([first, *messages]) == rows_of(whole)


def test_a_growing_recording_gives_its_rows_as_they_come(recording, tmp_path, caplog):
    assert_follows(recording, tmp_path, ImportOptions())
    assert "can't be read" not in caplog.text


@pytest.mark.parametrize("suffix", [".pbm", ".ptu"])
def test_the_writer_may_rename_its_finished_file_and_every_row_is_still_sent(
    recording, tmp_path, caplog, suffix
):
    class RenamedAtTheEnd(SlowCopy):
        def wait(self):
            growing = super().wait()
            if growing and not self.cuts:
                self.path.rename(tmp_path / "finished")
            return growing

    source = recording
    if suffix == ".ptu":
        counts = tagger.draw(tagger.specimen(24, 48), frames=4)
        source = tagger.scan(counts).write(tmp_path / "whole.ptu")
    growth = RenamedAtTheEnd(source, tmp_path / f"growing{suffix}", 5)
    whole = file_messages([source], ImportOptions(), Limits(), FramePicks(), False)
    assert rows_of(followed_messages(growth, ImportOptions())) == rows_of(whole)
    assert not growth.path.exists()
    assert "can't be read" not in caplog.text


@pytest.mark.slow
def test_a_real_ptu_file_copied_in_slowly_gives_the_counts_of_the_whole(tmp_path):
    source = outside_data("ptu/ptu_stack_FLIM_z1.ptu")
    assert_follows(source, tmp_path, ImportOptions(subacquisitions=4), pieces=20)


def test_growing_raw_samples_give_their_rows(tmp_path):
    (source := tmp_path / "trace.bin").write_bytes(record(lines(72))[0].T.tobytes())
    options = replace(OPTIONS, raw_type="float32", raw_channels=2)
    followed = followed_messages(SlowCopy(source, tmp_path / "growing.bin", 60), options)
    blocks = LiveWaveform([np.fromfile(source, "f4").reshape(-1, 2).T], options).blocks()
    rows = np.concatenate([message.counts for _, message in followed])
    np.testing.assert_array_equal(rows, np.concatenate([block.counts for block in blocks]))
    assert len(rows) == 72


def test_real_damage_in_a_growing_recording_is_reported_once(recording):
    data, file = bytearray(recording.read_bytes()[:-10]), io.BytesIO()
    data[9000:9100] = bytes(100)

    def grow():
        return bool(file.write(data[(size := file.seek(0, 2)) : size + 1500]))

    followed, whole = (
        [item if isinstance(item, Damage) else item.offset for item in items]
        for items in (
            follow_records(file, Limits(), grow),
            read_records(io.BytesIO(data), Limits()),
        )
    )
    assert followed == whole
    assert sum(isinstance(item, Damage) for item in whole) == 2


def test_a_torn_record_that_is_replaced_while_it_is_followed_costs_nothing(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "a.pbm"

    def packed(row, mean):
        message = Rows("a", 0, row, Scan(8, 8, 50), rng.poisson(mean, (1, 8, 50)).astype("u1"))
        return encode_record(encode(message), 1e9, Packer())

    with closing(RecordingFile(path)) as writer:
        writer.append(packed(0, 3) + packed(1, 3))
        whole = writer.size
        writer.append(packed(2, 50)[:-20])
    with path.open("rb") as file:
        items = follow_records(file, Limits(), lambda: False)
        first = next(items)
        with closing(RecordingFile(path, whole)) as writer:
            writer.append(b"".join(packed(row, 0.1) for row in (2, 3, 4)))
        assert [item.message.row for item in (first, *items)] == [0, 1, 2, 3, 4]


def test_following_ends_after_the_quiet_time(serve, recording):
    rig = serve(acknowledged=ANY_PORT)
    flags = ("--follow", "--quiet-time", "100ms", "--sparse", "--acknowledged")
    done = run_cli("replay", recording, "--to", rig.acknowledged, *flags)
    assert (done.returncode, done.stdout) == (0, f"sent 64 rows to {rig.acknowledged}\n")
    for frame in read_frames(recording):
        np.testing.assert_array_equal(rig.result().total, frame.counts.sum(-1))


@pytest.mark.slow
def test_ctrl_c_sends_what_is_there_and_ends_the_stream(serve, recording, tmp_path):
    rig, path, data = serve(idle_timeout=1000.0), tmp_path / "late.pbm", recording.read_bytes()
    with running("replay", path, "--follow", "--to", rig.listen) as process:
        path.write_bytes(data[: len(data) * 3 // 8])
        rig.expect("frame", frame=0, missing_rows=0)
        press_ctrl_c(process)
        assert process.wait(PATIENCE_S) == 0
    assert 0 < rig.expect("frame", frame=1)["missing_rows"] < 16


def test_a_file_that_starts_again_is_not_taken_for_more_of_the_same(tmp_path):
    (path := tmp_path / "scan.pbm").write_bytes(bytes(100))
    growth = Growth(path, PATIENCE_S)
    assert growth.wait()
    path.write_bytes(bytes(10))
    with pytest.raises(InputError, match="replaced or cut"):
        growth.wait()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("a.npy", "--follow"), "--raw-type"),
        (("a.pbm", "b.pbm", "--follow"), "one file"),
        (("a.pbm", "--quiet-time", "1"), "add --follow"),
        (("a.pbm", "--follow", "--quiet-time", "0"), "must be positive"),
    ],
)
def test_what_cannot_be_followed_gets_one_line(serve, tmp_path, arguments, cause):
    assert_one_line_error(
        run_cli("replay", *arguments, "--to", serve().listen, cwd=tmp_path), cause
    )


def test_the_quiet_time_does_not_run_before_the_first_wait(tmp_path):
    growth = Growth(tmp_path / "late.raw", 0.01)
    assert [growth.wait(), growth.wait()] == [True, False]
