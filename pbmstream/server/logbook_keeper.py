"""Writes the logbook from a thread of its own. Nothing waits for it, or depends on it."""

import logging
import math
import threading
import time
from collections import deque
from pathlib import Path

from pbmstream.frames.alarms import Alarm
from pbmstream.frames.dose_totals.account import ResultTotals
from pbmstream.frames.dose_totals.tally import StreamDose
from pbmstream.frames.result import Result
from pbmstream.frames.summary import Assessment
from pbmstream.logs import Throttle
from pbmstream.storage.logbook import reading, writing
from pbmstream.storage.logbook.catch_up import read_batch, unread_files
from pbmstream.storage.logbook.database import (
    Database,
    is_damage,
    open_logbook,
    set_aside,
    transaction,
)
from pbmstream.storage.logbook.entry import Entry
from pbmstream.storage.logbook.episodes import record_alarms, take_in_alarm_log
from pbmstream.storage.logbook.measurement import make_entry
from pbmstream.text import as_unicode

log = logging.getLogger(__name__)

MOST_STREAMS = 4096  # whose totals are kept in memory
_COMMIT_S, _TRIM_S = 1.0, 60.0
_IDLE_S, _IDLE_PAUSE_S = 30.0, 0.1  # with no scan, older files are read with shorter pauses
_MOST_WAITING = 512  # entries of up to 256 KiB; the rest are read from their files later
_START_WAIT_S, _CLOSE_WAIT_S = 2.0, 10.0


class LogbookKeeper:
    """When not `enabled` it does nothing, and no stream has had an earlier dose."""

    def __init__(self, out: Path, enabled: bool) -> None:
        self._out, self._enabled = out, enabled
        self._waiting: deque[Entry] = deque()
        self._alarms: list[Alarm] | None = None  # those raised, when there is news of any
        self._unread: deque[Path] = deque()
        self._look_for_files, self._trim_at = True, 0.0
        self._own: dict[str, ResultTotals] = {}  # what this processor has added
        self._earlier: dict[str, StreamDose] = {}
        # Once a result of ours has bypassed `_own`, working out `_earlier` would count it twice.
        self._own_is_whole, self._all_changed = True, True
        self._added_at = -math.inf
        self._throttle = Throttle(log)
        self.problem: str | None = None
        self._closing, self._started = threading.Event(), threading.Event()
        # A daemon, so that a disk that hangs can't keep the process alive.
        self._thread = threading.Thread(target=self._run, name="logbook", daemon=True)
        if enabled:
            self._thread.start()
            self._started.wait(_START_WAIT_S)  # for the streams' earlier doses

    def add(self, result: Result, assessment: Assessment, path: Path) -> None:
        """Note a result that has been written. Never raises."""
        if not self._enabled:
            return
        self._added_at = time.monotonic()
        try:
            if len(self._waiting) < _MOST_WAITING:
                self._waiting.append(make_entry(result, assessment, self._out, path))
                return
        except Exception as error:
            self._throttle.warn("%s is not in the logbook yet: %r", path, error)
        self._own_is_whole, self._look_for_files = False, True

    def note_alarms(self, raised: list[Alarm]) -> None:
        """The alarm log has grown, or these alarms' episodes have."""
        self._alarms = raised

    def earlier(self, stream: str) -> StreamDose:
        """What the logbook holds of a stream, apart from this processor's own results."""
        return self._earlier.get(stream) or StreamDose()

    def close(self) -> None:
        if self._enabled:
            self._closing.set()
            self._thread.join(_CLOSE_WAIT_S)

    def _run(self) -> None:
        last_round = False
        while not last_round:
            last_round = self._closing.is_set()
            if self._waiting or self._unread or self._look_for_files or self._alarms is not None:
                self._try_to_write(last_round)
            self._started.set()
            idle = time.monotonic() - self._added_at > _IDLE_S and not self.problem
            if not last_round:
                self._closing.wait(_IDLE_PAUSE_S if idle and self._unread else _COMMIT_S)

    def _try_to_write(self, last_round: bool) -> None:
        try:
            try:
                self._write(last_round)
            except Exception as error:
                if not is_damage(error):
                    raise
                kept = set_aside(self._out)
                log.warning("the logbook was damaged, and is being rebuilt; it is kept as %s", kept)
                self._look_for_files = True
                self._write(last_round)
            self.problem = None
        except Exception as error:
            self.problem = as_unicode(f"can't write the logbook: {error}")
            self._look_for_files = True

    def _write(self, last_round: bool) -> None:
        with open_logbook(self._out, write=True) as database:
            if not self._started.is_set():
                self._earlier = reading.doses(database)
            if self._own and not database.execute("SELECT 1 FROM streams").fetchone():
                self._look_for_files = True  # it was deleted, or is being rebuilt
            older = [] if last_round else self._read_older_files(database)
            entries = self._snapshot()
            alarms, self._alarms = self._alarms, None
            with transaction(database):
                replaced = writing.add_entries(database, self._out, older + entries)
                if take_in_alarm_log(database, self._out):
                    self._alarms = self._alarms or []  # there may be more
                record_alarms(database, alarms or [])
                if time.monotonic() >= self._trim_at:
                    writing.trim(database)
                    self._trim_at = time.monotonic() + _TRIM_S
            self._look_for_files |= replaced
            for _ in entries:
                self._add_to_own(self._waiting.popleft())
            if self._own_is_whole and not (self._unread or self._look_for_files):
                self._update_earlier(database, {entry.stream for entry in entries})

    def _snapshot(self) -> list[Entry]:
        """By index, as another thread appends meanwhile."""
        return [self._waiting[index] for index in range(len(self._waiting))]

    def _read_older_files(self, database: Database) -> list[Entry]:
        """A few files in each round, so that a large folder takes little from acquisition."""
        if self._look_for_files:
            self._look_for_files, self._all_changed = False, True
            self._unread = unread_files(database, self._out)
        if not self._unread:
            return []
        return read_batch(self._out, self._unread, lambda text: self._throttle.warn("%s", text))

    def _add_to_own(self, entry: Entry) -> None:
        if entry.columns["integrated"]:
            return
        own = self._own[entry.stream] = self._own.pop(entry.stream, ResultTotals())
        own.add(entry.view, entry.tally, entry.columns["frame"], entry.columns["started"])
        if len(self._own) > MOST_STREAMS:
            del self._own[next(iter(self._own))]

    def _update_earlier(self, database: Database, streams: set[str]) -> None:
        found = reading.doses(database) if self._all_changed else {}
        for stream in streams:
            found |= reading.doses(database, stream)
        unchanged = {} if self._all_changed else self._earlier
        self._all_changed = len(unchanged) > writing.MOST_FIELDS
        self._earlier = unchanged | {
            stream: dose.plus(self._own[stream].dose, -1) if stream in self._own else dose
            for stream, dose in found.items()
        }
