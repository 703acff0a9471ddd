"""What the receiving thread does with rows: assemble, estimate, publish, and pass frames on."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass

from pbmstream.config import Config
from pbmstream.findings import MISFITS, Finding, as_warnings
from pbmstream.frames import alarms
from pbmstream.frames.alarms.beam import BeamAlarms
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
from pbmstream.frames.frame import Block, Frame
from pbmstream.frames.live import LiveTrack
from pbmstream.logs import Throttle
from pbmstream.protocol.delivery import Session
from pbmstream.protocol.messages import End, Header, Rows, Stop, encode
from pbmstream.protocol.series import result_number
from pbmstream.server import reports
from pbmstream.server.dose_reporter import DoseReporter
from pbmstream.server.publisher import Publisher
from pbmstream.server.receiver import BATCH_BYTES
from pbmstream.server.recorder import Arrived, Recorder
from pbmstream.server.refinement_pool import Failure, Notice, RefinementPool

log = logging.getLogger(__name__)


@dataclass
class _Live:
    track: LiveTrack
    beam_alarms: BeamAlarms
    session: Session | None  # with acknowledged delivery


class Processor:
    def __init__(
        self,
        config: Config,
        publisher: Publisher,
        refinement_pool: RefinementPool,
        recorder: Recorder,
        alarm_states: alarms.AlarmStates,
        doses: DoseReporter,
    ) -> None:
        self._doses = doses
        self._config, self._publisher, self._alarm_states = config, publisher, alarm_states
        self._refinement, self._recorder = refinement_pool, recorder
        self._settings = config.settings()
        self.assembler = Assembler(config.limits, config.idle_timeout)
        self.streams: dict[str, _Live] = {}
        self._throttle = Throttle(log)
        self.pixels, self._closing, self._filled_backlog = 0, False, False

    def ends_batch(self, size: int) -> bool:
        """`size` is in bytes of counts: sparse rows have grown since they were read."""
        filled, self._filled_backlog = self._filled_backlog, False
        return filled or size >= BATCH_BYTES

    def joins(self, rows: Rows, run: Sequence[Rows]) -> bool:
        return self.assembler.joins(rows, run[-1], len(run))

    def assemble(
        self, run: Sequence[Rows], listening_s: float, arrival: float, sequence: int = 0
    ) -> list[Event]:
        """Add rows that join, and return the events to `handle`. If it raises, none was added."""
        stream, frame, row, scan, _ = run[0]
        counts = [message.counts for message in run]
        block = Block.reduce(stream, frame, row, scan, counts, sequence, arrival)
        if not (events := self.assembler.add(block, listening_s, len(run))):
            self._throttle.warn(
                "ignored repeated or stale rows of %r: frame %d, row %d", stream, frame, row
            )
        return events

    def has_other_sender(self, stream: str, session: Session | None) -> bool:
        """Whether the stream is open for another sender. All plain senders count as one."""
        return stream in self.streams and self.streams[stream].session is not session

    def hand_over(self, stream: str, session: Session | None, now: float) -> None:
        """End another sender's acquisition under this name, in the recording too."""
        if self.has_other_sender(stream, session):
            old = self.streams[stream].session
            marks = {"session": old.name, "sequence": old.next - 1} if old else None
            end = Arrived(Header(), encode(End(stream), more=marks), End(stream), now)
            self._recorder.append(end, hands_over=True)
            self.end(stream, now)

    def end(self, stream: str, now: float, stop: Stop | None = None) -> None:
        self.handle(self.assembler.end(stream, stop), now)

    def close_idle(self, since: float, now: float) -> None:
        """Close the frames of streams not heard from after `since`."""
        self._handle_timeouts(self.assembler.close_idle(since), now)

    def time_out(self, stream: str, now: float) -> bool:
        """Return whether the stream had a frame open. Its result is written as partial."""
        self._handle_timeouts(events := self.assembler.time_out(stream), now)
        return bool(events)

    def _handle_timeouts(self, events: list[Event], now: float) -> None:
        for event in events:
            if isinstance(event, Closed) and (session := self.streams[event.frame.stream].session):
                self._recorder.mark_idle(session.name)
        self.handle(events, now)

    def end_session(self, session: Session, now: float, stop: Stop | None = None) -> None:
        if session.stream and not self.has_other_sender(session.stream, session):
            self.end(session.stream, now, stop)

    def close(self) -> None:
        """Close the open frames. Their sessions are not over, and may go on after a restart."""
        self._closing = True
        self.handle(self.assembler.end_all(), time.time())

    def refusal(self, text: str, now: float) -> None:
        self._throttle.warn("%s", text)
        self._alarm_states.raise_alarm(alarms.REFUSED, None, text, now)
        self._alarm_states.clear_after(alarms.REFUSED, None, now, alarms.LINGER_S)

    def handle(
        self,
        events: list[Event],
        now: float,
        run: Sequence[Rows] = (),
        session: Session | None = None,
        recovered: bool = False,
    ) -> None:
        """`run` holds the messages behind these events: each gets a `beam`.

        `recovered` rows came from the journal. The running dose may have them from their result.
        """
        added = [event.block for event in events if isinstance(event, Added)]
        for event in events:
            match event:
                case Added(block):
                    self._estimate(block, run if block is added[-1] else (), recovered, now)
                case Closed(frame):
                    self._refine(frame, now)
                case Started(stream):
                    self._refinement.end_acquisition(stream)
                    self._doses.start(stream, now)
                    beam_alarms = BeamAlarms(stream, self._config.tolerance, self._alarm_states)
                    self.streams[stream] = _Live(LiveTrack(self._settings), beam_alarms, session)
                case Skipped(stream, frames):
                    self._alarm_states.raise_alarm(
                        alarms.MISSING_ROWS, stream, f"{frames} whole frame(s) never arrived", now
                    )
                case Conflicted(stream, text):
                    self.refusal(f"two scans may share the name {stream!r}: {text}", now)
                case Ended(stream):
                    self._doses.end(stream)
                    self._refinement.end_acquisition(stream)
                    if (ended := self.streams.pop(stream).session) and not self._closing:
                        self._refinement.release(ended)

    def _estimate(self, block: Block, run: Sequence[Rows], recovered: bool, now: float) -> None:
        live, publisher = self.streams[block.stream], self._publisher
        self.pixels += block.pixels
        try:
            rows, readings = live.track.step(block)
        except Exception as error:  # the rows are safe in their frame, and will be refined
            self._throttle.warn("the live filter failed, and starts again: %r", error)
            self._alarm_states.raise_alarm(
                alarms.FRAME_FAILED, block.stream, f"the live filter failed: {error!r}", now
            )
            live.track = LiveTrack(self._settings)
            return
        if not recovered:
            self._doses.add_rows(block, rows, live.track.resolved, now)
        if readings:
            scan = live.track.resolved.scan
            live.beam_alarms.check(scan, rows, readings, now, result_number(scan, block.frame))
        for message in run if "beam" in publisher.wanted else ():
            row = message.row + len(message.counts) - 1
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
        live = self.streams[frame.stream]
        self._doses.end_frame(frame.stream)
        self._recorder.sync(frame.stream)
        self._refinement.submit(frame, live.session)
        self._filled_backlog = self._refinement.full
        live.beam_alarms.frame_closed(frame)
        if frame.missing_rows:
            number = result_number(frame.scan, frame.number)
            lacks = "stretches of time" if frame.scan.no_scan else f"of its {frame.rows_due} rows"
            text = f"frame {number} lacks {frame.missing_rows} {lacks}"
            self._alarm_states.raise_alarm(alarms.MISSING_ROWS, frame.stream, text, now, number)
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
            findings = (Finding(each["kind"], each["text"]) for each in notice.data["findings"])
            if misfits := as_warnings(each for each in findings if each.kind in MISFITS):
                self._alarm_states.raise_alarm(
                    alarms.MODEL_MISFIT, stream, f"frame {frame}: {misfits[0]}", now, frame
                )
            else:
                self._alarm_states.clear_after(alarms.MODEL_MISFIT, stream, now)
