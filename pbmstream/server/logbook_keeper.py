"""Writes the logbook from a thread of its own. Nothing waits for it, or depends on it."""

import logging
import math
import os
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

from pbmstream.frames.alarms import Alarm
from pbmstream.logs import Throttle
from pbmstream.results.result import FrameResult
from pbmstream.results.summary import Assessment
from pbmstream.results.tally import ResultKey, StreamDose
from pbmstream.storage.logbook import reading, writing
from pbmstream.storage.logbook.catch_up import read_batch, unread_files
from pbmstream.storage.logbook.database import Database, open_logbook, transaction, with_repair
from pbmstream.storage.logbook.entry import Entry
from pbmstream.storage.logbook.episodes import record_alarms, take_in_alarm_log
from pbmstream.storage.logbook.measurement import make_entry
from pbmstream.storage.paths import LOGBOOK
from pbmstream.text import as_unicode

log = logging.getLogger(__name__)

_LOOKING_SHARE = 0.01  # of the time, at the most, in which it looks for other programs' results
_COMMIT_S, _TRIM_S = 1.0, 60.0
_IDLE_S = 30.0  # with no result for so long, older files are read faster
_IDLE_PAUSE_S = 0.1  # between batches of them, then
_MOST_WAITING = 512  # entries of up to 256 KiB; the rest are read from their files later
_START_WAIT_S, _CLOSE_WAIT_S = 2.0, 10.0


class LogbookKeeper:
    """When not `enabled` it does nothing, and no stream has had an earlier dose."""

    def __init__(self, out: Path, enabled: bool) -> None:
        self._out, self.enabled = out, enabled
        self._waiting: deque[Entry] = deque()
        self._alarms: list[Alarm] | None = None  # those raised, when there is news of any
        self._unread: deque[Path] = deque()
        self._look_for_files, self._trim_at = True, 0.0
        # Each stream's new total, with the results of ours that have entered it.
        self.news: deque[tuple[str, StreamDose, list[ResultKey]]] = deque()
        self._added: deque[tuple[str, ResultKey]] = deque()
        self._all_changed, self._look_again_at = True, 0.0
        self._file_date = self._folders_date = 0  # as they were last seen
        self._told: dict[str, StreamDose] = {}
        self._added_at = -math.inf
        self._throttle = Throttle(log)
        self.problem: str | None = None
        self._closing, self._started = threading.Event(), threading.Event()
        # A daemon, so that a disk that hangs can't keep the process alive.
        self._thread = threading.Thread(target=self._run, name="logbook", daemon=True)
        if enabled:
            self._thread.start()
            self._started.wait(_START_WAIT_S)  # for the streams' earlier doses

    def add(self, result: FrameResult, assessment: Assessment, path: Path) -> None:
        """Note a result that has been written. Never raises."""
        if not self.enabled:
            return
        self._added_at = time.monotonic()
        try:
            if len(self._waiting) < _MOST_WAITING:
                self._waiting.append(make_entry(result, assessment, self._out, path))
            else:
                self._look_for_files = True
        except Exception as error:
            self._throttle.warn("%s is not in the logbook yet: %r", path, error)
            self._look_for_files = True
        if not result.is_integrated:
            key = ResultKey(result.frame, result.started, result.ended, result.missing_rows)
            self._added.append((result.stream, key))

    def note_alarms(self, raised: list[Alarm]) -> None:
        """Call it when the alarm log has grown, or the episodes of the `raised` alarms have."""
        self._alarms = raised

    def close(self) -> None:
        if self.enabled:
            self._closing.set()
            self._thread.join(_CLOSE_WAIT_S)

    def _run(self) -> None:
        last_round = False
        while not last_round:
            last_round = self._closing.is_set()
            self._notice_other_writers()
            work = self._waiting or self._added or self._unread or self._look_for_files
            if work or self._alarms is not None:
                self._try_to_write(last_round)
            self._started.set()
            idle = time.monotonic() - self._added_at > _IDLE_S and not self.problem
            if not last_round:
                self._closing.wait(_IDLE_PAUSE_S if idle and self._unread else _COMMIT_S)

    def _notice_other_writers(self) -> None:
        """`report` and the page write to the logbook, and `process` adds files to the folder."""
        with suppress(OSError):
            if (date := _modified_ns(self._out / LOGBOOK)) != self._file_date:
                self._file_date, self._look_for_files = date, True
            elif time.monotonic() >= self._look_again_at:
                with os.scandir(self._out) as entries:
                    folders = [e for e in entries if e.is_dir() and not e.name.startswith(".")]
                date = max(map(_modified_ns, folders), default=0)
                self._look_for_files |= date != self._folders_date
                self._folders_date = date

    def _try_to_write(self, last_round: bool) -> None:
        def repaired(text: str) -> None:
            log.warning("%s", text)
            self._look_for_files = True

        try:
            with_repair(self._out, lambda: self._write(last_round), repaired)
            self.problem = None
        except Exception as error:
            self.problem = as_unicode(f"can't write the logbook: {error}")
            self._look_for_files = True

    def _write(self, last_round: bool) -> None:
        with open_logbook(self._out, write=True) as database:
            if not self._started.is_set():
                self._tell(reading.doses(database), 0)
            older = [] if last_round else self._read_older_files(database)
            added, entries = len(self._added), self._snapshot()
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
            self._file_date = _modified_ns(self._out / LOGBOOK)
            for _ in entries:
                self._waiting.popleft()
            # Part of a rebuilt logbook would pass for a smaller dose.
            if not (self._unread or self._look_for_files):
                self._tell(self._changed_doses(database, added), added)

    def _snapshot(self) -> list[Entry]:
        """A copy of the waiting entries, taken by index as another thread appends meanwhile."""
        return [self._waiting[index] for index in range(len(self._waiting))]

    def _read_older_files(self, database: Database) -> list[Entry]:
        """A few files in each round, so that a large folder takes little from acquisition."""
        if self._look_for_files:
            self._look_for_files, self._all_changed = False, True
            began, found = time.monotonic(), unread_files(database, self._out)
            self._look_again_at = began + (time.monotonic() - began) / _LOOKING_SHARE
            ours = {self._out / os.fsdecode(each.columns["path"]) for each in self._snapshot()}
            self._unread = deque(path for path in found if path not in ours)
        if not self._unread:
            return []
        return read_batch(self._out, self._unread, lambda text: self._throttle.warn("%s", text))

    def _changed_doses(self, database: Database, added: int) -> dict[str, StreamDose]:
        found = {}
        if self._all_changed:  # a stream whose results have all gone has had nothing
            found = dict.fromkeys(self._told, StreamDose()) | reading.doses(database)
        for stream in {self._added[index][0] for index in range(added)} - found.keys():
            found[stream] = reading.doses(database, stream).get(stream, StreamDose())
        self._all_changed = False
        return found

    def _tell(self, doses: dict[str, StreamDose], added: int) -> None:
        """The first `added` results are part of these `doses`."""
        keys: dict[str, list[ResultKey]] = {}
        for stream, key in (self._added.popleft() for _ in range(added)):
            keys.setdefault(stream, []).append(key)
        for stream, dose in doses.items():
            if stream in keys or dose != self._told.get(stream):
                self.news.append((stream, dose, keys.get(stream, [])))
        self._told = {name: dose for name, dose in (self._told | doses).items() if dose.fields}


def _modified_ns(path: os.PathLike[str]) -> int:
    try:
        return os.stat(path).st_mtime_ns
    except FileNotFoundError:
        return 0
