import numpy as np
import pytest

from pbmsim.beams import Beam
from pbmsim.detectors import DetectorFaults
from pbmstream import InputError, Scan
from pbmstream.frames.dose_totals.account import DoseAccount
from pbmstream.frames.dose_totals.target import Target
from pbmstream.frames.frame import Block
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.settings import Settings
from support import simulate


@pytest.mark.parametrize(
    ("text", "amount", "per_area"),
    [
        ("1e17 ions/cm2", 1e17, True),
        ("1E17/cm²", 1e17, True),
        ("1000 ions per nm^2", 1e17, True),
        ("0.16022 nC/µm²", 1e17, True),
        ("1.6022pC", 1e7, False),
        ("2e7\u00a0particles", 2e7, False),
    ],
)
def test_a_target_is_read_in_the_trades_units(text, amount, per_area):
    target = Target.parse(text)
    assert (target.amount, target.per_area) == (pytest.approx(amount, rel=1e-4), per_area)


@pytest.mark.parametrize("text", ["1e17", 5, "0 pC", "-1 pC", "1e999 pC", "3 pA", "1 ions/cm", ""])
def test_a_target_without_a_known_unit_is_refused(text):
    with pytest.raises(InputError, match="with its unit"):
        Target.parse(text)


def live_dose(frames, rows_at_once=1):
    scan = Scan(*frames[0].shape, pixel_size_m=1e-9)
    account, track = DoseAccount(), LiveTrack(Settings())
    for number, counts in enumerate(frames):
        for row in range(0, scan.rows, rows_at_once):
            block = Block.reduce("run", number, row, scan, counts[row : row + rows_at_once])
            account.add_rows(block, track.step(block)[0], track.resolved)
    return account.dose()


@pytest.mark.parametrize("rows_at_once", [1, 16])
@pytest.mark.parametrize(("dose", "n"), [(20, 200), (2, 20)])
def test_the_live_total_leaves_out_a_blanking_that_starts_inside_a_row(dose, n, rows_at_once):
    microscope = simulate((128, 100), Beam("blanking", dose, event_pixel=17_777), n)
    frames = [microscope.frame() for _ in range(2)]
    truth = sum(frame.dose.sum() for frame in frames)
    value, low, high = live_dose([frame.counts for frame in frames], rows_at_once).particles()
    assert low < truth < high
    assert value == pytest.approx(truth, rel=0.03)
    assert high > dose * 2 * 12800


def test_the_live_total_takes_up_a_learned_detector():
    counts, _, dose = simulate((128, 128), detector=DetectorFaults(0.2, 1, 0.2)).frame()
    value, low, high = live_dose([counts]).particles()
    assert low < dose.sum() < high
    assert value == pytest.approx(dose.sum(), rel=0.04)


def test_vacuum_beside_the_specimen_does_not_thin_out_its_dose_per_area():
    microscope = simulate((32, 128), Beam("steady"))
    frames = [microscope.frame().counts * (np.arange(128) < 64)[:, None] for _ in range(3)]
    value, low, high = live_dose([counts.astype(np.uint8) for counts in frames]).per_cm2()
    assert value == pytest.approx(3 * 20 * 1e14, rel=0.03)
    assert low < 3 * 20 * 1e14 < high
