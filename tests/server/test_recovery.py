"""Stopping, reconnecting and clearing up, against the real server."""

import threading

import pytest
import zmq

from pbmstream import Scan, Sender, read_frames, read_result
from pbmstream.cli.serve import check_all_saved
from pbmstream.client import pacing
from pbmstream.client.links import open_link
from pbmstream.client.replay import replay
from pbmstream.errors import PbmstreamError
from pbmstream.frames import refinement
from pbmstream.protocol.limits import MIB, Limits
from pbmstream.protocol.messages import End, Rows
from pbmstream.server import alarm_reporter, server
from pbmstream.server.processor import Processor
from support import ANY_PORT, assert_one_line_error, rows_message, run_cli, wait_until


@pytest.mark.parametrize("record", [False, True])
def test_a_stop_with_rows_waiting_records_them_and_fails(serve, counts, monkeypatch, record):
    gate, refine = threading.Event(), refinement.refine
    rig = serve(limits=Limits(backlog_bytes=1), record=record)
    monkeypatch.setattr(refinement, "refine", lambda *given: gate.wait() and refine(*given))
    monkeypatch.setattr(server, "_DRAIN_S", 1e-4)  # time for one batch
    try:
        for number in range(400):
            rig.send(counts[:2, :8], size=2, frame=number)
        rig.expect("alarm", kind="backlog", state="raised")
        rig.server.stop()
    finally:
        gate.set()
    rig.stop()
    assert rig.server.status().received < 400
    with pytest.raises(PbmstreamError, match="waiting have no result"):
        check_all_saved(rig.server)
    if record:
        assert len(list(read_frames(rig.out / "run/recording-000000.pbm"))) == 400


def test_a_full_backlog_does_not_cut_the_batches_of_a_stop_short(serve, counts, monkeypatch):
    gate, refine = threading.Event(), refinement.refine
    rig = serve(limits=Limits(backlog_bytes=1))
    monkeypatch.setattr(refinement, "refine", lambda *given: gate.wait() and refine(*given))
    runs, assemble = [], Processor.assemble
    try:
        for number in range(2):
            rig.send(counts[:2], size=2, frame=number)
        rig.expect("alarm", kind="backlog", state="raised")
        monkeypatch.setattr(
            Processor, "assemble", lambda *given: runs.append(len(given[1])) or assemble(*given)
        )
        rig.send(counts, size=1, frame=2)
        rig.server.stop()
        wait_until(lambda: sum(runs) == len(counts), "the drain")
    finally:
        gate.set()
    assert max(runs) > 1


def test_a_connecting_processor_comes_back_after_an_oversized_message(serve, stack, counts):
    detector = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.PUSH))
    detector.linger = 0
    detector.bind(ANY_PORT)
    limits = Limits(payload_bytes=MIB)
    rig = serve(connect=detector.last_endpoint.decode(), attach=False, limits=limits)
    rig.subscribe()
    detector.send(bytes(17 * MIB))
    assert "connecting again" in rig.expect("alarm", kind="refused")["message"]
    detector.send_multipart(rows_message(counts, 0, len(counts)))
    assert rig.result().valid.all()


def test_the_alarms_of_a_stream_that_falls_silent_clear(serve, counts, monkeypatch):
    monkeypatch.setattr(alarm_reporter, "LINGER_S", 0.1)
    rig = serve(idle_timeout=0.2)
    rig.send(counts, [0])
    rig.expect("alarm", kind="missing_rows", state="cleared")


def test_a_replay_ends_each_stream_where_it_ended(serve, counts):
    rig, scan, messages = serve(limits=Limits(streams=2)), Scan(*counts.shape), []
    for name in "abcd":
        messages += [(0.0, Rows(name, 0, 0, scan, counts[:5])), (0.0, End(name))]
    with open_link(rig.listen) as link:
        replay([messages], link, 1, None)
    assert [rig.expect("frame")["stream"] for _ in range(4)] == [*"abcd"]


def test_an_interrupted_replay_ends_its_stream(serve, counts, monkeypatch):
    def wait(pacer, delay):
        if delay:
            raise KeyboardInterrupt

    monkeypatch.setattr(pacing.Pacer, "wait", wait)
    rig, rows = serve(idle_timeout=1000), Rows("a", 0, 0, Scan(*counts.shape), counts[:5])
    with open_link(rig.listen) as link, pytest.raises(KeyboardInterrupt):
        replay([[(0.0, rows), (1.0, rows)]], link, 1, None)
    assert rig.expect("frame")["missing_rows"] == len(counts) - 5


def test_rolled_recordings_keep_integrated_frames_together(serve, counts, tmp_path):
    rig = serve(record=True, roll_bytes=1, integrate=3)
    with Sender(rig.listen, Scan(*counts.shape), stream="run") as sender:
        for _ in range(6):
            sender.send(counts)
    Sender(rig.listen, Scan(*counts.shape), stream="empty").close()
    rig.status(received=8)
    rig.stop()
    again = tmp_path / "again"
    done = run_cli("process", *rig.out.glob("*/*.pbm"), "--out", again, "--integrate", 3)
    assert (done.returncode, done.stderr.count("without sending a row")) == (0, 1)
    assert len(list(rig.out.glob("run/*.pbm"))) == 2
    assert [read_result(path).frames for path in again.glob("run/integrated*")] == [3, 3]


def test_watch_fails_if_it_never_hears_the_processor(serve):
    done = run_cli("watch", "--from", serve().listen, "--json", "--duration", 0.3)
    assert_one_line_error(done, "does it publish there?")
