"""PicoQuant's 32-bit records, as its "TTTR Record Format" appendix defines them.

ptufile's decoder is not used: it gives a T2 sync pulse as an event of channel 0, and can't carry
the overflow count from one piece of a file to the next.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.instruments.time_tags.survey import Records

_EVENT, _OVERFLOW, _MARKER, _SYNC, _UNDEFINED = range(5)
_HELD = 128  # records kept back from each piece, as a later overflow record may move them
_BLANK_RUN = 256  # zero words in a row are space that was never written
_LAST_TICK = 2.0**62
_FINEST_SPLIT = 1 << 24  # ticks in a sync period
_WRONG_TYPE = 0.005  # if a larger share of the records makes no sense, other types are tried
_NO_RECORDS = 0.3  # if a larger share makes no sense as any type, the file is damaged


class RecordType(NamedTuple):
    name: str
    time_bits: int
    dtime_bits: int  # 0 in T2
    wrap: int  # the overflow period
    picoharp: bool = False  # the PicoHarp 300's layout, with 4 bits of channel
    counts_overflows: bool = False

    @property
    def mode(self) -> int:
        return 3 if self.dtime_bits else 2


_T2 = RecordType("HydraHarp or MultiHarp T2", 25, 0, 1 << 25, counts_overflows=True)
_T3 = RecordType("HydraHarp or MultiHarp T3", 10, 15, 1 << 10, counts_overflows=True)
_PICOHARP_T2 = RecordType("PicoHarp 300 T2", 28, 0, 210_698_240, picoharp=True)
_PICOHARP_T3 = RecordType("PicoHarp 300 T3", 16, 12, 1 << 16, picoharp=True)
RECORD_TYPES = {
    0x00010203: _PICOHARP_T2,
    0x00010303: _PICOHARP_T3,
    0x00010204: RecordType("HydraHarp V1 T2", 25, 0, 33_552_000),
    0x00010304: RecordType("HydraHarp V1 T3", 10, 15, 1 << 10),
    0x01010204: _T2,
    0x01010304: _T3,
    # TimeHarp 260 N and P, MultiHarp and PicoHarp 330. PicoQuant lists both prefixes.
    **{prefix | 0x200 | model: _T2 for prefix in (0x10000, 0x1010000) for model in (5, 6, 7)},
    **{prefix | 0x300 | model: _T3 for prefix in (0x10000, 0x1010000) for model in (5, 6, 7)},
}


class _Fields(NamedTuple):
    kind: np.ndarray
    code: np.ndarray  # an event's channel, or a marker's bits
    tag: np.ndarray  # the time since the last overflow, or an overflow record's count
    dtime: np.ndarray


def _split(words: np.ndarray, layout: RecordType) -> _Fields:
    tag = (words & (1 << layout.time_bits) - 1).astype(np.int64)
    dtime = words >> layout.time_bits & (1 << layout.dtime_bits) - 1
    if not layout.picoharp:
        kinds = np.full(128, _UNDEFINED, np.uint8)
        kinds[:64], kinds[65:80], kinds[127] = _EVENT, _MARKER, _OVERFLOW
        kinds[64] = _SYNC if layout.mode == 2 else _UNDEFINED
        top = (words >> 25).astype(np.uint8)
        return _Fields(kinds[top], top & 63, tag, dtime)
    top, first = (words >> 28).astype(np.uint8), np.uint8(layout.mode == 3)
    bits = dtime if first else words & 15
    special = np.where(bits == 0, _OVERFLOW, _MARKER)
    kind = np.where(top == 15, special, np.where((top >= first) & (top <= 4), _EVENT, _UNDEFINED))
    code = np.where(top == 15, bits & 15, top - first).astype(np.uint8)
    if not first:
        tag[top == 15] &= ~15  # a marker's bits stand in place of its finest time
    return _Fields(kind, code, tag, dtime)


def _nonsense(words: np.ndarray, layout: RecordType) -> float:
    """The share of records that are undefined or step far back, if they are of this type."""
    kind, _, tag, _ = _split(words, layout)
    timed = kind != _OVERFLOW
    if not timed.any():
        return 0.0
    if np.count_nonzero(~timed) > 2 and timed.sum() > _HELD and tag[timed].max() < layout.wrap / 4:
        return 1.0  # the counter overflows without ever getting near its top
    back = (np.diff(tag) < -layout.wrap / 16) & timed[1:] & timed[:-1]
    return (np.count_nonzero(back) + np.count_nonzero(kind == _UNDEFINED)) / int(timed.sum())


def identify(words: np.ndarray, stated: RecordType | None) -> RecordType:
    """The stated type, unless a file's first records make sense only as another."""
    words = words[words != 0]
    senseless = 1.0 if stated is None else _nonsense(words, stated)
    if stated and (senseless < _WRONG_TYPE or len(words) < _HELD):
        return stated
    for layout in (_T3, _T2, _PICOHARP_T3, _PICOHARP_T2):
        marked = (_split(words, layout).kind == _MARKER).any()
        if marked and _nonsense(words, layout) < min(senseless / 10, _WRONG_TYPE):
            return layout
    if stated and senseless < _NO_RECORDS:
        return stated
    raise InputError(
        f"it is damaged: its records make no sense as {stated.name}, or as any other type"
        if stated
        else "its header gives no record type that is known, and its records fit none"
    )


class Decoder:
    """Decodes a file piece by piece. `dtimes_per_sync` is 0 in T2, or if it is not known."""

    def __init__(self, layout: RecordType, dtimes_per_sync: float) -> None:
        self._layout = layout
        self.ticks_per_sync = min(max(math.ceil(dtimes_per_sync - 1e-6), 1), _FINEST_SPLIT)
        self._dtime_ticks = self.ticks_per_sync / dtimes_per_sync if dtimes_per_sync else 0.0
        self._held = np.empty(0, np.uint32)
        self._wraps = self._reached = 0
        self.sync_pulses = self.undefined = self.blank = 0
        self.timed_within_sync = False

    def decode(self, words: np.ndarray) -> Records:
        """The last few records are held for the next call. No words at all flushes them."""
        flush = len(words) == 0
        words = np.concatenate([self._held, self._written(words)])
        fields = _split(words, self._layout)
        overflows = np.flatnonzero(fields.kind == _OVERFLOW)
        cut = len(words) if flush else int(overflows[-1]) + 1 if len(overflows) else 0
        cut = cut if len(words) - cut <= 2 * _HELD else len(words) - _HELD
        self._held = words[cut:]
        return self._place(_Fields(*(field[:cut] for field in fields)), overflows)

    def _written(self, words: np.ndarray) -> np.ndarray:
        zeros = np.flatnonzero(words == 0)
        if len(zeros) < _BLANK_RUN:
            return words
        run = np.cumsum(np.diff(zeros, prepend=-1) > 1)
        blank = zeros[np.bincount(run)[run] >= _BLANK_RUN]
        self.blank += len(blank)
        return np.delete(words, blank)

    def _place(self, fields: _Fields, overflows: np.ndarray) -> Records:
        (kind, code, tag, dtime), layout = fields, self._layout
        steps = np.maximum(tag[overflows], 1) if layout.counts_overflows else overflows * 0 + 1
        wraps = self._wraps + np.concatenate([[0], np.cumsum(steps)])
        self._wraps = int(wraps[-1])
        if (self._wraps + 2.0) * layout.wrap * self.ticks_per_sync > _LAST_TICK:
            raise InputError("it is damaged: its overflow records add up to an impossible time")
        self.sync_pulses += int((kind == _SYNC).sum())
        self.undefined += int((kind == _UNDEFINED).sum())
        timed = np.flatnonzero((kind == _EVENT) | (kind == _MARKER) | (kind == _SYNC))
        period = np.cumsum(kind == _OVERFLOW)[timed]
        tags = _mend_overflow_order(tag[timed], period, layout.wrap)
        times = (wraps[period] * layout.wrap + tags) * self.ticks_per_sync
        reached = np.maximum(np.maximum.accumulate(times), self._reached)
        self._reached = int(reached[-1]) if len(times) else self._reached
        events, markers = kind[timed] == _EVENT, np.flatnonzero(kind[timed] == _MARKER)
        event_times, phases = times[events], times[:0]
        if layout.mode == 3:
            dtimes = dtime[timed[events]]
            self.timed_within_sync |= bool(dtimes.any())
            phases = (dtimes * self._dtime_ticks + 1e-6).astype(np.int64)
            event_times += phases
        return Records(
            event_times,
            code[timed[events]],
            phases,
            times[markers],
            code[timed[markers]],
            np.cumsum(events)[markers],
            max(self._reached, self._wraps * layout.wrap * self.ticks_per_sync),
            int((reached - times).max(initial=0)),
        )


def _mend_overflow_order(tags: np.ndarray, period: np.ndarray, wrap: int) -> np.ndarray:
    """A record stored on the wrong side of an overflow record seems a whole period out."""
    falls = np.flatnonzero((np.diff(tags) < -wrap // 2) & (np.diff(period) == 0))
    for number in np.unique(period[falls]).tolist():
        own = slice(*np.searchsorted(period, [number, number + 1]))
        tags[own] = _least_disorder(tags[own], wrap)
    return tags


def _least_disorder(tags: np.ndarray, wrap: int) -> np.ndarray:
    """One period's tags, with high ones at its start moved back or low ones at its end moved on."""
    index, half = np.arange(len(tags)), wrap // 2
    high, low = tags > 3 * wrap // 4, tags < wrap // 4
    lower_after = np.minimum.accumulate(tags[::-1])[::-1] < tags - half
    higher_before = np.maximum.accumulate(tags) > tags + half
    late = high & lower_after & (np.cumsum(~high) <= (~high).sum() / 2) & (index < _HELD)
    early = low & higher_before & (np.cumsum(~low) >= (~low).sum() / 2) & (index[::-1] < _HELD)

    def disorder(mended: np.ndarray) -> int:
        between_overflows = np.concatenate([[0], mended, [wrap]])
        return int((np.maximum.accumulate(between_overflows) - between_overflows).sum())

    choices = itertools.product((0, wrap), repeat=2)
    return min((tags - back * late + on * early for back, on in choices), key=disorder)
