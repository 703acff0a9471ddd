"""Writes results, and holds them for another try while the disk is full or gone."""

import logging
from collections import deque
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

from pbmstream.protocol.limits import MIB
from pbmstream.results.result import LAYERS, FrameResult
from pbmstream.results.summary import Assessment
from pbmstream.server.write_faults import WriteFaults
from pbmstream.storage.delivered_results import Delivery, write_once
from pbmstream.storage.results import write_result

log = logging.getLogger(__name__)

_HELD_BYTES, _HELD_RESULTS = 256 * MIB, 256

OnWritten = Callable[[FrameResult, Assessment, Path], None]


class Unwritten(NamedTuple):
    result: FrameResult
    assessment: Assessment
    wanted: Path
    fingerprint: str
    delivery: Delivery | None = None


class Outcome(NamedTuple):
    path: Path | None  # None if nothing was written now
    is_new: bool = True  # False if an earlier run has written it


class ResultWriter:
    """Acknowledged results are never given up: their senders wait while the backlog is large."""

    def __init__(self, out: Path, faults: WriteFaults, on_written: OnWritten) -> None:
        self._out, self._faults, self._on_written = out, faults, on_written
        self._held: deque[Unwritten] = deque()
        self._left_in_journal: set[str] = set()
        self.written = self.lost = 0
        self.has_large_backlog = False

    @property
    def held(self) -> int:
        return len(self._held)

    def unwritten_sessions(self) -> set[str]:
        held = {each.delivery.session for each in self._held if each.delivery}
        return held | self._left_in_journal

    def write(self, unwritten: Unwritten) -> Outcome:
        if outcome := self._try(unwritten):
            return outcome
        self._held.append(unwritten)
        plain = deque(each for each in self._held if not each.delivery)
        while len(plain) > 1 and _too_much(plain):
            oldest = plain.popleft()
            self._held = deque(each for each in self._held if each is not oldest)
            self._give_up(oldest)
        self._check_backlog()
        return Outcome(None)

    def retry(self) -> None:
        while self._held and (outcome := self._try(self._held[0])):
            self._held.popleft()
            if outcome.path:
                log.info("%s is written after all", outcome.path)
        self._held.rotate(-1)  # one stream's bad folder must not keep the others' results back
        self._check_backlog()

    def close(self) -> None:
        for _ in range(len(self._held)):
            self.retry()
        while self._held:
            self._give_up(self._held.popleft())

    def _try(self, unwritten: Unwritten) -> Outcome | None:
        result, assessment, wanted, fingerprint, delivery = unwritten
        if not self._out.exists():  # it is made again, but earlier results went with it
            self._faults.failed("results", FileNotFoundError(f"{self._out} has gone"))
        try:
            if delivery:
                path = write_once(result, wanted, fingerprint, delivery, assessment.summary)
            else:
                path = write_result(result, wanted, fingerprint, summary=assessment.summary)
        except OSError as error:
            self._faults.failed("results", error)
            return None
        if path:
            self.written += 1
            self._on_written(result, assessment, path)
        if all(held is unwritten for held in self._held):
            self._faults.succeeded("results")
        return Outcome(path, is_new=path is not None)

    def _check_backlog(self) -> None:
        self.has_large_backlog = _too_much([each for each in self._held if each.delivery])

    def _give_up(self, unwritten: Unwritten) -> None:
        self.lost += 1
        if unwritten.delivery:
            self._left_in_journal.add(unwritten.delivery.session)
            log.error("%s is not written yet: the next start will write it", unwritten.wanted)
        else:
            log.error("%s was never written", unwritten.wanted)


def _too_much(held: Collection[Unwritten]) -> bool:
    size = sum(len(LAYERS) * each.result.eta.nbytes for each in held)
    return size > _HELD_BYTES or len(held) > _HELD_RESULTS
