import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pbmstream import Scan, reconstruct
from pbmstream.errors import ProtocolError
from pbmstream.frames.assembler import Added, Assembler, Closed, Conflicted, Started
from pbmstream.frames.frame import Block
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.refinement import refine
from pbmstream.frames.settings import Settings
from pbmstream.protocol.limits import Limits
from support import assert_same_final, kinds, simulate

ROWS = 20
SCAN = Scan(ROWS, 4, 8)
FRAMES = np.random.default_rng(0).integers(0, 9, (4, ROWS, 4, 8), dtype=np.uint8)


def block(frame, row, size=1, content=None, stream="run"):
    counts = FRAMES[frame] if content is None else content
    return Block.reduce(stream, frame, row, Scan(*counts.shape), counts[row : row + size])


def feed(assembler, blocks, now=0.0):
    return [event for each in blocks for event in assembler.add(each, now)]


def closed(events):
    return [(e.frame.number, sorted(e.frame.digests)) for e in events if isinstance(e, Closed)]


PIECES = st.tuples(st.integers(0, 2), st.integers(0, ROWS - 1), st.integers(1, ROWS))


@settings(max_examples=300)
@given(st.lists(PIECES | st.just("idle"), max_size=30))
def test_every_row_is_used_or_accounted_for(pieces):
    assembler, events, ignored, sent = Assembler(Limits()), [], set(), set()
    for piece in pieces:
        if piece == "idle":
            events += assembler.close_idle(1.0)
            continue
        new, before = block(*piece), assembler.statistics.stale
        events += assembler.add(new, 0.0)
        rows = {(new.frame, row) for row in new.rows}
        sent |= rows
        ignored |= rows if assembler.statistics.stale > before else set()
    events += assembler.end_all()

    tally, acquisition, final = assembler.statistics, 0, {}
    for event in events:
        acquisition += isinstance(event, Started)
        if isinstance(event, Closed):
            final[acquisition, event.frame.number] = event.frame
    assert tally.accepted + tally.repeated + tally.stale == sum(piece != "idle" for piece in pieces)
    used = {(frame.number, row) for frame in final.values() for row in frame.digests}
    assert sent - ignored <= used <= sent
    assert tally.missing_rows == sum(frame.missing_rows for frame in final.values())
    added = sum(len(event.block.rows) for event in events if isinstance(event, Added))
    assert added == sum(len(frame.digests) for frame in final.values())
    for frame in final.values():
        for held in frame.blocks:
            expected = FRAMES[frame.number, held.rows].sum(-1).ravel()
            np.testing.assert_array_equal(held.histograms.totals, expected)


@settings(max_examples=25)
@given(st.permutations(range(0, 32, 2)), st.integers(2, 9))
def test_order_and_overlap_leave_the_final_result_unchanged(starts, size):
    counts = simulate().frame().counts
    events = feed(Assembler(Limits()), [block(0, start, size, counts) for start in starts])
    (frame,) = [event.frame for event in events if isinstance(event, Closed)]
    assert_same_final(refine(frame, Settings()).result, reconstruct(counts))


@pytest.mark.parametrize("settings", [Settings(), Settings("sequential", 20, 0.999, 0.2)])
def test_the_live_estimates_do_not_depend_on_message_sizes(settings):
    counts, doses = simulate((48, 64)).frame().counts, []
    for size in (1, 5, 48):
        track = LiveTrack(settings)
        doses.append(
            np.concatenate(
                [track.step(block(0, r, size, counts))[0].dose for r in range(0, 48, size)]
            )
        )
    np.testing.assert_array_equal(doses[0], doses[1])
    np.testing.assert_array_equal(doses[0], doses[2])


def test_a_restart_over_vacuum_loses_none_of_its_first_rows():
    first, second = FRAMES[0].copy(), FRAMES[1].copy()
    first[:3] = second[:3] = 0
    assembler = Assembler(Limits())
    events = feed(
        assembler, [block(0, row, 1, counts) for counts in (first, second) for row in range(ROWS)]
    )
    assert closed(events) == [(0, [*range(ROWS)])] * 2
    assert assembler.statistics.recovered_rows == 3


def test_a_restart_whose_first_row_was_lost_is_still_a_new_acquisition():
    assembler = Assembler(Limits())
    feed(assembler, [block(0, 0, ROWS), block(1, 0, ROWS)])
    events = feed(assembler, [block(0, row, 1, FRAMES[2]) for row in range(1, ROWS)])
    assert closed(events + assembler.end_all()) == [(0, [*range(1, ROWS)])]


def test_a_restart_is_seen_by_a_processor_that_joined_late():
    events = feed(Assembler(Limits()), [block(3, 5), block(0, 0, ROWS)])
    assert closed(events) == [(3, [5]), (0, [*range(ROWS)])]


def test_a_row_that_comes_again_with_other_counts_is_flagged():
    events = feed(
        Assembler(Limits()), [block(0, 0, 5), block(0, 3, 1, FRAMES[1]), block(0, 5, ROWS)]
    )
    assert "conflicting rows" in kinds(refine(events[-1].frame, Settings()).result)


def test_whole_frames_that_never_came_are_counted():
    assembler = Assembler(Limits())
    feed(assembler, [block(0, 0, ROWS), block(3, 0, ROWS)])
    assert (assembler.statistics.missing_frames, assembler.statistics.missing_rows) == (2, 0)


def test_the_stream_limit_refuses_a_newcomer_only_while_all_are_busy():
    assembler = Assembler(Limits(streams=2))
    feed(assembler, [block(0, 0, stream=name) for name in "ab"])
    with pytest.raises(ProtocolError, match="streams = 2"):
        assembler.add(block(0, 0, stream="c"), 0.0)
    feed(assembler, [block(0, 1, ROWS, stream="a")])
    assert (
        closed(feed(assembler, [block(0, 0, ROWS, stream="c"), block(0, 1, ROWS, stream="b")]))
        == [(0, [*range(ROWS)])] * 2
    )


def test_the_memory_budget_refuses_a_frame_and_spares_the_open_ones():
    assembler = Assembler(Limits(memory_bytes=100_000))
    feed(assembler, [block(0, 0)])
    with pytest.raises(ProtocolError, match="memory_bytes = 100000"):
        assembler.add(Block.reduce("big", 0, 0, Scan(5000, 4, 8), FRAMES[0]), 0.0)
    assert closed(feed(assembler, [block(0, 1, ROWS)])) == [(0, [*range(ROWS)])]
    assert assembler.nbytes == 0


def test_rows_are_not_lost_when_a_timed_out_frames_memory_was_needed():
    assembler = Assembler(Limits(memory_bytes=block(0, 2, 9).nbytes + block(0, 11, 9).nbytes))
    feed(assembler, [block(0, 0, 2)])
    assert closed(assembler.close_idle(1.0)) == [(0, [0, 1])]
    feed(assembler, [block(0, 0, ROWS - 1, stream="other")])
    assembler.end("other")
    assert closed(feed(assembler, [block(0, row, 9) for row in (2, 11)])) == [
        (0, [*range(2, ROWS)])
    ]


@pytest.mark.parametrize("order", [[1, 0, *range(2, ROWS)], [r for r in range(ROWS) if r % 7]])
def test_a_restart_survives_loss_and_disorder(order):
    assembler = Assembler(Limits())
    feed(assembler, [block(0, 0, ROWS)])
    events = feed(assembler, [block(0, row, 1, FRAMES[1]) for row in order])
    assert closed(events + assembler.end_all()) == [(0, sorted(order))]


def test_rows_with_other_counts_that_begin_no_scan_are_reported():
    assembler = Assembler(Limits())
    feed(assembler, [block(0, 0, ROWS)])
    assert [type(event) for event in feed(assembler, [block(0, 5, 1, FRAMES[1])])] == [Conflicted]


@pytest.mark.parametrize("pause", ["timeout", "long", "none"])
def test_a_restart_is_not_mixed_in_silence_with_a_frame_that_lacks_its_top(pause):
    assembler = Assembler(Limits())
    events = feed(assembler, [block(0, 10, 10)])
    events += assembler.close_idle(0.0) if pause == "timeout" else []
    rows = [block(0, row, 1, FRAMES[1]) for row in range(ROWS)]
    events += feed(assembler, rows, 60.0 if pause == "long" else 1.0)
    old, new = (event.frame for event in events if isinstance(event, Closed))
    assert list(new.digests.values()) == block(0, 0, ROWS, FRAMES[1]).digests
    if pause == "none":  # then the top looked like late rows, until the frame had closed
        assert any(isinstance(event, Conflicted) for event in events)
    else:
        assert sorted(old.digests) == [*range(10, ROWS)]


@pytest.mark.parametrize(("idle_timeout", "pause", "frames"), [(60, 20, 1), (1, 2, 2)])
def test_the_pause_before_a_new_acquisition_is_the_idle_timeout(idle_timeout, pause, frames):
    assembler = Assembler(Limits(), idle_timeout)
    events = feed(assembler, [block(0, 1, ROWS - 1)]) + feed(assembler, [block(0, 0)], pause)
    assert len(closed(events + assembler.end_all())) == frames


def test_late_rows_of_a_skipped_frame_leave_the_current_one_alone():
    pieces = [(0, 0, ROWS), (2, 0, 9), (1, 0, 1), (1, 1, ROWS), (2, 9, ROWS)]
    assembler = Assembler(Limits())
    events = feed(assembler, [block(*piece) for piece in pieces])
    assert closed(events) == [(0, [*range(ROWS)]), (2, [*range(ROWS)])]
    assert assembler.statistics.stale == 2


@settings(max_examples=400)
@given(st.lists(st.tuples(PIECES, st.integers(0, 1)) | st.just("idle"), max_size=30))
def test_two_scans_under_one_name_leave_every_frame_sound(pieces):
    assembler, events = Assembler(Limits()), []
    for piece in pieces:
        if piece == "idle":
            events += assembler.close_idle(1.0)
            continue
        (frame, row, size), scan = piece
        events += assembler.add(block(frame, row, size, FRAMES[frame + scan]), 0.0)
    tally = assembler.statistics
    assert tally.accepted + tally.repeated + tally.stale == sum(piece != "idle" for piece in pieces)
    assert tally.recovered_rows >= 0
    for event in events + assembler.end_all():
        if isinstance(event, Closed):
            rows = sorted(row for held in event.frame.blocks for row in held.rows)
            assert rows == sorted(event.frame.digests)
            assert {held.frame for held in event.frame.blocks} == {event.frame.number}
