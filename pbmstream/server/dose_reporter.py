"""Publishes each stream's running dose, and raises the alarm when it reaches its target."""

import logging
import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pbmstream.errors import InputError
from pbmstream.estimators.diagnostics.misfits import NO_BURSTS
from pbmstream.estimators.methods.interface import LiveRows
from pbmstream.frames.alarms import STREAM_ENDED, TARGET_DOSE, TARGET_UNTRACKED, AlarmStates
from pbmstream.frames.dose_totals.account import DoseAccount
from pbmstream.frames.dose_totals.tally import Interval, StreamDose
from pbmstream.frames.dose_totals.target import Target
from pbmstream.frames.frame import Block
from pbmstream.logs import Throttle
from pbmstream.protocol.publications import Publication
from pbmstream.server.logbook_keeper import MOST_STREAMS
from pbmstream.server.publisher import Publisher

log = logging.getLogger(__name__)

_PUBLISH_S = 0.1
_RATE_STEP_S, _RATE_SAMPLES = 0.25, 120  # the time left goes by the last half minute or more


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
    published: float = -math.inf
    shares: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_RATE_SAMPLES))


class DoseReporter:
    """`earlier` gives what a stream had before this processor started."""

    def __init__(
        self,
        target: str | None,
        alarm_states: AlarmStates,
        publisher: Publisher,
        earlier: Callable[[str], StreamDose],
    ) -> None:
        self._target_text, self._alarm_states = target, alarm_states
        self._publisher, self._earlier = publisher, earlier
        self._streams: dict[str, _Stream] = {}
        self._throttle = Throttle(log)

    def start(self, name: str, now: float) -> None:
        """A new acquisition adds to the stream's total, and is told afresh if that is too much."""
        stream = self._stream(name)
        stream.account.start_acquisition()
        stream.shares.clear()
        stream.reached = False
        self._alarm_states.clear_after(TARGET_DOSE, name, now, 0, STREAM_ENDED)

    def add_rows(self, block: Block, rows: LiveRows, now: float) -> None:
        try:
            stream = self._stream(block.stream)
            stream.account.add_rows(block, rows)
            stream.frame, stream.row = block.frame, block.rows.stop - 1
            self._set_target(stream, block)
            self._report(block.stream, stream, now, scanning=True)
        except Exception as error:  # the rows matter more than their total
            self._failed(block.stream, error, now)

    def add_result(self, facts: Mapping[str, Any], now: float) -> None:
        """`facts` is the content of a `frame` message."""
        if facts["integrated"]:
            return
        try:
            stream = self._stream(facts["stream"])
            stream.account.add_result(facts)
            stream.unmeasured = any(text.startswith(NO_BURSTS) for text in facts["warnings"])
            self._report(facts["stream"], stream, now, scanning=False)
        except Exception as error:
            self._failed(facts["stream"], error, now)

    def _failed(self, name: str, error: Exception, now: float) -> None:
        self._throttle.warn("the dose of %r could not be added up: %r", name, error)
        text = f"the dose could not be added up: {error!r}"
        self._alarm_states.raise_alarm(TARGET_UNTRACKED, name, text, now)

    def _stream(self, name: str) -> _Stream:
        stream = self._streams.pop(name) if name in self._streams else _Stream()
        self._streams[name] = stream  # last, as the most recently used
        if len(self._streams) > MOST_STREAMS:
            del self._streams[next(iter(self._streams))]
        return stream

    def _set_target(self, stream: _Stream, block: Block) -> None:
        text = block.scan.meta.get("target_dose") or self._target_text
        if text != stream.target_text:
            stream.target_text, stream.target, stream.problem = text, None, ""
            stream.reached = False
            stream.shares.clear()
            try:
                stream.target = None if text is None else Target.parse(text)
            except InputError as error:
                stream.problem = f"in the scan's meta, {error}"
        if stream.target and stream.target.per_area:
            lacking = block.scan.pixel_size_m is None
            stream.problem = "the target is per area, and the scan has no pixel size" * lacking

    def _report(self, name: str, stream: _Stream, now: float, scanning: bool) -> None:
        wanted = "dose" in self._publisher.wanted
        due = not scanning or not 0 <= now - stream.published < _PUBLISH_S
        if stream.target_text is None and not (wanted and due):
            return
        dose, was_reached = stream.account.dose(self._earlier(name)), stream.reached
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
            states.raise_alarm(TARGET_UNTRACKED, name, problem, now, stream.frame)
        else:
            states.clear_after(TARGET_UNTRACKED, name, now)
        if stream.target is None or progress is None:
            return
        if scanning and (not stream.shares or now - stream.shares[-1][0] >= _RATE_STEP_S):
            stream.shares.append((now, progress.value))
        # Once raised it stays so, even if a result puts the estimate a little below the target.
        stream.reached |= progress.value >= 1
        if stream.reached:
            text = (
                f"{progress.value:.1%} of the target of {stream.target.text} has been delivered "
                f"({progress.low:.1%} to {progress.high:.1%}), at frame {stream.frame}, "
                f"row {stream.row}"
            )
            states.raise_alarm(TARGET_DOSE, name, text, now, stream.frame)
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
