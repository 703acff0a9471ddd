"""Logging to standard error, as text or JSON, in a way that can't hold up the caller."""

import json
import logging
import queue
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

from pbmstream.text import printable

_QUEUED_LINES = 10000
_BURST, _PERIOD_S = 10, 10.0
_FLUSH_S = 2.0


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return f"{self.formatTime(record)} {record.levelname.lower()}: {printable(record.message)}"


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry)


class _BackgroundHandler(logging.Handler):
    """A full pipe, or text selected in a Windows console, blocks a write while it lasts."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: queue.Queue[str | None] = queue.Queue(_QUEUED_LINES)
        self.thread = threading.Thread(target=self._write, name="log", daemon=True)
        self.thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(queue.Full):
            self.lines.put_nowait(self.format(record))

    def _write(self) -> None:
        while (line := self.lines.get()) is not None:
            # Past sys.stderr, whose lock a blocked thread would hold against the exit.
            # Unlike os.write, this file converts UTF-8 for a Windows console.
            with suppress(OSError), open(2, "wb", buffering=0, closefd=False) as raw:
                raw.write(f"{line}\n".encode(sys.stderr.encoding or "utf-8", "backslashreplace"))


@contextmanager
def logging_to_stderr(as_json: bool = False) -> Iterator[None]:
    handler, logger = _BackgroundHandler(), logging.getLogger("pbmstream")
    handler.setFormatter(_JsonFormatter() if as_json else _TextFormatter())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        with suppress(queue.Full):
            handler.lines.put_nowait(None)
        handler.thread.join(_FLUSH_S)


class Throttle:
    """Logs a few warnings in each period, and then how many it left out."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger, self._period_end, self._count = logger, 0.0, 0

    def warn(self, text: str, *arguments: object) -> None:
        if (now := time.monotonic()) >= self._period_end:
            if self._count > _BURST:
                self._logger.warning("%d more warnings were left out", self._count - _BURST)
            self._period_end, self._count = now + _PERIOD_S, 0
        self._count += 1
        if self._count <= _BURST:
            self._logger.warning(text, *arguments)
