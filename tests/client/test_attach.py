"""`attach`, on real pipes, sockets and files."""

import os
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest

import pbmstream
from pbmsim.beams import Beam
from pbmsim.digitiser import Digitiser
from pbmsim.microscope import Microscope
from pbmsim.scintillator import Scintillator
from pbmstream import InputError, LostSamples, read_result
from pbmstream.client.digitiser.buffer import SampleBuffer
from rigs import ready_line, running
from support import (
    PATIENCE_S,
    assert_one_line_error,
    fetch,
    run_cli,
    run_process,
    tool,
    wait_until,
)

ROWS, COLS, FRAMES = 48, 64, 3
SIZE = ("--size", f"{ROWS}x{COLS}")
RAW = (*SIZE, "--raw-type", "int16", "--raw-channels", 2, "--sample-rate", "100MS/s")
AS_WAV = ("-I", "raw_analog:numchannels=2:samplerate=100000000:format=S16_LE", "-O", "wav")


@cache
def samples(readout="counted"):
    """(samples, 2) of int16."""
    eta = np.kron(np.random.default_rng(0).uniform(1, 4, (ROWS // 8, COLS // 8)), np.ones((8, 8)))
    beam, digitiser = Beam(dose=1.3), Digitiser()
    if readout == "analogue":
        beam, digitiser = Beam("steady", 250), Digitiser(scintillator=Scintillator())
    microscope = Microscope(eta, beam, 1, 0, flyback_pixels=20.3)
    trace = np.concatenate([each for each, _ in digitiser.lines(microscope, FRAMES, 0)], axis=1)
    return np.ascontiguousarray((trace * 30000 / np.abs(trace).max(axis=1)[:, None]).T, "<i2")


@contextmanager
def digitiser(data, reset=False):
    """Serves the data to one client. With `reset`, the connection breaks once that is set."""

    def send():
        with listener.accept()[0] as client:
            client.sendall(data)
            if reset:
                assert reset.wait(PATIENCE_S)
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        listener.settimeout(PATIENCE_S)
        sending = pool.submit(send)
        yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        sending.result()


def currents(rig, stream):
    frames = [rig.expect("frame", stream=stream, frame=k) for k in range(FRAMES)]
    assert [each["missing_rows"] for each in frames] == [0] * FRAMES
    return [each["beam"]["mean_current_pa"] for each in frames]


def processed(path, *flags):
    done = run_cli("process", path, "--out", path.with_suffix(""), "--jobs", 1, *flags)
    assert done.returncode == 0, done.stderr
    results = map(read_result, sorted(path.with_suffix("").rglob("frame-*.h5")))
    return [each.dose.mean() * each.scan.picoamps_per_dose for each in results]


@pytest.mark.slow
@pytest.mark.parametrize("readout", ["counted", "analogue"])
def test_sigrok_and_tcp_give_the_currents_of_process(readout, serve, tmp_path):
    rig, raw, kept = serve(), tmp_path / "trace.raw", tmp_path / "kept.wav"
    samples(readout).tofile(raw)
    expected = processed(raw, *RAW)
    with running("-i", raw, *AS_WAV, command=[tool("sigrok-cli")], text=False) as sigrok:
        flags = ("--to", rig.listen, "--stream", "piped", "--keep", kept)
        done = run_process("attach", "-", *SIZE, *flags, stdin=sigrok.stdout)
    assert done.returncode == 0, done.stderr
    with digitiser(raw.read_bytes()) as address:
        done = run_cli("attach", address, *RAW, "--to", rig.listen, "--stream", "tcp")
    assert done.stdout == f"sent {ROWS * FRAMES} rows to {rig.listen}, and dropped 0 lines\n"
    for found in (currents(rig, "piped"), currents(rig, "tcp"), processed(kept, *SIZE)):
        assert found == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("channels", [("-C", "A0,A1"), ()])
def test_sigroks_demo_signal_is_refused(channels, serve):
    demo = ("-d", "demo", "--config", "samplerate=1M", *channels, "--time", "8s", "-O", "wav")
    with running(*demo, command=[tool("sigrok-cli")], text=False) as sigrok:
        done = run_process("attach", "-", *SIZE, "--to", serve().listen, stdin=sigrok.stdout)
    assert done.returncode == 1
    assert "no detector's signal" in done.stderr.splitlines()[-1]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="Windows makes named pipes in another way")
def test_a_named_pipe_that_ends_within_a_sample_closes_the_frame_with_status_3(serve, tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    rig, data = serve(idle_timeout=1000.0), samples().tobytes()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(path.write_bytes, data[: len(data) // 8 * 4 + 1])
        done = run_cli("attach", path, *RAW, "--to", rig.listen)
    assert (done.returncode, "broke off within a sample" in done.stderr) == (3, True)
    assert rig.expect("frame", frame=1)["missing_rows"] == pytest.approx(ROWS // 2, abs=1)


def test_a_connection_that_is_reset_closes_the_frame_with_status_3(serve):
    rig, reset = serve(idle_timeout=1000.0), threading.Event()
    data = samples()[: len(samples()) * 9 // 10].tobytes()
    with ThreadPoolExecutor(1) as pool, digitiser(data, reset) as address:
        attached = pool.submit(run_cli, "attach", address, *RAW, "--to", rig.listen)
        rig.expect("frame", frame=0)
        reset.set()
    assert attached.result().returncode == 3
    rig.expect("frame", lambda data: data["missing_rows"] > 0)


@pytest.mark.slow
def test_serve_gives_a_page_for_a_file_that_appears_later(tmp_path):
    flags = ("--serve", "--out", tmp_path / "out", "--http", "127.0.0.1:0", "--stream", "run")
    with running("attach", tmp_path / "late.raw", *RAW, *flags, "--quiet-time", 5) as process:
        page = dict(word.split("=") for word in ready_line(process))["monitor"]
        samples().tofile(tmp_path / "late.raw")
        assert fetch(page)[0] == 200
        assert process.wait(PATIENCE_S) == 0, process.log()
    assert len(list((tmp_path / "out" / "run").glob("frame-*.h5"))) == FRAMES


def test_samples_that_cannot_be_converted_are_still_kept(serve, tmp_path):
    data, flags = b"no WAV" * 3_000_000, ("--to", serve().listen, "--keep", tmp_path / "kept")
    with digitiser(data) as address:
        done = run_cli("attach", address, *SIZE, *flags)
    assert (done.returncode, "--raw-type" in done.stderr) == (1, True)
    assert (tmp_path / "kept").read_bytes() == data
    assert_one_line_error(run_cli("attach", address, *SIZE, *flags), "not overwritten")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("udp://127.0.0.1:1", *SIZE), "tcp://HOST:PORT"),
        (("a.raw",), "--size"),
        (("a.raw", *SIZE, "--out", "x"), "add --serve"),
        (("a.raw", *SIZE, "--raw-type", "int16"), "--raw-channels"),
        (("a.raw", *SIZE, "--buffer", "0"), "must be positive"),
    ],
)
def test_a_mistake_gets_one_line(arguments, words, serve, tmp_path):
    assert_one_line_error(
        run_cli("attach", *arguments, "--to", serve().listen, cwd=tmp_path), words
    )


def test_python_blocks_may_share_a_buffer_state_a_loss_and_fail(serve):
    rig, shared = serve(), np.empty((2, 50_000), "i2")

    def blocks(failure=None):
        for number, at in enumerate(range(0, len(samples()) - 50_000, 50_000)):
            shared[:] = samples()[at : at + 50_000].T
            yield LostSamples(50_000) if number == 25 else shared
        if failure:
            raise failure

    settings = {"sample_rate": 100e6, "rows": ROWS, "cols": COLS}
    sent = pbmstream.attach(blocks(), rig.listen, **settings)
    assert 3 <= sent.dropped_lines == rig.expect("frame", frame=1)["missing_rows"] <= 4
    rig.expect("alarm", kind="missing_rows", state="raised")
    with pytest.raises(ZeroDivisionError):
        pbmstream.attach(blocks(ZeroDivisionError()), rig.listen, stream="failing", **settings)
    rig.expect("frame", stream="failing", frame=2)
    with pytest.raises(InputError, match=r"shaped \(channels, samples\)"):
        pbmstream.attach([samples()], rig.listen, **settings)


@pytest.mark.parametrize(("rate", "can_wait"), [(1e12, False), (1e12, True), (1.0, False)])
def test_a_full_buffer_drops_only_what_cannot_wait_and_says_how_much(rate, can_wait):
    blocks = [np.full((2, 100), number) for number in range(50)]
    buffer = SampleBuffer(blocks, lambda: rate, 999 / rate, 1 << 30, can_wait)
    drops = rate > 1 and not can_wait
    wait_until(lambda: buffer.closed if drops else buffer.received > 1000, "a full buffer")
    items = [each if isinstance(each, LostSamples) else each[0, 0] for each in buffer]
    assert items == ([*range(10), LostSamples(4000)] if drops else list(range(50)))


def test_rows_that_wait_together_share_a_message_and_none_waits_for_the_next(serve):
    rig, more = serve(), threading.Event()

    def blocks():
        yield np.tile(samples().T, 4)
        assert more.wait(PATIENCE_S)

    options = {"sample_rate": 100e6, "rows": ROWS, "cols": COLS, "stream": "paused"}
    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(pbmstream.attach, blocks(), rig.listen, **options)
        try:
            rig.expect("frame", frame=4 * FRAMES - 3)
        finally:
            more.set()
        assert sending.result() == (4 * FRAMES * ROWS, 0)
    assert sum(each.topic == "beam" for each in rig.seen) < FRAMES * ROWS
