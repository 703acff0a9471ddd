"""Rows that were never scanned are told from rows that were lost."""

import msgpack
import pytest

from pbmstream import Scan, Sender, read_result
from support import ANY_PORT, kinds, run_cli


def end_at(rig, stop):
    rig.push.send(msgpack.packb({"version": 1, "type": "end", "stream": "run", "stop": stop}))


def assert_no_loss(rig):
    facts = rig.expect("frame", scanned_rows=20)
    assert facts["missing_rows"] == 0
    assert facts["beam"]["total_particles_high"] < 1.05 * facts["beam"]["total_particles"]
    assert (
        rig.expect("status", streams=[], frames_failed=0, where=lambda s: s["pixels"])[
            "missing_rows"
        ]
        == 0
    )
    return read_result(facts["path"])


@pytest.mark.parametrize("acknowledged", [False, True])
def test_a_sender_that_closes_inside_a_frame_loses_nothing(serve, counts, tmp_path, acknowledged):
    rig = serve(record=True, acknowledged=ANY_PORT)
    address = rig.acknowledged if acknowledged else rig.listen
    with Sender(address, Scan(*counts.shape), stream="run", acknowledged=acknowledged) as sender:
        sender.send(counts[:20])
    live = assert_no_loss(rig)
    assert not [each for each in rig.seen if each.topic == "alarm"]
    rig.stop()
    assert run_cli("process", tmp_path / "out" / "run", "--out", tmp_path / "again").returncode == 0
    again = read_result(next((tmp_path / "again").glob("*/frame-*.h5")))
    assert kinds(live) == kinds(again) == ["stopped scan"]


def test_a_stop_that_comes_after_the_timeout_mends_the_result(serve, counts):
    rig = serve(idle_timeout=0.2)
    rig.send(counts, range(20))
    rig.expect("frame", missing_rows=12)
    end_at(rig, [0, 20])
    assert_no_loss(rig)
    rig.expect("alarm", kind="missing_rows", state="cleared")


@pytest.mark.parametrize(
    ("stop", "missing"), [([0, 25], 5), ([0, 7], 12), ([3, 0], 12), ("soon", 12), ([0, -1], 12)]
)
def test_rows_before_the_stop_are_lost_and_a_senseless_stop_hides_none(
    serve, counts, stop, missing
):
    rig = serve()
    rig.send(counts, range(20))
    end_at(rig, stop)
    assert rig.expect("frame")["missing_rows"] == missing
    rig.expect("alarm", kind="missing_rows", state="raised")
