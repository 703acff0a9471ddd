"""A stream's running dose: what its ledger holds, and the frames that are on their way there."""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from pbmstream.estimators.dose.exposure import most_dark_counts
from pbmstream.estimators.laws.detector import Detector
from pbmstream.estimators.methods.interface import LiveRows
from pbmstream.frames.dose_totals.live_rows import LiveExposure, LiveFrame
from pbmstream.frames.frame import Block
from pbmstream.frames.settings import Resolved
from pbmstream.protocol.scan import image_scan
from pbmstream.protocol.series import result_number
from pbmstream.results.tally import FieldOfView, ResultKey, StreamDose, Tally

_MOST_WAITING = 4096  # frames with no result, and likewise results that are not in the ledger


class _Result(NamedTuple):
    view: FieldOfView
    tally: Tally  # beyond what an earlier, partial result of its frame had
    sure_pixels: float


class DoseAccount:
    """A frame counts by its live rows, then by its result, and at last through the `ledger`.

    The ledger is the logbook's total. What never gets there is kept here.
    """

    def __init__(self) -> None:
        self._ledger, self._kept, self._waiting_sum = StreamDose(), StreamDose(), StreamDose()
        self._waiting: dict[ResultKey, _Result] = {}
        self._logged_early: deque[ResultKey] = deque(maxlen=_MOST_WAITING)
        self._latest: tuple[ResultKey, Tally] | None = None
        self._unrefined: deque[LiveFrame] = deque()
        self._current: LiveFrame | None = None
        self._current_frame, self.no_scan = 0, False
        self._exposure = LiveExposure()

    def end_frame(self) -> None:
        """The next rows are not part of the result that is to come, whatever their frame."""
        self._current = None

    def end_acquisition(self) -> None:
        self._current, self._exposure = None, LiveExposure()

    def add_rows(self, block: Block, rows: LiveRows, resolved: Resolved) -> None:
        if self._current is None or self._current_frame != block.frame:
            self.no_scan, self._current_frame = resolved.scan.no_scan, block.frame
            number = result_number(resolved.scan, block.frame)
            view = FieldOfView.of(image_scan(resolved.scan))
            self._current = LiveFrame(number, view, resolved.scan.conversion.line_order.repeats)
            self._unrefined.append(self._current)
            if len(self._unrefined) > _MOST_WAITING:
                old = self._unrefined.popleft()
                self._kept.add(old.view, tally := old.tally(), tally.sure_pixels)
        self._exposure.add(self._current, block, rows, resolved)

    def add_result(self, facts: Mapping[str, Any], logged: bool) -> None:
        """`facts` is a single frame's `frame` message. It is `logged` if there is a logbook."""
        key, tally = ResultKey(*(facts[k] for k in ResultKey._fields)), Tally(**facts["tally"])
        if facts["measured"]:
            found = {k: facts["detector"][k] for k in ("dark_counts", "dark_counts_std")}
            self._exposure.dark_counts = found["dark_counts"]
            self._exposure.most_dark = most_dark_counts(Detector(**found))
        latest, self._latest, new = self._latest, (key, tally), tally
        if latest and latest[0][:2] == key[:2]:  # it timed out, and was resumed or stopped
            new = tally.plus(latest[1], -1)
        scan, live = facts["scan"], self._closed_frame(key.frame)
        pixels = ((facts["scanned_rows"] or scan["rows"]) - key.missing_rows) * scan["cols"]
        # The ledger may hold the first rows of a frame that came back from the journal.
        from_journal = new is tally and (live is None or live.pixels < pixels)
        if key in self._logged_early or (from_journal and logged):
            return
        self._forget_live(key.frame)
        view = FieldOfView.of(scan)
        self._waiting[key] = result = _Result(view, new, tally.sure_pixels)
        self._waiting_sum.add(*result)
        if len(self._waiting) > _MOST_WAITING * logged:
            self._kept.add(*self._waiting.pop(next(iter(self._waiting))))
            self._sum_waiting()

    def take_ledger(self, ledger: StreamDose, added: Iterable[ResultKey]) -> None:
        """`added` are the results that have entered it since the last call."""
        self._ledger = ledger
        for key in added:
            if self._waiting.pop(key, None) is None:
                self._logged_early.append(key)
                self._forget_live(key.frame)
        self._sum_waiting()

    def dose(self) -> StreamDose:
        total = self._ledger.plus(self._kept).plus(self._waiting_sum)
        for frame in self._unrefined:
            tally, known = frame.tally(), total.fields.get(frame.view)
            # A result knows the pattern's area. Without one, all that is yet to come may be in it.
            rest = frame.view.rows * frame.view.cols - frame.pixels // frame.repeats
            area = (known and known.pattern_pixels) or tally.lit_pixels + rest
            if tally.lit_pixels:
                tally = tally._replace(lit_frames=tally.lit_pixels / area)
            total.add(frame.view, tally, 0)
        return total

    def _closed_frame(self, number: int) -> LiveFrame | None:
        closed = (each for each in self._unrefined if each is not self._current)
        return next((frame for frame in closed if frame.number == number), None)

    def _forget_live(self, number: int) -> None:
        while live := self._closed_frame(number):
            self._unrefined.remove(live)
            if not self.no_scan:  # only then does a result stand for several frames
                break

    def _sum_waiting(self) -> None:
        self._waiting_sum = StreamDose()
        for result in self._waiting.values():
            self._waiting_sum.add(*result)
