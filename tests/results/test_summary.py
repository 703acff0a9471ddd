from dataclasses import replace

import numpy as np
import pytest

from pbmsim.beams import Beam
from pbmstream import BeamModel, reconstruct
from pbmstream.estimators.laws.detector import Detector
from pbmstream.results.delivery import summed_tally
from pbmstream.results.panels import panel
from pbmstream.results.result import LAYERS
from pbmstream.results.summary import describe_beam, result_facts, summarise
from pbmstream.results.tally import Tally
from support import simulate


def interval(summary, name="total_particles"):
    return summary[f"{name}_low"], summary[name], summary[f"{name}_high"]


def without(result, missing):
    layers = {name: np.where(missing, np.nan, getattr(result, name)) for name in LAYERS}
    return replace(result, valid=~missing, **layers)


@pytest.fixture(scope="module")
def steady():
    microscope = simulate((64, 64), Beam("steady"), dwell_s=2e-6, pixel_size_m=2e-9)
    return reconstruct(microscope.frame().counts, scan=microscope.scan)


@pytest.mark.parametrize(("dose", "n", "side", "least"), [(20, 200, 64, 0.95), (1.3, 20, 192, 0.9)])
def test_a_blanked_stretch_is_not_delivered_and_the_range_allows_for_vacuum(dose, n, side, least):
    counts, _, truth = simulate((side, side), Beam(dose=dose), n).frame()
    blanked = slice(side // 4, side // 4 + round(0.6 * side))
    counts[blanked] = 0
    low, value, high = interval(summarise(reconstruct(counts)))
    delivered = truth.sum() - truth[blanked].sum()
    assert value == pytest.approx(delivered, rel=0.03)
    assert least * delivered < low < delivered < truth.sum() < high < 1.6 * truth.sum()


def test_dark_counts_do_not_hide_a_blanked_stretch(steady):
    total = steady.total.copy()
    total[10:42] = 0
    total += np.random.default_rng(0).poisson(2, total.shape)
    unmasked = replace(steady, total=total, detector=Detector(dark_counts=2), exposed=None)
    summary = summarise(unmasked)
    assert summary["total_particles"] == pytest.approx(20 * 32 * 64, rel=0.02)


def test_the_scales_error_is_in_every_current_and_total_and_not_in_the_spread(steady):
    wider = np.hypot(steady.dose_std, (0.05**2 - steady.scale_std**2) ** 0.5 * steady.dose)
    before, after = summarise(steady), summarise(replace(steady, dose_std=wider, scale_std=0.05))
    assert after["mean_current_std_pa"] == pytest.approx(0.05 * after["mean_current_pa"], rel=0.02)
    for name in ("total_particles", "particles_per_m2"):
        low, value, high = interval(after, name)
        assert (low / value, high / value) == pytest.approx((0.902, 1.098), abs=0.003)
    for name in ("variation", "steady_within"):
        assert after[name] == pytest.approx(before[name], rel=0.01)


def test_a_steady_beam_is_called_steady_and_its_dose_map_is_flat(steady):
    text = describe_beam(summarise(steady))
    assert "steady, within" in text
    assert "correlation" not in text
    low, high = panel(steady, "dose").limits
    assert np.ptp(steady.dose) < 0.3 * (high - low)
    assert summarise(reconstruct(simulate((64, 64)).frame().counts))["steady_within"] is None


def test_missing_rows_and_flagged_pixels_change_no_mean(steady):
    missing = np.random.default_rng(0).random((64, 64)) < 0.05
    missing[:, 0] = missing[20:36] = True
    whole, part = summarise(steady), summarise(without(steady, missing))
    assert part["mean_current_pa"] == pytest.approx(whole["mean_current_pa"], rel=0.003)
    assert abs(part["drift"]) < 0.02
    assert part["total_particles"] == pytest.approx(0.75 * whole["total_particles"], rel=0.003)
    assert part["total_particles_high"] > whole["total_particles"]  # the rows may have been scanned


@pytest.mark.parametrize("stored", [True, False])
def test_an_integrated_result_with_a_partial_frame_gives_the_beams_current(steady, stored):
    covered = np.where(np.arange(64) < 24, 2, 1)[:, None] * np.ones(64, np.uint16)
    summed = replace(
        steady,
        dose=steady.dose * covered,
        total=steady.total * covered,
        frames=2,
        frames_per_pixel=covered if stored else None,
        beam=BeamModel(20, 0.01, 0.9),
        warnings=["missing rows: 40 of 64"],
    )
    summary = summarise(summed)
    assert summary["mean_current_pa"] == pytest.approx(1.602, rel=0.02)
    assert abs(summary["drift"]) < 0.03
    assert summary["total_particles"] == pytest.approx(20 * 88 * 64, rel=0.02)
    conventional = panel(summed, "conventional").image
    np.testing.assert_allclose(conventional, steady.total / steady.dose.mean(), rtol=1e-4)


@pytest.mark.parametrize("stored", [True, False])
def test_an_integrated_total_allows_for_one_frames_blanking(steady, stored):
    counts, _, dose = simulate((64, 64), Beam("blanking"), seed=1).frame()
    blanked = reconstruct(counts)
    summed = replace(
        steady,
        dose=steady.dose + blanked.dose,
        total=steady.total + blanked.total,
        frames=2,
        frames_tally=summed_tally([steady, blanked]) if stored else None,
        warnings=blanked.warnings,
    )
    low, value, high = interval(summarise(summed))
    assert low < 20 * 4096 + dose.sum() < 20 * 8192 < high
    assert value == pytest.approx(20 * 4096 + dose.sum(), rel=0.01 if stored else 0.07)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beam", "n", "yields", "shape", "widest"),
    [
        (Beam(), 200, (1, 5), (32, 64), 0.06),
        (Beam("blanking", event_pixel=12_000), 200, (1, 5), (32, 64), 0.06),
        # These two frames are too small to rule out a slight departure, which the range must own.
        (Beam(dose=1.3), 20, (1, 5), (96, 96), 0.08),
        (Beam(dose=200), 2000, (0.2, 1), (16, 32), 0.11),
    ],
    ids=["ions", "blanked", "low dose", "electrons"],
)
def test_the_range_of_a_ten_frame_total_holds_the_truth(beam, n, yields, shape, widest):
    errors, widths, held = [], [], 0
    for seed in range(20):
        microscope, tally, truth = simulate(shape, beam, n, seed, yields), Tally(), 0.0
        for counts, _, dose in (microscope.frame() for _ in range(10)):
            tally = tally.plus(Tally(**result_facts(reconstruct(counts))["tally"]))
            truth += dose.sum()
        value, low, high = tally.interval()
        errors.append(value / truth - 1)
        widths.append(1 - low / value)
        held += low <= truth <= high
    print(f"held {held} of 20, error {np.mean(errors):+.2%}, low end −{np.mean(widths):.2%}")
    assert held >= 19
    assert np.mean(widths) < widest
