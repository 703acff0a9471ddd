"""A row that was acknowledged reaches a result and the recording, whatever else goes wrong."""

import errno
import os
import random
import sys
import time
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

from pbmstream import Scan, Sender, read_frames, read_result, reconstruct
from pbmstream.protocol.limits import Limits
from pbmstream.server import acknowledged_intake, recordings
from pbmstream.storage.recording import RecordingFile
from rigs import ProcessRig, free_address
from support import (
    ANY_PORT,
    PATIENCE_S,
    assert_same_final,
    needs_prlimit,
    simulate,
    wait_until,
)

pytestmark = pytest.mark.sweep

SCAN = Scan(32, 64, 20)
ONE_FRAME = 100 * SCAN.pixels  # as memory_bytes: a frame is charged 64 bytes a pixel or more
NOISE = np.random.default_rng(0).integers(0, 256, (2, 8, 2000), "u1")  # which can't be packed
DAY_S = 24 * 3600
# A processor that holds 100 kB of records on a full disk, where the real one holds 128 MiB.
WITH_SMALL_HOLD = """
import resource, sys
from pbmstream.cli import main
from pbmstream.server import recordings
recordings._HELD_BYTES = 100_000
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]), -1))
main(sys.argv[2:])
"""


@pytest.fixture(scope="module")
def frames():
    microscope = simulate(n=20)
    return [microscope.frame().counts for _ in range(12)]


def sender_to(address, stream):
    return Sender(address, SCAN, stream=stream, acknowledged=True, timeout=PATIENCE_S)


def safe_messages(sender):
    return sum(outbox.safe for outbox in sender._link._outboxes.values())


def die(sender):
    """As its program would: with no `end`, and no wait for its rows."""
    sender._link._close()


def leave_an_idle_frame_and_a_live_one(serve, stack, frames, **settings):
    """Return the stopped processor, and the sender that is half way through its frame."""
    rig = serve(idle_timeout=1.0, **settings)
    earlier = sender_to(rig.acknowledged, "earlier")
    earlier.send(frames[0][:8])
    rig.expect("frame", stream="earlier")
    die(earlier)
    live = stack.enter_context(sender_to(rig.acknowledged, "live"))
    live.send(frames[1][:16])
    wait_until(lambda: safe_messages(live), "an ack")
    rig.stop()
    return rig, live


def shift_dates(paths, by_s):
    for path in paths:
        os.utime(path, (path.stat().st_mtime + by_s,) * 2)


@pytest.mark.parametrize("marked", [True, False], ids=["marked", "by an earlier release"])
@pytest.mark.parametrize("clock_set_back", [False, True])
def test_an_idle_frame_in_the_journal_makes_way_for_the_live_scan(
    serve, stack, frames, marked, clock_set_back
):
    settings = {"acknowledged": free_address(), "limits": Limits(memory_bytes=ONE_FRAME)}
    first, live = leave_an_idle_frame_and_a_live_one(serve, stack, frames, **settings)
    (marker,) = first.out.glob(".journal/*.idle")
    shift_dates(marker.parent.glob(f"{marker.stem}-*"), DAY_S * clock_set_back)
    if not marked:
        marker.unlink()
    second = serve(**settings)
    live.send(frames[1][16:])
    live.close()
    second.stop()
    (path,) = second.out.glob("live/*.h5")
    assert_same_final(read_result(path), reconstruct(frames[1]))
    assert len(list(second.out.glob("earlier/*.h5"))) == 1
    assert not (second.out / "unprocessed").exists()


@pytest.mark.parametrize("limits", [Limits(memory_bytes=ONE_FRAME), Limits(streams=1)])
def test_an_idle_frame_is_still_idle_after_a_restart(serve, frames, limits):
    first = serve(acknowledged=ANY_PORT, idle_timeout=0.1)
    earlier = sender_to(first.acknowledged, "earlier")
    earlier.send(frames[0][:8])
    first.expect("frame")
    die(earlier)
    first.stop()
    second = serve(limits=limits, idle_timeout=1000.0)
    second.send(frames[1], size=32)
    assert second.status(received=2)["refused"] == 0


def test_a_scan_goes_on_whole_after_the_clock_jumps_by_a_month(serve, stack, frames):
    address = free_address()
    first, live = leave_an_idle_frame_and_a_live_one(serve, stack, frames, acknowledged=address)
    shift_dates(first.out.glob(".journal/*"), -30 * DAY_S)
    second = serve(acknowledged=address)
    live.send(frames[1][16:])
    live.close()
    second.stop()
    (path,) = second.out.glob("live/*.h5")
    assert_same_final(read_result(path), reconstruct(frames[1]))
    # The other sender did not come back.
    assert {path.suffix for path in second.out.glob(".journal/*-*")} == {".done"}
    assert not list(second.out.glob(".journal/*.idle"))


def test_an_abandoned_journal_is_given_up_with_no_stop(serve, frames, monkeypatch):
    first = serve(acknowledged=ANY_PORT)
    sender = sender_to(first.acknowledged, "earlier")
    sender.send(frames[0][:8])
    wait_until(lambda: safe_messages(sender), "an ack")
    die(sender)
    first.stop()
    shift_dates(first.out.glob(".journal/*"), -8 * DAY_S)
    monkeypatch.setattr(acknowledged_intake, "_COME_BACK_S", 0.0)
    serve(acknowledged=ANY_PORT)
    wait_until(lambda: not list(first.out.glob(".journal/*.journal")), "the journal to go")


def test_a_flood_on_a_full_disk_costs_only_the_plain_senders_records(serve, frames, monkeypatch):
    def no_space(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(recordings, "_HELD_BYTES", 100_000)
    rig = serve(acknowledged=ANY_PORT, record=True)
    with sender_to(rig.acknowledged, "precious") as sender, monkeypatch.context() as full:
        full.setattr(RecordingFile, "append", no_space)
        sender.send(frames[0])
        rig.expect("status", recording="failing")
        rig.send(NOISE, [0] * 30, stream="flood")
        rig.expect("status", lambda status: status["unrecorded_messages"] > 20)
    rig.stop()
    (frame,) = read_frames(*rig.out.glob("precious/*.pbm"))
    np.testing.assert_array_equal(frame.counts, frames[0])


class Mishaps:
    """A processor and three acknowledged scans, to which things happen in a seeded order."""

    def __init__(self, out, stack, frames, seed):
        self.rng, self.stack = random.Random(seed), stack
        self.out, self.rows = out, np.concatenate(frames)
        limit = self.rng.choice(
            [f"memory_bytes = {ONE_FRAME}", f"memory_bytes = {2 * ONE_FRAME}", "streams = 2"]
        )
        (config := out.with_name("config.toml")).write_text(
            f"idle_timeout = 0.4\n[limits]\n{limit}"
        )
        self.address, self.file_limit = free_address(), -1
        self.flags = ("--config", config, "--acknowledged", self.address, "--record")
        self.start()
        self.senders, self.safe_rows = {}, {}
        for _ in range(3):
            self.add_sender()

    def start(self):
        command = [sys.executable, "-c", WITH_SMALL_HOLD, str(self.file_limit)]
        self.rig = self.stack.enter_context(ProcessRig(self.out, *self.flags, command=command))

    def add_sender(self):
        name = f"scan-{len(self.senders) + len(self.safe_rows)}"
        self.senders[name] = sender = sender_to(self.address, name)
        self.stack.callback(lambda: sender._link.closed or die(sender))

    def scan(self):
        sender = self.rng.choice(list(self.senders.values()))
        sent = sender.frame * SCAN.rows + sender.row
        for row in self.rows[sent : sent + self.rng.randrange(1, 50)]:
            sender.send(row)
        time.sleep(self.rng.choice([0, 0.1, 0.6]))  # some become safe, and some frames time out

    def flood(self):
        self.rig.send(NOISE, [0] * 12, stream="flood")
        time.sleep(0.1)

    def fill_or_free_the_disk(self):
        self.file_limit = self.rng.choice([0, 3000]) if self.file_limit < 0 else -1
        psutil.Process(self.rig.process.pid).rlimit(psutil.RLIMIT_FSIZE, (self.file_limit, -1))

    def kill_the_processor(self):
        self.rig.process.kill()
        self.rig.exit_status()
        self.start()

    def kill_a_sender(self):
        name = self.rng.choice(list(self.senders))
        die(sender := self.senders.pop(name))
        self.safe_rows[name] = safe_messages(sender)
        self.add_sender()

    def run(self):
        steps = [self.scan] * 24 + [self.flood] * 6 + [self.fill_or_free_the_disk] * 4
        steps += [self.kill_the_processor] * 3 + [self.kill_a_sender] * 2
        self.rng.shuffle(steps)
        for step in steps:
            step()
        for name, sender in self.senders.items():
            sender.close()
            self.safe_rows[name] = sender.frame * SCAN.rows + sender.row
        self.kill_the_processor()
        self.rig.process.terminate()
        assert self.rig.exit_status() == 0, self.rig.process.log()


@needs_prlimit
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cut short")
@pytest.mark.parametrize("seed", range(int(os.environ.get("PBMSTREAM_TEST_SEEDS", 3))))
def test_no_safe_row_is_missing_after_kills_floods_and_a_full_disk(tmp_path, frames, seed):
    with ExitStack() as stack:
        mishaps = Mishaps(tmp_path / "out", stack, frames, seed)
        mishaps.run()
    assert sum(mishaps.safe_rows.values()) > 100
    for stream, safe in mishaps.safe_rows.items():
        in_results, recorded = set(), set()
        for result in map(read_result, mishaps.out.glob(f"{stream}/*.h5")):
            held = result.valid.all(axis=1)
            np.testing.assert_array_equal(result.total[held], frames[result.frame][held].sum(-1))
            in_results.update(result.frame * SCAN.rows + np.flatnonzero(held))
        for path in mishaps.out.glob(f"{stream}/*.pbm"):
            for frame in read_frames(path):
                held = frame.valid_rows
                np.testing.assert_array_equal(frame.counts[held], frames[frame.frame][held])
                recorded.update(frame.frame * SCAN.rows + np.flatnonzero(held))
        assert set(range(safe)) - in_results == set(), stream
        assert set(range(safe)) - recorded == set(), stream
    assert not (mishaps.out / "unprocessed").exists()
