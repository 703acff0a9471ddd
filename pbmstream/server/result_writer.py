"""Writes results, and holds them for another try while the disk is full or gone."""

import logging
from collections import deque
from collections.abc import Callable
from pathlib import Path

from pbmstream.frames.result import LAYERS, Result
from pbmstream.protocol.limits import MIB
from pbmstream.server.write_faults import WriteFaults
from pbmstream.storage.results import write_result

log = logging.getLogger(__name__)

_HELD_BYTES, _HELD_RESULTS = 256 * MIB, 256


class ResultWriter:
    def __init__(
        self, out: Path, faults: WriteFaults, on_written: Callable[[Result, Path], None]
    ) -> None:
        self._out, self._faults, self._on_written = out, faults, on_written
        self._held: deque[tuple[Result, Path, str]] = deque()
        self.written = self.lost = 0

    @property
    def held(self) -> int:
        return len(self._held)

    def write(self, result: Result, wanted: Path, fingerprint: str) -> Path | None:
        """Return where the result went, or None if it could not be written yet."""
        if path := self._try(result, wanted, fingerprint):
            return path
        self._held.append((result, wanted, fingerprint))
        while len(self._held) > 1 and self._too_much():
            self._give_up()
        return None

    def retry(self) -> None:
        while self._held and (path := self._try(*self._held[0])):
            self._held.popleft()
            log.info("%s is written after all", path)
        self._held.rotate(-1)  # one stream's bad folder must not keep the others' results back

    def close(self) -> None:
        for _ in range(len(self._held)):
            self.retry()
        while self._held:
            self._give_up()

    def _try(self, result: Result, wanted: Path, fingerprint: str) -> Path | None:
        if not self._out.exists():  # it is made again, but earlier results went with it
            self._faults.failed("results", FileNotFoundError(f"{self._out} has gone"))
        try:
            path = write_result(result, wanted, fingerprint)
        except OSError as error:
            self._faults.failed("results", error)
            return None
        self.written += 1
        self._on_written(result, path)
        if all(held[0] is result for held in self._held):
            self._faults.succeeded("results")
        return path

    def _too_much(self) -> bool:
        size = sum(len(LAYERS) * result.eta.nbytes for result, _, _ in self._held)
        return size > _HELD_BYTES or len(self._held) > _HELD_RESULTS

    def _give_up(self) -> None:
        self.lost += 1
        log.error("%s was never written", self._held.popleft()[1])
