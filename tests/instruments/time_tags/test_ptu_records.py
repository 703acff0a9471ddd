"""Decoding, and headers that are wrong about what follows."""

import numpy as np
import ptufile
import pytest
from numpy.testing import assert_array_equal

from instruments.time_tags.tagger import (
    DWELL_NS,
    FRAME,
    MODELS,
    START,
    STOP,
    SYNC,
    draw,
    read,
    scan,
    specimen,
)
from pbmstream import InputError
from pbmstream.formats.importers.ptu import file as ptu_file
from pbmstream.protocol.limits import LimitError, Limits
from support import outside_data

COUNTS = draw(specimen(12, 16), frames=2)
NO_IMAGE_TAGS = dict.fromkeys(
    f"ImgHdr_{tag}" for tag in ("Dimensions", "PixX", "PixY", "LineStart", "LineStop", "Frame")
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.ptu"


@pytest.mark.parametrize("model", MODELS)
def test_every_record_type_gives_the_counts_and_the_dwell(path, model):
    got = read(scan(COUNTS, pause=4_000_000).write(path, model))
    assert_array_equal(got.frames, COUNTS)
    assert (got.scan.dwell_s, got.scan.flyback_pixels) == pytest.approx((2e-6, 2), rel=1e-4)
    assert not got.warnings


@pytest.mark.parametrize("name", [*MODELS, "ptu_stack_FLIM_z1", "hydraharp_v20_t2"])
def test_events_are_timed_as_ptufile_times_them(path, name):
    simulated = name in MODELS
    path = scan(COUNTS).write(path, name) if simulated else outside_data(f"ptu/{name}.ptu")
    with ptufile.PtuFile(path) as theirs:
        records = theirs.decode_records()
        records = records[records["channel"] >= 0]
        seconds = records["time"] * theirs.global_resolution
        seconds += records["dtime"] * theirs.tcspc_resolution if theirs.is_t3 else 0
    file = ptu_file.PtuFile(path)
    decoder = file.decoder()
    pieces = [decoder.decode(words) for words in [*file.words(), np.empty(0, np.uint32)]]
    assert_array_equal(np.concatenate([piece.channels for piece in pieces]), records["channel"])
    ours = np.concatenate([piece.times for piece in pieces]) * file.tick_s
    assert np.abs(ours - seconds).max() < 1.01 * file.tick_s


@pytest.mark.parametrize("model", ["picoharp-t2", "hydraharp1-t2", "multiharp-t2"])
@pytest.mark.parametrize("period_ns", [100, DWELL_NS, 200_000])
def test_the_sync_input_is_no_detector_at_any_rate(path, model, period_ns):
    recording = scan(COUNTS)
    recording.add(np.arange(7, recording.records[-1, 0], period_ns), SYNC)
    got = read(recording.write(path, model))
    assert_array_equal(got.frames, COUNTS)
    assert "sync" in got.notes


def test_a_clock_on_a_detector_input_counts_only_if_it_is_chosen(path):
    scan(COUNTS).add(np.arange(1125, 900_000, 250), 3).write(path)
    assert_array_equal(read(path).frames, COUNTS)
    assert (read(path, channels=(3,)).frames[0] == 1).all()


def test_a_picoharps_sync_input_may_hold_a_detector_but_its_clock_cannot_be_chosen(path):
    assert_array_equal(
        read(scan(COUNTS).rewire({0: SYNC}).write(path, "picoharp-t2")).frames, COUNTS
    )
    scan(COUNTS).add(np.arange(0, 900_000, 500), SYNC).write(path, "picoharp-t2")
    with pytest.raises(InputError, match="sync input"):
        read(path, channels=(0,))


@pytest.mark.parametrize(("sync_ns", "dtime_ns"), [(1000, 0.08), (500, 0.0331), (12.5, 0.004)])
def test_dtime_times_an_event_within_a_sync_period(path, sync_ns, dtime_ns):
    scan(COUNTS).write(path, sync_ns=sync_ns, dtime_ns=dtime_ns)
    assert_array_equal(read(path).frames, COUNTS)
    assert read(path, None).scan.subacquisitions == 200


def test_a_pulsed_beam_gets_whole_pulses_in_each_sub_acquisition(path):
    recording = scan(COUNTS)
    events = recording.where(0)
    times = recording.records[events, 0]
    recording.records[events, 0] = times // 250 * 250 + times % 250 / 20
    recording.write(path, sync_ns=250)
    assert_array_equal(read(path, None).frames, COUNTS)
    assert "bunch" in read(path, 40).warnings


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"sync_ns": 1000}, "dtime spans only 82%"),
        ({"MeasDesc_Resolution": None}, "no resolution for dtime"),
        ({"MeasDesc_Resolution": 1e-10}, "later than the next sync"),
        ({"sync_ns": 4000, "dtime_ns": 0.2}, "lasts 2 pixels"),
        ({"ImgHdr_TimePerPixel": 0.004}, "header says 4.000 µs"),
    ],
)
def test_what_the_clocks_cannot_give_is_named(path, changes, said):
    assert said in read(scan(COUNTS).write(path, **changes), 2).warnings


@pytest.mark.parametrize("model", ["picoharp-t2", "hydraharp2-t2", "hydraharp1-t3", "multiharp-t3"])
@pytest.mark.parametrize("chunk", [97, 1 << 17])
def test_records_of_every_type_may_be_a_little_out_of_order(path, monkeypatch, model, chunk):
    monkeypatch.setattr(ptu_file, "_CHUNK", chunk)
    got = read(scan(COUNTS, flyback=200).shuffle(600).write(path, model))
    assert_array_equal(got.frames, COUNTS)
    assert not got.warnings


@pytest.mark.parametrize("model", ["hydraharp2-t2", "multiharp-t3"])
@pytest.mark.parametrize("by", [-3, -1, 1, 3])
def test_an_overflow_record_may_be_out_of_order_too(path, model, by):
    recording = scan(COUNTS, flyback=200)
    words = recording.words(MODELS[model]).tolist()
    for at in np.flatnonzero(np.array(words) >> 25 == 127):
        words.insert(at + by, words.pop(at))
    got = read(recording.write(path, model, words=np.array(words, "<u4")))
    assert_array_equal(got.frames, COUNTS)


def test_a_lost_overflow_record_is_noticed(path):
    recording = scan(COUNTS)
    words = recording.words(MODELS["multiharp-t3"])
    words = np.delete(words, np.flatnonzero(words >> 25 == 127)[5])
    assert "out of order" in read(recording.write(path, words=words)).warnings


@pytest.mark.parametrize("stated", [None, 0, -1, 1000, 10**15])
def test_the_records_are_read_whatever_number_the_header_states(path, stated):
    got = read(scan(COUNTS).write(path, TTResult_NumberOfRecords=stated))
    assert_array_equal(got.frames, COUNTS)
    assert ("cut short" in got.warnings) == (stated == 10**15)


@pytest.mark.parametrize("stops", [True, False])
def test_a_cut_file_gives_its_whole_lines_and_no_part_of_one(path, stops):
    recording = scan(COUNTS) if stops else scan(COUNTS).drop(STOP)
    recording.write(path, ImgHdr_TimePerPixel=0.002)
    path.write_bytes(path.read_bytes()[: -2 * int(COUNTS[1][-1].sum()) // 4 * 4 - 1])
    got = read(path)
    assert_array_equal(got.frames[:, :11], np.array(COUNTS)[:, :11])
    assert (got.frames[1, 11] == -1).all()
    assert "cut short" in got.warnings


def test_space_that_was_never_written_holds_no_events(path):
    recording = scan(COUNTS)
    words = recording.words(MODELS["multiharp-t3"])
    zeros = np.zeros(5000, "<u4")
    got = read(
        recording.write(path, words=np.concatenate([words[:900], zeros, words[900:], zeros]))
    )
    assert_array_equal(got.frames, COUNTS)
    assert "5000 records are blank" in got.warnings


@pytest.mark.parametrize("model", ["picoharp-t2", "picoharp-t3", "hydraharp2-t2", "multiharp-t3"])
@pytest.mark.parametrize("stated", [None, 0x00010303, 0x00010207, 0x00010307])
def test_the_record_type_is_found_when_the_header_is_wrong(path, model, stated):
    got = read(scan(COUNTS).write(path, model, TTResultFormat_TTTRRecType=stated))
    assert_array_equal(got.frames, COUNTS)


@pytest.mark.parametrize("wiring", [(1, 2, 4), (2, 1, 4), (4, 8, 1), (8, 2, 1)])
@pytest.mark.parametrize("flyback", [0, 4000, 60_000])
@pytest.mark.parametrize("named", [True, False])
def test_the_markers_roles_are_found_whatever_the_header_says(path, wiring, flyback, named):
    recording = scan(COUNTS, flyback=flyback)
    recording.rewire(
        {old: 100 + new for old, new in zip((START, STOP, FRAME), wiring, strict=True)}
    )
    got = read(recording.write(path, **{} if named else NO_IMAGE_TAGS), size=(12, 16))
    assert_array_equal(got.frames, COUNTS)
    assert ("--markers" in got.warnings) == (named and wiring != (1, 2, 4))


def test_a_beam_that_stays_on_in_a_long_flyback_leaves_the_header_in_doubt(path):
    recording = scan(COUNTS, flyback=60_000)
    for stop in recording.records[recording.where(STOP), 0]:
        recording.add(stop + np.random.default_rng(0).uniform(100, 59_900, 2000), 0)
    got = read(recording.write(path))
    assert_array_equal(got.frames, COUNTS)
    assert "wrong way round" in got.warnings
    assert not read(path, markers=(1, 2, 3)).warnings


def test_the_user_can_name_the_markers(path):
    recording = scan(COUNTS)
    recording.add([recording.time_of(START, 5) - 100], FRAME).write(path)
    assert_array_equal(read(path, markers=(1, 2, 0)).frames, COUNTS)
    with pytest.raises(InputError, match=r"marker 4.*never comes"):
        read(path, markers=(4, 2, 0))


def test_a_pixel_clock_or_the_dwell_gives_a_size_that_the_header_lacks(path):
    recording = scan(COUNTS)
    with pytest.raises(InputError, match="give --size"):
        read(recording.write(path, **NO_IMAGE_TAGS))
    assert_array_equal(read(path, scan_fields={"dwell_s": 2e-6}).frames, COUNTS)
    starts = recording.records[recording.where(START), 0]
    recording.add(np.add.outer(starts, np.arange(16) * DWELL_NS).ravel(), 108)
    assert_array_equal(read(recording.write(path, **NO_IMAGE_TAGS)).frames, COUNTS)
    stale = read(recording.write(path, ImgHdr_PixX=32))
    assert_array_equal(stale.frames, COUNTS)
    assert "header states 32" in stale.warnings


@pytest.mark.parametrize("nonsense", [None, -3.0, float("nan"), "many"])
def test_tags_that_hold_nonsense_count_as_absent(path, nonsense):
    tags = ("ImgHdr_PixY", "ImgHdr_PixResol", "ImgHdr_LineStart", "MeasDesc_GlobalResolution")
    got = read(scan(COUNTS).write(path, "multiharp-t2", **dict.fromkeys(tags, nonsense)))
    assert_array_equal(got.frames, COUNTS)
    assert (got.scan.dwell_s, got.scan.pixel_size_m) == (None, None)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: b"", "no header"),
        (lambda data: data[:200], "header has no end"),
        (lambda data: data[data.index(b"Header_End") + 48 :], "not begin with a PTU header"),
        (lambda data: data[: data.index(b"Header_End") + 48], "no records"),
        (lambda data: data[: data.index(b"Header_End") + 68], "cut short"),
        (lambda data: data[:56] + (1 << 50).to_bytes(8, "little") + data[64:], "has no end"),
        (lambda data: data[:1000] + np.random.default_rng(0).bytes(40_000), "damaged"),
    ],
)
def test_a_file_that_cannot_be_read_is_named(path, spoil, cause):
    path.write_bytes(spoil(scan(COUNTS).write(path).read_bytes()))
    with pytest.raises(InputError, match=cause):
        read(path)


@pytest.mark.parametrize(
    ("changes", "options", "limit"),
    [
        ({"ImgHdr_PixX": 100_000, "ImgHdr_PixY": 100_000}, {}, "frame_pixels"),
        ({"ImgHdr_PixY": 1}, {"limits": Limits(frame_pixels=100)}, "frame_pixels"),
        ({}, {"subacquisitions": 70_000}, "subacquisitions"),
        ({"ImgHdr_PixX": 5_000_000, "ImgHdr_PixY": 1}, {"subacquisitions": 200}, "memory_bytes"),
        ({}, {"limits": Limits(memory_bytes=1000)}, "memory_bytes"),
    ],
)
def test_a_size_over_a_limit_names_the_setting(path, changes, options, limit):
    with pytest.raises(LimitError, match=f"set {limit} under"):
        read(scan(COUNTS).write(path, **changes), **options)
