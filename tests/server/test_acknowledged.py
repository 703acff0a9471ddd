"""Acknowledged delivery against the real server: no row is lost, and none is used twice."""

import errno
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from pbmstream import (
    InputError,
    PbmstreamError,
    Scan,
    Sender,
    SendTimeout,
    read_frames,
    read_result,
    reconstruct,
)
from pbmstream.client import acknowledged_link
from pbmstream.frames import refinement
from pbmstream.protocol.limits import Limits
from pbmstream.storage import journal
from pbmstream.storage.recording import RecordingFile
from rigs import KILLED, Forwarder, ProcessRig, Rig, ask_to_stop, free_address
from support import (
    ANY_PORT,
    PATIENCE_S,
    assert_same_final,
    needs_prlimit,
    run_cli,
    simulate,
    wait_until,
)

pytestmark = pytest.mark.sweep

SCAN = Scan(32, 64, 200)


@pytest.fixture(scope="module")
def frames():
    microscope = simulate()
    return [microscope.frame().counts for _ in range(30)]


@pytest.fixture
def address():
    return free_address()


def sender_to(address, **options):
    return Sender(address, SCAN, **{"stream": "run", "acknowledged": True} | options)


def send_rows(sender, frames, pause_s=0.0):
    for counts in frames:
        for row in counts:
            sender.send(row)
        time.sleep(pause_s)


def results(out, kind="frame"):
    return sorted(out.glob(f"run/{kind}-*.h5"))


def assert_whole_results(out, frames):
    assert [path.name for path in results(out)] == [f"frame-{n:06d}.h5" for n in range(len(frames))]
    for path, counts in zip(results(out), frames, strict=True):
        assert_same_final(read_result(path), reconstruct(counts))
    assert not list(out.glob(".journal/*.journal"))


def assert_recorded_once(out, frames):
    (recording,) = out.glob("run/*.pbm")
    np.testing.assert_array_equal([frame.counts for frame in read_frames(recording)], frames)
    assert '"repeated": 0, "stale": 0' in run_cli("inspect", recording, "--json").stdout


def wait_until_safe(rig, received):
    rig.expect("status", received=received, unsafe_messages=0)


@pytest.mark.parametrize("signals", [["SIGKILL"], ["SIGKILL", "SIGTERM"] * 3])
@pytest.mark.slow
def test_thirty_frames_outlive_kills_and_restarts(tmp_path, frames, address, signals):
    out, rng, allowed = tmp_path / "out", random.Random(0), threading.Semaphore(0)
    flags = ("--acknowledged", address, "--record")

    def scan():
        with sender_to(address, timeout=PATIENCE_S) as sender:
            for row in (row for counts in frames for row in counts):
                assert allowed.acquire(timeout=PATIENCE_S)
                sender.send(row)

    with ThreadPoolExecutor(1) as pool:
        scanning, share = pool.submit(scan), 900 // len(signals)
        for run, name in enumerate(signals):
            with ProcessRig(out, *flags) as rig:
                allowed.release(share)
                least = run * share + rng.randrange(share // 2, share)
                rig.expect("beam", lambda at, least=least: 32 * at["frame"] + at["row"] >= least)
                ask_to_stop(rig.process) if name == "SIGTERM" else rig.process.kill()
                assert rig.exit_status() == (0 if name == "SIGTERM" else KILLED)
        with ProcessRig(out, *flags, "--once") as rig:
            allowed.release(960)
            scanning.result()
            assert rig.exit_status() == 0
    assert_whole_results(out, frames)
    assert_recorded_once(out, frames)


@pytest.mark.slow
def test_a_clean_exit_means_that_a_kill_costs_nothing(serve_process, serve, frames):
    rig = serve_process("--acknowledged", ANY_PORT)
    with sender_to(rig.acknowledged, sparse=True) as sender:
        send_rows(sender, frames[:10])
    rig.process.kill()
    rig.exit_status()
    serve().stop()  # with no --acknowledged, and no sender
    assert_whole_results(rig.out, frames[:10])


@pytest.mark.slow
def test_thirty_frames_outlive_a_link_that_is_cut_at_random(serve, frames):
    rig, rng = serve(acknowledged=ANY_PORT, record=True), random.Random(1)
    with (
        Forwarder(
            rig.acknowledged, lambda: rng.choice([rng.randrange(300), 3e6 * rng.random()])
        ) as link,
        sender_to(link.address, timeout=PATIENCE_S) as sender,
    ):
        send_rows(sender, frames)
    rig.stop()
    assert link.cuts >= 8
    assert_whole_results(rig.out, frames)
    assert_recorded_once(rig.out, frames)


@needs_prlimit
@pytest.mark.slow
def test_a_full_disk_holds_the_sender_back_and_costs_nothing(serve_process, frames, monkeypatch):
    monkeypatch.setattr(acknowledged_link, "WINDOW_BYTES", 1 << 20)
    rig = serve_process("--acknowledged", ANY_PORT, "--record", "--once")
    server = psutil.Process(rig.process.pid)
    with sender_to(rig.acknowledged, timeout=2) as sender:
        send_rows(sender, frames[:3])
        wait_until_safe(rig, 96)
        server.rlimit(psutil.RLIMIT_FSIZE, (1000, -1))
        with pytest.raises(SendTimeout, match=r"can't write the journal.*frame 3, row 0 of 'run'"):
            send_rows(sender, frames[3:])
        rig.expect("beam", frame=4, row=31)
        server.rlimit(psutil.RLIMIT_FSIZE, (-1, -1))
        rig.expect("alarm", kind="write_failed", state="cleared")
        sender.send(frames[sender.frame][sender.row :])
        send_rows(sender, frames[sender.frame :])
    rig.exit_status()
    assert_whole_results(rig.out, frames)


def test_a_disk_with_no_space_for_a_while_leaves_one_whole_recording(serve, frames, monkeypatch):
    def no_space(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    rig = serve(acknowledged=ANY_PORT, record=True)
    with sender_to(rig.acknowledged) as sender:
        send_rows(sender, [frames[0][:9]])
        wait_until_safe(rig, 9)
        with monkeypatch.context() as full:
            full.setattr(RecordingFile, "append", no_space)
            full.setattr("pbmstream.server.result_writer.write_once", no_space)
            send_rows(sender, [frames[0][9:], *frames[1:3]])
            rig.expect("status", unsafe_messages=87, results_waiting=3)
    rig.stop()
    assert_whole_results(rig.out, frames[:3])
    assert_recorded_once(rig.out, frames[:3])


def test_results_that_a_stop_could_not_write_are_written_at_the_next_start(
    serve, frames, monkeypatch
):
    def read_only(*arguments):
        raise PermissionError("Read-only for now")

    rig = serve(acknowledged=ANY_PORT)
    with monkeypatch.context() as failing:
        failing.setattr("pbmstream.server.result_writer.write_once", read_only)
        with sender_to(rig.acknowledged) as sender:
            send_rows(sender, frames[:3])
        rig.stop()
    assert results(rig.out) == []
    serve().stop()
    assert_whole_results(rig.out, frames[:3])


@pytest.mark.parametrize("integrate", [1, 3])
def test_what_a_stop_wrote_as_partial_is_replaced_by_the_whole(serve, frames, address, integrate):
    settings = {"acknowledged": address, "record": True, "integrate": integrate}
    first = serve(**settings)
    with sender_to(address) as sender:
        send_rows(sender, [*frames[:4], frames[4][:10]])
        first.expect("beam", frame=4, row=9)
        first.stop()
        assert read_result(results(first.out)[4]).valid[:, 0].sum() == 10
        with (recording := first.out / "run/recording-000000.pbm").open("r+b") as file:
            file.truncate(recording.stat().st_size - 5000)  # as a kill may leave it
        send_rows(sender, [frames[4][10:], frames[5]])
        second = serve(**settings)
    second.stop()
    assert_whole_results(second.out, frames[:6])
    assert_recorded_once(second.out, frames[:6])
    groups = [read_result(path) for path in results(second.out, "integrated")]
    expected = [np.sum(frames[n : n + 3], axis=(0, 3)) for n in (0, 3) if integrate > 1]
    np.testing.assert_array_equal([group.total for group in groups], expected)


def test_rows_resent_after_their_last_ack_was_lost_begin_no_new_acquisition(
    serve, counts, monkeypatch
):
    monkeypatch.setattr(Rig, "way", ("acknowledged",))
    monkeypatch.setattr("secrets.token_hex", lambda size: "ab" * size)
    for _ in range(2):
        rig = serve()
        rig.send(counts)
        rig.end()
        status = rig.expect("status", lambda status: status["received"] + status["resent"] == 33)
        rig.stop()
    assert status["resent"] == 33
    assert_whole_results(rig.out, [counts])


def test_a_second_scan_with_the_same_name_and_counts_gets_its_own_result(serve, counts):
    rig = serve(acknowledged=ANY_PORT)
    for _ in range(2):
        with sender_to(rig.acknowledged) as sender:
            sender.send(counts)
    rig.expect("status", results_written=2)


def test_two_senders_under_one_name_take_turns_and_are_never_mixed(serve, frames, tmp_path):
    rig = serve(acknowledged=ANY_PORT, record=True)
    with sender_to(rig.acknowledged) as first:
        first.send(frames[0][16:], row=16)
        rig.expect("beam", row=31)
        with sender_to(rig.acknowledged) as second:
            second.send(frames[1])
    assert rig.result().valid[:, 0].sum() == 16
    assert_same_final(rig.result(), reconstruct(frames[1]))
    rig.stop()
    recorded = [frame for path in sorted(rig.out.glob("run/*.pbm")) for frame in read_frames(path)]
    assert [frame.valid_rows.sum() for frame in recorded] == [16, 32]


def test_a_frame_larger_than_the_window_goes_through(serve, counts, monkeypatch):
    monkeypatch.setattr(acknowledged_link, "WINDOW_BYTES", 50_000)
    rig = serve(acknowledged=ANY_PORT)
    with sender_to(rig.acknowledged, timeout=PATIENCE_S) as sender:
        send_rows(sender, [counts])
    assert_same_final(rig.result(), reconstruct(counts))


def test_the_journal_shrinks_as_results_are_written(serve, frames, monkeypatch):
    monkeypatch.setattr(journal, "_SEGMENT_BYTES", 1)
    rig = serve(acknowledged=ANY_PORT)
    with sender_to(rig.acknowledged) as sender:
        send_rows(sender, frames[:8], pause_s=0.06)
        rig.expect("frame", frame=7)
        wait_until(lambda: not list(rig.out.glob(".journal/*-00000[01].journal")), "a deletion")
        assert list(rig.out.glob(".journal/*.journal"))


def test_with_no_processor_the_error_names_the_first_row_that_is_not_safe(serve, frames):
    rig = serve(acknowledged=ANY_PORT)
    sender = sender_to(rig.acknowledged, timeout=0.5)
    sender.send(frames[0][:7])
    rig.expect("beam", row=6)
    rig.stop()
    sender.send(frames[0][7:])
    with pytest.raises(SendTimeout, match=r"does not answer.*frame 0, row 7 of 'run' is the first"):
        sender.close()


def test_an_ack_that_is_unread_when_the_processor_stops_still_counts(serve, frames, monkeypatch):
    rig = serve(acknowledged=ANY_PORT)
    sender = sender_to(rig.acknowledged, timeout=0.5)
    sender.send(frames[0][:1])
    rig.expect("beam", row=0)
    with monkeypatch.context() as busy:
        busy.setattr(acknowledged_link, "readable", lambda socket: socket.poll(0) and False)
        sender.send(frames[0][1:7])
        rig.expect("beam", row=6)
        rig.stop()
        wait_until(lambda: not sender._link._connection.connected, "the disconnection")
        sender.send(frames[0][7:])
    with pytest.raises(SendTimeout, match=r"frame 0, row 7 of 'run' is the first"):
        sender.close()


def test_the_users_own_error_says_what_is_not_safe(address, counts, monkeypatch):
    monkeypatch.setattr(acknowledged_link, "ABORT_LINGER_S", 0.0)
    with pytest.raises(ZeroDivisionError, match="frame 2, row 0"), sender_to(address) as sender:  # noqa: PT012
        sender.send(counts, frame=2)
        1 / 0  # noqa: B018


@pytest.mark.parametrize("limit", ["frame_pixels", "memory_bytes", "payload_bytes", "header_bytes"])
def test_a_refusal_reaches_the_sender(serve, counts, limit):
    rig = serve(acknowledged=ANY_PORT, limits=Limits(**{limit: 150}))
    with (
        pytest.raises(PbmstreamError, match=rf"refused a message.*{limit}.*frame 0, row 0"),
        sender_to(rig.acknowledged, timeout=PATIENCE_S) as sender,
    ):
        sender.send(counts)


def test_a_sender_waits_for_room_among_the_streams(serve, counts):
    rig = serve(acknowledged=ANY_PORT, limits=Limits(streams=1))
    rig.send(counts, [0], stream="other")
    rig.expect("beam", stream="other")
    with sender_to(rig.acknowledged, timeout=PATIENCE_S) as sender:
        sender.send(counts)
        rig.expect("alarm", kind="refused")
        rig.end("other")
    assert_same_final(rig.result(stream="run"), reconstruct(counts))


def test_a_frame_whose_estimation_fails_keeps_its_counts(serve, counts, monkeypatch):
    rig = serve(acknowledged=ANY_PORT)
    monkeypatch.setattr(refinement, "refine", lambda *_: 1 / 0)
    with sender_to(rig.acknowledged) as sender:
        sender.send(counts)
    rig.stop()
    (kept,) = rig.out.glob("unprocessed/*.pbm")
    np.testing.assert_array_equal(next(read_frames(kept)).counts, counts)


@pytest.mark.parametrize("trouble", ["lower limit", "damage"])
def test_a_journal_that_cannot_be_processed_is_kept(serve, counts, address, trouble, caplog):
    first = serve(acknowledged=address)
    with sender_to(address) as sender:
        send_rows(sender, [counts[:20]])
        first.expect("beam", row=19)
        first.stop()
        (segment,) = first.out.glob(".journal/*.journal")
        if trouble == "damage":
            with segment.open("r+b") as file:
                file.seek(segment.stat().st_size // 2)
                file.write(bytes(100))
        stored = segment.read_bytes()
        limits = Limits(payload_bytes=1000) if trouble == "lower limit" else Limits()
        second = serve(acknowledged=address, limits=limits)
    second.stop()
    assert [path.read_bytes() for path in first.out.glob("unprocessed/*")] == [stored]
    assert "rows in the journal have no result" in caplog.text
    assert second.server.status().write_errors


def test_two_processors_do_not_share_a_journal(serve):
    serve(acknowledged=ANY_PORT)
    with pytest.raises(InputError, match="its own --out"):
        serve(acknowledged=ANY_PORT)


@pytest.mark.parametrize("acknowledged", [False, True])
def test_a_sender_at_the_other_socket_is_told(serve, counts, acknowledged):
    rig = serve(acknowledged=ANY_PORT)
    wrong = rig.listen if acknowledged else rig.acknowledged
    with (
        pytest.raises(PbmstreamError, match="check the port"),
        sender_to(wrong, acknowledged=acknowledged, timeout=30) as sender,
    ):
        sender.send(counts)
