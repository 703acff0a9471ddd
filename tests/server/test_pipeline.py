import asyncio

import msgpack
import numpy as np
import pytest
import zmq
import zmq.asyncio

from pbmsim.beams import Beam
from pbmsim.comparison import mse
from pbmstream import (
    InputError,
    Scan,
    Sender,
    SendTimeout,
    Subscriber,
    read_frames,
    read_result,
    reconstruct,
)
from support import ANY_PORT, assert_same_final, end_message, kinds, rows_message, run_cli, simulate

pytestmark = pytest.mark.sweep

BEAM = {"dose": 20, "correlation": 0.999, "variation": 0.2}


@pytest.mark.parametrize("method", ["adaptive", "sequential"])
@pytest.mark.filterwarnings("ignore:Proactor event loop")  # zmq.asyncio on Windows
async def test_a_bare_client_sees_the_beam_while_the_frame_is_half_sent(serve_process, method):
    counts, _, dose = simulate((96, 256)).frame()
    rig = serve_process("--method", method, "--once", attach=False)
    with (
        zmq.asyncio.Context() as context,
        context.socket(zmq.PUSH) as push,
        context.socket(zmq.SUB) as sub,
    ):
        push.connect(rig.listen)
        sub.connect(rig.publish)
        sub.subscribe(b"beam")
        sub.subscribe(b"status")
        assert (await sub.recv_multipart())[0] == b"status"
        sub.unsubscribe(b"status")
        beams = []
        for row in range(48):
            await push.send_multipart(rows_message(counts, row, scan=BEAM | {"dwell_s": 2e-6}))
        while len(beams) < 48:
            topic, body = await sub.recv_multipart()
            beams += [msgpack.unpackb(body)] * (topic == b"beam")
        assert not list(rig.out.glob("*/*.h5"))
        assert [(b["stream"], b["frame"], b["row"]) for b in beams] == [
            ("run", 0, row) for row in range(48)
        ]
        assert mse(np.array([b["dose"] for b in beams]), dose[:48, -1]) < 0.25 * mse(
            20, dose[:48, -1]
        )
        assert beams[9]["current_pa"] == pytest.approx(beams[9]["dose"] * 0.0801088)
        await push.send_multipart(rows_message(counts, 48, 48, scan=BEAM | {"dwell_s": 2e-6}))
        await push.send_multipart(end_message())
        assert await asyncio.to_thread(rig.exit_status) == 0
    assert_same_final(
        read_result(rig.out / "run/frame-000000.h5"), reconstruct(counts, method=method, **BEAM)
    )


async def test_the_asyncio_subscriber_gets_the_live_image(serve, counts):
    rig, image = serve(), np.full(counts.shape[:2], np.nan)
    async with Subscriber(rig.publish, ["rows", "frame", "status"]) as subscriber:
        assert (await subscriber.receive_async()).topic == "status"
        with Sender(rig.listen, Scan(*counts.shape, serpentine=True)) as sender:
            for block in np.array_split(counts, 7):
                sender.send(block)
        async for message in subscriber:
            if message.topic == "frame":
                break
            if message.topic == "rows":
                row, eta = message.data["row"], message.arrays["eta"]
                image[row : row + len(eta)] = eta
    np.testing.assert_array_equal(image, read_result(message.data["path"]).eta_live)


def test_live_replay_and_process_agree_to_the_bit(serve, tmp_path):
    microscope = simulate((48, 80), serpentine=True, flyback_pixels=5)
    frames = [microscope.frame().counts for _ in range(3)]
    scan = {"serpentine": True, "flyback_pixels": 5, "dose": 20}
    live = serve(record=True, workers=1)
    for number, (counts, size) in enumerate(zip(frames, (1, 7, 48), strict=True)):
        live.send(
            counts.astype(np.uint16) if number else counts, size=size, frame=number, scan=scan
        )
    live.end()
    results = [live.result(frame=number) for number in range(3)]
    live.stop()
    recording = live.out / "run/recording-000000.pbm"

    again = serve(workers=3)
    assert run_cli("replay", recording, "--to", again.listen, "--speed", "max").returncode == 0
    assert run_cli("process", recording, "--out", tmp_path / "offline", "--jobs", 2).returncode == 0
    for number, result in enumerate(results):
        replayed = again.result(frame=number)
        assert_same_final(replayed, result)
        np.testing.assert_array_equal(replayed.dose_live, result.dose_live)
        assert_same_final(read_result(tmp_path / f"offline/run/frame-{number:06d}.h5"), result)
        assert_same_final(reconstruct(frames[number], 20, scan=microscope.scan), result)


def test_the_sender_counts_rows_and_frames_and_copies_each_block(serve):
    microscope, rig = simulate((10, 16)), serve()
    frames = [microscope.frame().counts for _ in range(3)]
    with Sender(rig.listen, microscope.scan) as sender:
        for block in np.split(np.concatenate(frames), 5):
            sender.send(block)
            block[:] = 0
        assert (sender.frame, sender.row) == (3, 0)
        with pytest.raises(InputError, match=r"\(k, 16, 200\)"):
            sender.send(frames[0][:, :5])
        with pytest.raises(InputError, match="limit of 65535"):
            sender.send(frames[0][:1].astype(int) * 70000)
    for number, counts in enumerate(frames):
        assert_same_final(rig.result(stream=sender.stream, frame=number), reconstruct(counts))


def test_the_detector_may_be_the_one_that_binds(serve, counts):
    with Sender(ANY_PORT, Scan(*counts.shape), bind=True) as sender:
        rig = serve(connect=sender.address, attach=False)
        rig.subscribe()
        sender.send(counts)
    assert_same_final(rig.result(), reconstruct(counts))


def test_a_sender_with_no_processor_says_so(counts, stack):
    silent = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.PULL))
    silent.bind(ANY_PORT)
    address = silent.last_endpoint.decode()
    silent.unbind(address)
    sender = Sender(address, Scan(*counts.shape), timeout=0.05)
    sender.send(counts)
    with pytest.raises(SendTimeout, match="does not answer"):
        sender.close()


def test_every_n_frames_make_an_integrated_image(serve, tmp_path):
    microscope, rig = simulate((16, 64), Beam(dose=2), n=20), serve(integrate=3, record=True)
    for number in range(4):
        rig.send(microscope.frame().counts, size=4, frame=number)
    rig.end()
    whole, short = (
        rig.result(frame=0, frames=3),
        rig.expect("frame", lambda data: "integrated" in data["path"], frame=3),
    )
    assert short["warnings"][0].startswith("short group: 1 of 3")
    rig.stop()
    run_cli(
        "process",
        rig.out / "run/recording-000000.pbm",
        "--integrate",
        3,
        "--out",
        tmp_path / "again",
    )
    assert_same_final(read_result(tmp_path / "again/run/integrated-000000.h5"), whole)
    assert len(list(rig.out.glob("run/frame-*"))) == 4


def test_the_sequential_method_with_no_beam_model_still_gives_a_result(serve, counts):
    rig = serve(method="sequential")
    rig.send(counts)
    result = rig.result()
    assert (result.method, kinds(result)) == ("adaptive", ["method changed"])


def test_recordings_roll_over_between_frames(serve, counts):
    rig = serve(record=True, roll_bytes=50_000)
    for number in range(5):
        rig.send(counts, frame=number)
    rig.expect("frame", frame=4)
    rig.stop()
    files = [list(read_frames(path)) for path in sorted(rig.out.glob("run/*.pbm"))]
    assert [[frame.frame for frame in frames] for frames in files] == [[0, 1], [2, 3], [4]]
    assert all(frame.valid_rows.all() for frames in files for frame in frames)


def test_alarms_are_published_and_their_log_survives_a_restart(serve):
    rig = serve()
    rig.send(simulate().frame().counts > 0, size=32, scan={"dose": 20}, dtype="uint8")
    raised = rig.expect("alarm", kind="model_misfit", state="raised", stream="run")
    assert "no bursts" in raised["message"]
    assert rig.expect("beam")["measured"] is False
    rig.send(simulate().frame().counts, frame=1)
    rig.expect("alarm", kind="model_misfit", state="cleared")
    rig.send(simulate().frame().counts, range(5), frame=2)
    rig.stop()
    history = [(a["kind"], a["state"]) for a in serve().expect("status")["recent_alarms"]]
    assert history[0] == ("model_misfit", "raised")
    assert history.index(("missing_rows", "raised")) < history.index(("missing_rows", "cleared"))


def test_one_row_may_be_sent_by_itself_unless_it_has_masked_entries(serve, counts):
    rig = serve()
    with Sender(rig.listen, Scan(*counts.shape)) as sender:
        with pytest.raises(InputError, match="masked entries"):
            sender.send(np.ma.masked_equal(counts[0], 1))
        for row in counts:
            sender.send(row)
    assert_same_final(rig.result(), reconstruct(counts))
