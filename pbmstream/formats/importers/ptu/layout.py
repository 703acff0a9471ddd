"""The scan that a .ptu file holds. The records outrank the header, and the user outranks both."""

import numpy as np

from pbmstream.errors import InputError
from pbmstream.findings import Finding, doubt, note
from pbmstream.formats.importers.ptu.file import PtuFile, masks
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.instruments.numbering.costs import Edge
from pbmstream.instruments.time_tags.binner import too_few_ticks
from pbmstream.instruments.time_tags.frames import FramePlan, plan_frames
from pbmstream.instruments.time_tags.lines import Line, LineTracker, Markers, Timing
from pbmstream.instruments.time_tags.roles import SAME_INSTANT, MarkerEvidence
from pbmstream.instruments.time_tags.survey import Survey
from pbmstream.number_text import prefixed
from pbmstream.protocol.scan import Scan

_USUAL_SUBACQUISITIONS = 200
_FEWEST_TICKS = 8  # per sub-acquisition, so that whole ticks leave them nearly equal
# Only this many lines at the start are timed, so a growing file and the finished one agree.
_TIMED_LINES = 16
_FEWEST_CLOCKED = 8  # pulses per line, for a marker to be believed a pixel clock over the header
_SAME_DWELL = 0.05  # two dwells that differ by less than this share agree
_ODD_LINE = 0.1  # a line is odd if its length is off by this share of the usual
_ODD_IN_JITTERS = 8  # or by this many times the lines' jitter
_IDLE_PERIODS = 1.5  # events this long before the first line show a tagger that was waiting
_PHASE_BINS = 8  # into which a sync period is cut, to see whether events bunch in it
_BUNCHED = 0.25  # they do if a bin is this share away from an even spread
_BIN_BYTES = 64  # per sub-acquisition: room for a row's several copies in floating point


class NoLinesYet(InputError):
    """The records show no lines so far. A file that is still being written may yet gain some."""


def stated_size(file: PtuFile, options: ImportOptions) -> tuple[int, int]:
    """Rows and columns, with 0 for what nobody states."""
    return options.size or (int(file.number("ImgHdr_PixY")), int(file.number("ImgHdr_PixX")))


class Layout:
    def __init__(self, file: PtuFile, survey: Survey, options: ImportOptions) -> None:
        self._file, self._survey, self._options = file, survey, options
        self.findings: list[Finding] = []
        self._rows, cols = stated_size(file, options)
        dwell_s = options.scan_fields.get("dwell_s") or file.number("ImgHdr_TimePerPixel") / 1e3
        self._stated_dwell = dwell_s / file.tick_s if file.tick_s else 0.0  # in ticks
        if not survey.marker_count:
            raise NoLinesYet(
                "its time tags have no line markers, so they can't be placed in pixels"
            )
        evidence = MarkerEvidence(*survey.markers(), self._stated_dwell * cols)
        self.markers = self._choose_markers(evidence)
        self.timing = self._time_lines(evidence, cols)
        self.cols = self._count_columns(evidence, cols)
        self._check_dwell(self.timing.line, self.cols)
        options.limits.check_frame(1, self.cols)
        self.channels, self.clock_channels = self._choose_channels()
        self.lines, self._opening, self._frame_ended = self._track_lines()
        self.frames = self.plan(from_top=self._began_before_scan())
        self.subacquisitions = self._choose_subacquisitions()

    def note(self, text: str) -> None:
        self.findings.append(note(text))

    def doubt(self, cause: str, text: str) -> None:
        self.findings.append(doubt(text, cause))

    def tracker(self) -> LineTracker:
        return LineTracker(self.markers, self.timing, self.cols)

    def plan(self, from_top: bool) -> FramePlan:
        """`from_top` says that the first line is known to begin a frame."""
        opening = Edge.IDLE if from_top else self._opening
        return plan_frames(self.lines, self._rows or None, opening, self._frame_ended)

    @property
    def timed(self) -> bool:
        """Whether later lines would leave the timing as it is."""
        return len(self.lines) > _TIMED_LINES + 1

    def scan(self) -> Scan:
        file, line, period = self._file, self.timing.line, self.timing.period
        pixel_size_m = file.number("ImgHdr_PixResol") * 1e-6
        return Scan(
            self.frames.rows,
            self.cols,
            self.subacquisitions,
            dwell_s=line / self.cols * file.tick_s or None,
            serpentine=bool(file.number("ImgHdr_BiDirect")),
            flyback_pixels=max(period - line, 0) / line * self.cols,
            pixel_size_m=pixel_size_m if 1e-18 < pixel_size_m < 1e18 else None,
        )

    def _choose_markers(self, evidence: MarkerEvidence) -> Markers:
        if given := self._options.markers:
            roles = masks(*given)
            if not evidence.count(roles.start):
                raise NoLinesYet(f"marker {given[0]}, the line start in --markers, never comes")
            return roles
        stated = self._file.markers
        roles = evidence.roles(stated)
        names = ("line start", "line stop", "frame change")
        found = ", ".join(f"{n} {m.bit_length()}" for n, m in zip(names, roles, strict=True) if m)
        if not stated.start:
            self.note(f"the header does not say which marker is which; found {found}")
        elif any(role and role != mask for role, mask in zip(roles, stated, strict=True)):
            self.doubt(
                "marker roles",
                f"the markers are not the ones that the header names; found {found}. "
                "If that is wrong, give --markers.",
            )
        elif evidence.order_in_doubt:
            self.doubt(
                "marker roles",
                "the lines are shorter than the flyback, in which the beam stays on. If the header "
                "has start and stop the wrong way round, the images are of the flyback. "
                "Give --markers to settle it.",
            )
        return roles

    def _time_lines(self, evidence: MarkerEvidence, cols: int) -> Timing:
        starts = evidence.times(self.markers.start)[: _TIMED_LINES + 1]
        period = _median(np.diff(starts))
        if self.markers.stop:
            stops = evidence.times(self.markers.stop)
            after = np.searchsorted(stops, starts[:_TIMED_LINES] + period // SAME_INSTANT, "right")
            ended = after[after < len(stops)]
            line = _median(stops[ended] - starts[: len(ended)])
            if not line:
                raise NoLinesYet("it holds no whole line")
            return Timing(line, period)
        line = round(self._stated_dwell * cols)
        turns = sorted(_median(np.diff(starts)[first::2]) for first in (0, 1))
        stated = self._file.markers
        if stated.start == stated.stop and 0 < turns[0] < (1 - 2 * _SAME_DWELL) * turns[1]:
            line = min(turns, key=lambda ticks: abs(ticks - line)) if line else turns[1]
            return Timing(line, sum(turns), shared=True)
        if line and (not period or line <= (1 + _SAME_DWELL) * period):
            return Timing(min(line, period or line), period, fixed=True)
        if not period:
            raise NoLinesYet("it holds one line marker and no dwell time: give --dwell")
        self.doubt(
            "dwell",
            "there are no line stop markers, and no dwell time that fits between the starts, so "
            "each line runs to the next. If the scan has flyback, give --dwell.",
        )
        return Timing(period, period)

    def _check_dwell(self, line: int, cols: int) -> None:
        if self._stated_dwell and abs(self._stated_dwell * cols / line - 1) > _SAME_DWELL:
            tick_s, given = self._file.tick_s, "dwell_s" in self._options.scan_fields
            self.doubt(
                "dwell",
                f"the markers give a dwell of {prefixed(line / cols * tick_s, 's', 4)} "
                f"for {cols} columns, and "
                f"{'--dwell' if given else 'the header'} says "
                f"{prefixed(self._stated_dwell * tick_s, 's', 4)}. "
                f"{'That' if given else 'The first'} is used. If the width is wrong, give --size.",
            )

    def _count_columns(self, evidence: MarkerEvidence, stated: int) -> int:
        cols = evidence.pixel_clock(self.markers)
        if stated and (self._options.size or cols < _FEWEST_CLOCKED or abs(cols - stated) <= 1):
            return stated
        if cols:
            seen = f"a pixel clock among the markers gives {cols} columns"
            if stated:
                self.doubt("columns", f"{seen}, where the header states {stated}.")
            else:
                self.note(seen)
        elif self._stated_dwell and self.markers.stop:
            cols = round(self.timing.line / self._stated_dwell)
            self.note(f"the dwell time and the line markers give {cols} columns")
        if not cols:
            raise InputError("its header gives no image size: give --size")
        return cols

    def _choose_channels(self) -> tuple[list[int], list[int]]:
        """The detectors' channels, and those that are left out as clocks."""
        survey, kind, chosen = self._survey, self._file.record_type, self._options.channels
        present = survey.channels
        sync = 0 if kind.picoharp and kind.mode == 2 else None  # its sync input gives plain events
        clocks = [channel for channel in present if survey.is_clock(channel, channel == sync)]
        if absent := set(chosen).difference(present):
            raise NoLinesYet(f"channel {min(absent)} has no events; these have: {present}")
        if sync in clocks and (sync in chosen or present == [sync]):
            raise InputError("channel 0 is the sync input, and holds a clock and no detector")
        if chosen or clocks == present:
            clocks = []
        elif clocks:
            self.note(f"left out channel(s) {clocks}: evenly spaced pulses, as of a sync")
        return list(chosen) or [channel for channel in present if channel not in clocks], clocks

    def _track_lines(self) -> tuple[list[Line], Edge, bool]:
        """The lines, how the recording begins, and whether a frame marker follows the last."""
        tracker = self.tracker()
        lines = tracker.feed(*self._survey.markers()[:2], self._survey.end.now)
        lines += tracker.finish(self._survey.end.recorded_until(self.timing.line))
        lengths = np.array([line.stop - line.start for line in lines if line.stop > line.start])
        if not len(lengths):
            raise NoLinesYet("it holds no whole line")
        self._check_lengths(lengths)
        if tracker.ignored:
            self.doubt(
                "line markers", f"{tracker.ignored} line marker(s) fit no line, and were ignored."
            )
        opening = Edge.INSIDE_LINE if tracker.began_in_line else Edge.BETWEEN_LINES
        return lines, opening, tracker.frame_ended or lines[-1].section < tracker.section

    def _check_lengths(self, lengths: np.ndarray) -> None:
        usual = self.timing.line
        off = np.abs(lengths - usual)
        jitter = min(_ODD_IN_JITTERS * float(np.quantile(off, 0.75)), _ODD_LINE * usual)
        odd = off > max(jitter, 2 * self._file.ticks_per_sync, min(usual / self.cols, usual / 32))
        if odd.any():
            self.doubt(
                "line lengths",
                f"{odd.sum()} of {len(lengths)} lines last from {lengths[odd].min() / usual:.3g} "
                f"to {lengths[odd].max() / usual:.3g} times the usual. Their rows may be "
                "distorted, and their current is wrong by that factor.",
            )

    def _began_before_scan(self) -> bool:
        idle = self.lines[0].start - self._survey.first_event(self.channels)
        return bool(self.timing.period) and idle > _IDLE_PERIODS * self.timing.period

    def _choose_subacquisitions(self) -> int:
        ticks, limits = self.timing.line / self.cols, self._options.limits
        syncs = ticks / self._file.ticks_per_sync
        bunched = syncs > 0.9 and self._bunched_at_sync()
        if bunched:  # a sub-acquisition must hold many pulses, or else exactly one
            usual = int(syncs // _FEWEST_TICKS) if syncs >= 2 * _FEWEST_TICKS else round(syncs)
        else:
            usual = int(ticks // _FEWEST_TICKS)
        n = self._options.subacquisitions
        n = max(1, min(_USUAL_SUBACQUISITIONS, usual)) if n is None else n
        limits.check_frame(self.frames.rows, self.cols, n)
        limits.check("memory_bytes", self.cols * n * _BIN_BYTES, "the bytes needed for one row")
        if n > ticks:
            raise too_few_ticks(ticks, n)
        if bunched and n > round(syncs):
            if np.ptp(self._survey.phases) == 0:
                raise too_few_ticks(syncs, n)
            self.doubt(
                "sync",
                f"the events bunch after each sync pulse, and a pixel has only {syncs:.3g} of "
                f"those for {n} sub-acquisitions, so the dose is too low. Use fewer.",
            )
        return n

    def _bunched_at_sync(self) -> bool:
        """Whether T3 events keep to one part of the sync period, as under a pulsed beam."""
        period, phases = self._file.ticks_per_sync, self._survey.phases
        if period < _PHASE_BINS or len(phases) == 0:
            return False
        phases = phases[np.diff(phases, prepend=-1) != 0] % period  # a burst counts once
        if len(phases) < 2:
            return True
        widths = np.bincount(np.arange(min(period, 1 << 12)) * _PHASE_BINS // min(period, 1 << 12))
        even = len(phases) * widths / widths.sum()
        counts = np.bincount(phases * _PHASE_BINS // period, minlength=_PHASE_BINS)
        return bool((np.abs(counts - even) > _BUNCHED * even + 6 * np.sqrt(even)).any())


def _median(values: np.ndarray) -> int:
    return int(np.sort(values)[(len(values) - 1) // 2]) if len(values) else 0
