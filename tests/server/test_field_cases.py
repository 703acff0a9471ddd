"""What happens in the field, against the real server over real sockets."""

import asyncio
import os
import shutil
import socket
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
import zmq

import pbmstream
from pbmsim.beams import Beam
from pbmsim.comparison import mse
from pbmstream import Scan, Sender, SendTimeout, read_frames, read_result, reconstruct
from pbmstream.config import Config
from pbmstream.frames import refinement
from pbmstream.protocol.limits import Limits
from pbmstream.server import processor
from pbmstream.server.server import Server
from rigs import KILLED, Rig, ask_to_stop, press_ctrl_c
from support import (
    ANY_PORT,
    WINDOWS,
    assert_one_line_error,
    assert_same_final,
    header,
    kinds,
    needs_prlimit,
    run_cli,
    run_process,
    simulate,
    wait_until,
)

pytestmark = pytest.mark.sweep


@pytest.fixture(
    autouse=True,
    params=[(), pytest.param(("acknowledged", "sparse"), marks=pytest.mark.slow)],
    ids=lambda way: "+".join(way) or "plain",
)
def way(request, monkeypatch):
    monkeypatch.setattr(Rig, "way", request.param)
    return request.param


plain_only = pytest.mark.parametrize("way", [()], indirect=True, ids=["plain"])


def valid_rows(result):
    return np.flatnonzero(result.valid[:, 0]).tolist()


def test_an_aborted_scan_closes_as_partial_and_late_rows_are_not_lost(serve, counts, way):
    rig = serve(idle_timeout=0.3)
    rig.send(counts, [0], size=10)
    partial = rig.result()
    assert (valid_rows(partial), kinds(partial)) == ([*range(10)], ["missing rows"])
    assert np.isnan(partial.eta[10:]).all()
    rig.expect("alarm", kind="missing_rows", state="raised")
    rig.send(counts, [10], size=22)
    report = rig.expect("frame")
    assert report["path"].endswith("000.h5" if "acknowledged" in way else "000-1.h5")
    assert_same_final(read_result(report["path"]), reconstruct(counts))
    assert rig.status(received=2)["missing_rows"] == 0


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize("shape", [(32, 64), (20, 24)])
def test_a_new_scan_mid_frame_closes_the_old_one(serve, counts, shape, number):
    rig, other = serve(), simulate(shape, seed=1).frame().counts
    rig.send(counts, range(12))
    rig.send(other, frame=number)
    assert valid_rows(rig.result()) == [*range(12)]
    assert_same_final(rig.result(), reconstruct(other))


def test_stale_rows_are_counted_and_leave_the_current_frame_alone(serve, counts):
    rig, second = serve(), simulate(seed=1).frame().counts
    rig.send(counts)
    rig.send(second, range(16), frame=1)
    rig.send(counts, [0, 1, 30])
    rig.send(second, range(16, 32), frame=1)
    assert_same_final(rig.result(frame=1), reconstruct(second))
    status = rig.status(received=67)
    assert (status["stale"], status["frames_closed"]) == (3, 2)


def test_a_restarted_detector_is_a_new_acquisition_and_overwrites_nothing(serve):
    rig, microscope = serve(), simulate()
    frames = [microscope.frame().counts for _ in range(3)]
    for counts, number in zip(frames, (0, 1, 0), strict=True):
        rig.send(counts, frame=number)
    rig.expect("status", results_written=3)
    for counts, name in zip(frames, ("000000", "000001", "000000-1"), strict=True):
        assert_same_final(read_result(rig.out / f"run/frame-{name}.h5"), reconstruct(counts))


def test_a_processor_that_restarts_mid_frame_uses_the_rows_that_it_gets(serve, counts):
    first = serve()
    first.send(counts, range(10), frame=7)
    first.expect("beam", row=9)
    first.stop()
    second = serve()
    with second.sender(Scan(*counts.shape), stream="run") as sender:
        sender.send(counts[14:], frame=7, row=14)
    assert valid_rows(second.result()) == [*range(14, 32)]
    assert valid_rows(read_result(first.out / "run/frame-000007.h5")) == [*range(10)]


def test_dropped_repeated_and_reordered_rows_are_all_accounted_for(serve, counts):
    rig, order = serve(), np.random.default_rng(0).permutation(32).tolist()
    rig.send(counts, order[:20] + order[3:8] + order[20:])
    rig.send(counts, order[2:], frame=1)
    rig.end()
    assert_same_final(rig.result(frame=0), reconstruct(counts))
    assert valid_rows(rig.result(frame=1)) == sorted(order[2:])
    status = rig.status(received=68)
    assert (status["accepted"], status["repeated"], status["missing_rows"]) == (63, 5, 2)
    assert sum(message.topic == "beam" for message in rig.seen) == 62


def test_bad_messages_are_refused_and_good_streams_go_on(serve, counts, caplog):
    rig, payload = serve(), counts[:1].tobytes()
    bad = [
        [b"\xc1 stray"],
        [header(counts), payload[:-1]],
        [header(counts, row=-1), payload],
        [header(counts, scan={"dose": float("nan")}), payload],
        [header(counts, version=2), payload],
        [header(counts, scan={"rows": 10**9, "cols": 10**9}), payload],
    ]
    for row in range(32):
        rig.send(counts, [row])
        for parts in bad:
            rig.push.send_multipart(parts)
    assert_same_final(rig.result(), reconstruct(counts))
    assert rig.status(received=32 * 7)["refused"] == 32 * 6
    rig.expect("alarm", kind="refused", state="raised")
    refusals = [text for text in caplog.messages if text.startswith("refused a message")]
    assert 6 <= len(refusals) <= 30
    assert "version 2 is unknown" in refusals[4]
    assert "frame_pixels" in refusals[5]


def test_stray_bytes_on_the_port_are_counted_and_do_no_harm(serve, counts):
    rig = serve()
    with socket.create_connection(("127.0.0.1", int(rig.listen.rpartition(":")[2]))) as stray:
        stray.sendall(b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"GET / HTTP/1.1\r\n" * 8)
        rig.expect("status", lambda status: status["refused_connections"] > 0)
    rig.send(counts)
    assert_same_final(rig.result(), reconstruct(counts))


@needs_prlimit
@pytest.mark.slow
def test_an_enormous_frame_is_refused_under_a_memory_cap(serve_process, counts):
    rig = serve_process()
    server = psutil.Process(rig.process.pid)
    rig.send(counts)
    rig.expect("frame")
    server.rlimit(psutil.RLIMIT_AS, (server.memory_info().vms + (300 << 20),) * 2)
    for scan in ({"rows": 2**31}, {"rows": 2**62, "cols": 2**62}, {"subacquisitions": 2**40}):
        rig.push.send_multipart([header(counts, frame=1, scan=scan), counts[:1].tobytes()])
    rig.send(counts, frame=1)
    assert rig.expect("frame")["missing_rows"] == 0
    assert rig.status(received=67)["refused"] == 3
    assert "MemoryError" not in rig.process.log()


def test_two_detectors_stay_apart_whatever_they_are_called(serve, tmp_path):
    rig, names = serve(record=True), ["../../escape", "a\nb/\0"]
    frames = [simulate(seed=seed).frame().counts for seed in (1, 2)]
    for row in range(32):
        for name, counts in zip(names, frames, strict=True):
            rig.send(counts, [row], stream=name)
    for name, counts in zip(names, frames, strict=True):
        report = rig.expect("frame", stream=name)
        assert Path(report["path"]).resolve().parent.parent == rig.out
        assert_same_final(read_result(report["path"]), reconstruct(counts))
    assert list(tmp_path.iterdir()) == [rig.out]


@pytest.mark.slow
def test_a_hung_subscriber_changes_neither_results_nor_memory(serve_process):
    rig, counts = serve_process(), simulate((64, 512), Beam(dose=4), n=40).frame().counts
    hung = rig.socket(zmq.SUB, rig.publish, rcvhwm=1, rcvbuf=4096)
    hung.subscribe(b"")
    hung.recv_multipart()
    server, memory = psutil.Process(rig.process.pid), []
    for number in range(150):  # 0.9 MB is published for each
        rig.send(counts, size=4, frame=number)
        report = rig.expect("frame", frame=number)
        rig.seen.clear()
        memory.append(server.memory_info().rss)
    assert memory[-1] - memory[60] < 15e6
    assert_same_final(read_result(report["path"]), reconstruct(counts))
    frames_seen = 0
    while hung.poll(200) and frames_seen < 150:
        topic = hung.recv_multipart()[0]
        frames_seen += topic == b"frame"
    assert frames_seen < 75


@pytest.mark.slow
def test_slow_refinement_holds_the_sender_back_and_loses_nothing(serve, monkeypatch):
    gate, refine = threading.Event(), refinement.refine
    rig = serve(limits=Limits(backlog_bytes=1), idle_timeout=3.0)
    monkeypatch.setattr(refinement, "refine", lambda *given: gate.wait() and refine(*given))
    counts = simulate((4, 64), n=4000).frame().counts
    with rig.sender(Scan(*counts.shape), timeout=1.0) as sender:
        try:
            with pytest.raises(SendTimeout, match=r"not keeping up.*0 of this block's rows"):
                any(sender.send(counts) for _ in range(1000))
            rig.expect("alarm", kind="backlog", state="raised")
            assert (
                rig.expect("status", lambda status: status["backlog_frames"] > 1)["backlog_frames"]
                < 6
            )
        finally:
            gate.set()
        rig.expect("frame", frame=sender.frame - 1)
        sender.send(counts)  # the block that timed out, which would otherwise count as lost
    status = rig.expect("status", results_written=sender.frame)
    assert (status["missing_rows"], status["missing_frames"]) == (0, 0)
    rig.expect("alarm", kind="backlog", state="cleared")


def test_an_exception_costs_one_frames_result_and_no_raw_data(serve, counts, monkeypatch):
    rig, refine = serve(record=True), refinement.refine
    monkeypatch.setattr(
        refinement, "refine", lambda frame, *rest: refine(frame, *rest) if frame.number else 1 / 0
    )
    monkeypatch.setattr(processor.LiveTrack, "step", lambda *_: 1 / 0)
    rig.send(counts)
    rig.send(counts, frame=1)
    assert_same_final(rig.result(frame=1), reconstruct_unpatched(monkeypatch, counts))
    rig.expect("alarm", kind="frame_failed", state="raised")
    assert rig.expect("status", results_written=1)["frames_failed"] == 1
    rig.stop()
    for frame in (frames := list(read_frames(rig.out / "run/recording-000000.pbm"))):
        np.testing.assert_array_equal(frame.counts, counts)
    assert len(frames) == 2


def reconstruct_unpatched(monkeypatch, counts):
    monkeypatch.undo()
    return reconstruct(counts)


@needs_prlimit
@pytest.mark.slow
def test_a_full_disk_is_loud_and_writing_resumes(serve_process, counts):
    rig = serve_process("--record")
    server = psutil.Process(rig.process.pid)
    rig.send(counts)
    first = rig.expect("frame")["path"]
    server.rlimit(psutil.RLIMIT_FSIZE, (10_000, -1))
    rig.send(counts, [0], size=32, frame=1)
    assert rig.expect("frame", frame=1)["path"] is None
    rig.expect("beam", frame=1)
    assert "too large" in rig.expect("alarm", kind="write_failed", state="raised")["message"]
    rig.expect("status", recording="failing", results_waiting=1)
    # Each retry has a temporary file for a moment.
    wait_until(
        lambda: (
            [path.name for path in rig.out.glob("run/*") if path.suffix != ".pbm"]
            == ["frame-000000.h5"]
        ),
        "only the whole result",
    )

    server.rlimit(psutil.RLIMIT_FSIZE, (-1, -1))
    rig.expect("alarm", kind="write_failed", state="cleared")
    rig.process.terminate()
    assert rig.exit_status() == 1
    assert "write(s) failed" in rig.process.log()
    for path in (first, rig.out / "run/frame-000001.h5"):
        assert_same_final(read_result(path), reconstruct(counts))
    recorded = [frame for path in sorted(rig.out.glob("run/*.pbm")) for frame in read_frames(path)]
    assert [(frame.frame, frame.valid_rows.all()) for frame in recorded] == [(0, True), (1, True)]


@pytest.mark.slow
def test_results_that_never_find_a_folder_are_in_the_exit_status(serve_process, counts):
    rig = serve_process("--record", "--once")
    shutil.rmtree(rig.out)
    rig.out.write_text("not a folder any more")
    rig.send(counts)
    rig.end()
    assert rig.exit_status() == 1
    assert "1 result(s) were not saved, 33 message(s) were not recorded" in rig.process.log()


@pytest.mark.skipif(WINDOWS, reason="Windows can't move a folder in which a file is open")
def test_a_deleted_output_folder_raises_an_alarm_and_is_made_again(serve, counts):
    rig = serve(record=True)
    rig.send(counts)
    rig.expect("frame")
    wait_until(lambda: list(rig.out.glob("run/*.pbm")), "the recording")
    rig.out.rename(rig.out.with_name("moved"))
    rig.send(counts, frame=1)
    assert "has gone" in rig.expect("alarm", kind="write_failed", state="raised")["message"]
    assert_same_final(rig.result(frame=1), reconstruct(counts))
    rig.stop()
    assert list(read_frames(rig.out / "run/recording-000000.pbm"))[-1].valid_rows.all()


@pytest.mark.parametrize("stop", [press_ctrl_c, ask_to_stop])
def test_a_stop_signal_writes_the_open_frame_and_the_recording(serve_process, counts, stop):
    rig = serve_process("--record")
    rig.send(counts, range(20))
    rig.expect("beam", row=19)
    stop(rig.process)
    assert rig.exit_status() == 0
    assert valid_rows(read_result(rig.out / "run/frame-000000.h5")) == [*range(20)]
    (frame,) = read_frames(rig.out / "run/recording-000000.pbm")
    np.testing.assert_array_equal(frame.counts[:20], counts[:20])


@pytest.mark.slow
def test_a_stop_signal_works_with_no_peer(serve_process):
    rig = serve_process(attach=False)
    ask_to_stop(rig.process)
    assert rig.exit_status() == 0


@pytest.mark.filterwarnings("ignore:.*cut short")
@pytest.mark.slow
def test_kill_9_leaves_whole_results_and_a_readable_recording(serve_process):
    rig, counts = serve_process("--record"), simulate((128, 256), Beam(dose=4), n=40).frame().counts
    for number in range(12):
        rig.send(counts, size=8, frame=number)
    rig.expect("frame", frame=2)
    recording = rig.out / "run/recording-000000.pbm"
    wait_until(
        lambda: recording.exists() and len(list(read_frames(recording))) > 3, "four frames on disk"
    )
    rig.process.kill()
    assert rig.exit_status() == KILLED
    expected = reconstruct(counts)
    for path in rig.out.glob("run/*.h5"):
        assert_same_final(read_result(path), expected)
    frames = list(read_frames(recording))
    assert all(frame.valid_rows.all() for frame in frames[:-1])
    for frame in frames:
        np.testing.assert_array_equal(frame.counts[frame.valid_rows], counts[frame.valid_rows])


def test_an_open_frames_rows_reach_the_recording_unprompted(serve, counts):
    rig = serve(record=True, idle_timeout=1000.0)
    rig.send(counts, [0], size=5)
    recording = rig.out / "run/recording-000000.pbm"
    wait_until(lambda: recording.exists() and recording.stat().st_size > 16, "the rows on disk")
    assert rig.expect("status", received=1)["frames_closed"] == 0


def test_a_damaged_recording_is_processed_on_both_sides_and_the_gap_reported(
    serve, counts, tmp_path
):
    rig = serve(record=True)
    rig.send(counts)
    rig.expect("frame")
    rig.stop()
    with (path := rig.out / "run/recording-000000.pbm").open("r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(bytes(2000))
    done = run_cli("process", path, "--out", tmp_path / "again")
    assert done.returncode == 0
    assert "damage" in done.stderr
    rows = valid_rows(read_result(tmp_path / "again/run/frame-000000.h5"))
    assert (rows[0], rows[-1]) == (0, 31)
    assert 28 <= len(rows) < 32
    assert "DAMAGE" in run_cli("inspect", path).stdout


@plain_only
@pytest.mark.slow
def test_a_read_only_install_with_no_home_runs(serve_process, counts, tmp_path):
    # A file in each cache folder's place stops root as well, which permissions would not.
    install, wall = tmp_path / "install", tmp_path / "wall"
    shutil.copytree(
        Path(pbmstream.__file__).parent, install / "pbmstream", ignore=lambda *_: ["__pycache__"]
    )
    for path in [
        wall,
        *(package.with_name("__pycache__") for package in install.rglob("__init__.py")),
    ]:
        path.write_text("")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    rig = serve_process(
        cwd=install, env=environment | {"HOME": str(wall), "LOCALAPPDATA": str(wall)}
    )
    rig.send(counts)
    assert_same_final(rig.result(), reconstruct(counts))
    assert not list(tmp_path.rglob("*.nbi"))


@plain_only
def test_the_server_and_the_subscriber_run_under_a_loop_that_cannot_watch_sockets(tmp_path, counts):
    class LikeWindows(asyncio.SelectorEventLoop):
        def add_reader(self, *arguments):
            raise NotImplementedError

    async def session():
        with Server(Config(ANY_PORT, None, ANY_PORT, str(tmp_path), once=True)) as server:
            with Sender(server.listen_address, Scan(*counts.shape), stream="run") as sender:
                sender.send(counts[:1])
            server.run()
            with (
                pbmstream.Subscriber(server.publish_address) as subscriber,
                pytest.raises(TimeoutError),
            ):
                await subscriber.receive_async(timeout=0.05)

    with asyncio.Runner(loop_factory=LikeWindows) as runner:
        runner.run(session())
    assert valid_rows(read_result(tmp_path / "run/frame-000000.h5")) == [0]


@plain_only
@pytest.mark.parametrize("flag", ["--listen", "--publish", "--acknowledged"])
def test_a_taken_port_gets_one_line(serve, tmp_path, flag):
    taken = serve().listen
    flags = {"--listen": ANY_PORT, "--publish": ANY_PORT, flag: taken}
    done = run_process(
        "serve", "--out", tmp_path, *(word for pair in flags.items() for word in pair)
    )
    assert_one_line_error(done, taken, "already in use")


def test_backward_lines_are_not_mirrored(serve):
    counts, eta, dose = simulate(serpentine=True).frame()
    rig = serve()
    rig.send(counts, size=3, scan={"serpentine": True})
    result = rig.result()
    for rows in (slice(0, None, 2), slice(1, None, 2)):
        assert mse(result.eta[rows], eta[rows]) < 0.25 < mse(result.eta[rows], eta[rows, ::-1])
        assert mse(result.eta_live[rows], eta[rows]) < 0.25
    assert mse(result.dose, dose) < 1
