"""The processor's stages behind the sockets: how they are joined, and what state they are in."""

import time
from collections import deque
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path

import zmq

from pbmstream.config import Config
from pbmstream.frames import alarms
from pbmstream.protocol.publications import Publication
from pbmstream.protocol.status import Status
from pbmstream.server.acknowledged_intake import AcknowledgedIntake
from pbmstream.server.alarm_command import AlarmCommand
from pbmstream.server.alarm_reporter import AlarmReporter
from pbmstream.server.dose_reporter import DoseReporter
from pbmstream.server.intake import Intake
from pbmstream.server.logbook_keeper import LogbookKeeper
from pbmstream.server.preflight import check_writable
from pbmstream.server.processor import Processor
from pbmstream.server.receiver import ReceiverSocket
from pbmstream.server.recorder import Recorder
from pbmstream.server.refinement_pool import Notice, RefinementPool
from pbmstream.server.sockets import Sockets
from pbmstream.server.warm_up import warm_up
from pbmstream.server.write_faults import WriteFaults
from pbmstream.storage.journal import open_journal

_STATUS_S, _RECOVERY_WAIT_S = 1.0, 0.005


class Pipeline:
    """Its threads run until `stack` closes, which finishes the stages from first to last."""

    def __init__(self, config: Config, sockets: Sockets, stack: ExitStack) -> None:
        self._config, self._sockets, self._faults = config, sockets, WriteFaults()
        self._notices: deque[Notice] = deque()
        self._started = time.time()
        self.paused_s = self._pixel_rate = 0.0
        self._refused_connections = self._disconnections = 0
        self._counted = time.monotonic(), 0  # when, and how many pixels

        out, publisher = Path(config.out), sockets.publisher
        command = None
        if config.on_alarm is not None:
            command = AlarmCommand(config.on_alarm, config.on_alarm_timeout)
        check_writable(out)
        journal = open_journal(out, create=sockets.acknowledged is not None)
        if journal:
            stack.enter_context(closing(journal))
        warm_up(config, journal is not None)
        logbook = stack.enter_context(closing(LogbookKeeper(out, config.logbook)))
        self._alarms = AlarmReporter(out, self._faults, publisher.publish, logbook, command)
        stack.enter_context(closing(self._alarms))
        final_state = stack.enter_context(ExitStack())
        self._recorder = recorder = Recorder(config, journal, self._faults, sockets.wake)
        stack.enter_context(closing(recorder))
        self._refinement = RefinementPool(
            config, self._faults, self._notify, lambda: publisher.wanted, logbook.add, recorder
        )
        stack.enter_context(closing(self._refinement))
        states = self._alarms.alarm_states
        self._doses = doses = DoseReporter(config.target_dose, states, publisher, logbook)
        self._processor = Processor(config, publisher, self._refinement, recorder, states, doses)
        self.intake = Intake(config.limits, self._processor, recorder)
        self._acknowledged = AcknowledgedIntake(
            config.limits, self.intake, self._processor, recorder, self._refinement.release
        )
        stack.callback(self._processor.close)
        final_state.callback(self._publish_final_state)
        stack.callback(self._acknowledged.end_abandoned)
        if journal:
            self._acknowledged.recover(journal, self._listening_s, self._wait_for_room)

    @property
    def done(self) -> bool:
        return self._config.once and (
            self.intake.a_stream_ended or self._acknowledged.a_stream_ended
        )

    @property
    def cores_are_full(self) -> bool:
        return self._refinement.backlog_frames > 1

    def receivers_with_room(self) -> list[ReceiverSocket]:
        """The sockets to read now. A failing disk holds back only senders that keep their rows."""
        cause, room = "", self._sockets.receivers
        if self._refinement.full:
            cause, room = "refining and writing frames", []
        elif self._recorder.full:
            cause, room = "recording", []
        elif len(room) > 1 and (
            self._recorder.has_large_backlog or self._refinement.writer.has_large_backlog
        ):
            cause, room = "writing to the disk", [self._sockets.plain]
        if cause:
            text = f"{cause} can't keep up, so the detector is being held back"
            self._alarms.alarm_states.raise_alarm(alarms.BACKLOG, None, text, time.time())
        return room

    def receive(self, receiver: ReceiverSocket) -> None:
        if receiver is self._sockets.plain:
            self.intake.take(receiver.receive(), self._listening_s())
        else:
            self._acknowledged.take(receiver.receive(), self._listening_s())
        self._alarms.announce(time.time())

    def publish_finished(self) -> None:
        """What the other threads have finished goes out to subscribers and senders."""
        while self._notices:
            self._processor.report(self._notices.popleft(), time.time())
        self._doses.follow_logbook(time.time())
        if self._sockets.acknowledged:
            self._acknowledged.send_acks(self._sockets.acknowledged.socket, time.monotonic())

    def review(self, reading: list[ReceiverSocket]) -> None:
        """All that goes by the clock: timeouts, connections, alarms and the status."""
        now, processor = time.time(), self._processor
        processor.close_idle(self._idle_since(), now)
        self._review_connections(reading, now)
        self._review_alarms(now)
        if reading == self._sockets.receivers:
            self._alarms.alarm_states.clear_after(alarms.BACKLOG, None, now)
        self._alarms.write_log()
        (then, pixels), clock = self._counted, time.monotonic()
        if clock - then >= _STATUS_S:
            self._pixel_rate = (processor.pixels - pixels) / (clock - then)
            self._counted = clock, processor.pixels
            self.publish_status()

    def publish_status(self) -> None:
        self._sockets.publisher.publish(Publication("status", asdict(self.status())))

    def status(self) -> Status:
        processor, pool, intake = self._processor, self._refinement, self.intake
        statistics = asdict(processor.assembler.statistics)
        statistics["accepted"] += intake.ends
        failing = self._faults.is_failing("recording")
        return Status(
            **statistics,
            time=time.time(),
            started=self._started,
            received=intake.received,
            refused=intake.refused,
            resent=self._acknowledged.inbox.resent,
            unsafe_messages=self._acknowledged.unsafe_messages,
            refused_connections=self._refused_connections,
            disconnections=self._disconnections,
            pixels=processor.pixels,
            pixel_rate=self._pixel_rate,
            open_bytes=processor.assembler.nbytes,
            backlog_frames=pool.backlog_frames,
            backlog_bytes=pool.backlog_bytes,
            frames_closed=pool.submitted,
            frames_failed=pool.failed,
            results_written=pool.writer.written,
            results_waiting=pool.writer.held,
            results_lost=pool.writer.lost,
            write_errors=self._faults.count,
            recording="off" if not self._config.record else "failing" if failing else "on",
            unrecorded_messages=self._recorder.lost_messages,
            tolerance=self._config.tolerance,
            streams=list(processor.streams),
            alarms=[asdict(alarm) for alarm in self._alarms.alarm_states.raised],
            recent_alarms=[asdict(alarm) for alarm in self._alarms.recent],
        )

    def _listening_s(self) -> float:
        """The idle timeout's clock, which stops while the detector is held back."""
        return time.monotonic() - self.paused_s

    def _idle_since(self) -> float:
        return self._listening_s() - self._config.idle_timeout

    def _wait_for_room(self) -> None:
        while self._refinement.full or self._recorder.full:
            time.sleep(_RECOVERY_WAIT_S)

    def _notify(self, notices: list[Notice]) -> None:
        self._notices += notices
        self._sockets.wake()

    def _review_connections(self, reading: list[ReceiverSocket], now: float) -> None:
        refusal = self._processor.refusal
        for event in self._sockets.review(reading, time.monotonic()):
            if event == zmq.EVENT_DISCONNECTED:
                self._disconnections += 1
            else:
                self._refused_connections += 1
                cause = "a wrong or missing key" if self._config.key else "it uses keys"
                refusal(
                    f"refused a connection: {cause}, it has the wrong port, or it is not ZeroMQ",
                    now,
                )
        if self._sockets.plain.reconnect(time.monotonic()):
            refusal("the detector broke ZeroMQ's protocol or a size limit: connecting again", now)

    def _review_alarms(self, now: float) -> None:
        quiet = self._processor.assembler.quiet(self._idle_since())
        self._alarms.review(self._processor.streams.keys() - quiet, now)

    def _publish_final_state(self) -> None:
        self.publish_finished()
        self._review_alarms(time.time())
        self.publish_status()
