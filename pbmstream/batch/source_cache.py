"""Keeps the last imported file open between jobs: some formats must be read whole to be opened."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pbmstream.formats.importers import ImportOptions, Source, open_source


@dataclass
class _OpenSource:
    source: Source
    users: int = 0


_lock = threading.Lock()
_open_sources: dict[tuple[Path, int, int, str], _OpenSource] = {}


@contextmanager
def cached_source(path: Path, options: ImportOptions) -> Iterator[Source]:
    status = path.stat()
    key = (path, status.st_mtime_ns, status.st_size, repr(options))
    with _lock:
        if key not in _open_sources:
            _close_idle()
            _open_sources[key] = _OpenSource(open_source(path, options))
        entry = _open_sources[key]
        entry.users += 1
    try:
        yield entry.source
    finally:
        with _lock:
            entry.users -= 1


def close_sources() -> None:
    with _lock:
        _close_idle()


def _close_idle() -> None:
    for key in [key for key, entry in _open_sources.items() if not entry.users]:
        _open_sources.pop(key).source.close()
