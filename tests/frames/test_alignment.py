from dataclasses import replace

import h5py
import numpy as np
import pytest

from pbmsim.comparison import coverage, mse
from pbmsim.specimens import centre, procedural, read_picture, scaled
from pbmsim.study.drift import STILL, faint_frames
from pbmstream.frames.integrator import integrate
from pbmstream.frames.offline import gather
from pbmstream.frames.refinement import refine
from pbmstream.frames.settings import Settings
from pbmstream.protocol.scan import Scan, reorder_rows
from support import assert_same_final, kinds, outside_data, run_cli

ROWS, COLS, MARGIN = 64, 96, 24
WIDE = (ROWS + 2 * MARGIN, COLS + 2 * MARGIN)
GRAINS = scaled(procedural(*WIDE, 2), (1, 5))
Y, X = np.indices(WIDE)
STEADY = np.rint(np.outer(range(8), [0.8, -1.3])).astype(int)


def view(specimen, shift=(0, 0)):
    return np.roll(specimen, shift, (0, 1))[MARGIN:-MARGIN, MARGIN:-MARGIN]


def draw(specimen, shifts, dose=4.0, n=20):
    """A window on a wider specimen, under a beam that changes from row to row."""
    rng = np.random.default_rng(0)
    for shift in shifts:
        doses = dose * (1 + 0.2 * np.sin(np.arange(ROWS) / 3 + rng.uniform(0, 6)))
        particles = rng.poisson(doses[:, None, None] / n, (ROWS, COLS, n))
        yield rng.poisson(particles * view(specimen, shift)[..., None]).astype(np.uint8)


def refined(number, counts, rows=slice(0, None), **fields):
    scan = Scan(*counts.shape, **fields)
    blocks = [(rows.start, np.ascontiguousarray(reorder_rows(scan, counts)[rows]))]
    return refine(gather("run", number, scan, blocks), Settings())


def frames(specimen, shifts, n=20, **fields):
    return [refined(k, each, **fields) for k, each in enumerate(draw(specimen, shifts, n=n))]


@pytest.mark.parametrize("serpentine", [False, True])
def test_frames_are_combined_in_the_first_ones_coordinates(serpentine):
    group, eta = frames(GRAINS, STEADY, serpentine=serpentine), view(GRAINS)
    result = integrate(group, 8, align=True)
    assert kinds(result) == []
    np.testing.assert_allclose(result.shifts, STEADY, atol=0.3)
    inside = result.frames_per_pixel == 8
    assert inside.sum() == inside[:-6, 9:].size == inside[:-6, 9:].sum()
    moved = [np.roll(each.result.total, -s, (0, 1)) for each, s in zip(group, STEADY, strict=True)]
    np.testing.assert_array_equal(result.total[inside], sum(moved)[inside])
    assert mse(result.eta[inside], eta[inside]) < 0.4 * mse(integrate(group, 8).eta, eta)

    edge = result.frames_per_pixel <= 2
    assert result.eta_std[edge].mean() > 2 * result.eta_std[inside].mean()
    assert coverage(result.eta[inside], result.eta_std[inside], eta[inside]) > 92
    assert coverage(result.eta[edge], result.eta_std[edge], eta[edge]) > 85  # a few particles each


def test_shifts_are_found_to_a_fraction_of_a_pixel_in_faint_frames():
    shifts = np.outer(range(16), [-0.3, 0.4])
    result = integrate(faint_frames(GRAINS, shifts, 0), 16, align=True)
    assert mse(result.shifts, shifts) ** 0.5 < 0.15


@pytest.mark.slow
def test_sixteen_drifting_frames_of_a_micrograph_are_nearly_as_good_as_still_ones():
    shifts, ratios = np.outer(range(16), [0.3, -0.4]), []
    for name in ("sponge0", "sponge1", "pin", "nanowires"):
        eta = scaled(centre(read_picture(outside_data(f"micrographs/{name}.png")), 256), (1, 5))
        result = integrate(faint_frames(eta, shifts, 0), 16, align=True)
        still, inside = integrate(faint_frames(eta, STILL, 0), 16), result.frames_per_pixel == 16
        assert (2 * mse(result.shifts, shifts)) ** 0.5 < 0.5
        assert mse(result.eta[inside], eta[inside]) < 1.05 * mse(still.eta[inside], eta[inside])
        ratios.append(mse(result.eta, eta) / mse(still.eta, eta))
    assert np.mean(ratios) < 1.15  # each depends on how bright the edges that drift away are


@pytest.mark.parametrize(
    ("specimen", "shifts", "kind"),
    [
        (GRAINS, 0 * STEADY, "no drift"),
        (np.full(WIDE, 3.0), STEADY, "no features"),
        (1 + X / 40, 0 * STEADY, "no features"),
        (3 + 2 * np.sin(X / 2), STEADY * [1, 0], "uncertain drift"),
    ],
)
def test_with_nothing_to_correct_it_changes_nothing_and_says_so(specimen, shifts, kind):
    group = frames(specimen, shifts)
    result, plain = integrate(group, 8, align=True), integrate(group, 8)
    assert kinds(result) == [kind]
    assert np.abs(result.shifts).max() < 0.5
    assert plain.shifts is None
    assert_same_final(result, plain)


@pytest.mark.parametrize(
    ("specimen", "shifts", "n"),
    [
        (GRAINS, np.outer(np.arange(8) > 3, [-15, 22]), 20),
        (3 + 2 * np.sin(X / 2) * np.sin(Y / 2), STEADY, 20),
        (np.where(GRAINS > 2, 4.0, 0.0), STEADY, 20),
        (GRAINS, STEADY, 1),
    ],
    ids=["a jump", "a lattice", "vacuum", "no bursts"],
)
def test_hard_cases_are_followed(specimen, shifts, n):
    result = integrate(frames(specimen, shifts, n), 8, align=True)
    np.testing.assert_allclose(result.shifts, shifts, atol=0.5)


def test_absent_blanked_and_partial_frames_keep_their_places_in_the_shifts():
    counts = list(draw(GRAINS, STEADY))
    counts[4][:] = 0
    group = [refined(8 + k, counts[k], slice(0, 40 if k == 7 else None)) for k in (1, 2, 4, 5, 7)]
    result = integrate(group, 8, align=True)
    expected = np.where(np.isin(range(8), [1, 2, 5, 7])[:, None], STEADY - STEADY[1], np.nan)
    np.testing.assert_allclose(result.shifts, expected, atol=0.4)
    assert result.frames_per_pixel[[10, 50], 50].tolist() == [4, 3]


def test_a_flagged_pixel_is_filled_from_the_frames_that_have_moved():
    valid = np.ones((ROWS, COLS), bool)
    valid[30, 0] = valid[20, 40] = False
    group = [
        each._replace(
            result=replace(each.result, valid=valid, dose=np.where(valid, each.result.dose, np.nan))
        )
        for each in frames(GRAINS, STEADY)
    ]
    np.testing.assert_array_equal(np.isfinite(integrate(group, 8).eta), valid)
    aligned = integrate(group, 8, align=True)
    assert aligned.frames_per_pixel[[30, 20], [0, 40]].tolist() == [0, 7]
    np.testing.assert_array_equal(np.isfinite(aligned.eta), aligned.valid)


def test_process_writes_the_shifts(tmp_path):
    np.save(tmp_path / "series.npy", list(draw(GRAINS, STEADY[:4])))
    done = run_cli(
        "process", "series.npy", "--integrate", 4, "--align", "--out", "out", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    with h5py.File(next(tmp_path.glob("out/*/integrated-000000.h5"))) as file:
        np.testing.assert_allclose(file["shifts"], STEADY[:4], atol=0.4)
