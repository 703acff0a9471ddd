"""Samples as digitisers and oscilloscopes write them."""

import mmap
import struct
from contextlib import ExitStack
from dataclasses import replace

import h5py
import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from pbmstream import InputError
from pbmstream.client.follow import Growth, followed_messages
from pbmstream.formats.folders import without_later_parts
from pbmstream.formats.importers import ImportOptions, open_source
from pbmstream.formats.importers.waveforms.digitisers import open_channels
from pbmstream.formats.importers.waveforms.raw import raw_layout
from waveform_rig import FLYBACK, LINE, OPTIONS, RATE, ROWS, VOLTS, lines, read, record, wrong_rows

pytestmark = pytest.mark.sweep

TRACE, TRUTH = record(lines(ROWS))
STEPS = np.rint(TRACE.T * 8000).astype("<i2", order="C")
RAW = replace(OPTIONS, raw_type="int16", raw_channels=2, volts_per_electron=VOLTS * 8000)


def assert_reads(path, options, **changes):
    source = open_source(path, replace(options, **changes))
    rows, warnings = read(source)
    assert sorted(rows) == list(range(ROWS))
    assert wrong_rows(rows, TRUTH) == []
    assert sum(map(sum, rows.values())) == pytest.approx(TRUTH.sum(), rel=0.03)
    assert source.scan.dwell_s == pytest.approx(4e-6, rel=0.003)
    assert not warnings
    return " ".join(map(str, source.notes))


def volts_of(path, **options):
    with ExitStack() as stack:
        channels = open_channels(path, ImportOptions(**options), stack)
        return np.array([each.read(0, each.length) for each in channels]), channels


def streamed(data, options):
    pieces = (data[at : at + 4099] for at in range(0, len(data), 4099))
    return np.hstack(list(raw_layout(options).blocks(pieces)))


@pytest.mark.parametrize(("block", "header"), [(100, 8), (1024, 24), (5000, 6), (16384, 64)])
@pytest.mark.parametrize("file_header", [0, 10])
def test_a_header_before_every_block_is_skipped_or_named(tmp_path, block, header, file_header):
    data = b"?" * file_header + b"".join(
        struct.pack("<HI", k, block).ljust(header, b"\0") + STEPS[at : at + block].tobytes()
        for k, at in enumerate(range(0, len(STEPS), block))
    )
    (path := tmp_path / "a.dat").write_bytes(data)
    stated = replace(RAW, raw_header=file_header, raw_block=block, raw_block_header=header)
    assert_reads(path, stated)
    np.testing.assert_array_equal(streamed(data, stated), STEPS.T)
    unstated = replace(RAW, raw_header=file_header or header)
    for attempt in (lambda: open_source(path, unstated), lambda: streamed(data, unstated)):
        with pytest.raises(InputError, match=f"header every {4 * block + header} bytes"):
            attempt()


@pytest.mark.parametrize(
    "scan", [np.tile(np.arange(1000) - 500, 126), np.tile([32767] * 9 + [-32768] * 991, 126)]
)
def test_a_scan_signal_with_no_noise_is_taken_for_no_header_and_no_wrap(scan):
    samples = np.int16([scan, STEPS[:, 0]])
    np.testing.assert_array_equal(streamed(samples.T.tobytes(), RAW), samples)


@pytest.mark.parametrize(
    ("bits", "offset_binary", "mistaken", "meant"),
    [
        (12, False, "int16", "int16"),
        (14, False, "uint16", "int16"),
        (16, False, "uint16", "int16"),
        (16, True, "int16", "uint16"),
    ],
)
def test_a_sign_bit_that_is_elsewhere_is_named(tmp_path, bits, offset_binary, mistaken, meant):
    scale = 2**bits / 4
    steps = np.rint((TRACE.T - [0.02, 0]) * scale).astype(int) + offset_binary * 2 ** (bits - 1)
    (path := tmp_path / "a.dat").write_bytes((steps % 2**bits).astype("<u2").tobytes())
    with pytest.raises(InputError, match=f"--raw-type {meant} --raw-bits {bits}"):
        open_source(path, replace(RAW, raw_type=mistaken))
    assert_reads(path, RAW, raw_type=meant, raw_bits=bits, volts_per_electron=VOLTS * scale)


@pytest.mark.parametrize("name", ["run_{:03}.dat", "run{}.dat", "run.dat.{}", "2run{}.npy"])
def test_numbered_parts_are_one_run(tmp_path, name):
    paths, options = [tmp_path / name.format(k) for k in (8, 9, 10)], RAW
    parts = np.split(STEPS.view("u1").ravel(), [200_001, 333_334])
    for path, part in zip(paths, parts, strict=True):
        path.write_bytes(b"head" + part.tobytes())
    if name.endswith("npy"):
        options = replace(RAW, raw_type=None)
        for path, part in zip(paths, np.array_split(STEPS, 3), strict=True):
            np.save(path, part)
    assert "3 part(s)" in assert_reads(paths[0], options, parts=True, raw_header=4)
    assert without_later_parts(paths) == paths[:1]
    alone = open_source(paths[0], replace(options, raw_header=4))
    alone.close()
    assert "give --parts" in " ".join(map(str, alone.notes))
    paths[1].unlink()
    with pytest.raises(InputError, match="is missing, and later ones follow"):
        open_source(paths[0], replace(options, parts=True))


def followed_rows(growth, options):
    return [np.asarray(m.counts).sum() for _, m in followed_messages(growth, options)]


class Writer(Growth):
    """Takes its next step whenever the follower has caught up."""

    def __init__(self, path, steps):
        super().__init__(path, 0)
        self._steps = iter(steps)

    def wait(self):
        return next(self._steps, False) is not False


@pytest.mark.parametrize("spare", [0, 9_000_000])
def test_a_file_that_is_sized_first_and_filled_later_is_followed(tmp_path, spare):
    data, path = STEPS.tobytes(), tmp_path / "a.dat"
    path.write_bytes(data)
    wanted = followed_rows(Writer(path, []), RAW)
    path.write_bytes(bytes(len(data) + spare))
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        steps = (mapped.write(data[at : at + 70_001]) for at in range(0, len(data), 70_001))
        assert followed_rows(Writer(path, steps), RAW) == wanted
    assert len(wanted) == ROWS


def test_numbered_parts_are_followed_as_they_appear(tmp_path):
    data = STEPS.tobytes()
    (tmp_path / "whole.dat").write_bytes(data)
    steps = (
        (tmp_path / f"a{k}.dat").write_bytes(data[at : at + 100_003])
        for k, at in enumerate(range(0, len(data), 100_003))
    )
    rows = followed_rows(Writer(tmp_path / "a0.dat", steps), replace(RAW, parts=True))
    assert rows == followed_rows(Writer(tmp_path / "whole.dat", []), RAW)


@pytest.mark.parametrize("extra", [0, 300])
def test_one_record_for_each_line_needs_no_scan_signal(tmp_path, extra):
    records = STEPS[:, 0].reshape(ROWS, LINE + FLYBACK)[:, : LINE + extra]
    options = replace(RAW, raw_channels=1, scan_fields={"dwell_s": 4e-6})
    (tmp_path / "a.dat").write_bytes(records.tobytes())
    with pytest.raises(InputError, match="--line-samples"):
        open_source(tmp_path / "a.dat", options)
    options = replace(options, line_samples=LINE + extra)
    assert_reads(tmp_path / "a.dat", options)
    rows = followed_rows(Writer(tmp_path / "a.dat", []), options)
    np.testing.assert_allclose(rows, TRUTH.sum(axis=1), rtol=0.05)
    for table in (records, records.T):
        np.save(tmp_path / "a.npy", table)
        assert_reads(tmp_path / "a.npy", options, raw_type=None)


def test_picoscope_and_keysight_files_state_their_rate(tmp_path):
    a, b = TRACE[:, :, None]
    savemat(tmp_path / "a.mat", {"A": a, "B": b, "Tinterval": 1 / RATE}, format="4")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for k, samples in enumerate(TRACE, 1):
            file[f"Waveforms/Channel {k}/Channel {k}Data"] = samples
            file[f"Waveforms/Channel {k}"].attrs["XInc"] = 1 / RATE
    for name in ("a.mat", "a.h5"):
        assert_reads(tmp_path / name, OPTIONS, sample_rate=None)
        source = open_source(tmp_path / name, replace(OPTIONS, sample_rate=125e6))
        assert "the file states 1e+08" in read(source)[1]


@pytest.mark.parametrize("kind", ["zeros", "noise", "ones"])
@pytest.mark.parametrize("size", [3000, 700_000])
@pytest.mark.parametrize("suffix", ["dat", "raw", "tdms", "mat", "npy"])
def test_rubbish_after_the_sound_part_costs_nothing(tmp_path, suffix, size, kind):
    path, options = tmp_path / f"a.{suffix}", OPTIONS
    if suffix == "tdms":
        with TdmsWriter(str(path)) as writer:
            writer.write_segment(ChannelObject("g", str(k), TRACE[k]) for k in (0, 1))
    elif suffix == "mat":
        savemat(path, {"trace": TRACE})
    elif suffix == "npy":
        np.save(path, TRACE)
    else:
        options = RAW if suffix == "dat" else replace(OPTIONS, raw_type="f4", raw_channels=2)
        path.write_bytes((STEPS if suffix == "dat" else TRACE.T).tobytes())
    rubbish = {"zeros": bytes(size), "ones": b"\xff" * size}
    path.write_bytes(path.read_bytes() + rubbish.get(kind, np.random.default_rng(0).bytes(size)))
    assert_reads(path, options)


def test_tdms_with_no_scale_says_that_it_is_in_steps(tmp_path):
    with TdmsWriter(str(tmp_path / "a.tdms")) as writer:
        writer.write_segment(ChannelObject("g", str(k), STEPS[:, k].copy()) for k in (0, 1))
    assert "not in volts" in assert_reads(tmp_path / "a.tdms", RAW, raw_type=None)
    with pytest.raises(InputError, match="has no scale"):
        open_source(tmp_path / "a.tdms", OPTIONS)


RAMP = np.linspace(-1, 1, 2001)


def test_keysight_channels_above_four_are_kept(tmp_path):
    body = b""
    for label in (1, 5, 8):
        body += struct.pack("<5if3d2i56x", 140, 1, 1, len(RAMP), 1, 0, 0, 1e-8, 0, 2, 1)
        body += struct.pack("<16s12xihhi", b"%d" % label, 12, 1, 4, 4 * len(RAMP))
        body += np.float32(label * RAMP).tobytes()
    (tmp_path / "a.bin").write_bytes(b"AG10" + struct.pack("<2i", 12 + len(body), 3) + body)
    volts, channels = volts_of(tmp_path / "a.bin")
    assert [(each.name, each.rate) for each in channels] == [(f"CH{k}", 1e8) for k in (1, 5, 8)]
    np.testing.assert_allclose(volts, np.outer([1, 5, 8], RAMP), atol=1e-6)


@pytest.mark.parametrize(
    ("form", "dtype", "zero"), [("RI", ">i2", 0), ("RP", ">u2", 32768), ("RP", "<u1", 128)]
)
def test_isf_samples_are_read_as_its_header_says(tmp_path, form, dtype, zero):
    steps = np.append(np.rint(RAMP * 100) + zero, 10).astype(dtype)
    header = (
        f":WFMPRE:BYT_NR {steps.itemsize};BN_FMT {form};BYT_OR MSB;NR_PT {len(steps)};PT_FMT Y;"
        f"XINCR 1E-8;YMULT 1E-2;YOFF {zero};YZERO 0.5;:CURVE #4{steps.nbytes}"
    )
    (tmp_path / "a.isf").write_bytes(header.encode() + steps.tobytes() + b"\n")
    volts, _ = volts_of(tmp_path / "a.isf")
    np.testing.assert_allclose(volts[0], (steps.astype(float) - zero) / 100 + 0.5, atol=1e-4)


BESIDE = ["Record Length,1200,", "Sample Interval,1e-08,", "Source,CH1,"]
TABLES = {
    "plain": ("TIME,CH1,CH2\n", "{t:.9e},{a},{b}\n"),
    "settings above": ("Model,MSO\nRecord Length,1200\nScale,0.1,0.5\n\nTIME,CH1,CH2\n",
                       "{t:.4e},{a},{b}\r\n"),
    "settings beside": ("", "{beside},{t:.9f},{a},{b},\n"),
    "numbered channels": ("x-axis,1,2\nsecond,Volt,Volt\n-1e-3,,\n", "{t:+.6E},{a},{b}\n"),
    "index and increment": ("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-6e-06,1e-08,\n",
                            "{k},{a},{b},\n"),
    "interval in the heading": ("CH1V,CH2V,t0 =-6e-06, tInc = 1e-08,\n", "{a},{b},,\n"),
    "units": ("Time;Channel A;Channel B\n(µs);(mV);(V)\n\n", "{us};{mv};{b}\n"),
    "spaces": ("", "{t:.9e}  {a}  {b}\n"),
    "quoted": ('"Time (s)","A (V)","B (V)"\n', '"{t}","{a}","{b}"\n'),
}  # fmt: skip


def write_table(path, kind, samples, tail=""):
    heading, line = TABLES[kind]
    text = "".join(
        line.format(
            k=k,
            t=k / RATE - 6e-6,
            us=k / 100,
            a=a,
            b=b,
            mv=1000 * a,
            beside=[*BESIDE, ",,"][min(k, 3)],
        )
        for k, (a, b) in enumerate(samples.T.tolist())
    )
    text = text.replace(".", ",") if ";" in line else text
    path.write_bytes((heading + text + tail).encode("cp1252"))


@pytest.mark.parametrize("tail", ["", "1.2e-0\0\0\0\nÿ\0"])
@pytest.mark.parametrize("kind", TABLES)
def test_an_oscilloscopes_csv_gives_its_volts_and_its_rate(tmp_path, kind, tail):
    write_table(tmp_path / "a.csv", kind, TRACE[:, :1200], tail)
    volts, channels = volts_of(tmp_path / "a.csv")
    np.testing.assert_allclose(volts, TRACE[:, :1200], rtol=1e-6)
    assert [each.rate for each in channels] == [RATE, RATE]
    assert bool(channels[0].notes) == bool(tail)


def test_a_scan_is_read_from_a_csv_and_a_bad_line_is_named(tmp_path):
    write_table(path := tmp_path / "a.csv", "plain", TRACE)
    assert "CH1 is the detector" in assert_reads(path, OPTIONS, sample_rate=None)
    write_table(path, "plain", TRACE[:, :50], "1,overload,3\n1,2,3\n")
    with pytest.raises(InputError, match="line 52"):
        open_source(path, OPTIONS)


def test_a_rising_channel_before_the_times_is_no_time(tmp_path):
    rows = "".join(f"{k / 40},{k * 1e-8},{k % 3}\n" for k in range(80))
    (tmp_path / "a.csv").write_text("CH2 (V),Time (s),CH1 (V)\n" + rows)
    volts, channels = volts_of(tmp_path / "a.csv")
    np.testing.assert_allclose(volts, [np.arange(80) / 40, np.arange(80) % 3])
    assert [each.rate for each in channels] == [1e8, 1e8]
