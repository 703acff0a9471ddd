"""A stream's running dose: live rows count at once, until their frame's result replaces them."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pbmstream.estimators.methods.interface import LiveRows
from pbmstream.frames.dose_totals.delivery import (
    lit_tally,
    silence_length,
    silent_pixels,
    unseen_margin,
)
from pbmstream.frames.dose_totals.tally import FieldOfView, StreamDose, Tally
from pbmstream.frames.frame import Block

_MOST_UNREFINED = 4096  # frames; one whose result never comes keeps its live estimate
_LIVE_BIAS = 0.01  # the live filter's, beyond a result's
_UNSEEN_VARIATION = 0.2  # the paper's medium beam
_LONGEST_SILENCE = 4096  # pixels: bounds the work on each row


class ResultTotals:
    """A stream's results, summed. A frame that timed out and was resumed replaces itself."""

    def __init__(self) -> None:
        self.dose = StreamDose()
        self._last: tuple[tuple[int, str], Tally] | None = None

    def add(self, view: FieldOfView, tally: Tally, frame: int, started: str) -> None:
        if started and self._last and self._last[0] == (frame, started):
            self.dose.add(view, self._last[1], 0, -1)
        self.dose.add(view, tally, tally.lit_pixels)
        self._last = (frame, started), tally


@dataclass(slots=True)
class _LiveFrame:
    number: int
    view: FieldOfView
    particles: float = 0.0  # these three are sums over the measured pixels that gave a signal
    counts: float = 0.0
    measured_pixels: int = 0
    silent_pixels: int = 0
    pixels: int = 0
    rows_reached: int = 0
    scale: float = 1.0  # `particles` sums dose/scale, so a law that is learned mends earlier rows
    scale_std: float = 0.0

    def tally(self) -> Tally:
        """Pixels that gave a signal before the filter had a reading count at the mean dose."""
        lit = self.pixels - self.silent_pixels
        unseen = self.rows_reached * self.view.cols - lit
        if self.measured_pixels <= 0:
            return Tally(unknown_pixels=lit + unseen)
        dose = self.particles * self.scale / self.measured_pixels
        counts, error = self.counts / self.measured_pixels, math.hypot(self.scale_std, _LIVE_BIAS)
        tally = lit_tally(dose * lit, lit, counts * lit, "adaptive", error)
        margin = unseen_margin(_UNSEEN_VARIATION, error)
        return tally._replace(doubtful=max(unseen, 0) * dose * margin)


class DoseAccount:
    def __init__(self) -> None:
        self._results = ResultTotals()
        self._unrefined: deque[_LiveFrame] = deque()
        self._current: _LiveFrame | None = None
        self._dark_counts = 0.0
        # The current frame's latest pixels, as a silence may have begun among them.
        self._tail = (np.empty(0), np.empty(0), np.empty(0, bool))
        self._counting = 0  # pixels with a count, in the current frame

    def start_acquisition(self) -> None:
        """The next rows begin a new frame, whatever its number."""
        self._current = None

    def add_rows(self, block: Block, rows: LiveRows) -> None:
        frame, totals, dose = self._frame_of(block), block.histograms.totals, rows.dose
        frame.pixels += len(totals)
        frame.rows_reached = max(frame.rows_reached, block.rows.stop)
        frame.scale, frame.scale_std = float(rows.scale[-1]), float(rows.scale_std[-1])
        if frame.scale != 1 or rows.scale[0] != 1:
            dose = dose / np.repeat(rows.scale, block.scan.cols)
        if rows.measured.all():
            self._count(frame, totals, dose, 1)
        else:
            dose = np.where(np.repeat(rows.measured, block.scan.cols), dose, np.nan)
            self._count(frame, totals[np.isfinite(dose)], dose[np.isfinite(dose)], 1)
        self._take_out_silence(frame, totals, dose)

    def add_result(self, facts: Mapping[str, Any]) -> None:
        """`facts` is the content of a single frame's `frame` message."""
        view, tally = FieldOfView.of(facts["scan"]), Tally(**facts["tally"])
        self._results.add(view, tally, facts["frame"], facts["started"])
        if facts["measured"]:
            detector = facts["detector"]
            self._dark_counts = detector["dark_counts"] + detector["dark_counts_std"]
        live = next((each for each in self._unrefined if each.number == facts["frame"]), None)
        if live:
            self._unrefined.remove(live)
            self._current = None if live is self._current else self._current

    def dose(self, earlier: StreamDose) -> StreamDose:
        """The total, on top of what the stream had `earlier`."""
        total = earlier.plus(self._results.dose)
        for frame in self._unrefined:
            tally, known = frame.tally(), total.fields.get(frame.view)
            exposed = tally.lit_pixels
            if exposed and not (known and known.exposed_pixels):  # the rest is yet to be scanned
                exposed = frame.view.rows * frame.view.cols - frame.silent_pixels
            total.add(frame.view, tally, exposed)
        return total

    def _frame_of(self, block: Block) -> _LiveFrame:
        if self._current is None or self._current.number != block.frame:
            scan = block.scan
            view = FieldOfView(scan.rows, scan.cols, scan.pixel_size_m)
            self._current, self._counting = _LiveFrame(block.frame, view), 0
            self._tail = (np.empty(0), np.empty(0), np.empty(0, bool))
            self._unrefined.append(self._current)
            if len(self._unrefined) > _MOST_UNREFINED:
                old = self._unrefined.popleft()
                self._results.add(old.view, old.tally(), old.number, "")
        return self._current

    @staticmethod
    def _count(frame: _LiveFrame, totals: np.ndarray, dose: np.ndarray, sign: int) -> None:
        if math.isfinite(particles := float(dose.sum())):
            frame.particles += sign * particles
            frame.counts += sign * float(totals.sum())
            frame.measured_pixels += sign * len(dose)

    def _take_out_silence(self, frame: _LiveFrame, totals: np.ndarray, dose: np.ndarray) -> None:
        counting = int(np.count_nonzero(totals))
        self._counting += counting
        if counting == len(totals) and not self._dark_counts:
            self._tail = (totals[:0], dose[:0], self._tail[2][:0])
            return
        length = silence_length(
            self._counting / max(frame.pixels - frame.silent_pixels, 1),
            frame.counts / max(frame.measured_pixels, 1),
            self._dark_counts,
        )
        length = min(length, _LONGEST_SILENCE)
        new = (totals, dose, np.zeros(len(totals), bool))
        totals, dose, known = map(np.concatenate, zip(self._tail, new, strict=True))
        silent = silent_pixels(totals, length, self._dark_counts)
        if (found := silent & ~known).any():
            frame.silent_pixels += int(np.count_nonzero(found))
            counted = found & np.isfinite(dose)
            self._count(frame, totals[counted], dose[counted], -1)
        self._tail = (totals[-length:], dose[-length:], (silent | known)[-length:])
