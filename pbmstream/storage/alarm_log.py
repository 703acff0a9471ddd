"""The alarm log: one JSON object a line, kept across restarts."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgspec

from pbmstream.frames.alarms import Alarm
from pbmstream.storage.paths import ALARM_LOG

_TAIL_BYTES, _CHUNK_BYTES, _HEAD_BYTES = 1 << 18, 1 << 20, 4096


def append_alarms(out: Path, alarms: Iterable[Alarm]) -> None:
    with (out / ALARM_LOG).open("a+b") as file:
        if file.tell():
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":  # a power cut left half a line
                file.write(b"\n")
        file.write(b"".join(msgspec.json.encode(alarm) + b"\n" for alarm in alarms))


def recent_alarms(out: Path) -> list[Alarm]:
    """The log's last entries, oldest first."""
    try:
        with (out / ALARM_LOG).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            lines = file.read().splitlines()
    except OSError:
        return []
    return _decoded(lines)


def alarms_after(out: Path, offset: int, head: bytes) -> tuple[list[Alarm], tuple[int, bytes]]:
    """The next whole lines, and the `offset` and `head` to go on from.

    `head` is the log's first line, by which a log that was moved away is told from its successor.
    """
    try:
        with (out / ALARM_LOG).open("rb") as file:
            first_line = file.readline(_HEAD_BYTES)
            if first_line != head or file.seek(0, os.SEEK_END) < offset:
                offset, head = 0, first_line
            file.seek(offset)
            chunk = file.read(_CHUNK_BYTES)
    except OSError:
        return [], (offset, head)
    whole = chunk.rfind(b"\n") + 1 or (len(chunk) if len(chunk) == _CHUNK_BYTES else 0)
    return _decoded(chunk[:whole].splitlines()), (offset + whole, head)


def _decoded(lines: list[bytes]) -> list[Alarm]:
    alarms = []
    for line in lines:
        with suppress(ValueError):  # the tail may start, or the file end, within a line
            alarms.append(msgspec.json.decode(line, type=Alarm))
    return alarms
