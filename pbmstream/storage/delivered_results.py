"""One result file for each acknowledged frame, however often the processor works on it.

After a restart the processor goes over its last frames again, and a frame that was written as
partial may become whole. So each file says where in which session its frame began.
"""

import itertools
import os
import uuid
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import h5py

from pbmstream.results.result import FrameResult
from pbmstream.results.summary import Summary
from pbmstream.storage.paths import candidates, sync_folder
from pbmstream.storage.results import write_result

_LATEST_FILES = 8  # of one name, from acquisitions that share a stream's name


class Delivery(NamedTuple):
    session: str
    first: int  # the sequence number of the frame's first message
    rows: int

    def __str__(self) -> str:
        return f"{self.session} {self.first} {self.rows}"


def write_once(
    result: FrameResult, wanted: Path, fingerprint: str, delivery: Delivery, summary: Summary
) -> Path | None:
    """Return where the result went, or None if it is there already with as many rows."""
    write = partial(
        write_result, result, fingerprint=fingerprint, delivery=str(delivery), summary=summary
    )
    taken = deque(itertools.takewhile(os.path.lexists, candidates(wanted)), _LATEST_FILES)
    for path in reversed(taken):
        if (earlier := _read_delivery(path)) and earlier[:2] == delivery[:2]:
            if earlier.rows >= delivery.rows:
                return None
            if _replace(path, write):
                return path
            break
    return write(wanted)


def _read_delivery(path: Path) -> Delivery | None:
    # No lock, so that it works on a file that a viewer has open.
    with suppress(OSError, KeyError, ValueError), open(path, "rb") as raw, h5py.File(raw) as file:
        session, first, rows = str(file.attrs["delivery"]).split()
        return Delivery(session, int(first), int(rows))
    return None


def _replace(path: Path, write: Callable[[Path], Path]) -> bool:
    hidden = path.with_name(f".{uuid.uuid4().hex}.part")
    written = write(hidden)
    try:
        written.replace(path)
    except PermissionError:  # on Windows, while a viewer has it open
        return False
    finally:
        written.unlink(missing_ok=True)
    sync_folder(path.parent)
    return True
