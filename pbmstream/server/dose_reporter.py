"""Publishes each stream's running dose, and raises the alarm when it reaches its target."""

import logging
import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pbmstream.errors import InputError
from pbmstream.estimators.methods.interface import LiveRows
from pbmstream.findings import NO_BURSTS
from pbmstream.frames.alarms import STREAM_ENDED, TARGET_DOSE, TARGET_UNTRACKED, AlarmStates
from pbmstream.frames.dose_totals.account import DoseAccount
from pbmstream.frames.dose_totals.target import Target
from pbmstream.frames.frame import Block
from pbmstream.frames.settings import Resolved
from pbmstream.logs import Throttle
from pbmstream.protocol.publications import Publication
from pbmstream.protocol.scan import Scan, stated_target
from pbmstream.protocol.series import result_number
from pbmstream.results.tally import Interval, StreamDose
from pbmstream.server.logbook_keeper import LogbookKeeper
from pbmstream.server.publisher import Publisher

log = logging.getLogger(__name__)

_MOST_STREAMS = 4096  # whose accounts are kept in memory
_PUBLISH_S = 0.1
_RATE_STEP_S = 0.25  # between the samples of progress from which the time left is told
_RATE_SAMPLES = 120  # so that it goes by the last half minute or more


@dataclass
class _Stream:
    account: DoseAccount = field(default_factory=DoseAccount)
    target: Target | None = None
    target_text: object = None  # as given, so that it is parsed once
    problem: str = ""  # why the target can't be followed
    unmeasured: bool = False
    reached: bool = False
    frame: int = 0
    row: int = 0
    result: int = 0  # the number of the result that will hold that row
    published: float = -math.inf
    shares: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_RATE_SAMPLES))


class DoseReporter:
    def __init__(
        self,
        target: str | None,
        alarm_states: AlarmStates,
        publisher: Publisher,
        logbook: LogbookKeeper,
    ) -> None:
        self._target_text, self._alarm_states = target, alarm_states
        self._publisher, self._logbook = publisher, logbook
        self._streams: dict[str, _Stream] = {}
        self._ledgers: dict[str, StreamDose] = {}
        self._throttle = Throttle(log)

    def start(self, name: str, now: float) -> None:
        """A new acquisition adds to the stream's total, and is told afresh if that is too much."""
        self.follow_logbook(now)
        stream = self._stream(name)
        stream.account.end_acquisition()
        stream.shares.clear()
        stream.reached = False
        self._alarm_states.clear_after(TARGET_DOSE, name, now, 0, STREAM_ENDED)

    def end_frame(self, name: str) -> None:
        self._stream(name).account.end_frame()

    def end(self, name: str) -> None:
        self._stream(name).account.end_acquisition()

    def follow_logbook(self, now: float) -> None:
        """Take up its new totals, whether the results are this processor's or a `process`'s."""
        while self._logbook.news:
            name, ledger, added = self._logbook.news.popleft()
            self._ledgers[name] = ledger
            if not ledger.fields:
                del self._ledgers[name]
            if stream := self._streams.get(name):
                stream.account.take_ledger(ledger, added)
                self._report(name, stream, now, scanning=False)

    def add_rows(self, block: Block, rows: LiveRows, resolved: Resolved, now: float) -> None:
        try:
            stream = self._stream(block.stream)
            stream.account.add_rows(block, rows, resolved)
            stream.frame, stream.row = block.frame, block.rows.stop - 1
            stream.result = result_number(block.scan, block.frame)
            self._set_target(stream, resolved.scan, stated_target(block.scan))
            self._report(block.stream, stream, now, scanning=True)
        except Exception as error:  # the rows matter more than their total
            self._failed(block.stream, error, now)

    def add_result(self, facts: Mapping[str, Any], now: float) -> None:
        """`facts` is the content of a `frame` message."""
        if facts["integrated"]:
            return
        try:
            stream = self._stream(facts["stream"])
            stream.account.add_result(facts, self._logbook.enabled)
            stream.unmeasured = any(each["kind"] == NO_BURSTS for each in facts["findings"])
            self._report(facts["stream"], stream, now, scanning=False)
        except Exception as error:
            self._failed(facts["stream"], error, now)

    def _failed(self, name: str, error: Exception, now: float) -> None:
        self._throttle.warn("the dose of %r could not be added up: %r", name, error)
        text = f"the dose could not be added up: {error!r}"
        self._alarm_states.raise_alarm(TARGET_UNTRACKED, name, text, now)

    def _stream(self, name: str) -> _Stream:
        if (stream := self._streams.pop(name, None)) is None:
            stream = _Stream()
            stream.account.take_ledger(self._ledgers.get(name, StreamDose()), ())
        self._streams[name] = stream  # last, as the most recently used
        if len(self._streams) > _MOST_STREAMS:
            del self._streams[next(iter(self._streams))]
        return stream

    def _set_target(self, stream: _Stream, scan: Scan, stated: object) -> None:
        text = stated or self._target_text
        if text != stream.target_text:
            stream.target_text, stream.target, stream.problem = text, None, ""
            stream.reached = False
            stream.shares.clear()
            try:
                stream.target = None if text is None else Target.parse(text)
            except InputError as error:
                stream.problem = f"in the scan, {error}"
        if stream.target and stream.target.per_area:
            lacking = not (scan.pixel_size_m or scan.area_m2)
            stream.problem = "the target is per area, with no pixel size and no --area" * lacking

    def _report(self, name: str, stream: _Stream, now: float, scanning: bool) -> None:
        wanted = "dose" in self._publisher.wanted
        due = not scanning or not 0 <= now - stream.published < _PUBLISH_S
        if stream.target_text is None and not (wanted and due):
            return
        dose, was_reached = stream.account.dose(), stream.reached
        progress = stream.target.progress(dose) if stream.target else None
        if stream.target_text is not None:
            self._check_target(name, stream, dose, progress, now, scanning)
        if wanted and (due or stream.reached != was_reached):
            stream.published = now
            data = {"stream": name, "frame": stream.frame, "row": stream.row, "time": now}
            data |= dose.totals() | _progress_fields(stream, progress, now)
            self._publisher.publish(Publication("dose", data))

    def _check_target(
        self,
        name: str,
        stream: _Stream,
        dose: StreamDose,
        progress: Interval | None,
        now: float,
        scanning: bool,
    ) -> None:
        states, problem = self._alarm_states, stream.problem
        if not problem and stream.unmeasured:
            problem = "the counts say nothing of the dose"
        if not problem and progress is None and dose.particles():
            problem = "the target is per area, and earlier frames had no pixel size"
        if problem:
            states.raise_alarm(TARGET_UNTRACKED, name, problem, now, stream.result)
        else:
            states.clear_after(TARGET_UNTRACKED, name, now)
        if stream.target is None or progress is None:
            return
        if scanning and (not stream.shares or now - stream.shares[-1][0] >= _RATE_STEP_S):
            stream.shares.append((now, progress.value))
        # Once raised it stays so, even if a result puts the estimate a little below the target.
        stream.reached |= progress.value >= 1
        if stream.reached:
            row = "" if stream.account.no_scan else f", row {stream.row}"
            text = (
                f"{progress.value:.1%} of the target of {stream.target.text} has been delivered "
                f"({progress.low:.1%} to {progress.high:.1%}), at frame {stream.result}{row}"
            )
            states.raise_alarm(TARGET_DOSE, name, text, now, stream.result)
        else:
            states.clear_after(TARGET_DOSE, name, now)


def _progress_fields(stream: _Stream, progress: Interval | None, now: float) -> dict[str, Any]:
    seconds_left = None
    if stream.reached:
        seconds_left = 0.0
    elif progress and stream.shares:
        then, share = stream.shares[0]
        if progress.value > share and now - then >= _RATE_STEP_S:
            seconds_left = (1 - progress.value) * (now - then) / (progress.value - share)
    shares = progress or (None, None, None)
    return dict(zip(("progress", "progress_low", "progress_high"), shares, strict=True)) | {
        "target": stream.target and stream.target.text,
        "seconds_left": seconds_left,
    }
