"""The line numberer, beside an exhaustive search, and live beside hindsight."""

import itertools

import numpy as np
import pytest

from pbmstream.instruments.numbering import costs, numberer
from pbmstream.instruments.numbering.costs import Cause, Edge, Gap, Signal
from pbmstream.instruments.waveforms.lines.placement import LinePlacer, number_with_hindsight
from pbmstream.instruments.waveforms.lines.timing import survey_lines
from waveform_rig import COLS, PERIOD, ROWS, frame, lines, parked


def cost_of(first_rows, runs, gaps, opening, closing):
    rows, total = len(opening), opening[first_rows[0]]
    for index, gap in enumerate(gaps):
        due, row = (first_rows[index] + runs[index]) % rows, first_rows[index + 1]
        fits = {
            Cause.LOST: row == (due + gap.lost) % rows,
            Cause.STALL: row == due,
            Cause.PAUSE: row == due == 0,
            Cause.CUT_FRAME: row == 0,
            Cause.LOST_MORE: True,
        }
        options = costs.gap_costs(gap, rows, runs[index : index + 2])
        total += min(cost for cause, cost in options.items() if fits[cause])
    return total + closing[(first_rows[-1] + runs[-1]) % rows]


@pytest.mark.parametrize("seed", range(40))
def test_the_numbering_and_its_rivals_are_those_of_an_exhaustive_search(seed):
    rng, rows = np.random.default_rng(seed), 5
    runs = rng.integers(3, 9, 3).tolist()  # too long to be left out whole
    gaps = [
        Gap(Signal.RAMP, lost + 1.0, lost, rng.random() < 0.5, rng.random() < 0.5)
        for lost in rng.integers(1, 4, 2).tolist()
    ]
    first, last = rng.choice(np.array(list(Edge)), 2)
    ends = costs.opening_costs(first, 0, rows), costs.closing_costs(last, rows)
    starts = np.cumsum([0, *runs[:-1]]).tolist()
    found = numberer.number_lines(sum(runs), dict(zip(starts[1:], gaps, strict=True)), *ends)

    places = np.array(list(found.places))[starts]
    chosen = tuple(places % rows)
    every = {
        each: cost_of(each, runs, gaps, *ends) for each in itertools.product(range(rows), repeat=3)
    }
    assert every[chosen] == min(every.values())
    near = [each for each, cost in every.items() if cost < every[chosen] + costs.NARROW_MARGIN]
    unsure = [places[k] for k in range(3) if any(each[k] != chosen[k] for each in near)]
    assert [rival.place for rival in found.rivals] == unsure


def test_more_gaps_than_are_weighed_at_once_move_no_row(monkeypatch):
    monkeypatch.setattr(numberer, "_LOOK_AHEAD_GAPS", 3)
    pauses = dict.fromkeys(range(7, 200, 10), Gap(Signal.RAMP, 4.5, 4))
    ends = costs.opening_costs(Edge.INSIDE_LINE, 1, 10), costs.closing_costs(Edge.IDLE, 10)
    found = numberer.number_lines(207, pauses, *ends)
    assert list(found.places) == list(range(3, 210))
    assert not found.rivals


def live_and_stored(path, lost=slice(0)):
    signal = np.delete(np.float32(2 * path.x - 1), lost)
    timing = survey_lines(signal[: 5 * PERIOD], COLS)
    signal = signal[: len(signal) // timing.averaging * timing.averaging]
    start = signal[: 5 * PERIOD // timing.averaging * timing.averaging]
    placer = LinePlacer(timing, ROWS, number_with_hindsight(timing, ROWS, [start], whole=False))
    placed = placer.find(start) + placer.find(signal[len(start) :], last=True)
    stored = number_with_hindsight(timing, ROWS, [signal], whole=True)
    return tuple(each.place for each in placed), placer.findings, stored


@pytest.mark.parametrize(
    ("lost", "causes"),
    [(slice(0), []), (slice(int(18.4 * PERIOD), int(18.8 * PERIOD)), ["lost lines"])],
)
def test_live_and_stored_lines_that_are_placed_alike_have_the_same_findings(lost, causes):
    places, findings, stored = live_and_stored(frame(0) + parked(2.3) + frame(1), lost)
    assert places == stored.places
    assert findings == list(stored.findings)
    assert [each.cause for each in findings if each.cause] == causes


def test_a_live_stall_that_was_taken_for_a_frames_end_is_owned_up_to():
    places, findings, stored = live_and_stored(lines(7) + parked(1.7) + lines(2 * ROWS - 7, 7))
    assert (places[7], stored.places[7]) == (ROWS, 7)
    assert findings[:-1] == list(stored.findings)
    assert (findings[-1].cause, findings[-1].values) == ("misplaced rows", {"first_place": 7})
