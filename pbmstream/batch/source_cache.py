"""Keeps the last imported file open between jobs: some formats must be read whole to be opened."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pbmstream.formats.importers import ImportOptions, Source, open_source


@dataclass
class _Loan:
    source: Source
    borrowers: int = 0


_lock = threading.Lock()
_loans: dict[tuple[Path, int, int, str], _Loan] = {}


@contextmanager
def borrowed_source(path: Path, options: ImportOptions) -> Iterator[Source]:
    status = path.stat()
    key = (path, status.st_mtime_ns, status.st_size, repr(options))
    with _lock:
        if key not in _loans:
            _close_idle()
            _loans[key] = _Loan(open_source(path, options))
        loan = _loans[key]
        loan.borrowers += 1
    try:
        yield loan.source
    finally:
        with _lock:
            loan.borrowers -= 1


def close_sources() -> None:
    with _lock:
        _close_idle()


def _close_idle() -> None:
    for key in [key for key, loan in _loans.items() if not loan.borrowers]:
        _loans.pop(key).source.close()
