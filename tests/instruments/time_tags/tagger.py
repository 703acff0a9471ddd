"""A simulated scanner and PicoQuant tagger, which shares no code with the reader."""

import struct
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pbmstream.formats.importers import ImportOptions, open_source

START, STOP, FRAME, SYNC = 101, 102, 104, 100  # sources; below 100 they are detector channels
N, SUB_NS = 8, 250  # sub-acquisitions per pixel, and the length of each
DWELL_NS, SYNC_NS, DTIME_NS = N * SUB_NS, 50, 0.025


class Model(NamedTuple):
    code: int
    t3: bool
    wrap: int
    tick_ns: float = 0.001  # in T2
    picoharp: bool = False
    single_overflows: bool = False


MODELS = {
    "picoharp-t2": Model(0x00010203, False, 210698240, 0.004, True, True),
    "picoharp-t3": Model(0x00010303, True, 65536, picoharp=True, single_overflows=True),
    "hydraharp1-t2": Model(0x00010204, False, 33552000, single_overflows=True),
    "hydraharp1-t3": Model(0x00010304, True, 1024, single_overflows=True),
    "hydraharp2-t2": Model(0x01010204, False, 2**25),
    "hydraharp2-t3": Model(0x01010304, True, 1024),
    "timeharp-t2": Model(0x00010205, False, 2**25, 0.25),
    "timeharp-t3": Model(0x00010306, True, 1024),
    "multiharp-t2": Model(0x00010207, False, 2**25, 0.005),
    "multiharp-t3": Model(0x00010307, True, 1024),
}


def specimen(rows, cols, seed=0, tile=4):
    """The mean count per sub-acquisition."""
    tiles = np.random.default_rng(seed).choice([0.3, 2.5], (rows // tile + 1, cols // tile + 1))
    return np.kron(tiles, np.ones((tile, tile)))[:rows, :cols]


def draw(image, frames=1, seed=0):
    shape = (frames, *image.shape, N)
    return list(np.random.default_rng(seed).poisson(image[..., None], shape))


@dataclass
class Recording:
    """Records as (nanoseconds, source), in the order stored."""

    records: np.ndarray
    tags: dict = field(default_factory=dict)

    def where(self, source):
        return np.flatnonzero(self.records[:, 1] == source)

    def time_of(self, source, index):
        return self.records[self.where(source)[index], 0]

    def add(self, times, source):
        extra = np.column_stack([times, np.full(len(times), source)])
        both = np.concatenate([self.records, extra])
        self.records = both[np.argsort(both[:, 0], kind="stable")]
        return self

    def drop(self, source, which=slice(None)):
        self.records = np.delete(self.records, self.where(source)[which], axis=0)
        return self

    def begin_at(self, time):
        self.records = self.records[self.records[:, 0] >= time] - (time // 50 * 50, 0)
        return self

    def rewire(self, sources):
        old = self.records[:, 1].copy()
        for before, after in sources.items():
            self.records[old == before, 1] = after
        return self

    def shuffle(self, nanoseconds, seed=0):
        """Store each record as if it had come up to this much later."""
        delays = np.random.default_rng(seed).uniform(0, nanoseconds, len(self.records))
        self.records = self.records[np.argsort(self.records[:, 0] + delays)]
        return self

    def words(self, model, sync_ns=SYNC_NS, dtime_ns=DTIME_NS):
        """A record that is stored after an overflow that it came before keeps its own time tag."""
        words, wraps = [], 0
        for time, source in self.records.tolist():
            if model.t3:
                count, rest = divmod(time, sync_ns)
                count, dtime = int(count), int(rest / dtime_ns)
            else:
                count, dtime = round(time / model.tick_ns), 0
            while (ahead := count // model.wrap - wraps) > 0:
                step = 1 if model.single_overflows else min(ahead, 1023)
                many = 0 if model.single_overflows else step
                words.append(0xF0000000 if model.picoharp else 0xFE000000 | many)
                wraps += step
            word = _word(model, int(source), count % model.wrap, dtime)
            words += [] if word is None else [word]
        return np.array(words, "<u4")

    def write(self, path, model="multiharp-t3", *, words=None, **changes):
        """A tag that is set to None is left out."""
        model = MODELS[model]
        clock = {key: changes.pop(key) for key in ("sync_ns", "dtime_ns") if key in changes}
        words = self.words(model, **clock) if words is None else words
        period_ns = clock.get("sync_ns", SYNC_NS) if model.t3 else model.tick_ns
        tags = {
            "File_Comment": "simulated",
            "Measurement_Mode": 3 if model.t3 else 2,
            "Measurement_SubMode": 3,
            "ImgHdr_Dimensions": 3,
            "ImgHdr_LineStart": 1,
            "ImgHdr_LineStop": 2,
            "ImgHdr_Frame": 3,
            "MeasDesc_GlobalResolution": period_ns * 1e-9,
            "MeasDesc_Resolution": clock.get("dtime_ns", DTIME_NS) * 1e-9,
            "TTResultFormat_TTTRRecType": model.code,
            "TTResultFormat_BitsPerRecord": 32,
            "TTResult_NumberOfRecords": len(words),
        }
        path.write_bytes(_header(tags | self.tags | changes) + words.tobytes())
        return path


def _word(model, source, tag, dtime):
    bits = source - 100
    if model.t3 and (source == SYNC or dtime >= (4096 if model.picoharp else 32768)):
        return None
    if not model.picoharp:
        return (1 << 31 | bits << 25 if bits >= 0 else source << 25 | dtime << 10) | tag
    if model.t3:
        return (15 << 28 | bits << 16 if bits > 0 else source + 1 << 28 | dtime << 16) | tag
    # The sync input is input 0, so the detector is on input 1.
    return 15 << 28 | tag & ~15 | bits if bits > 0 else (0 if bits == 0 else source + 1) << 28 | tag


def _header(tags):
    head = b"PQTTTR\0\0" + b"1.0.00\0\0"
    for name, value in tags.items():
        if isinstance(value, str):
            text = value.encode().ljust(len(value) // 8 * 8 + 8, b"\0")
            head += struct.pack("<32siIq", name.encode(), -1, 0x4001FFFF, len(text)) + text
        elif isinstance(value, float):
            head += struct.pack("<32siId", name.encode(), -1, 0x20000008, value)
        elif value is not None:
            head += struct.pack("<32siIq", name.encode(), -1, 0x10000008, value)
    return head + struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0)


def scan(frames, *, flyback=4000, pause=0, frame_marker="after", serpentine=False, lag=0.0):
    """`frames` are (lines, cols, N) counts as acquired, and `lag` is in pixels."""
    rng, parts, now = np.random.default_rng(1), [], 1000
    for frame in frames:
        at = {"before": now - flyback // 4, "with": now, "late": now + 100}.get(frame_marker)
        for line in frame:
            subs = np.repeat(np.arange(line.size), line.ravel())
            times = now + lag * DWELL_NS + (subs + rng.uniform(0.1, 0.9, len(subs))) * SUB_NS
            stop = now + line.size * SUB_NS
            parts += [[(now, START)], np.column_stack([times, 0 * times]), [(stop, STOP)]]
            now = stop + flyback
        if frame_marker:
            parts.append([(stop + flyback // 4 if at is None else at, FRAME)])
        now += pause
    records = np.concatenate(parts).astype(float)
    rows, cols = max(map(len, frames)), frames[0].shape[1]
    tags = {"ImgHdr_PixY": rows, "ImgHdr_PixX": cols, "ImgHdr_BiDirect": int(serpentine)}
    return Recording(records[np.argsort(records[:, 0], kind="stable")], tags)


def wind(frames):
    """Images as a serpentine scan acquires them."""
    wound = [frame.copy() for frame in frames]
    for frame in wound:
        frame[1::2] = frame[1::2, ::-1].copy()
    return wound


class Read(NamedTuple):
    frames: np.ndarray  # −1 in missing rows
    scan: object
    notes: str
    warnings: str


def collect(source):
    blocks, described = list(source.blocks()), source.scan
    shape = (blocks[-1].frame + 1, described.rows, described.cols, described.subacquisitions)
    frames = np.full(shape, -1)
    for frame, row, counts in blocks:
        assert frames[frame, row, 0, 0] == -1
        frames[frame, row] = counts[0]
    warnings = described.meta.get("instrument_warnings", [])
    return Read(frames, described, " ".join(map(str, source.notes)), " ".join(warnings))


def read(path, subacquisitions=N, **options):
    with closing(open_source(path, ImportOptions(subacquisitions=subacquisitions, **options))) as s:
        return collect(s)


def padded(frames, rows, first_row=0):
    """The frames as they should be read, with the first beginning at `first_row`."""
    expected = np.full((len(frames), rows, *frames[0].shape[1:]), -1)
    for index, frame in enumerate(frames):
        top = 0 if index else first_row
        expected[index, top : top + len(frame)] = frame
    return expected
