"""Which marker input is the line start, the line stop and the frame change."""

import itertools

import numpy as np

from pbmstream.instruments.time_tags.lines import Markers

_MASKS = (1, 2, 4, 8)
_ALTERNATING = 0.7  # a line's start and stop markers take turns at least this share of the time
_BLANKED = 0.05  # of the event rate in lines: flyback with the beam off has less
_FEWEST_EVENTS = 20  # expected in flyback, for their absence to show that the beam is off
_BOUNCE = 64  # a marker that recurs within 1/64 of its usual spacing has bounced
_TIME_MATCH = 0.02  # two durations that differ by less than this share are the same
SAME_INSTANT = 256  # a stop within 1/256 of a period after a start ends the line before
_EDGE = 1 / 8  # of a line: a frame marker may lie this far inside one


Spans = tuple[np.ndarray, np.ndarray, np.ndarray]  # starts, stops, and the events in each


def _is_first_of_bounce(times: np.ndarray) -> np.ndarray:
    gaps = np.diff(times)
    least = np.quantile(gaps, 0.75) / _BOUNCE if len(gaps) else 0
    return np.concatenate([[True], gaps > least])[: len(times)]


def _blanked(*both: Spans) -> Spans | None:
    """The spans that have far fewer events than the others, both in number and in rate."""
    events = [int(counts.sum()) for _, _, counts in both]
    ticks = [float((stops - starts).sum()) for starts, stops, _ in both]
    for dark, lit in ((0, 1), (1, 0)):
        expected = events[lit] * min(ticks[dark] / ticks[lit], 1)
        if expected > _FEWEST_EVENTS and events[dark] < _BLANKED * expected:
            return both[dark]
    return None


class MarkerEvidence:
    """`line_ticks` is the stated length of a line, or 0."""

    def __init__(
        self, times: np.ndarray, bits: np.ndarray, events_before: np.ndarray, line_ticks: float
    ) -> None:
        own = {mask: np.flatnonzero(bits & mask) for mask in _MASKS}
        own = {mask: at[_is_first_of_bounce(times[at])] for mask, at in own.items()}
        self._times = {mask: times[at] for mask, at in own.items()}
        self._events = {mask: events_before[at] for mask, at in own.items()}
        self._line_ticks = line_ticks
        self.order_in_doubt = False  # only the header says that lines are shorter than flyback
        self._present = sorted(filter(self.count, _MASKS), key=self.count, reverse=True)

    def count(self, mask: int) -> int:
        return len(self._times[mask]) if mask else 0

    def times(self, mask: int) -> np.ndarray:
        """When a marker came, without its bounces."""
        return self._times[mask]

    def roles(self, stated: Markers) -> Markers:
        """The stated roles, wherever the markers don't contradict them."""
        start, stop = self._line_roles(stated)
        return Markers(start, stop, self._frame_role(stated, start, stop))

    def pixel_clock(self, roles: Markers) -> int:
        """The pulses per line of a marker that has no other role, if they are steady, or 0."""
        for mask in [mask for mask in self._present if mask not in roles]:
            if self.count(mask) >= 2 * self.count(roles.start) and roles.stop:
                starts, stops, _ = self._spans(roles.start, roles.stop)
                pulses = np.diff(np.searchsorted(self._times[mask], [starts, stops]), axis=0)[0]
                if len(pulses) and np.mean(pulses == np.median(pulses)) > _ALTERNATING:
                    return int(np.median(pulses))
        return 0

    def _line_roles(self, stated: Markers) -> tuple[int, int]:
        pairs = [
            pair for pair in itertools.combinations(self._present, 2) if self._alternate(*pair)
        ]
        named = {stated.start, stated.stop}
        lines = self.count(stated.start)
        if pairs and set(pair := pairs[0]) != named:
            # Beside a stated start that comes far more often, a pair begins and ends each frame.
            bounds_frames = lines > self.count(pair[0]) and not named & set(pair)
            if not bounds_frames and not lines == self.count(pair[0]) == 1:
                return self._order(min(pair), max(pair), stated=False)
        if lines and 2 * lines > self.count(stated.stop) and 2 * lines > self.count(stated.frame):
            if stated.stop == stated.start or 2 * self.count(stated.stop) < lines:
                return stated.start, 0
            return self._order(stated.start, stated.stop, stated=True)
        return self._present[0], 0

    def _alternate(self, one: int, other: int) -> bool:
        """Whether the two take turns."""
        turns = []
        for first, second in ((one, other), (other, one)):
            if self.count(first) == 1:
                return self.count(second) == 1 and self.count(self._present[0]) == 1
            between = np.diff(np.searchsorted(self._times[second], self._times[first]))
            turns.append(np.mean(between > 0))
        return bool(min(turns) >= _ALTERNATING)

    def _spans(self, first: int, second: int) -> Spans:
        """From each `first` marker to the next `second`: both times, and the events between."""
        after = np.searchsorted(self._times[second], self._times[first], "right")
        has = after < self.count(second)
        events = self._events[second][after[has]] - self._events[first][has]
        return self._times[first][has], self._times[second][after[has]], events

    def _order(self, one: int, other: int, stated: bool) -> tuple[int, int]:
        """Which of two markers starts the line: the rest of the period is flyback."""
        ahead, back = self._spans(one, other), self._spans(other, one)
        if not (len(ahead[0]) and len(back[0])):
            return (other, one) if len(back[0]) and not stated else (one, other)
        ticks = [float(np.median(stops - starts)) for starts, stops, _ in (ahead, back)]
        if np.isin(self._times[one], self._times[other]).mean() > 0.5:  # there is no flyback
            lead = self._times[one][0] - self._times[other][0]  # a whole line, if `other` starts it
            swap = abs(lead - ticks[1]) < _TIME_MATCH * ticks[1]
            return (other, one) if swap else (one, other)
        blanked = _blanked(ahead, back)
        matches = [abs(time - self._line_ticks) < _TIME_MATCH * time for time in ticks]
        if blanked is not None:
            swap = blanked is ahead
        elif matches[0] != matches[1]:
            swap = matches[1]
        else:
            share = ticks[0] / ticks[1]
            begins_with_other = self._times[other][0] < self._times[one][0]
            unlikely = share < 1 / 16 or (begins_with_other and share < 1 / 4)
            swap = share < 1 and (not stated or (unlikely and share * SAME_INSTANT > 1))
            self.order_in_doubt = not swap and 1 < share * SAME_INSTANT < SAME_INSTANT
        return (other, one) if swap else (one, other)

    def _frame_role(self, stated: Markers, start: int, stop: int) -> int:
        spare = [mask for mask in self._present if mask not in (start, stop)]
        if stated.frame in spare and self.count(stated.frame) <= self.count(start) + 1:
            return stated.frame
        return next((mask for mask in spare if self._marks_frames(mask, start, stop)), 0)

    def _marks_frames(self, mask: int, start: int, stop: int) -> bool:
        """Whether a marker comes between lines or, with no stop marker, at a steady rate."""
        times = self._times[mask]
        if len(times) > self.count(start) // 2 + 1:
            return False
        starts, stops, _ = self._spans(start, stop) if stop else (times[:0],) * 3
        if len(starts):
            line = np.maximum(np.searchsorted(starts, times) - 1, 0)
            along = (times - starts[line]) / np.median(stops - starts)
            return bool(np.mean((along < _EDGE) | (along > 1 - _EDGE)) >= _ALTERNATING)
        lengths = np.diff(np.searchsorted(self._times[start], times))
        lengths = lengths[lengths > 0]
        return len(lengths) == 0 or bool(np.median(np.abs(lengths / np.median(lengths) - 1)) < 0.1)
