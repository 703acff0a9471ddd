"""Where alarms go: to subscribers, the user's command, the log stream and the log file."""

import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

from pbmstream.frames.alarms import (
    COMMAND_FAILED,
    LINGER_S,
    LOGBOOK_FAILED,
    PROCESSOR_STOPPED,
    STREAM_ENDED,
    WRITE_FAILED,
    Alarm,
    AlarmStates,
)
from pbmstream.protocol.publications import Publication
from pbmstream.server.alarm_command import AlarmCommand
from pbmstream.server.logbook_keeper import LogbookKeeper
from pbmstream.server.write_faults import WriteFaults
from pbmstream.storage.alarm_log import append_alarms, recent_alarms

log = logging.getLogger(__name__)

_RECENT = 20
_MOST_UNWRITTEN = 10000


class AlarmReporter:
    def __init__(
        self,
        out: Path,
        faults: WriteFaults,
        publish: Callable[[Publication], None],
        logbook: LogbookKeeper,
        command: AlarmCommand | None = None,
    ) -> None:
        self._logbook, self._command = logbook, command
        self._noted: list[Alarm] = []
        self._out, self._faults, self._publish = out, faults, publish
        self.alarm_states = AlarmStates()
        self._unwritten: deque[Alarm] = deque(maxlen=_MOST_UNWRITTEN)
        self._log_writer = ThreadPoolExecutor(1, "alarm-log")
        self._writing = self._log_writer.submit(lambda: None)
        earlier = recent_alarms(out)
        self.recent = deque(earlier, maxlen=_RECENT)
        for alarm in {(alarm.kind, alarm.stream): alarm for alarm in earlier}.values():
            if alarm.state == "raised":
                self._keep(alarm.cleared(PROCESSOR_STOPPED, time.time()))

    def review(self, scanning: set[str], now: float) -> None:
        """Follow the failed writes, and let the alarms of streams that have stopped run out."""
        states = self.alarm_states
        if faults := self._faults.take():
            states.raise_alarm(WRITE_FAILED, None, "; ".join(faults), now)
        else:
            states.clear_after(WRITE_FAILED, None, now)
        if problem := self._logbook.problem:
            states.raise_alarm(LOGBOOK_FAILED, None, problem, now)
        else:
            states.clear_after(LOGBOOK_FAILED, None, now)
        self._follow_command(now)
        for alarm in states.raised:
            if alarm.stream is not None and alarm.stream not in scanning:
                states.clear_after(alarm.kind, alarm.stream, now, LINGER_S, STREAM_ENDED)
        if (raised := states.raised) != self._noted:  # so that a kill loses little of an episode
            self._noted = raised
            self._logbook.note_alarms(raised)
        self.announce(now)

    def announce(self, now: float) -> None:
        for alarm in self.alarm_states.changes(now):
            self._publish(Publication("alarm", asdict(alarm)))
            if self._command:
                self._command.submit(alarm)
            self._keep(alarm)
            where = "" if alarm.stream is None else f" on {alarm.stream!r}"
            level = logging.WARNING if alarm.state == "raised" else logging.INFO
            state = "raised" if alarm.state == "raised" else "cleared; it was"
            log.log(level, "alarm %s%s %s: %s", alarm.kind, where, state, alarm.message)

    def write_log(self) -> None:
        if self._unwritten and self._writing.done():
            self._writing = self._log_writer.submit(self._write)

    def close(self) -> None:
        """Subscribers are not told that alarms are cleared: their causes may well remain."""
        self._log_writer.shutdown()
        if self._command:
            self._command.close()
            self._follow_command(time.time())
        self.alarm_states.clear_all(now := time.time())
        self._unwritten += self.alarm_states.changes(now)
        if self._unwritten:
            self._write()

    def _follow_command(self, now: float) -> None:
        """A failure stays raised until the command has worked again, and long enough to be seen."""
        while self._command and self._command.outcomes:
            if failure := self._command.outcomes.popleft():
                if not self.alarm_states.raise_alarm(COMMAND_FAILED, None, failure, now):
                    log.warning("%s", failure)
            else:
                self.alarm_states.clear_after(COMMAND_FAILED, None, now, LINGER_S)

    def _keep(self, alarm: Alarm) -> None:
        self.recent.append(alarm)
        self._unwritten.append(alarm)

    def _write(self) -> None:
        alarms = [self._unwritten.popleft() for _ in range(len(self._unwritten))]
        try:
            append_alarms(self._out, alarms)
        except OSError as error:
            self._unwritten.extendleft(reversed(alarms))
            if not self._faults.is_failing("alarm log"):
                self._faults.failed("alarm log", error)
        else:
            self._faults.succeeded("alarm log")
            self._logbook.note_alarms(self._noted)
