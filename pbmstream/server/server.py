"""The processor's sockets, threads and main loop. It polls, so it needs no asyncio event loop."""

import logging
import socket
import time
from collections import deque
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Self

import zmq

from pbmstream.config import Config
from pbmstream.errors import ProtocolError
from pbmstream.frames import alarms
from pbmstream.protocol.messages import decode
from pbmstream.protocol.publications import Publication
from pbmstream.protocol.status import Status
from pbmstream.server.alarm_reporter import AlarmReporter
from pbmstream.server.dose_reporter import DoseReporter
from pbmstream.server.logbook_keeper import LogbookKeeper
from pbmstream.server.preflight import check_access, check_writable
from pbmstream.server.processor import Processor
from pbmstream.server.publisher import CLOSE_LINGER_MS, Publisher
from pbmstream.server.receiver import ReceiverSocket
from pbmstream.server.recorder import Recorder
from pbmstream.server.refinement_pool import Notice, RefinementPool
from pbmstream.server.warm_up import warm_up
from pbmstream.server.write_faults import WriteFaults
from pbmstream.transport.keys import Authenticator
from pbmstream.transport.sockets import pending_events

log = logging.getLogger(__name__)

_STATUS_S, _CHECK_INTERVAL_S = 1.0, 0.05
_PAUSE_MS, _GATHER_S = 5, 0.002
_DRAIN_S, _DRAIN_QUIET_MS = 2.0, 100  # at a stop, for rows that are already on their way
_CAUGHT_UP_MS, _RECORD_REST_S = 1, 5.0


class Server:
    """Enter it to open the sockets, then `run` until `stop`, from any thread or a signal."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._stopping = self.left_unread = False
        self._notices: deque[Notice] = deque()
        self._faults = WriteFaults()
        self._paused_s = self._pixel_rate = 0.0
        self._refused_connections = self._disconnections = 0
        self._started = time.time()

    def __enter__(self) -> Self:
        config, out = self.config, Path(self.config.out)
        receiver_address = config.connect or config.listen
        check_access(config, receiver_address, config.publish)
        with ExitStack() as stack:
            self._wakeup, self._wakeup_sender = map(stack.enter_context, socket.socketpair())
            self._wakeup_sender.setblocking(False)
            context = zmq.Context()
            stack.callback(context.destroy, linger=CLOSE_LINGER_MS)
            authenticator = None
            if config.key and config.allow:
                authenticator = stack.enter_context(
                    closing(Authenticator(context, config.key, config.allow))
                )
            self._receiver = ReceiverSocket(
                context, receiver_address, not config.connect, config.limits, authenticator
            )
            self._publisher = publisher = Publisher(context, config.publish, authenticator)
            # Before the authenticator goes, as ZeroMQ would then let any key in.
            stack.callback(publisher.socket.close, linger=CLOSE_LINGER_MS)
            stack.callback(self._receiver.socket.close, linger=0)
            check_writable(out)
            warm_up(config)
            logbook = stack.enter_context(closing(LogbookKeeper(out, config.logbook)))
            self._alarm_reporter = stack.enter_context(
                closing(AlarmReporter(out, self._faults, publisher.publish, logbook))
            )
            stack.callback(self._publish_final_status)
            self._recorder = None
            if config.record:
                recorder = Recorder(out, config.roll_bytes, config.integrate, self._faults)
                self._recorder = stack.enter_context(closing(recorder))
            refinement_pool = RefinementPool(
                config, self._faults, self._notify, lambda: publisher.wanted, logbook.add
            )
            self._refinement = stack.enter_context(closing(refinement_pool))
            alarm_states = self._alarm_reporter.alarm_states
            self._processor = Processor(
                config,
                publisher,
                refinement_pool,
                self._recorder,
                alarm_states,
                DoseReporter(config.target_dose, alarm_states, publisher, logbook.earlier),
            )
            stack.callback(self._close_open_frames)
            self._stack = stack.pop_all()
        self.listen_address, self.publish_address = self._receiver.address, publisher.address
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def stop(self) -> None:
        self._stopping = True

    def run(self) -> None:
        listening, paused = zmq.Poller(), zmq.Poller()
        listening.register(self._receiver.socket, zmq.POLLIN)
        for poller in (listening, paused):
            poller.register(self._publisher.socket, zmq.POLLIN)
            poller.register(self._wakeup, zmq.POLLIN)
        check_at = 0.0
        counted_at, counted_pixels = time.monotonic(), 0
        while not self._stopping and not self._done:
            started = time.monotonic()
            if self._full:
                self._alarm_reporter.alarm_states.raise_alarm(
                    alarms.BACKLOG, None, self._backlog_text(), time.time()
                )
                ready = dict(paused.poll(_PAUSE_MS))
                self._paused_s += time.monotonic() - started
            else:
                if self._refinement.backlog_frames > 1:  # the cores are full: let a batch gather
                    time.sleep(_GATHER_S)
                ready = dict(listening.poll(int(1000 * _CHECK_INTERVAL_S)))
            if self._publisher.socket in ready and self._publisher.read_subscriptions():
                self._publish_status()
            if self._receiver.socket in ready:
                self._receive()
            if self._wakeup.fileno() in ready:
                self._wakeup.recv(4096)
            self._pass_on_notices()
            if (now := time.monotonic()) >= check_at:
                self._periodic_checks()
                check_at = now + _CHECK_INTERVAL_S
            if now - counted_at >= _STATUS_S:
                self._pixel_rate = (self._processor.pixels - counted_pixels) / (now - counted_at)
                counted_at, counted_pixels = now, self._processor.pixels
                self._publish_status()
        self._drain()

    def _drain(self) -> None:
        """Take in what is on its way. A scan that goes on is cut; a queue left unread is a loss."""
        deadline, receiver, behind = time.monotonic() + _DRAIN_S, self._receiver.socket, True
        while not self._done and time.monotonic() < deadline:
            behind = behind and bool(receiver.poll(_CAUGHT_UP_MS))
            if not receiver.poll(_DRAIN_QUIET_MS):
                return
            self._receive()
        if behind and not self._done:
            self.left_unread = True
            if self._recorder and self._record_the_rest(self._recorder):
                log.error("stopping behind: the last rows are only in the recording; `process` it")
            else:
                log.error("stopping with rows still waiting to be read: they are lost")

    def _record_the_rest(self, recorder: Recorder) -> bool:
        """Recording is much quicker than estimating. Return whether it caught up."""
        deadline = time.monotonic() + _RECORD_REST_S
        while time.monotonic() < deadline:
            if not self._receiver.socket.poll(_DRAIN_QUIET_MS):
                return True
            if recorder.full:
                time.sleep(_GATHER_S)
                continue
            for parts in self._receiver.receive():
                with suppress(ProtocolError):
                    recorder.append(decode(parts, self.config.limits), parts, time.time())
        return False

    @property
    def _done(self) -> bool:
        return self.config.once and self._processor.ends > 0

    @property
    def _full(self) -> bool:
        return self._refinement.full or (self._recorder is not None and self._recorder.full)

    @property
    def _idle_since(self) -> float:
        return time.monotonic() - self._paused_s - self.config.idle_timeout

    def _backlog_text(self) -> str:
        cause = "refining and writing frames" if self._refinement.full else "recording"
        return f"{cause} can't keep up, so the detector is being held back"

    def _receive(self) -> None:
        self._processor.take(self._receiver.receive(), time.monotonic() - self._paused_s)
        self._alarm_reporter.announce(time.time())

    def _notify(self, notices: list[Notice]) -> None:
        self._notices += notices
        with suppress(BlockingIOError):  # a wakeup is pending already
            self._wakeup_sender.send(b"\0")

    def _pass_on_notices(self) -> None:
        while self._notices:
            self._processor.report(self._notices.popleft(), time.time())

    def _periodic_checks(self) -> None:
        now, alarm_states, processor = (
            time.time(),
            self._alarm_reporter.alarm_states,
            self._processor,
        )
        processor.handle(processor.assembler.close_idle(self._idle_since), now)
        for event in self._receiver.events(time.monotonic()) + pending_events(
            self._publisher.monitor
        ):
            if event == zmq.EVENT_DISCONNECTED:
                self._disconnections += 1
            else:
                self._refused_connections += 1
                cause = "a wrong or missing key" if self.config.key else "it uses keys"
                processor.refusal(f"refused a connection: {cause}, or it is not ZeroMQ", now)
        if self._receiver.reconnect(time.monotonic()):
            processor.refusal(
                "the detector broke ZeroMQ's protocol or a size limit: connecting again", now
            )
        self._review_alarms(now)
        if not self._full:
            alarm_states.clear_after(alarms.BACKLOG, None, now)
        self._alarm_reporter.write_log()

    def _review_alarms(self, now: float) -> None:
        quiet = self._processor.assembler.quiet(self._idle_since)
        self._alarm_reporter.review(self._processor.streams.keys() - quiet, now)

    def _close_open_frames(self) -> None:
        self._processor.handle(self._processor.assembler.end_all(), time.time())

    def _publish_final_status(self) -> None:
        self._pass_on_notices()
        self._review_alarms(time.time())
        self._publish_status()

    def _publish_status(self) -> None:
        self._publisher.publish(Publication("status", asdict(self.status())))

    def status(self) -> Status:
        processor, refinement_pool, recorder = self._processor, self._refinement, self._recorder
        tally = asdict(processor.assembler.tally)
        tally["accepted"] += processor.ends
        failing = self._faults.is_failing("recording")
        return Status(
            **tally,
            time=time.time(),
            started=self._started,
            received=processor.received,
            refused=processor.refused,
            refused_connections=self._refused_connections,
            disconnections=self._disconnections,
            pixels=processor.pixels,
            pixel_rate=self._pixel_rate,
            open_bytes=processor.assembler.nbytes,
            backlog_frames=refinement_pool.backlog_frames,
            backlog_bytes=refinement_pool.backlog_bytes,
            frames_closed=refinement_pool.submitted,
            frames_failed=refinement_pool.failed,
            results_written=refinement_pool.writer.written,
            results_waiting=refinement_pool.writer.held,
            results_lost=refinement_pool.writer.lost,
            write_errors=self._faults.count,
            recording="off" if recorder is None else "failing" if failing else "on",
            unrecorded_messages=recorder.lost_messages if recorder else 0,
            tolerance=self.config.tolerance,
            streams=list(processor.streams),
            alarms=[asdict(alarm) for alarm in self._alarm_reporter.alarm_states.raised],
            recent_alarms=[asdict(alarm) for alarm in self._alarm_reporter.recent],
        )
