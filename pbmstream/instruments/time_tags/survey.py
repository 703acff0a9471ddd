"""What a pass over a recording's records shows, before any of them is binned."""

from typing import NamedTuple

import numpy as np

_CHANNELS = 64
_SAMPLED = 4096  # the first events of each channel, in which a clock shows
_PHASES_SAMPLED = 1 << 14
_FEWEST_PULSES = 8
_QUIET_END = 12  # the longest silence that chance leaves, in mean spacings between events
_CLOCK_JITTER = 0.01  # of its period
_CLOCK_SHARE = 0.8  # of a clock's pulses come on time; it may rest in flyback


class Records(NamedTuple):
    """Decoded records in the order stored, with times in ticks."""

    times: np.ndarray  # of the events
    channels: np.ndarray
    phases: np.ndarray  # the events' ticks since the last sync pulse; empty if there is none
    marker_times: np.ndarray
    marker_bits: np.ndarray
    events_before: np.ndarray  # how many of these events were stored before each marker
    now: int  # the latest time reached
    step_back: int  # the most that a record lies before one stored earlier


class RecordingEnd:
    """When the tagger stopped. Without stop markers, that shows whether the last line is whole."""

    def __init__(self) -> None:
        self.now, self._events = 0, np.empty(0, np.int64)

    def add(self, records: Records) -> None:
        self.now = max(self.now, records.now)
        self._events = np.concatenate([self._events, records.times[-_SAMPLED:]])[-_SAMPLED:]

    def recorded_until(self, line_ticks: int) -> int:
        """The last record's time, plus as long as the detector may have been silent by chance."""
        events = np.unique(self._events[self._events > self.now - line_ticks])
        gap = (self.now - int(events[0])) / len(events) if len(events) else 0
        return self.now + int(min(max(_QUIET_END * gap, line_ticks / 64), line_ticks / 4))


class Survey:
    """Keeps every marker, and only a sample of the events."""

    def __init__(self) -> None:
        self.events = np.zeros(_CHANNELS, np.int64)  # by channel
        self.phases = np.empty(0, np.int64)
        self.end = RecordingEnd()
        self.step_back = self.marker_count = 0
        self._samples: dict[int, np.ndarray] = {}
        self._markers = [(np.empty(0, np.int64), np.empty(0, np.uint8), np.empty(0, np.int64))]

    def add(self, records: Records) -> None:
        before = records.events_before + self.events.sum()
        self._markers.append((records.marker_times, records.marker_bits, before))
        self.marker_count += len(before)
        counts = np.bincount(records.channels, minlength=_CHANNELS)
        for channel in np.flatnonzero((counts > 0) & (self.events < _SAMPLED)).tolist():
            known = self._samples.get(channel, records.times[:0])
            new = records.times[records.channels == channel][: _SAMPLED - len(known)]
            self._samples[channel] = np.concatenate([known, new])
        self.events += counts
        wanted = _PHASES_SAMPLED - len(self.phases)
        self.phases = np.concatenate([self.phases, records.phases[:wanted]])
        self.end.add(records)
        self.step_back = max(self.step_back, records.step_back)

    def markers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In time order: each marker's time, its bits, and the events stored before it."""
        times, bits, before = map(np.concatenate, zip(*self._markers, strict=True))
        order = np.argsort(times, kind="stable")
        self._markers = [(times[order], bits[order], before[order])]
        return self._markers[0]

    @property
    def channels(self) -> list[int]:
        return np.flatnonzero(self.events).tolist()

    def first_event(self, channels: list[int]) -> int:
        return min(
            (int(self._samples[channel].min()) for channel in channels), default=self.end.now
        )

    def is_clock(self, channel: int, sync_input: bool) -> bool:
        """Whether a channel's pulses are evenly spaced, as no detector's are."""
        gaps = np.diff(np.sort(self._samples[channel]))
        if len(gaps) < (2 if sync_input else _FEWEST_PULSES):
            return False
        period = float(np.median(gaps))
        jitter = min(_CLOCK_JITTER * (10 if sync_input else 1) * period + 2, period / 2)
        return period > 0 and bool(np.mean(np.abs(gaps - period) <= jitter) >= _CLOCK_SHARE)
