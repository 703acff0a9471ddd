"""A live waveform that starts late, pauses, changes and loses samples."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from pbmstream import InputError, LostSamples
from pbmstream.formats.importers.waveforms.live import LiveWaveform
from waveform_rig import (
    COLS,
    DWELL,
    FLYBACK,
    GAUSSIAN,
    OPTIONS,
    PERIOD,
    RATE,
    ROWS,
    VOLTS,
    frame,
    joined,
    lines,
    parked,
    read,
    record,
    wrong_rows,
)

pytestmark = pytest.mark.sweep

FIRST = (ROWS, COLS, DWELL)


def scan(frames, rows, cols, dwell, *, sync=False, gain=1.0, pause=2.3, swing=1.0, seed=0):
    """The trace of frames with a pause after each, and each row's true electrons."""
    rng, along = np.random.default_rng([seed, rows, dwell]), np.arange(cols * dwell) / cols / dwell
    flyback = FLYBACK * (dwell if sync == "proportional" else DWELL) // DWELL
    signal = (
        np.append(along < 0.01, np.zeros(flyback))
        if sync
        else [*along, *np.linspace(1, 0, flyback)]
    )
    pixel = np.append((along * cols).astype(int), np.full(flyback, -1))
    rest = int(pause * len(pixel))
    signal = np.tile(np.append(np.tile(signal, rows), np.zeros(rest)), frames)
    pixel = np.tile(np.append(np.tile(pixel, rows), np.full(rest, -1)), frames)
    hits = np.flatnonzero((rng.random(len(pixel)) < 3 / DWELL) & (pixel >= 0))
    electrons, heights = rng.poisson(2.0, len(hits)), np.zeros(len(pixel))
    heights[hits] = VOLTS * rng.gamma(100 * electrons, 0.01)
    number, within = np.divmod(hits, len(pixel) // frames)
    truth = np.zeros((frames, rows, cols))
    np.add.at(truth, (number, within // (cols * dwell + flyback), pixel[hits]), electrons)
    trace = np.array([np.convolve(heights, GAUSSIAN, "same"), swing * signal], "f4")
    trace += np.float32(0.003) * rng.standard_normal(trace.shape, "f4")
    trace[0] *= gain
    return trace, list(truth)


def idle(samples):
    return np.float32(0.003) * np.random.default_rng(1).standard_normal((2, samples), "f4")


def frames_of(blocks, **options):
    """Each frame's totals, with NaN for a missing row, and its last scan."""
    source, found = LiveWaveform(blocks, replace(OPTIONS, **options)), {}
    for number, row, counts in source.blocks():
        assert number >= max(found, default=0)
        image = found.get(number, [np.full(source.scan.geometry[:2], np.nan)])[0]
        assert np.isnan(image[row]).all()
        image[row] = counts[0].sum(axis=1)
        found[number] = image, source.scan
    return found


def matches(image, truth):
    return image.shape == truth.shape and np.corrcoef(image.ravel(), truth.ravel())[0, 1] > 0.9


def assert_all_right(parts, **options):
    found = frames_of([idle(30_000), *(trace for trace, _ in parts)], **options)
    truths = [each for _, frames in parts for each in frames]
    assert list(found) == list(range(len(truths)))
    assert [k for k, (image, _) in found.items() if not matches(image, truths[k])] == []
    assert [scan.conversion.findings for _, scan in found.values()] == [()] * len(truths)
    return [scan for _, scan in found.values()]


@pytest.mark.parametrize(
    "second",
    [(ROWS, COLS, 2 * DWELL), (ROWS, COLS, DWELL // 2), (2 * ROWS, 2 * COLS, DWELL), (8, 16, 500)],
)
@pytest.mark.parametrize("sync", [False, True])
def test_a_change_of_size_or_dwell_costs_no_row(second, sync):
    parts = [scan(5, *FIRST, sync=sync), scan(4, *second, sync=sync), scan(3, *FIRST, sync=sync)]
    scans = assert_all_right(parts, scan_fields={"dwell_s": DWELL / RATE})
    dwells = [DWELL] * 5 + [second[2]] * 4 + [DWELL] * 3
    assert [each.dwell_s * RATE for each in scans] == pytest.approx(dwells, rel=0.01)


def test_sync_pulses_that_come_exactly_twice_as_often_are_a_change():
    parts = [scan(5, *FIRST, sync=True), scan(4, ROWS, COLS, DWELL // 2, sync="proportional")]
    found = frames_of([trace for trace, _ in parts], scan_fields={"dwell_s": DWELL / RATE})
    assert [scan.dwell_s * RATE < 0.6 * DWELL for _, scan in found.values()] == [0] * 5 + [1] * 4


def test_a_zoom_and_a_long_pause_cost_no_row():
    assert_all_right([scan(5, *FIRST), (idle(3 << 20), []), scan(3, *FIRST, swing=0.3)])


def test_more_rows_of_the_same_lines_are_followed_once_two_frames_agree():
    found = frames_of([scan(5, *FIRST)[0], (later := scan(4, 20, COLS, DWELL))[0]])
    *_, (before, _), (last, _) = found.values()
    assert matches(before, later[1][2])
    assert matches(last, later[1][3])


def test_a_frame_that_is_cut_short_changes_no_size():
    parts = [scan(5, *FIRST), scan(1, 7, COLS, DWELL), scan(2, *FIRST, seed=1)]
    found = frames_of([trace for trace, _ in parts])
    assert {image.shape for image, _ in found.values()} == {(ROWS, COLS)}
    assert matches(found[7][0], parts[2][1][1])


@pytest.mark.parametrize("gain", [0.3, 4.0])
def test_after_a_change_of_gain_frames_are_right_or_say_that_they_are_not(gain):
    parts = [scan(3, 48, COLS, DWELL), scan(4, 48, COLS, DWELL, gain=gain, seed=1)]
    found = frames_of([trace for trace, _ in parts], volts_per_electron=None, size=(48, COLS))
    truths = parts[0][1] + parts[1][1]
    right = [abs(image.sum() / truths[k].sum() - 1) < 0.05 for k, (image, _) in found.items()]
    doubted = [bool(scan.conversion.findings) for _, scan in found.values()]
    assert all(np.logical_or(right, doubted))
    assert (right[4:], doubted[4:]) == ([True] * 3, [False] * 3)


@pytest.mark.slow
def test_a_scan_is_found_after_more_idle_samples_than_can_be_held():
    trace, truths = scan(3, *FIRST)
    found = frames_of([*[idle(1 << 20)] * 9, trace], sample_rate=2e5)
    assert [matches(found[k][0], truths[k]) for k in found] == [True] * 3


@pytest.mark.slow
def test_a_scan_with_the_beam_blanked_is_waited_through(caplog):
    (blanked, _), (trace, truths) = scan(48, *FIRST), scan(3, *FIRST, seed=1)
    blanked[0] = idle(blanked.shape[1])[0]
    found = frames_of([blanked, trace], sample_rate=2e5)
    assert matches(found[max(found)][0], truths[-1])
    assert "no pulses" in caplog.text


def with_losses(trace, spans, known=True):
    edges = [0, *(int(each * PERIOD) for span in spans for each in span), trace.shape[1]]
    return [
        LostSamples(stop - start if known else None) if k % 2 else trace[:, start:stop]
        for k, (start, stop) in enumerate(pairwise(edges))
    ]


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize("pause", [0, 2.6])
def test_lost_samples_cost_their_own_lines_and_move_no_other(pause, sync):
    path = joined([part for k in range(14) for part in (frame(k), parked(pause))])
    trace, truth = record(parked(3) + path, sync=sync)
    spans = [(65.5, 65.6), (80.3, 84.5), (100.4, 135.7)]
    fields = {"dwell_s": DWELL / RATE}
    source = LiveWaveform(with_losses(trace, spans), replace(OPTIONS, scan_fields=fields))
    rows, warnings = read(source)
    starts = 3 + np.arange(len(truth)) + np.arange(len(truth)) // ROWS * pause
    hit = [any(a < start + 0.915 and start < b for a, b in spans) for start in starts]
    assert sorted(rows) == list(np.flatnonzero(np.logical_not(hit)))
    assert wrong_rows(rows, truth) == []
    assert source.dropped_lines == sum(hit)
    assert "line(s) were dropped" in warnings


def test_a_loss_of_unknown_length_begins_a_new_frame_and_says_so():
    blocks = with_losses(record(lines(96))[0], [(65.5, 70.5)], known=False)
    found = frames_of(blocks)
    assert np.isnan(found[5][0][5:]).all()
    assert "dropped lines" in {each.cause for each in found[6][1].conversion.findings}


def test_a_test_pattern_is_refused_without_waiting_for_its_end():
    def endless():
        while True:
            yield np.tile([np.arange(200) // 100, np.sin(np.arange(200) * np.pi / 100)], 1000)

    with pytest.raises(InputError, match="no detector's signal"):
        frames_of(endless())
