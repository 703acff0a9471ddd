"""A waveform whose samples are still coming, as rows.

It is converted in stretches. One ends where samples were lost, where the lines stop fitting their
survey, or after a frame that shows a change of the size or of the detector's signal.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from pbmstream.errors import InputError
from pbmstream.findings import Finding, doubt, note
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import line_marks, samples_per_line
from pbmstream.formats.importers.waveforms.frame_ramp import MOST_LINES, line_level, read_frames
from pbmstream.formats.importers.waveforms.history import History, LostSamples
from pbmstream.formats.importers.waveforms.live_survey import FEWEST_CYCLES, MOST_HELD, LiveSurvey
from pbmstream.formats.importers.waveforms.scan_clock import ScanClock, same_lines
from pbmstream.formats.importers.waveforms.source import WaveformSource
from pbmstream.formats.importers.waveforms.trace import Trace
from pbmstream.instruments.binning import RowBlock
from pbmstream.instruments.waveforms.converter import DescribedRow, WaveformConverter
from pbmstream.instruments.waveforms.lines.placement import Hindsight
from pbmstream.instruments.waveforms.lines.timing import LineTiming
from pbmstream.instruments.waveforms.readout import BLOCK
from pbmstream.instruments.waveforms.setup import WaveformSetup
from pbmstream.protocol.scan import with_findings

# Causes of the converter's findings. It follows a change of gain by itself, as in a file.
_MENDED_BY_A_SURVEY = {"crowded", "rescale", "noise"}
# Causes of the findings that hold however the lines are numbered.
_OF_THE_RAMP = ("curved ramp", "slow ramp", "scan signal")
_MISPLACED = doubt(
    "the frame ramp shows that the rows of this frame and those before it are misplaced. Later "
    "frames are right. State the scan mode next time, or `process` the kept samples.",
    "frame ramp",
)
_LEAST_SWING = 0.05  # of the scan signal's: anything smaller is hum or crosstalk


class LiveWaveform(WaveformSource):
    """`samples` are blocks of (channels, samples), cut anywhere, which must not change later.

    There is no `scan` until enough lines and pulses have come to learn from.
    """

    def __init__(
        self,
        samples: Iterable[np.ndarray | LostSamples],
        options: ImportOptions,
        stated_rate: float | None = None,
    ) -> None:
        super().__init__(options)
        if not (rate := options.sample_rate or stated_rate):
            raise InputError("these samples don't state their rate: give --sample-rate")
        if options.no_scan or options.line_samples is not None:
            samples = _with_line_marks(samples, samples_per_line(options, rate))
            self._options = options = replace(options, scan_channel=str(options.raw_channels))
        elif options.scan_file or options.raw_channels == 1:
            raise InputError(
                "a live source must hold the scan signal as well as the detector's. "
                "With none, give --no-scan"
            )
        self._history = History(samples, rate)
        self._survey = LiveSurvey(self._history, options, stated_rate)
        self._clock: ScanClock | None = None
        self._restart: int | None = 0  # the sample from which to survey next
        self._next_frame = self._first_frame = self._even_direction = self.dropped_lines = 0
        self._frame_done = False  # the last row was its frame's last
        self._placed = False  # the clock gave this stretch's first row
        self._lost: list[LostSamples] = []  # since the last row
        self._dropped: dict[int, Finding] = {}  # by frame
        self._mode = options.scan_mode  # of this stretch
        self._ramps: dict[int, list[np.ndarray]] = {}  # each spare channel's level in each line
        self._paused: list[bool] = []  # before each of those lines
        self._by_ramp: tuple[float, int] | None = None  # a line's start, and its place in its frame
        # Causes of findings that have prompted a survey. A frame with no such finding clears them.
        self._surveyed_for: set[str] = set()

    def blocks(self, frame: int | None = None) -> Iterator[RowBlock]:
        history, survey, setup = self._history, self._survey, None
        while True:
            start = searched_from = history.start
            if self._restart is not None:
                surveyed = survey.run(max(self._restart, history.start))
                start, searched_from, self._restart = survey.start, survey.stop, None
                if surveyed:
                    setup = self._take(*surveyed, start)
                    searched_from = start + int(setup.hindsight.starts[0] + setup.lines.period)
                elif setup is None:
                    self._restart = survey.next_try
            if setup:  # if a later survey has failed, this is the one before
                yield from self._stretch(setup, start, searched_from)
                setup = replace(setup, hindsight=setup.hindsight._replace(starts=(), places=()))
            if history.loss is not None and (self._restart is None or setup is None):
                self._lost += [history.loss] if setup else []
                history.resume()
            elif self._restart is None:
                self._count_dropped(None, self._next_frame)
                return

    def close(self) -> None:
        pass

    def _take(self, trace: Trace, setup: WaveformSetup, start: int) -> WaveformSetup:
        rows, clock, timing = setup.frame_lines, self._clock, setup.lines
        if clock and not self._by_ramp:
            size = "{}×{}".format(*self._survey.frames.size)
            self.notes.append(note(f"the signal changed, and is now taken as {size} pixels"))
        if self._is_another_scan(timing, start, start + int(setup.hindsight.starts[0]), 0):
            self.notes.append(note("the lines of a brief scan before this one are left out"))
        if not (clock and clock.rows == rows and same_lines(clock.period, timing.period)):
            self._clock = ScanClock(timing, rows)
        self._options = self._survey.options
        spare = [trace.channels.index(each) for each in trace.spare_channels]
        if not self._by_ramp:
            self._ramps = {} if setup.scan.no_scan else {number: [] for number in spare}
            self._paused = []
        self._begin(trace, setup)
        return setup

    def _stretch(self, setup: WaveformSetup, start: int, searched_from: int) -> Iterator[RowBlock]:
        """Convert one stretch into rows.

        If its first line comes on time, the row numbers continue from the previous stretch.
        Otherwise that line begins a new frame.
        """
        clock, hindsight, rows = self._clock, setup.hindsight, setup.frame_lines
        self._first_frame, self._survey.frames.run, self._placed = self._next_frame, 0, False
        by_ramp, self._by_ramp, self._mode = self._by_ramp, None, setup.mode

        def first_row(time: float) -> int | None:
            assert clock is not None
            if by_ramp and not self._lost:
                return (by_ramp[1] + (start + time > by_ramp[0] + setup.lines.period / 2)) % rows
            if self._frame_done and not (self._lost or any(setup.mode.extra_lines)):
                return 0
            place = clock.place_at(start + time)
            if place is None or any(each.samples is None for each in self._lost):
                return None
            # Only the rows of one survey may share a frame.
            self._first_frame = max(place // rows, self._next_frame * bool(hindsight.starts))
            self._survey.frames.run, self._placed = place % rows, True
            return place % rows

        known = hindsight
        if not hindsight.starts or first_row(hindsight.starts[0]) is not None:
            of_ramp = tuple(each for each in hindsight.findings if each.cause in _OF_THE_RAMP)
            known = Hindsight(findings=of_ramp, first_row=first_row)
        converter = WaveformConverter(replace(setup, hindsight=known))
        converter.even_direction = self._even_direction
        converted = self._convert(converter, setup.lines, start, searched_from)
        for block in self._rows(converter, converted):
            if dropped := self._dropped.get(block.frame):
                self.scan = with_findings(self.scan, [dropped])
            yield block
        self._even_direction = converter.even_direction

    def _convert(
        self, converter: WaveformConverter, timing: LineTiming, start: int, searched_from: int
    ) -> Iterator[DescribedRow]:
        """Rows wait until a line that comes on time shows that they are of the same scan."""
        history, frames, roles = self._history, self._survey.frames, self._survey.roles
        assert roles is not None
        waiting: deque[DescribedRow] = deque()
        position = fits_until = needed_from = start
        length = shortest = max(BLOCK, int(2 * FEWEST_CYCLES * timing.period))
        unfit, last = 0, False
        while self._restart is None and not last:
            stop = history.reach(position + converter.step)
            for piece in history.pieces(position, stop):
                waiting += converter._feed(piece[roles[0]], piece[roles[1]])
            last, position = stop < position + converter.step, stop
            converter.cut_off = last and not history.ended
            waiting += converter._finish() if last else ()
            for line, place in converter.newest_lines:
                paused = line.gap and not (unfit or line.gap.has_fragment)
                if self._ramps and self._ramp_contradicts(
                    start + line.start, place, timing, bool(paused)
                ):
                    self._restart = fits_until = start + int(line.start - timing.dwell / 2)
                    break
                if paused and frames.end_run(timing.period):
                    self._restart = fits_until
                    break
                frames.run, unfit = frames.run + 1, unfit + 1
                if not (line.gap or line.strays or (fits_until == start and unfit == 1)):
                    fits_until = searched_from = start + int(line.stop)
                    length, unfit = shortest, 0
            if self._restart is None and (last or position >= searched_from + length):
                if self._is_another_scan(timing, searched_from, position, unfit):
                    frames.confirm(frames.run - unfit, timing.period)
                    self._restart = searched_from
                elif last or unfit > 2 * FEWEST_CYCLES:  # the same scan, with unsteady lines
                    fits_until, searched_from, unfit = position, position, 0
                elif length < self._survey.longest:
                    length *= 2
                else:
                    searched_from += length // 2
            if self._restart is not None and not last:
                converter.cut_off = True
                waiting += converter._finish()
            while waiting and start + waiting[0].line.start + timing.dwell < fits_until:
                yield (row := self._renumbered(waiting.popleft(), start))
                needed_from = start + int(row.line.stop)
                if self._frame_done and self._needs_a_survey(row):
                    self._restart = needed_from
                    return
            history.forget(max(min(needed_from, searched_from), position - MOST_HELD))

    def _ramp_contradicts(self, start: float, given: int, timing: LineTiming, paused: bool) -> bool:
        """Take a line and its place. Return whether the frame ramp now shows that to be wrong."""
        frames, history = self._survey.frames, self._history
        channels, middle = history.channels(0, history.stop), start + timing.duration / 2
        self._paused.append(paused)
        for number, levels in self._ramps.items():
            levels.append(line_level(channels[number], middle))
        if (count := len(self._paused)) >= MOST_LINES:
            self._ramps = {}
        for number, levels in self._ramps.items() if count % frames.size[0] == 0 else ():
            name, rows = channels[number].name, frames.size[0]
            if found := read_frames(name, levels, self._paused, rows, frames.mode, ended=False):
                self._ramps, self.notes = {}, [*self.notes, found.finding]
                if found.mode is None:
                    self._doubts.append(found.finding)
                    return False
                place = (found.first_line + count - 1) % found.mode.lines(rows)
                if (
                    found.mode.flags != frames.mode.flags
                    or given % frames.mode.lines(rows) != place
                ):
                    frames.mode, self._by_ramp = found.mode, (start, place)
                    self._doubts.append(_MISPLACED)
                    self.scan = with_findings(self.scan, [_MISPLACED])
                    return True
        return False

    def _is_another_scan(self, timing: LineTiming, start: int, stop: int, lines: int) -> bool:
        """Whether the samples from `start` to `stop` show a scan that doesn't fit `timing`.

        `lines` is how many lines were found there with `timing`. None of them came on time.
        """
        assert self._survey.roles is not None
        found = self._history.pattern(self._survey.roles[1], start, stop)
        if not found or found.swing < _LEAST_SWING * (timing.high - timing.low):
            return False
        alike = same_lines(found.period, timing.period * len(timing.sweeps))
        return len(found.cycles) >= FEWEST_CYCLES and not (alike and 2 * lines > len(found.cycles))

    def _renumbered(self, row: DescribedRow, start: int) -> DescribedRow:
        assert self._clock is not None
        frame = row.block.frame + self._first_frame
        place = frame * self._clock.rows + self._mode.extra_lines[0] + row.block.row
        if self._lost:
            self._count_dropped(place - self._clock.place - 1 if self._placed else None, frame)
        self._clock.add(start + row.line.start, place)
        self._next_frame, self._frame_done = frame + 1, row.block.row == row.scan.rows - 1
        return row._replace(block=row.block._replace(frame=frame))

    def _count_dropped(self, lines: int | None, frame: int) -> None:
        """`lines` is None if the scan's rhythm doesn't tell them."""
        samples, losses, self._lost = sum(each.samples or 0 for each in self._lost), self._lost, []
        if not losses or lines == 0 or self._clock is None:
            return
        text = f"samples were lost before they could be converted, so {lines} line(s) were dropped."
        if lines is None:
            lines = int(samples / self._clock.period) + 1
            text = (
                f"samples were lost before they could be converted, so about {lines} line(s) or "
                "more were dropped. A new frame was begun, whose image may be rolled vertically."
            )
        self.dropped_lines += lines
        self._dropped = {frame: doubt(text, "dropped lines", lines=lines)}
        self.notes.append(self._dropped[frame])

    def _needs_a_survey(self, row: DescribedRow) -> bool:
        """Whether this row shows a new fault that another survey might mend.

        A lasting fault prompts only one survey, because the survey may not mend it.
        """
        causes = {each.cause for each in row.scan.conversion.findings} & _MENDED_BY_A_SURVEY
        new, self._surveyed_for = (
            causes - self._surveyed_for,
            causes and causes | self._surveyed_for,
        )
        return bool(new)


def _with_line_marks(
    items: Iterable[np.ndarray | LostSamples], samples: int
) -> Iterator[np.ndarray | LostSamples]:
    at = 0
    for item in items:
        if isinstance(item, LostSamples):
            at += item.samples or 0
            yield item
        else:
            yield np.vstack([item, line_marks(samples, at, at := at + item.shape[1])])
