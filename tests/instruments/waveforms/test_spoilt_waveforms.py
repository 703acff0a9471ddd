from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import waveform_rig as rig
from waveform_rig import COLS, DWELL, LINE, PERIOD, RATE, ROWS, VOLTS

IDLES = st.tuples(st.floats(0.3, 6), st.sampled_from([0, 0.5, 1, -0.7, 2.5])) | st.just("preview")
SPOILT = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 1000),
        "kind": st.sampled_from(["ramp", "triangle", "sync", "sine", "lagged"]),
        "idles": st.tuples(*[st.none() | IDLES] * 3),
        "skip": st.just(0) | st.floats(0.01, 0.85),
        "loss": st.none() | st.tuples(st.floats(0.05, 0.9), st.floats(0.08, 3)),
        "fill": st.sampled_from([None, 0, np.nan]),
        "clip": st.none() | st.floats(2.5, 8),
        "flip": st.booleans(),
    }
)


def scan_path(kind, idles):
    shape = {
        "serpentine": kind in ("triangle", "sine"),
        "bend": rig.sine if kind == "sine" else abs,
    }
    before, between, after = (
        rig.PREVIEW if idle == "preview" else rig.parked(*idle or [0]) for idle in idles
    )
    path = before + rig.frame(0, **shape) + between + rig.frame(1, **shape) + after
    return path.lagged(DWELL / 4) if kind == "lagged" else path


def counted_part(path):
    """On a sine, each pixel is counted for as long as the quickest takes."""
    speed = np.abs(np.gradient(path.x)) * LINE / (np.pi / 2)
    return replace(path, line=np.where(np.abs(path.x * COLS % 1 - 0.5) < speed / 2, path.line, -1))


def doubted_places(findings):
    """Only a finding about the numbering excuses a row, and only one that it names."""
    spans = [each.values for each in findings if each.cause == "numbering"]
    return {
        place
        for span in spans
        for place in range(int(span["first_place"]), int(span.get("last_place", 4 * ROWS)) + 1)
    }


def assert_right_or_explained(seed, kind, idles, skip, loss, fill, clip, flip):
    path = scan_path(kind, idles)
    trace, truth = rig.record(
        counted_part(path) if kind == "sine" else path, seed, sync=kind == "sync"
    )
    trace[0] = trace[0].clip(max=0.02 + (clip or np.inf) * VOLTS) * (-1 if flip else 1)
    samples = np.arange(len(path.x))
    start = loss[0] * len(samples) if loss else np.inf
    lost = (samples >= start) & (samples < start + (loss[1] * PERIOD if loss else 0))
    skipped = samples < skip * PERIOD
    trace[:, lost] = fill or 0
    trace = trace[:, ~(skipped | (lost & (fill is None)))]
    intact = {*range(2 * ROWS)} - {*path.line[skipped | lost]}

    if loss and fill is None:  # some losses leave no mark on the scan signal
        whole_lines = abs(loss[1] - round(loss[1])) < 0.05
        assume(not whole_lines and {0, ROWS - 1, ROWS, 2 * ROWS - 1}.isdisjoint(path.line[lost]))

    stated = {"dwell_s": DWELL / RATE} if kind == "sync" else {}
    source = rig.open_trace(trace, scan_fields=stated)
    rows, warnings = rig.read(source)
    # The scan signal can't show how a lagging beam enters a line, which moves the first border.
    first = 2 if kind == "lagged" else 0
    wrong = rig.wrong_rows({k: row[first:] for k, row in rows.items()}, truth[:, first:], 0.6)
    doubted = doubted_places(source.scan.conversion.findings) if loss or skip else set()
    assert set(wrong) <= doubted
    # Each whole line that is not in its own row must be in one of the wrong ones.
    assert len(intact - (rows.keys() - set(wrong))) <= len(wrong)
    if not wrong and "clipped" not in warnings:
        assert sum(map(sum, rows.values())) == pytest.approx(truth[list(rows)].sum(), rel=0.04)
    return wrong, warnings


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(SPOILT)
def test_a_spoilt_waveform_is_read_rightly_or_says_what_is_wrong(spoilt):
    assert_right_or_explained(**spoilt)


def test_a_frames_first_line_replaced_by_zeros_is_not_taken_for_a_pause():
    wrong, warnings = assert_right_or_explained(
        0, "ramp", (None, None, None), skip=0, loss=(0.5, 1.0), fill=0, clip=None, flip=False
    )
    assert not wrong
    assert "dropped" in warnings


@pytest.mark.parametrize("fill", [0, np.nan])
def test_lines_lost_before_the_first_whole_one_are_warned_of(fill):
    _, warnings = assert_right_or_explained(
        0, "ramp", (None, None, None), skip=0.5, loss=(0.0625, 1), fill=fill, clip=None, flip=False
    )
    assert "rolled" in warnings


@pytest.mark.slow
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(SPOILT)
def test_many_spoilt_waveforms(spoilt):
    assert_right_or_explained(**spoilt)
