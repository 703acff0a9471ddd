import numpy as np
import pytest

from pbmstream.instruments import WaveformConverter, survey_waveform
from waveform_rig import (
    COLS,
    DWELL,
    FLYBACK,
    LINE,
    PERIOD,
    PREVIEW,
    RATE,
    ROWS,
    VOLTS,
    frame,
    lines,
    moving,
    open_trace,
    parked,
    read,
    record,
    sine,
    wrong_rows,
)

pytestmark = pytest.mark.sweep

STATED = {"scan_fields": {"dwell_s": DWELL / RATE}}
HUM = moving(0.5 + 0.03 * np.sin(np.arange(60 * PERIOD) / 3000))


def assert_rows(source, truth, missing=(), warning=None, least=0.8):
    rows, warnings = read(source)
    assert [place for place in range(len(truth)) if place not in rows] == list(missing)
    assert wrong_rows(rows, truth, least) == []
    assert warning in warnings if warning else not warnings


@pytest.mark.parametrize(
    "idle",
    [
        parked(3.4),
        parked(2, 0.5),
        parked(0.4, 1),
        parked(30, 4),
        parked(1.5, 1.15),
        moving(np.linspace(0, 1, 5 * PERIOD)),
        moving(np.linspace(1, -0.5, 3 * PERIOD)),
        PREVIEW,
        HUM,
    ],
    ids=["low", "middle", "brief", "far", "beyond", "sweep", "return", "preview", "hum"],
)
@pytest.mark.parametrize("serpentine", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_what_the_scan_does_around_its_frames_is_left_out(idle, serpentine):
    first, second = (frame(k, serpentine=serpentine) for k in (0, 1))
    trace, truth = record(idle + first + idle + second + idle)
    assert_rows(open_trace(trace), truth)


def test_a_long_scan_for_focusing_is_not_taken_for_the_acquisition():
    trace, truth = record(PREVIEW + PREVIEW + PREVIEW + PREVIEW + frame(0))
    assert_rows(open_trace(trace), truth)


@pytest.mark.parametrize("pause", [0.4, 2, 9.5])
def test_sync_pulses_may_pause_between_frames(pause):
    trace, truth = record(parked(3) + frame(0) + parked(pause) + frame(1), sync=True)
    assert_rows(open_trace(trace, **STATED), truth)


@pytest.mark.parametrize("into", [0.05, 0.6, 0.93])
@pytest.mark.parametrize("kind", ["ramp", "triangle", "sync"])
def test_a_line_that_the_trace_starts_in_keeps_its_row(into, kind):
    trace, truth = record(lines(2 * ROWS, serpentine=kind == "triangle"), sync=kind == "sync")
    assert_rows(open_trace(trace[:, int(into * LINE) :], **STATED), truth, [0])


def test_the_end_of_the_frame_before_is_not_taken_for_a_first_row():
    trace, truth = record(lines(1, -1) + lines(2 * ROWS))
    assert_rows(open_trace(trace[:, LINE // 2 :]), truth)


@pytest.mark.parametrize("start", [5.4 * PERIOD, 6 * PERIOD - FLYBACK / 2])
def test_pauses_place_a_trace_that_starts_within_a_frame(start):
    trace, truth = record(frame(0) + parked(2.3) + frame(1) + parked(2.3))
    assert_rows(open_trace(trace[:, int(start) :]), truth, range(6))


def test_a_start_that_nothing_places_is_warned_of():
    trace, _ = record(lines(2 * ROWS))
    _, warnings = read(open_trace(trace[:, int(5.4 * PERIOD) : int(20.5 * PERIOD)]))
    assert "second numbering of the lines fits nearly as well, from row 1 of frame 0 on" in warnings


def test_a_stall_within_a_frame_moves_no_row():
    trace, truth = record(lines(5) + parked(1.7) + lines(2 * ROWS - 5, 5))
    assert_rows(open_trace(trace), truth, warning="paused within a frame, before row 5 of frame 0")


def test_a_dummy_line_after_each_frame_is_left_out():
    dummy = moving(lines(1).x) + parked(2.5)
    trace, truth = record(parked(3) + frame(0) + dummy + frame(1) + dummy)
    assert_rows(open_trace(trace), truth, warning="a run of 13 lines")


@pytest.mark.parametrize(
    ("start", "length", "missing"),
    [
        (4.2, 0.1, [4]),
        (4.02, 0.3, [4]),
        (4.5, 0.7, [4, 5]),
        (4.7, 3.4, [4, 5, 6, 7, 8]),
        (12.1, 0.3, [12]),
        (11.6, 0.6, [11, 12]),
    ],
)
@pytest.mark.parametrize("kind", ["ramp", pytest.param("triangle", marks=pytest.mark.slow), "sync"])
def test_dropped_samples_cost_their_own_rows_only(start, length, missing, kind):
    trace, truth = record(lines(2 * ROWS, serpentine=kind == "triangle"), sync=kind == "sync")
    trace = np.delete(trace, np.s_[int(start * PERIOD) : int((start + length) * PERIOD)], 1)
    assert_rows(open_trace(trace, **STATED), truth, missing, "samples were dropped")


@pytest.mark.parametrize("fill", [0, np.nan, "hold"])
@pytest.mark.parametrize("channels", [[0], [0, 1]])
def test_filled_in_samples_are_missing_and_not_vacuum(fill, channels):
    trace, truth = record(lines(2 * ROWS))
    start, stop = int(14.3 * PERIOD), int(17.2 * PERIOD)
    trace[channels, start:stop] = trace[channels, start, None] if fill == "hold" else fill
    assert_rows(
        open_trace(trace), truth, [14, 15, 16, 17], "this frame" if channels == [0] else "frame 1"
    )


def test_a_stray_sync_pulse_is_no_line():
    trace, truth = record(lines(2 * ROWS), sync=True)
    trace[1, int(7.4 * PERIOD) :][:5] = 3
    assert_rows(open_trace(trace, **STATED), truth)


@pytest.mark.parametrize(
    ("path", "dwell", "warning"),
    [
        (lines(2 * ROWS, serpentine=True, bend=sine, flyback=0), 2 / np.pi, "curved"),
        (lines(2 * ROWS, bend=lambda x: 0.85 * x + 0.15 * x * x), 1 / 1.145, "curved"),
        (lines(2 * ROWS, bend=lambda x: np.expm1(-x) / np.expm1(-1)), 0.645, "curved"),
        (lines(2 * ROWS, bend=lambda x: (np.floor(x * COLS) + 0.5) / COLS, flyback=0), 1, None),
        (lines(2 * ROWS).lagged(DWELL), 1, "settles slowly"),
        (lines(2 * ROWS, flyback=0).lagged(DWELL / 2), 1, "settles slowly"),
        (lines(2 * ROWS, flyback=0).ringing(DWELL / 2), 1, "settles slowly"),
        (lines(2 * ROWS, serpentine=True, flyback=0).lagged(DWELL / 2), 1, None),
    ],
    ids=["sine", "bowed", "charging", "stairs", "lag", "jump", "ringing", "lagged-triangle"],
)
def test_columns_follow_a_ramp_that_is_not_straight(path, dwell, warning):
    eta = np.zeros(COLS)
    eta[[4, 5, 11, 17, 21]] = 3
    source = open_trace(record(path + parked(0.1), eta=eta)[0])
    rows, warnings = read(source)
    image = np.array(list(rows.values()))
    assert list(rows) == [*range(2 * ROWS)]
    assert source.scan.dwell_s * RATE == pytest.approx(dwell * DWELL, rel=0.02)
    assert image[:, 3:-1][:, eta[3:-1] > 0].sum() > 0.9 * image[:, 3:-1].sum()
    assert image[:, eta > 0].mean() == pytest.approx(3 * 3 * dwell, rel=0.2)
    assert warning in warnings if warning else not warnings


def test_a_ramp_whose_offset_drifts_loses_no_line():
    trace, _ = record(lines(2 * ROWS))
    trace[1] += np.linspace(-0.03, 0.03, trace.shape[1])
    assert list(read(open_trace(trace))[0]) == [*range(2 * ROWS)]


def test_a_live_converter_keeps_its_rows_through_faults_that_the_survey_never_saw():
    trace, truth = record(frame(0) + parked(2.3) + frame(1) + parked(2.3) + frame(2))
    trace = np.delete(trace, np.s_[int(18.4 * PERIOD) : int(18.8 * PERIOD)], 1)
    setup = survey_waveform(
        *trace[:, : 5 * PERIOD], sample_rate=RATE, rows=ROWS, cols=COLS, volts_per_electron=VOLTS
    )
    converter = WaveformConverter(setup)
    blocks = [b for chunk in np.array_split(trace, 7, axis=1) for b in converter.feed(*chunk)]
    rows = {b.frame * ROWS + b.row: b.counts[0].sum(axis=1) for b in blocks + converter.finish()}
    assert sorted({*range(3 * ROWS)} - rows.keys()) == [16]
    assert wrong_rows(rows, truth) == []
    assert "before row 5 of frame 1" in converter.warnings[0]
