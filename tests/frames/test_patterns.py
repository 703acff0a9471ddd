"""The dose of milling patterns: in results, in the live total, in regions and in pictures."""

import numpy as np
import pytest

from patterns import mill, patterns
from pbmstream import InputError, Scan, read_result, reconstruct
from pbmstream.estimators.dose.exposure import _mark_windows, find_exposure
from pbmstream.frames.dose_totals.account import DoseAccount
from pbmstream.frames.frame import Block
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.offline import gather, refine_offline
from pbmstream.frames.settings import Settings
from pbmstream.results.panels import panel
from pbmstream.results.summary import result_facts, summarise
from pbmstream.server.reports import preview_reports

SMALL, LARGE = patterns(96), patterns(192)
PIXEL_M = 1e-9


def milled(pattern, dose, dark=0.0, seed=0, **scan_fields):
    counts = mill(pattern, dose, dark, seed)
    return reconstruct(counts, scan=Scan(*counts.shape, pixel_size_m=PIXEL_M, **scan_fields))


def holds(totals, name, truth):
    return totals[f"{name}_low"] <= truth <= totals[f"{name}_high"]


@pytest.mark.parametrize(
    ("name", "dark"),
    [("ring", 0), ("slanted grating", 0.05), ("lettering", 0), ("holes", 0), ("wide bar", 2)],
)
def test_a_patterns_total_and_dose_per_area_are_right(name, dark):
    result, pattern = milled(SMALL[name], 20, dark), SMALL[name]
    summary = summarise(result)
    assert np.mean(result.exposed != pattern) < 0.001
    assert summary["total_particles"] == pytest.approx(20 * pattern.sum(), rel=0.04)
    assert summary["particles_per_m2"] == pytest.approx(20 / PIXEL_M**2, rel=0.04)
    assert holds(summary, "total_particles", 20 * pattern.sum())


def test_at_a_low_dose_a_bars_own_pixels_give_its_dose():
    result, pattern = milled(LARGE["wide bar"], 1.3), LARGE["wide bar"]
    assert summarise(result)["total_particles"] == pytest.approx(1.3 * pattern.sum(), rel=0.06)
    assert result.dose[pattern].mean() == pytest.approx(1.3, rel=0.08)


@pytest.mark.parametrize(
    ("dose", "yields"), [(20, (0.05, 5)), (20, (0.2, 1)), (1.3, (0.2, 1)), (0.05, (1, 5))]
)
def test_a_dim_specimen_is_not_taken_for_a_pattern(dose, yields):
    assert reconstruct(mill(SMALL["filled"], dose, yields=yields)).exposed.all()


def test_totals_that_are_not_whole_numbers_give_the_same_mask():
    totals = mill(SMALL["ring"], 20).sum(axis=2) * np.random.default_rng(0).gamma(9, 0.1, (96, 96))
    found = find_exposure(totals, np.full(totals.shape, 20.0), 0.0, 0.0)
    np.testing.assert_array_equal(found.exposed, SMALL["ring"])


def test_a_serpentine_scan_has_its_pattern_where_the_image_has():
    pattern = np.roll(SMALL["wide bar"], 20, axis=1)
    counts = mill(pattern, 20, 0.05)
    counts[1::2] = counts[1::2, ::-1]
    result = reconstruct(counts, scan=Scan(*counts.shape, serpentine=True))
    np.testing.assert_array_equal(result.exposed, pattern)
    assert result.eta[pattern].min() > 0.2 > np.median(result.eta[~pattern])


@pytest.mark.parametrize("dark", [0.0, 3.0])
@pytest.mark.parametrize(("rows", "cols"), [(1, 9), (9, 1), (3, 4)])
def test_blank_windows_are_those_with_no_hit_and_only_dark_counts(rows, cols, dark):
    totals = np.random.default_rng(0).poisson(1, (30, 40)).astype(np.float32)
    misses, (found, expected) = totals < 3, np.zeros((2, 30, 40), bool)
    for top, left in np.ndindex(31 - rows, 41 - cols):
        window = np.s_[top : top + rows, left : left + cols]
        quiet = not dark or totals[window].sum() <= dark + 4 * dark**0.5 + 1
        expected[window] |= misses[window].all() and quiet
    _mark_windows(totals, misses, rows, cols, dark, found)
    assert 0 < expected.mean() < 1
    np.testing.assert_array_equal(found, expected)


@pytest.fixture(scope="module")
def disc():
    return milled(SMALL["disc"], 20)


def test_the_mask_is_stored_and_no_picture_paints_a_blank_pixel(tmp_path, disc):
    again = read_result(disc.save(tmp_path / "disc.h5"))
    np.testing.assert_array_equal(again.exposed, SMALL["disc"])
    preview = np.vstack([piece.arrays["dose"] for piece in preview_reports(again)])
    for image in (panel(again, "dose").image, preview):
        np.testing.assert_array_equal(np.isfinite(image), SMALL["disc"])


def test_the_dose_in_a_region_is_that_of_its_exposed_pixels(disc):
    mask = np.zeros((96, 96), np.uint8)
    mask[:48] = 255
    totals, truth = disc.dose_in(np.s_[:48, :]), 20 * SMALL["disc"][:48].sum()
    assert totals == disc.dose_in(mask)
    assert totals["total_particles"] == pytest.approx(truth, rel=0.04)
    assert totals["ions_per_cm2"] == pytest.approx(20e14, rel=0.04)
    assert holds(totals, "total_particles", truth)
    corner = disc.dose_in(np.s_[:10, :10])
    assert corner["total_particles"] == 0 < 2000 < corner["total_particles_high"] < 2400


@pytest.mark.parametrize(
    "region", [np.s_[:97, :], np.s_[5:5, :], (slice(3),), np.ones((9, 9)), "all", (1, 2, 3, 4)]
)
def test_a_region_that_is_not_part_of_the_frame_is_refused(disc, region):
    with pytest.raises(InputError, match="region"):
        disc.dose_in(region)


def test_a_stated_area_replaces_the_exposed_one():
    summary = summarise(milled(SMALL["disc"], 20, area_m2=2e-12))
    assert summary["particles_per_m2"] == pytest.approx(summary["total_particles"] / 2e-12)


def truth_at_the_alarm(pattern, dose, dark, frames, seed):
    """The true dose, as shares of the target, when the total and the dose per area reach it."""
    scan, settings = Scan(*pattern.shape, 100, pixel_size_m=PIXEL_M), Settings()
    account, track, target = DoseAccount(), LiveTrack(settings), frames * dose * pattern.sum()
    delivered, reached = 0.0, {}
    for number in range(int(3 * frames)):
        counts = mill(pattern, dose, dark, [seed, number])
        for row in range(scan.rows):
            block = Block.reduce("run", number, row, scan, counts[row : row + 1])
            account.add_rows(block, track.step(block)[0], track.resolved)
            before, delivered = delivered, delivered + dose * pattern[row].sum()
            totals = account.dose().totals()
            for name, goal in (("total_particles", target), ("ions_per_cm2", frames * dose * 1e14)):
                if (totals[name] or 0) >= goal:  # no alarm can come within a row
                    reached.setdefault(name, np.clip(1, before / target, delivered / target))
            if len(reached) == 2:
                return list(reached.values())
        account.end_frame()
        frame = gather("run", number, scan, [(0, counts)])
        facts = result_facts(refine_offline(frame, settings).result)
        account.add_result(facts | {"started": str(number)}, logged=False)
    return [np.inf] * 2


@pytest.mark.parametrize(("name", "dose", "dark"), [("ring", 20, 0.05), ("grating", 1.3, 0)])
def test_the_running_total_of_a_pattern_reaches_its_target_with_the_truth(name, dose, dark):
    assert truth_at_the_alarm(SMALL[name], dose, dark, 1.5, 0) == pytest.approx([1, 1], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("dose", "dark"), [(20, 0), (20, 0.05), (20, 2), (1.3, 0), (1.3, 0.05)])
def test_the_range_holds_every_patterns_total(dose, dark):
    errors, held = {}, 0
    for name, pattern in LARGE.items():
        for seed in range(4):
            summary, truth = summarise(milled(pattern, dose, dark, seed)), dose * pattern.sum()
            errors[name, seed] = summary["total_particles"] / truth - 1
            held += holds(summary, "total_particles", truth)
    low, high = min(errors, key=errors.get), max(errors, key=errors.get)
    print(f"held {held} of {len(errors)}; {low} {errors[low]:+.1%}, {high} {errors[high]:+.1%}")
    assert held >= 0.95 * len(errors)
    assert dose < 20 or max(map(abs, errors.values())) < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("dark", [0, 2])
def test_the_target_is_reached_within_five_percent_for_every_pattern(dark):
    shares = np.array([truth_at_the_alarm(each, 20, dark, 2.5, 0) for each in LARGE.values()])
    print(f"the truth at the alarm was {shares.min():.1%} to {shares.max():.1%} of the target")
    assert np.abs(shares - 1).max() < 0.05


def test_a_frame_of_millions_of_pixels_gets_its_mask():
    totals = np.random.default_rng(0).poisson(60, (2048, 2048)).astype("f4")
    totals[:, :500] = 0
    exposed = find_exposure(totals, np.full(totals.shape, 20, "f4"), 0, 0).exposed
    assert np.array_equal(exposed, totals > 0)
