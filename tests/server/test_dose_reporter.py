import numpy as np
import pytest

from pbmsim.beams import Beam
from pbmstream import Subscriber
from support import PATIENCE_S, simulate

SCAN = {"dwell_s": 2e-6, "pixel_size_m": 2e-9}
FRAME_PARTICLES = 20 * 32 * 64


def listen_for_dose(rig, stack):
    subscriber = stack.enter_context(Subscriber(rig.publish, "dose"))
    subscriber.wait_ready(PATIENCE_S)
    return subscriber


def send_in_step(rig, counts, frame, rows=None, **fields):
    """Each row is estimated by itself, as when the processor keeps up."""
    for row in rows or range(len(counts)):
        rig.send(counts, [row], frame=frame, **({"scan": SCAN} | fields))
        rig.expect("beam", frame=frame, row=row)


@pytest.mark.parametrize("target", ["102400 particles", "1.25e15 ions/cm2", "0.016406 pC"])
def test_the_target_alarm_comes_with_the_row_in_which_the_estimate_crosses(serve, stack, target):
    rig, microscope, results = serve(target_dose=target), simulate(beam=Beam("steady")), []
    doses = listen_for_dose(rig, stack)
    for frame in range(3):
        send_in_step(rig, microscope.frame().counts, frame)
        results.append(rig.result(frame=frame))
    running = sum(r.dose.sum() for r in results[:2]) + results[2].dose_live.sum(axis=1).cumsum()
    crossing = int(np.argmax(running >= 2.5 * FRAME_PARTICLES))
    alarm = rig.expect("alarm", kind="target_dose", state="raised")
    assert 14 <= crossing <= 17
    assert alarm["message"].endswith(f"at frame 2, row {crossing}")
    dose = next(message.data for message in doses if (message.data["progress"] or 0) >= 1)
    assert (dose["row"], dose["seconds_left"], dose["target"]) == (crossing, 0, target)
    assert dose["total_particles"] == pytest.approx(running[crossing], rel=1e-4)


def test_the_total_outlasts_a_restart_and_a_scan_may_set_its_own_target(serve, stack):
    microscope, first = simulate(beam=Beam("steady")), serve()
    for frame in range(2):
        first.send(microscope.frame().counts, frame=frame, scan=SCAN)
    first.expect("frame", frame=1)
    first.stop()
    rig = serve(target_dose="1 nC")
    scan = SCAN | {"meta": {"target_dose": f"{2.5 * FRAME_PARTICLES} particles"}}
    send_in_step(rig, microscope.frame().counts, 2, scan=scan)
    row = rig.expect("alarm", kind="target_dose")["message"].rpartition(" ")[2]
    assert 14 <= int(row) <= 17


@pytest.mark.parametrize(
    ("scan", "photons", "cause"),
    [
        ({}, False, "no pixel size"),
        (SCAN, True, "say nothing of the dose"),
        (SCAN | {"meta": {"target_dose": "lots"}}, False, "with its unit"),
    ],
)
def test_a_target_that_cannot_be_followed_raises_its_own_alarm(serve, counts, scan, photons, cause):
    rig = serve(target_dose="1e17 ions/cm2")
    counts = np.random.default_rng(0).poisson(0.1, counts.shape).astype("u1") if photons else counts
    rig.send(counts, scan=scan)
    assert cause in rig.expect("alarm", kind="target_untracked")["message"]


def test_a_frame_that_timed_out_and_resumed_counts_once(serve, stack):
    rig, counts = serve(idle_timeout=0.2), simulate(beam=Beam("steady")).frame().counts
    doses = listen_for_dose(rig, stack)
    rig.send(counts, range(20))
    rig.expect("frame", missing_rows=12)
    rig.send(counts, range(20, 32))
    whole = rig.expect("frame", missing_rows=0)["beam"]["total_particles"]
    rig.stop()
    totals = []
    with pytest.raises(TimeoutError):  # noqa: PT012
        while True:
            totals.append(doses.receive(0.2).data["total_particles"])
    assert totals[-1] == pytest.approx(whole)
