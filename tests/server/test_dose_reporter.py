from pathlib import Path

import numpy as np
import pytest

from pbmsim.beams import Beam
from pbmstream import Subscriber
from support import PATIENCE_S, run_cli, simulate

pytestmark = pytest.mark.sweep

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


@pytest.mark.parametrize("in_meta", [False, True])
def test_the_total_outlasts_a_restart_and_a_scan_may_set_its_own_target(serve, stack, in_meta):
    microscope, first = simulate(beam=Beam("steady")), serve()
    for frame in range(2):
        first.send(microscope.frame().counts, frame=frame, scan=SCAN)
    first.expect("frame", frame=1)
    first.stop()
    rig = serve(target_dose="1 nC")
    target = {"target_dose": f"{2.5 * FRAME_PARTICLES} particles"}
    scan = SCAN | ({"meta": target} if in_meta else target)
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


@pytest.mark.parametrize("reported", [False, True])
def test_the_total_follows_a_repair_made_while_the_processor_runs(serve, stack, tmp_path, reported):
    microscope, first, out = simulate(beam=Beam("steady")), serve(record=True), tmp_path / "out"
    for frame in range(3):
        first.send(microscope.frame().counts, frame=frame)
    lost = first.expect("frame", frame=2)["path"]
    first.stop()
    Path(lost).unlink()  # as if it had been killed before that result
    rig = serve()
    doses = listen_for_dose(rig, stack)
    rig.send(microscope.frame().counts, frame=3)
    rig.expect("frame", frame=3)
    assert run_cli("process", out / "run", "--out", out).returncode == 0
    if reported:
        run_cli("report", out)
    while (total := doses.receive(PATIENCE_S).data["total_particles"]) < 3.9 * FRAME_PARTICLES:
        pass
    assert f"{total / 1000:.1f} k particles" in run_cli("report", out).stdout


@pytest.mark.parametrize("logbook", [False, True])
def test_a_stated_area_gives_a_dose_per_area_with_no_pixel_size(serve, stack, counts, logbook):
    rig = serve(area=2e-12, target_dose="1 nC/um2", logbook=logbook)
    doses = listen_for_dose(rig, stack)
    rig.send(counts)
    total = rig.expect("frame")["beam"]["total_particles"]
    while (dose := doses.receive(PATIENCE_S).data)["total_particles"] != pytest.approx(total):
        pass
    assert dose["ions_per_cm2"] == pytest.approx(total / 2e-8)
    assert dose["progress"] == pytest.approx(dose["charge_pc"] / 2000)
