import numpy as np
import pytest

from pbmstream.client import pacing
from pbmstream.client.links import open_link
from pbmstream.client.replay import FramePicks, file_messages, replay
from pbmstream.formats.importers import ImportOptions
from pbmstream.protocol.limits import Limits
from rigs import running
from support import assert_one_line_error, run_cli


@pytest.mark.parametrize(
    ("speed", "picks", "seconds"), [(1, None, 4), (8, None, 0.5), (1, "0,3", 2)]
)
def test_replay_keeps_the_recorded_pace(serve, recording, monkeypatch, speed, picks, seconds):
    waits = []
    monkeypatch.setattr(pacing.Pacer, "wait", lambda _, delay: waits.append(delay))
    with open_link(serve().listen) as link:
        replay(
            [file_messages([recording], ImportOptions(), Limits(), FramePicks(picks), True)],
            link,
            speed,
            None,
        )
    assert sum(waits) == pytest.approx(seconds - 1 / 16 / speed, abs=1e-3)


def test_the_pacer_does_not_let_delays_add_up(monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds + 0.3

    monkeypatch.setattr(pacing, "time", clock := Clock())
    pacer = pacing.Pacer()
    for _ in range(10):
        pacer.wait(1.0)
    assert clock.now == pytest.approx(10.3)


def test_replay_picks_frames_and_numbers_each_pass_on(serve, recording):
    rig = serve()
    flags = ("--speed", "max", "--frames", "1-2", "--passes", 2, "--stream", "again")
    assert run_cli("replay", recording, "--to", rig.listen, *flags).returncode == 0
    frames = [rig.result(stream="again") for _ in range(4)]
    assert [result.frame for result in frames] == [1, 2, 3, 4]
    np.testing.assert_array_equal(frames[0].eta, frames[2].eta)
    assert_one_line_error(
        run_cli("replay", recording, "--to", rig.listen, "--frames", "9"), "no rows to send"
    )


@pytest.mark.slow
def test_replay_loops_until_stopped(serve, recording):
    rig = serve()
    with running("replay", recording, "--to", rig.listen, "--speed", 20, "--loop"):
        assert rig.expect("frame", frame=9)["missing_rows"] == 0


def test_replay_sends_an_imported_file(serve, counts, tmp_path):
    rig = serve()
    np.save(tmp_path / "cube.npy", counts.transpose(2, 0, 1))
    assert (
        run_cli(
            "replay", tmp_path / "cube.npy", "--to", rig.listen, "--dose", 21, "--dwell", 1e-6
        ).returncode
        == 0
    )
    result = rig.result(stream="cube")
    assert (result.scan.dose, result.scan.dwell_s) == (21, 1e-6)
    np.testing.assert_array_equal(result.total, counts.sum(-1))
