"""What the receiving thread does with each message: record it, assemble it, estimate, publish."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbmstream.config import Config
from pbmstream.errors import ProtocolError
from pbmstream.estimators.diagnostics.misfits import MISFITS
from pbmstream.frames import alarms, reports
from pbmstream.frames.assembler import (
    Added,
    Assembler,
    Closed,
    Conflicted,
    Ended,
    Event,
    Skipped,
    Started,
)
from pbmstream.frames.beam_alarms import BeamAlarms
from pbmstream.frames.frame import Block, Frame
from pbmstream.frames.live import LiveTrack
from pbmstream.logs import Throttle
from pbmstream.protocol.messages import Bytes, End, Message, Rows, decode
from pbmstream.server.dose_reporter import DoseReporter
from pbmstream.server.publisher import Publisher
from pbmstream.server.recorder import Recorder
from pbmstream.server.refinement_pool import Failure, Notice, RefinementPool

log = logging.getLogger(__name__)


@dataclass
class _Live:
    track: LiveTrack
    beam_alarms: BeamAlarms


class Processor:
    def __init__(
        self,
        config: Config,
        publisher: Publisher,
        refinement_pool: RefinementPool,
        recorder: Recorder | None,
        alarm_states: alarms.AlarmStates,
        doses: DoseReporter,
    ) -> None:
        self._doses = doses
        self._config, self._publisher, self._alarm_states = config, publisher, alarm_states
        self._refinement, self._recorder, self._settings = (
            refinement_pool,
            recorder,
            config.settings(),
        )
        self.assembler = Assembler(config.limits, config.idle_timeout)
        self.streams: dict[str, _Live] = {}
        self._throttle = Throttle(log)
        self.received = self.refused = self.ends = self.pixels = 0

    def take(self, batch: Sequence[Sequence[Bytes]], listening_s: float) -> None:
        """`listening_s` is the idle timeout's clock, which stops while the detector is held back.

        Consecutive rows that waited together are estimated together, which spares Python's
        overhead just when the detector is ahead. No result depends on it.
        """
        now = time.time()
        run: list[Rows] = []
        for message in [each for parts in batch if (each := self._admit(parts, now))]:
            if run and not (isinstance(message, Rows) and self._joins(message, run)):
                self._add(run, listening_s, now)
                run = []
            if isinstance(message, End):
                self.ends += 1
                self.handle(self.assembler.end(message.stream), now)
            else:
                run.append(message)
        if run:
            self._add(run, listening_s, now)

    def _admit(self, parts: Sequence[Bytes], now: float) -> Message | None:
        self.received += 1
        try:
            message = decode(parts, self._config.limits)
        except Exception as error:  # one message never stops the rest
            self._refuse(1, error, now)
            return None
        if self._recorder:
            self._recorder.append(message, parts, now)
        return message

    def _joins(self, rows: Rows, run: list[Rows]) -> bool:
        last, is_next = run[-1], self.assembler.is_simply_next
        follows = rows.stream == last.stream and rows.row == last.row + len(last.counts)
        return follows and is_next(rows) and (len(run) > 1 or is_next(last))

    def _add(self, run: list[Rows], listening_s: float, now: float) -> None:
        stream, frame, row, scan, counts = run[0]
        try:
            if len(run) > 1:
                counts = np.concatenate([message.counts for message in run])
            block = Block.reduce(stream, frame, row, scan, counts, arrival=now)
            events = self.assembler.add(block, listening_s, len(run))
        except Exception as error:
            self._refuse(len(run), error, now)
            return
        if not events:
            self._throttle.warn(
                "ignored repeated or stale rows of %r: frame %d, row %d", stream, frame, row
            )
        self.handle(events, now, [message.row + len(message.counts) - 1 for message in run])

    def _refuse(self, messages: int, error: Exception, now: float) -> None:
        self.refused += messages
        reason = str(error) if isinstance(error, ProtocolError) else repr(error)
        self.refusal(f"refused a message: {reason}", now)

    def refusal(self, text: str, now: float) -> None:
        self._throttle.warn("%s", text)
        self._alarm_states.raise_alarm(alarms.REFUSED, None, text, now)
        self._alarm_states.clear_after(alarms.REFUSED, None, now, alarms.LINGER_S)

    def handle(self, events: list[Event], now: float, last_rows: Sequence[int] = ()) -> None:
        """`last_rows` has one entry for each message behind these events: each gets a `beam`."""
        added = [event.block for event in events if isinstance(event, Added)]
        for event in events:
            match event:
                case Added(block):
                    self._estimate(block, last_rows if block is added[-1] else (), now)
                case Closed(frame):
                    self._refine(frame, now)
                case Started(stream):
                    self._refinement.end_acquisition(stream)
                    self._doses.start(stream, now)
                    beam_alarms = BeamAlarms(stream, self._config.tolerance, self._alarm_states)
                    self.streams[stream] = _Live(LiveTrack(self._settings), beam_alarms)
                case Skipped(stream, frames):
                    self._alarm_states.raise_alarm(
                        alarms.MISSING_ROWS, stream, f"{frames} whole frame(s) never arrived", now
                    )
                case Conflicted(stream, text):
                    self.refusal(f"two scans may share the name {stream!r}: {text}", now)
                case Ended(stream):
                    self._refinement.end_acquisition(stream)
                    del self.streams[stream]

    def _estimate(self, block: Block, last_rows: Sequence[int], now: float) -> None:
        live, publisher = self.streams[block.stream], self._publisher
        self.pixels += block.histograms.pixels
        try:
            rows, readings = live.track.step(block)
        except Exception as error:  # the rows are safe in their frame, and will be refined
            self._throttle.warn("the live filter failed, and starts again: %r", error)
            self._alarm_states.raise_alarm(
                alarms.FRAME_FAILED, block.stream, f"the live filter failed: {error!r}", now
            )
            live.track = LiveTrack(self._settings)
            return
        self._doses.add_rows(block, rows, now)
        if readings:
            live.beam_alarms.check(
                self._settings.apply(block.scan), rows, readings, now, block.frame
            )
        for row in last_rows if "beam" in publisher.wanted else ():
            reading = (
                readings[min(row - block.row, len(readings) - 1)]
                if readings
                else live.track.reading
            )
            publisher.publish(
                reports.beam_report(block, row, reading, live.beam_alarms.reference, now)
            )
        if "rows" in publisher.wanted:
            for report in reports.rows_reports(block, rows, now):
                publisher.publish(report)

    def _refine(self, frame: Frame, now: float) -> None:
        if self._recorder:
            self._recorder.sync(frame.stream)
        self._refinement.submit(frame)
        self.streams[frame.stream].beam_alarms.frame_closed(frame)
        if frame.missing_rows:
            text = f"frame {frame.number} lacks {frame.missing_rows} of its {frame.scan.rows} rows"
            self._alarm_states.raise_alarm(
                alarms.MISSING_ROWS, frame.stream, text, now, frame.number
            )
        else:
            self._alarm_states.clear_after(alarms.MISSING_ROWS, frame.stream, now)

    def report(self, notice: Notice, now: float) -> None:
        """Pass on what the refinement pool has finished."""
        if isinstance(notice, Failure):
            text = f"frame {notice.frame} has no result: {notice.error!r}"
            self._alarm_states.raise_alarm(
                alarms.FRAME_FAILED, notice.stream, text, now, notice.frame
            )
            return
        self._publisher.publish(notice)
        if notice.topic == "frame":
            stream, frame = notice.data["stream"], notice.data["frame"]
            self._doses.add_result(notice.data, now)
            self._alarm_states.clear_after(alarms.FRAME_FAILED, stream, now, alarms.LINGER_S)
            if misfits := [text for text in notice.data["warnings"] if text.startswith(MISFITS)]:
                self._alarm_states.raise_alarm(
                    alarms.MODEL_MISFIT, stream, f"frame {frame}: {misfits[0]}", now, frame
                )
            else:
                self._alarm_states.clear_after(alarms.MODEL_MISFIT, stream, now)
