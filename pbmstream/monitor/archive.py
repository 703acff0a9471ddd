"""The output folder as the page sees it. Each answer may wait on the disk, so ask from a thread."""

import logging
import math
import sqlite3
import threading
import time
from contextlib import AbstractContextManager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

from pbmstream.errors import InputError
from pbmstream.monitor.cards import dose_map_card
from pbmstream.monitor.history import as_runs
from pbmstream.storage.logbook import reading
from pbmstream.storage.logbook.catch_up import catch_up
from pbmstream.storage.logbook.database import (
    Database,
    copy_logbook,
    error_code,
    open_logbook,
    with_repair,
)
from pbmstream.storage.logbook.episodes import episodes
from pbmstream.storage.paths import LOGBOOK

log = logging.getLogger(__name__)

PAGE_RESULTS = 12
_LISTED_STREAMS, _LISTED_EPISODES = 500, 100
_LOOK_S = 60.0
_YOUNGEST_S = 10.0  # a younger result is left to the processor that wrote it
_SHORTEST_SPAN_S = 2.0


class Archive:
    """While entered, it adds to the logbook any results that no processor has put there.

    If the logbook can't be written, a temporary copy is kept up to date and read in its place.
    """

    def __init__(self, out: Path, look_at_once: bool = True) -> None:
        self._out, self._look_at_once = out, look_at_once
        self._logbook_folder = out
        self._copy: TemporaryDirectory[str] | None = None
        self._problem: str | None = None
        self._stopping, self._unread = threading.Event(), 0
        self._thread = threading.Thread(target=self._follow, name="archive")

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping.set()
        self._thread.join()
        if self._copy:
            self._copy.cleanup()

    def _follow(self) -> None:
        if self._look_at_once:
            self._look(-math.inf)
        while not self._stopping.wait(_LOOK_S):
            self._look(_YOUNGEST_S)

    def _look(self, youngest_s: float) -> None:
        out = self._out
        try:
            with_repair(out, lambda: self._catch_up(out, youngest_s), log.warning)
            self._logbook_folder, self._problem = out, None
        except (sqlite3.Error, OSError, InputError) as error:
            if out.is_dir() and error_code(error) != sqlite3.SQLITE_BUSY:  # which will pass
                self._look_with_a_copy()
        self._unread = 0

    def _look_with_a_copy(self) -> None:
        try:
            self._copy = self._copy or TemporaryDirectory(prefix="pbmstream-")
            folder = Path(self._copy.name)
            if self._logbook_folder != folder:
                copy_logbook(self._out, folder / LOGBOOK)
                self._logbook_folder = folder
            with_repair(folder, lambda: self._catch_up(folder, -math.inf), log.debug)
            self._problem = None
        except (sqlite3.Error, OSError, InputError) as error:
            self._problem = f"Neither the logbook nor a copy of it can be kept up to date: {error}"

    def _catch_up(self, logbook_folder: Path, youngest_s: float) -> None:
        with open_logbook(logbook_folder, write=True) as database:
            for unread in catch_up(database, self._out, log.debug, youngest_s):
                self._unread = unread
                if self._stopping.is_set():
                    break

    def _open(self) -> AbstractContextManager[Database]:
        if self._problem:
            raise InputError(self._problem)
        return open_logbook(self._logbook_folder)

    def history(self, stream: str | None, until_s: float | None, span_s: float) -> dict[str, Any]:
        """With no `stream`, the latest. With no `until_s`, up to now; with no span, all of it."""
        with self._open() as database:
            listed = reading.streams(database)
            stream = listed[0]["name"] if stream is None and listed else stream
            about = next((each for each in listed if each["name"] == stream), None)
            until_s = time.time() if until_s is None else until_s
            if about and not span_s:
                span_s = max(1.04 * (about["last_s"] - about["first_s"]), _SHORTEST_SPAN_S)
                until_s = (about["first_s"] + about["last_s"] + span_s) / 2
            from_s = until_s - (span_s := span_s or _LOOK_S)
            table, in_pa, step_s = reading.beam_table(database, stream or "", from_s, until_s)
            found, count = episodes(database, stream, from_s, until_s, _LISTED_EPISODES)
            dose = reading.doses(database, stream or "").get(stream or "")
        return {
            "streams": [each["name"] for each in listed[:_LISTED_STREAMS]],
            "stream": stream,
            "about": about,
            "from": from_s,
            "until": until_s,
            "runs": as_runs(table, 0, span_s, max(2 * step_s, 0.5)),
            "in_pa": in_pa,
            "episodes": found,
            "episode_count": count,
            "totals": dose and dose.totals(),
            "unread": self._unread,
        }

    def dose_map(self, stream: str) -> dict[str, Any] | None:
        with self._open() as database:
            found = reading.dose_map(database, stream)
        return found and dose_map_card(found)

    def results(
        self, stream: str, offset: int, frame: int | None, near_s: float | None
    ) -> dict[str, Any]:
        """A page of results. Given a frame or a time, the page that has it, and its `found` id."""
        with self._open() as database:
            place = None
            if frame is not None or near_s is not None:
                place = reading.find_frame(database, stream, frame, near_s)
            offset = offset if place is None else place - place % PAGE_RESULTS
            listed, total = reading.frame_list(database, stream, offset, PAGE_RESULTS)
        found = None if place is None else listed[place - offset]["id"]
        return {"results": listed, "offset": offset, "total": total, "found": found}

    def result_path(self, result_id: int) -> Path:
        """Never a file outside the folder, whatever the logbook or a link in the folder says."""
        with self._open() as database:
            name = reading.result_file(database, result_id)
        if name is None:
            raise InputError("the logbook has no such result")
        if not (path := (self._out / name).resolve()).is_relative_to(self._out.resolve()):
            raise InputError("this result lies outside the output folder, so it is not served")
        return path
