"""The alarm log: one JSON object a line, kept across restarts."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgspec

from pbmstream.frames.alarms import Alarm
from pbmstream.storage.paths import ALARM_LOG

_TAIL_BYTES = 1 << 18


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
    alarms = []
    for line in lines:
        with suppress(ValueError):  # the tail may start, or the file end, within a line
            alarms.append(msgspec.json.decode(line, type=Alarm))
    return alarms
