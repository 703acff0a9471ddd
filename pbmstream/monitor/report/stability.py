"""A stream's beam on its own clock, and its Allan deviation."""

from typing import NamedTuple

import numpy as np

from pbmstream.protocol.scan import ELEMENTARY_CHARGE
from pbmstream.results.run_clock import frame_starts
from pbmstream.storage.logbook.database import Database, tuples
from pbmstream.storage.logbook.entry import SEGMENTS

_FEWEST_PAIRS = 7  # which give a deviation to about a third; fewer can be off severalfold
_NUMBERS = ("start_s", "timed", "frame", "dwells", "dwell_s", "variance")
_BLOBS = (("segments", f"V{4 * SEGMENTS}"), ("extremes", f"V{8 * SEGMENTS}"))
_ROW = np.dtype([*((name, float) for name in _NUMBERS), *_BLOBS])
_QUERY = """
SELECT start_s, started != '', frame, dwells, coalesce(dwell_s, 0),
    variance / (particles * particles), segments,
    coalesce(extremes, CAST(segments || segments AS BLOB))
FROM frames WHERE stream_id = (SELECT id FROM streams WHERE name = ?) AND counted
    AND segments IS NOT NULL ORDER BY {}
"""


class Series(NamedTuple):
    """Mean values over parts of frames: pA against seconds, or else dose against dwells."""

    time: np.ndarray
    value: np.ndarray
    step: float  # the usual length of a part
    in_seconds: bool
    noise: float  # what counting alone gives one part, as a share of its value
    lowest: np.ndarray  # within each part. A hum is in these two, and not in `value`.
    highest: np.ndarray
    lengths: np.ndarray | None = None  # of each part, where they may differ


class AllanPoint(NamedTuple):
    time: float
    deviation: float  # as a share of the mean
    noise: float
    pairs: int


def beam_series(database: Database, stream: str) -> Series | None:
    rows = np.fromiter(tuples(database, _QUERY.format("start_s, id"), stream), _ROW)
    if not len(rows):
        return None
    if not rows["timed"].any():  # the files' own dates may be in any order
        by_name = _QUERY.format("source, length(path), frame")
        rows = np.fromiter(tuples(database, by_name, stream), _ROW)
    in_seconds = bool(rows["dwell_s"][-1])
    rows = rows[(rows["dwell_s"] > 0) == in_seconds]
    start_s, timed, frame, dwells, dwell_s, variance = (rows[name] for name in _NUMBERS)
    values = np.frombuffer(rows["segments"].tobytes(), "<f4").reshape(-1, SEGMENTS).astype(float)
    extremes = (
        np.frombuffer(rows["extremes"].tobytes(), "<f4").reshape(-1, 2, SEGMENTS).astype(float)
    )
    lengths = dwells * dwell_s if in_seconds else dwells
    if in_seconds:
        values *= (ELEMENTARY_CHARGE * 1e12 / dwell_s)[:, None]
        extremes *= (ELEMENTARY_CHARGE * 1e12 / dwell_s)[:, None, None]
    starts = frame_starts(frame, lengths, np.where(timed * in_seconds, start_s, np.nan))
    times = starts[:, None] + lengths[:, None] * (np.arange(SEGMENTS) + 0.5) / SEGMENTS
    known = np.isfinite(values)
    step, noise = np.median(lengths) / SEGMENTS, np.sqrt(SEGMENTS * np.median(variance))
    lowest, highest = extremes[:, 0][known], extremes[:, 1][known]
    spans = np.broadcast_to(lengths[:, None] / SEGMENTS, values.shape)[known]
    return Series(
        times[known], values[known], float(step), in_seconds, float(noise), lowest, highest, spans
    )


def allan_deviation(series: Series) -> list[AllanPoint]:
    """σ(τ) = √(½⟨(ȳ₂ − ȳ₁)²⟩) over neighbouring means of length τ, at τ = step, 2·step, 4·step…

    A mean that a gap has left with under half the usual share of values is left out.
    """
    slots = np.floor(series.time / series.step)
    sums = series.value / series.value.mean()
    members: np.ndarray = np.ones(len(slots))
    points, length = [], series.step
    while len(slots) > _FEWEST_PAIRS:
        if not (steps := np.diff(slots)).all():
            places = np.concatenate([[0], np.cumsum(steps != 0)])
            sums, members = np.bincount(places, sums), np.bincount(places, members)
            slots = slots[np.append(True, steps != 0)]
        usual = members.mean()
        full = members >= usual / 2
        pairs = (np.diff(slots) == 1) & full[1:] & full[:-1]
        if (count := int(np.count_nonzero(pairs))) >= _FEWEST_PAIRS:
            deviation = np.sqrt(np.mean(np.square(np.diff(sums / members)[pairs])) / 2)
            points.append(AllanPoint(length, float(deviation), series.noise / usual**0.5, count))
        slots, length = np.floor(slots / 2), 2 * length
    return points
