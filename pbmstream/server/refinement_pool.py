"""Refines closed frames off the receiving thread, and writes their results in order."""

import logging
import os
import queue
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from pbmstream.config import Config
from pbmstream.frames import refinement
from pbmstream.frames.frame import Frame
from pbmstream.frames.integrator import Integrator, integrate
from pbmstream.frames.refinement import Refined
from pbmstream.frames.series import Series
from pbmstream.protocol.delivery import Session
from pbmstream.protocol.limits import MIB
from pbmstream.protocol.publications import Publication
from pbmstream.protocol.series import series_number
from pbmstream.results.result import FrameResult
from pbmstream.results.summary import assess, result_facts
from pbmstream.server import reports
from pbmstream.server.recorder import Recorder
from pbmstream.server.result_writer import OnWritten, ResultWriter, Unwritten
from pbmstream.server.write_faults import WriteFaults
from pbmstream.storage.delivered_results import Delivery
from pbmstream.storage.results import result_path
from pbmstream.text import as_unicode

log = logging.getLogger(__name__)

_SMALLEST_CHARGE = 4 * MIB  # a tiny frame still takes milliseconds
_MOST_WORKERS = 4  # by default
_RETRY_S = 1.0
_NICENESS = 2  # more would starve refinement whenever another program is busy


class Failure(NamedTuple):
    stream: str
    frame: int
    error: Exception


class _Job(NamedTuple):
    frame: Frame
    refined: Future[Refined]
    session: str | None  # with acknowledged delivery


class _Release(NamedTuple):
    """A session's messages before `stop` are not needed once their results are on the disk."""

    session: str
    stream: str
    stop: int


Notice = Publication | Failure


class RefinementPool:
    """`notify` is called from the writing thread; `wanted` gives the subscribed topics."""

    def __init__(
        self,
        config: Config,
        faults: WriteFaults,
        notify: Callable[[list[Notice]], None],
        wanted: Callable[[], frozenset[str]],
        on_written: OnWritten,
        recorder: Recorder,
    ) -> None:
        self._recorder = recorder
        self._config, self._notify, self._wanted = config, notify, wanted
        self._settings, self._out = config.settings(), Path(config.out)
        workers = config.workers or min(os.cpu_count() or 1, _MOST_WORKERS)
        self._pool = ThreadPoolExecutor(workers, "refine", _lower_priority)
        self._jobs: queue.SimpleQueue[_Job | _Release | str | None] = queue.SimpleQueue()
        self._integrators: dict[str, Integrator] = {}
        self._series: dict[str, Series] = {}  # of streams with no scan
        self._deliveries: dict[str, dict[int, Delivery]] = {}  # of each stream's latest group
        self._releases: dict[str, _Release] = {}
        self.writer = ResultWriter(self._out, faults, on_written)
        # Each of these has one writing thread, so none needs a lock.
        self.submitted = self._finished = self._bytes_in = self._bytes_out = self.failed = 0
        self._thread = threading.Thread(target=self._run, name="results")
        self._thread.start()

    @property
    def backlog_frames(self) -> int:
        return self.submitted - self._finished

    @property
    def backlog_bytes(self) -> int:
        return self._bytes_in - self._bytes_out

    @property
    def full(self) -> bool:
        """One frame, however large, never holds the next one back."""
        return self.backlog_frames > 1 and self.backlog_bytes > self._config.limits.backlog_bytes

    def submit(self, frame: Frame, session: Session | None = None) -> None:
        self.submitted += 1
        self._bytes_in += _charge(frame)
        refined = self._pool.submit(refinement.refine, frame, self._settings)
        self._jobs.put(_Job(frame, refined, session.name if session else None))

    def release(self, session: Session) -> None:
        """All that the session has sent so far is in the frames that have been submitted."""
        self._jobs.put(_Release(session.name, session.stream or "", session.next))

    def end_acquisition(self, stream: str) -> None:
        """No later frame will be integrated with those submitted so far."""
        self._jobs.put(stream)

    def close(self) -> None:
        """Finish everything submitted."""
        self._jobs.put(None)
        self._thread.join()
        self._pool.shutdown()

    def _run(self) -> None:
        retry_at = 0.0
        while self._take_job():
            if self.writer.held and time.monotonic() >= retry_at:
                self.writer.retry()
                retry_at = time.monotonic() + _RETRY_S
            self._pass_on_releases()
        for stream in list(self._series):
            self._end_series(stream)
        self.writer.close()
        self._pass_on_releases()

    def _pass_on_releases(self) -> None:
        for session in self._releases.keys() - self.writer.unwritten_sessions():
            self._recorder.release(*self._releases.pop(session))

    def _take_job(self) -> bool:
        try:
            job = self._jobs.get(timeout=_RETRY_S)
        except queue.Empty:
            return True
        if isinstance(job, _Job):
            self._finish(job)
        elif isinstance(job, _Release):
            self._releases[job.session] = job
        elif job is not None:
            if integrator := self._integrators.pop(job, None):
                self._integrate(integrator.flush())
            self._end_series(job)
            self._deliveries.pop(job, None)
        return job is not None

    def _end_series(self, stream: str) -> None:
        try:
            for result in self._series.pop(stream, Series()).flush():
                self._deliver([], result, "")
        except Exception as error:
            self._fail(stream, 0, error)

    def _finish(self, job: _Job) -> None:
        frame, size = job.frame, self._config.integrate
        deliveries = self._deliveries.setdefault(frame.stream, {})
        if job.session:
            first = min(block.origin for block in frame.blocks)
            deliveries[frame.number] = Delivery(
                job.session, first, frame.scan.rows - frame.missing_rows
            )
        try:
            refined = job.refined.result()
            if frame.scan.no_scan:
                for result in self._series.setdefault(frame.stream, Series()).add(refined.result):
                    self._deliver([], result, "")
            else:
                mark = refinement.fingerprint(frame, self._settings)
                self._deliver([refined], refined.result, mark)
            if size > 1 and not frame.scan.no_scan:
                integrator = self._integrators.setdefault(frame.stream, Integrator(size))
                self._integrate(integrator.add(refined))
        except Exception as error:  # it costs this frame's result, and nothing else
            self._fail(frame.stream, frame.number, error)
        if job.session:
            # The latest group stays in the journal: it may be unfinished, and after a restart it
            # is what tells a repeated row from a new one.
            group_of = series_number if frame.scan.no_scan else lambda number: number // size
            for number in [n for n in deliveries if group_of(n) != group_of(frame.number)]:
                del deliveries[number]
            first = min(delivery.first for delivery in deliveries.values())
            self._releases[job.session] = _Release(job.session, frame.stream, first)
        self._bytes_out += _charge(frame)
        self._finished += 1

    def _integrate(self, groups: list[list[Refined]]) -> None:
        for group in groups:
            try:
                result = integrate(group, self._config.integrate, align=self._config.align)
                self._deliver(group, result, "", integrated=True)
            except Exception as error:
                self._fail(group[0].result.stream, group[0].result.frame, error)

    def _deliver(
        self, group: list[Refined], result: FrameResult, fingerprint: str, integrated: bool = False
    ) -> None:
        wanted_path = result_path(self._out, result.stream, result.frame, integrated)
        deliveries = self._deliveries[result.stream]
        delivery = deliveries.get(group[0].result.frame) if group else None
        if result.scan.no_scan:
            members = [each for n, each in deliveries.items() if series_number(n) == result.frame]
            rows = sum(each.rows for each in members)
            delivery = min(members)._replace(rows=rows) if members else None
        elif delivery and integrated:
            delivery = delivery._replace(rows=sum(refined.lines for refined in group))
        assessment = assess(result)
        path, is_new = self.writer.write(
            Unwritten(result, assessment, wanted_path, fingerprint, delivery)
        )
        if not is_new:
            return
        if path:
            log.info("wrote %s", path)
        notices: list[Notice] = []
        if "preview" in self._wanted() and not integrated:
            notices += reports.preview_reports(result)
        if "trace" in self._wanted() and not integrated:
            notices.append(reports.trace_report(result))
        where = as_unicode(str(path.absolute())) if path else None
        facts = result_facts(result, assessment) | {"path": where}
        self._notify([*notices, Publication("frame", facts)])

    def _fail(self, stream: str, frame: int, error: Exception) -> None:
        log.error("frame %d of %r has no result", frame, stream, exc_info=error)
        self.failed += 1
        if delivery := self._deliveries[stream].get(frame):
            self._recorder.keep(delivery.session, delivery.first)
        self._notify([Failure(stream, frame, error)])


def _charge(frame: Frame) -> int:
    return max(frame.nbytes + frame.charge, _SMALLEST_CHARGE)


def _lower_priority() -> None:
    if sys.platform == "linux":  # elsewhere this would lower the whole process
        os.nice(_NICENESS)
