"""Waiting for a live source's scan, and surveying it, at first and after each change."""

import logging
from dataclasses import replace

import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.history import History
from pbmstream.formats.importers.waveforms.roles import WINDOW, pulse_fault, samples_of
from pbmstream.formats.importers.waveforms.scan_clock import FrameSize, same_lines
from pbmstream.formats.importers.waveforms.survey import FIRST_SURVEY, frame_size, survey_trace
from pbmstream.formats.importers.waveforms.trace import Trace
from pbmstream.instruments.waveforms.lines.finder import LineFinder
from pbmstream.instruments.waveforms.lines.scan_signal import filled
from pbmstream.instruments.waveforms.lines.timing import LineTiming, survey_lines
from pbmstream.instruments.waveforms.readout import BLOCK
from pbmstream.instruments.waveforms.setup import WaveformSetup
from pbmstream.logs import Throttle

MOST_HELD = 8 * WINDOW  # samples
# It takes this many cycles to recognise another scan. Fewer may be a movement between frames.
FEWEST_CYCLES = 6
_SAME_SWING = 0.1  # the ramps of one scan differ by less than this share
_LONGEST_WAIT_S = 8.0  # of signal, for a survey: a slow digitiser takes minutes to fill MOST_HELD
_LEAD = WINDOW // 2  # samples that are kept from before the first line, as they may be blanked
# While the beam is blanked, at most this many quick checks for pulses come between full surveys.
_BLANKED_STEPS = 64
_COMPARED = 4096  # samples, in the search for a test pattern
_OF_THE_FIRST_LINES = ("dwell_s", "dose", "flyback_pixels", "pixel_size_m")


class LiveSurvey:
    """Surveys at set lengths, so that the rows don't depend on how the samples arrive."""

    def __init__(self, history: History, options: ImportOptions, stated_rate: float | None) -> None:
        self._history, self.options, self._stated_rate = history, options, stated_rate
        self._given, self._throttle = options, Throttle(logging.getLogger(__name__))
        self._rate = options.sample_rate or stated_rate or 0.0
        self.longest = min(FIRST_SURVEY << self._doublings(), MOST_HELD)
        self.frames = FrameSize(*frame_size(options).geometry[:2], options.scan_mode)
        self.roles: tuple[int, int] | None = None  # the detector's channel and the scan signal's
        self._first_lines: LineTiming | None = None
        self.start = self.stop = 0  # of the samples that were surveyed last
        self._channel = 0  # which showed lines last
        self._last_error: InputError | None = None
        self.next_try = 0  # where to start again, if that failed

    def _doublings(self) -> int:
        return max(int(self._rate * _LONGEST_WAIT_S / FIRST_SURVEY).bit_length(), 2)

    def run(self, start: int) -> tuple[Trace, WaveformSetup] | None:
        """Survey from `start`, or from the first lines after it. None if that fails for now."""
        history, length, options = self._history, FIRST_SURVEY, None
        self.start = self._await_lines(start)
        while True:
            self.stop, trace = self._before_a_change(history.reach(self.start + length)), None
            halted = self.stop < self.start + length
            ended = halted and history.ended and self.stop == history.stop
            can_wait = not halted and length < self.longest
            try:
                if self.stop == self.start:
                    raise self._last_error or InputError("it holds no scan: no samples came")
                channels = history.channels(self.start, self.stop, self._stated_rate)
                (trace := Trace(channels, self.options)).require_scan()
                options = options or self._options_for(trace)
                setup = survey_trace(trace, options, ended, can_wait)
                break
            except InputError as error:
                if not can_wait:
                    self._failed(error, trace, ended, halted)
                    return None
            length *= 2
        detector, scan = (trace.channels.index(each) for each in (trace.detector, trace.scan))  # type: ignore[arg-type]
        self.options = replace(options, channels=(detector,), scan_channel=str(scan), variable=None)
        self.roles, self._first_lines = (detector, scan), self._first_lines or setup.lines
        return trace, setup

    def _await_lines(self, start: int) -> int:
        history, length = self._history, FIRST_SURVEY
        while (stop := history.reach(start + length)) > start:
            if history.channel_count == 1:
                raise InputError(
                    "it has one channel, and must hold the scan signal as well. With none, "
                    "give --no-scan"
                )
            if not start and length == FIRST_SURVEY:
                self._refuse_a_test_pattern()
            for channel in self.roles[1:] if self.roles else range(history.channel_count):
                if found := history.pattern(channel, start, stop):
                    self._channel = channel
                    spare = found.cycles[0, 0] - 4 * found.period - _LEAD - start
                    return start + max(int(spare) // BLOCK * BLOCK, 0)
            if stop < start + length:
                break
            start, length = (
                (start, 2 * length) if length < self.longest else (stop - length // 2, length)
            )
            history.forget(start)
        return start

    def _before_a_change(self, stop: int) -> int:
        """`stop`, or less if another scan begins before it, as a survey must see only one."""
        at, first, step = self.start, None, BLOCK
        while at < stop:
            found = self._history.pattern(self._channel, at, end := min(at + step, stop))
            if found and len(found.cycles) >= FEWEST_CYCLES:
                first = first or found
                alike = abs(found.swing / first.swing - 1) < _SAME_SWING
                if not (alike and same_lines(found.period, first.period)):
                    return at
                at = int(found.cycles[-1, 1])
                step = max(BLOCK, (at - self.start) // 4)
            else:
                at, step = (stop if end == stop else at), 2 * step
        return stop

    def _refuse_a_test_pattern(self) -> None:
        channels = self._history.channels(0, min(self._history.stop, 2 * _COMPARED))
        moving = [x for c in channels if (x := c.read(0, c.length)).min() < x.max()]
        exact = sum(map(_repeats_exactly, moving))
        # A demonstration device may add a channel of noise to its several patterns.
        if exact > 1 and (exact == len(moving) or exact > 2):
            raise InputError(
                "it is no detector's signal: its channels repeat exactly, as a test pattern does, "
                "and show no pulses or noise. Connect the detector and the scan signal"
            )

    def _failed(self, error: InputError, trace: Trace | None, ended: bool, halted: bool) -> None:
        """Only a first survey is given up: at the source's end, or if waiting can't mend it."""
        history, first = self._history, self.roles is None
        self.next_try = self.stop if halted else self.stop - self.longest // 2
        if first and (ended or (trace is None and self.stop > self.start)):
            raise error
        if trace is None or trace.scan is None:
            return
        blanked = (
            first
            and not halted
            and bool(pulse_fault(trace.detector, trace.samples // 2, trace.samples))
        )
        if first and not (blanked or halted):
            raise error
        self._last_error = error
        self._throttle.warn("these lines can't be converted for now: %s", error)
        for _ in range(_BLANKED_STEPS * blanked):
            probed = history.reach(self.stop + self.longest // 8)
            channels = history.channels(max(probed - FIRST_SURVEY, self.stop), probed)
            detector = channels[trace.channels.index(trace.detector)]
            if probed == self.stop or not pulse_fault(detector, 0, detector.length):
                break
            self.stop, self.next_try = probed, probed - self.longest // 2
            history.forget(self.next_try)

    def _options_for(self, trace: Trace) -> ImportOptions:
        """What the user stated, less what a change of the lines has outdated."""
        if (first := self._first_lines) is None:
            return self.options
        lines = survey_lines(filled(trace.lead[1]), self.frames.size[1], self.frames.mode.edge)
        lines = replace(lines, wait=first.wait)
        changed = not same_lines(lines.period, first.period)
        if self.frames.confirmed and not same_lines(lines.period, self.frames.confirmed[3]):
            self.frames.adopt(self._first_run(lines), lines.period)
        fields = self._given.scan_fields
        if changed or self.frames.size != self._given.size:
            fields = {k: value for k, value in fields.items() if k not in _OF_THE_FIRST_LINES}
            if lines.duration == lines.period and lines.sync_high is not None:
                # Sync pulses don't show where a line ends, so the flyback is taken as unchanged.
                duration = max(lines.period - (first.period - first.duration), lines.period / 2)
                fields["dwell_s"] = duration / self.frames.size[1] / self._rate
        size, mode = self.frames.size, self.frames.mode
        return replace(self.options, size=size, scan_fields=fields, scan_mode=mode)

    def _first_run(self, timing: LineTiming) -> int:
        """The lines before the first pause, or 0 if that is too far off to wait for."""
        assert self.roles is not None
        finder, count, rests_from = LineFinder(timing), 0, np.inf
        for at in range(self.start, self.start + self.longest, BLOCK):
            stop = self._history.reach(at + BLOCK)
            signal = samples_of(self._history.channels(at, stop)[self.roles[1]], 0, stop - at)
            for line in finder.find(signal, stop < at + BLOCK):
                if line.gap:
                    return 0 if line.gap.has_fragment else count
                count, rests_from = count + 1, line.stop
            if finder.pending_from > rests_from + timing.period or stop < at + BLOCK:
                rested = stop - self.start > rests_from + timing.period
                return count * (rested or self._history.ended)
        return 0


def _repeats_exactly(samples: np.ndarray) -> bool:
    half = len(samples) // 2
    shifts = 1 + np.flatnonzero(samples[1 : half + 1] == samples[0])
    return any(np.array_equal(samples[:half], samples[k : k + half]) for k in shifts)
