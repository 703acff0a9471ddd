import struct
import sys
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from pbmstream import InputError, PbmstreamError
from pbmstream.batch.reading import imported_frames
from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.waveforms import open_digitiser
from pbmstream.formats.importers.waveforms.digitisers import open_channels
from pbmstream.formats.importers.waveforms.live import LiveWaveform
from pbmstream.formats.importers.waveforms.raw import raw_layout
from pbmstream.frames.offline import refine_offline
from pbmstream.frames.settings import Settings
from pbmstream.protocol.limits import Limits
from support import outside_data
from waveform_rig import (
    COLS,
    DOSE,
    OPTIONS,
    PERIOD,
    RATE,
    ROWS,
    VOLTS,
    lines,
    parked,
    read,
    record,
    wrong_rows,
)

pytestmark = pytest.mark.sweep

TRACE, TRUTH = record(lines(ROWS))
STEPS = np.rint(TRACE * 8000).astype(np.int16)
SLOW_AXIS = np.float32(np.arange(TRACE.shape[1]) // PERIOD % 4)
IDLE = np.random.default_rng(0).normal(0, 0.003, TRACE.shape[1])


def assert_reads(path, missing=(), **options):
    source = open_digitiser(path, replace(OPTIONS, **options))
    rows, warnings = read(source)
    assert sorted({*range(ROWS)} - rows.keys()) == list(missing)
    assert wrong_rows(rows, TRUTH) == []
    assert sum(map(sum, rows.values())) == pytest.approx(TRUTH[list(rows)].sum(), rel=0.03)
    assert source.scan.dwell_s == pytest.approx(4e-6, rel=0.003)
    return " ".join([*map(str, source.notes), warnings])


def write_tdms(path, channels, segments=5):
    with TdmsWriter(str(path), index_file=True) as writer:
        for part in range(segments):
            writer.write_segment(
                ChannelObject("scope", name, np.array_split(data, segments)[part], properties)
                for name, (data, properties) in channels.items()
            )


def write_lecroy(path, steps, declared=None):
    """The fields of the template LECROY_2_3 that matter, at their offsets."""
    header = bytearray(346)
    header[:26] = b"WAVEDESC".ljust(16, b"\0") + b"LECROY_2_3"
    struct.pack_into("<hhi", header, 32, 1, 1, 346)
    struct.pack_into("<I", header, 60, declared or steps.nbytes)
    struct.pack_into("<i", header, 116, len(steps))
    struct.pack_into("<f", header, 156, 1 / 8000)
    struct.pack_into("<f", header, 176, 1 / RATE)
    path.write_bytes(header + steps.tobytes())


def test_channels_may_be_separate_arrays_among_others(tmp_path):
    others = {"time": np.arange(TRACE.shape[1]) / RATE, "y": SLOW_AXIS, "spare": IDLE, "gain": 3}
    savemat(tmp_path / "a.mat", others | {"x": TRACE[1][:, None], "pmt": TRACE[0]})
    assert "pmt is the detector" in assert_reads(tmp_path / "a.mat")
    np.save(tmp_path / "b.npy", np.stack([SLOW_AXIS, TRACE[1], IDLE, TRACE[0]], axis=1))
    assert "channel 3 is the detector" in assert_reads(tmp_path / "b.npy")


def test_the_user_chooses_between_two_detectors(tmp_path):
    np.savez(tmp_path / "a.npz", bse=record(lines(ROWS), 5)[0][0], se=TRACE[0], x=TRACE[1])
    with pytest.raises(InputError, match=r"several channels could be the detector: bse.*se"):
        open_digitiser(tmp_path / "a.npz", OPTIONS)
    assert_reads(tmp_path / "a.npz", variable="se")
    assert_reads(tmp_path / "a.npz", channels=(1,), scan_channel="x")


def test_channels_that_cannot_be_lined_up_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", se=TRACE[0], x=TRACE[1, ::2])
    with pytest.raises(InputError, match="differ in length"):
        open_digitiser(tmp_path / "a.npz", OPTIONS)


def test_samples_that_were_never_written_are_missing(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("trace", (2, 50 * PERIOD), "f4", chunks=(2, PERIOD))
        for row in {*range(ROWS)} - {4}:
            span = np.s_[:, row * PERIOD : (row + 1) * PERIOD]
            data[span] = TRACE[span]
    assert "never written" in assert_reads(tmp_path / "a.h5", [4])


def test_tdms_gives_its_own_rates_and_volts(tmp_path):
    scaled = {
        "wf_increment": 1 / RATE,
        "NI_Number_Of_Scales": 1,
        "NI_Scale[0]_Scale_Type": "Linear",
        "NI_Scale[0]_Linear_Slope": 1 / 8000,
        "NI_Scale[0]_Linear_Y_Intercept": 0.0,
    }
    slower = TRACE[1, ::10], {"wf_increment": 10 / RATE}
    write_tdms(tmp_path / "a.tdms", {"x": slower, "se": (STEPS[0], scaled)})
    assert "scope/se is the detector" in assert_reads(tmp_path / "a.tdms", sample_rate=None)


def test_a_tdms_file_that_a_crash_cut_short_gives_its_whole_lines(tmp_path, capfd):
    path, timed = tmp_path / "a.tdms", {"wf_increment": 1 / RATE}
    write_tdms(path, {"se": (TRACE[0], timed), "x": (TRACE[1], timed)})
    path.write_bytes(path.read_bytes()[: -4 * int(1.5 * PERIOD)])
    assert "didn't finish" in assert_reads(path, [10, 11], sample_rate=None)
    assert capfd.readouterr().err == ""


def test_a_rate_that_is_absent_or_contradicted_is_named(tmp_path):
    write_tdms(tmp_path / "a.tdms", {"se": (TRACE[0], {"wf_increment": 1.0}), "x": (TRACE[1], {})})
    with pytest.raises(InputError, match="--sample-rate"):
        open_digitiser(tmp_path / "a.tdms", replace(OPTIONS, sample_rate=None))
    write_tdms(tmp_path / "a.tdms", {"se": (TRACE[0], {"wf_increment": 1e-9}), "x": (TRACE[1], {})})
    assert "the file states 1e+09" in assert_reads(tmp_path / "a.tdms")


@pytest.mark.parametrize(("kind", "offset"), [("int16", 0), (">u2", 30000), ("float64", 0)])
def test_raw_binary_is_read_as_stated(tmp_path, kind, offset):
    samples = (STEPS[[1, 1, 0]].T * np.array([1, 0, 1]) + offset).astype(kind)
    (tmp_path / "a.bin").write_bytes(b"header!" + samples.tobytes() + b"\1")
    layout = {"raw_type": kind, "raw_channels": 3, "raw_header": 7}
    said = assert_reads(tmp_path / "a.bin", volts_per_electron=VOLTS * 8000, **layout)
    assert "the last 1 byte(s)" in said


@pytest.mark.parametrize(
    ("name", "layout", "words"),
    [
        ("a.bin", {}, "--raw-type and --raw-channels"),
        ("a.dat", {"raw_type": "int16"}, "--raw-type and --raw-channels"),
        ("a.dat", {"raw_type": "float", "raw_channels": 2}, "must be like int16"),
        ("a.dat", {"raw_type": "int16", "raw_channels": 0}, "from 1 to 16"),
        ("a.dat", {"raw_type": ">i2", "raw_channels": 2}, "holds no scan"),
        ("a.tdms", {}, "not a TDMS file"),
    ],
)
def test_a_layout_that_is_unstated_or_wrong_is_refused(tmp_path, name, layout, words):
    (tmp_path / name).write_bytes(STEPS.T.tobytes())
    with pytest.raises(InputError, match=words):
        open_digitiser(tmp_path / name, replace(OPTIONS, **layout))


def test_an_oscilloscope_may_save_each_channel_in_a_file_of_its_own(tmp_path):
    write_lecroy(tmp_path / "C1.trc", STEPS[0])
    write_lecroy(tmp_path / "C2.trc", STEPS[1])
    with pytest.raises(InputError, match="--scan-file"):
        open_digitiser(tmp_path / "C1.trc", OPTIONS)
    assert_reads(tmp_path / "C1.trc", sample_rate=None, scan_file=tmp_path / "C2.trc")


@pytest.mark.parametrize(
    ("name", "lengths", "rate", "words"),
    [
        ("pulse.trc", [502], 1e9, "502 samples at 1 GS/s"),
        ("pulse_sequence.trc", [10040], 1e9, "20 triggered segments"),
        ("agilent_2.bin", [20000], 1e9, "20000 samples at 1 GS/s"),
        ("DHO1074.wfm", [10000] * 4, 200e3, "10000 samples at 200 kS/s"),
    ],
)
def test_real_oscilloscope_files_are_read_and_hold_no_scan(name, lengths, rate, words):
    path = outside_data(f"scopes/{name}")
    with ExitStack() as stack:
        channels = open_channels(path, ImportOptions(), stack)
    assert [(each.length, each.rate) for each in channels] == [(n, rate) for n in lengths]
    for options in (ImportOptions(), ImportOptions(size=(32, 32))):
        with pytest.raises(InputError, match=f"holds no scan.*{words}"):
            open_digitiser(path, options)


def test_a_declared_size_is_refused_before_it_is_read(tmp_path):
    write_lecroy(tmp_path / "a.trc", STEPS[0], declared=2**31 - 2)
    write_tdms(tmp_path / "a.tdms", {"se": (TRACE[0], {})}, segments=1)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("trace", (2, 10**12), "f4", chunks=(2, 1 << 16))
    small = replace(OPTIONS, limits=Limits(memory_bytes=1 << 20))
    for name, options in (("a.trc", OPTIONS), ("a.h5", OPTIONS), ("a.tdms", small)):
        with pytest.raises(InputError, match="limit memory_bytes"):
            open_digitiser(tmp_path / name, options)


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.tdms", "nptdms", "tdms"), ("a.trc", "RigolWFM", "scopes")]
)
def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch, name, module, extra):
    (tmp_path / name).touch()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(PbmstreamError, match=rf"pip install .*\[{extra}\]"):
        open_digitiser(tmp_path / name, OPTIONS)


def followed(data, options, arrived=None):
    def pieces():
        for start in range(0, len(data), 100_001):
            if arrived is not None:
                arrived.append(start)
            yield data[start : start + 100_001]

    return LiveWaveform(raw_layout(options).blocks(pieces()), options)


def test_a_growing_file_gives_rows_as_it_grows_and_the_same_as_when_it_is_whole(tmp_path):
    trace, _ = record(parked(45) + lines(14 * ROWS))
    trace[0, 206 * PERIOD : 207 * PERIOD] = 0
    data = b"abc" + trace.T.tobytes()
    options = replace(OPTIONS, raw_type="float32", raw_channels=2, raw_header=3)
    growing = followed(data, options, arrived := [])
    blocks, times = zip(*((block, arrived[-1]) for block in growing.blocks()), strict=True)
    assert times[2 * ROWS] < times[-1]
    assert [each.cause for each in growing.scan.conversion.findings] == ["lost samples"]

    (tmp_path / "a.raw").write_bytes(data)
    source = open_digitiser(tmp_path / "a.raw", options)
    whole = list(source.blocks())
    source.close()
    assert [b[:2] for b in blocks] == [b[:2] for b in whole]
    np.testing.assert_array_equal(*([b.counts for b in each] for each in (blocks, whole)))


def frame_results(source):
    frames = imported_frames(Path("a"), source)
    return [refine_offline(frame, Settings()).result for frame in frames]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("later_yield", "later_gain", "volts", "causes"),
    [
        (0.8, 1.0, VOLTS, [[], [], [], []]),
        (4.0, 0.7, VOLTS, [[], [], ["gain"], ["gain"]]),
        (4.0, 0.7, None, [[], [], ["gain"], []]),
    ],
)
def test_a_followed_file_and_a_whole_one_agree_through_a_change(
    tmp_path, later_yield, later_gain, volts, causes
):
    rows = 10 * ROWS
    early, late = (record(lines(2 * rows), k, eta=y)[0] for k, y in enumerate((4.0, later_yield)))
    late[0] = 0.02 + later_gain * (late[0] - 0.02)
    (path := tmp_path / "a.raw").write_bytes(np.hstack([early, late]).T.tobytes())
    layout = {"raw_type": "float32", "raw_channels": 2}
    options = replace(OPTIONS, size=(rows, COLS), volts_per_electron=volts, **layout)
    live = frame_results(followed(path.read_bytes(), options))
    with closing(open_digitiser(path, options)) as source:
        stored = frame_results(source)
    for ours, theirs, cause in zip(live, stored, causes, strict=True):
        assert [each.cause for each in ours.scan.conversion.findings] == cause
        assert ours.warnings == theirs.warnings
        # After a change, the two learn the pulses afresh from stretches that differ in length.
        allowed = ours.dose_std.mean() / 4 if later_gain != 1 else 0
        assert abs(ours.dose.mean() - theirs.dose.mean()) <= allowed
        assert cause or abs(ours.dose.mean() - DOSE) < 2 * ours.dose_std.mean()
    errors = [each.scan.conversion.scale_std for each in live]
    assert later_yield == 4 or errors[3] > 2 * errors[0]


def test_a_growing_file_that_never_shows_a_scan_says_so():
    growing = followed(bytes(4000), replace(OPTIONS, raw_type="int16", raw_channels=2))
    with pytest.raises(InputError, match="holds no scan"):
        next(growing.blocks())


def test_a_noisy_frame_ramp_is_not_taken_for_a_second_detector(tmp_path):
    stairs = np.arange(TRACE.shape[1]) // (TRACE.shape[1] // ROWS) / ROWS
    noisy = stairs + np.random.default_rng(0).normal(0, 0.001, len(stairs))
    np.save(tmp_path / "a.npy", np.vstack([TRACE, noisy]))
    assert "channel 0 is the detector" in assert_reads(tmp_path / "a.npy")
