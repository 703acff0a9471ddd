"""Alarm episodes: each raising of an alarm, with all that followed until it was cleared."""

from collections.abc import Iterable
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

from pbmstream.frames.alarms import PROCESSOR_STOPPED, Alarm, still_raised_note
from pbmstream.frames.alarms.advice import advice_for
from pbmstream.number_text import duration
from pbmstream.storage.alarm_log import alarms_after
from pbmstream.storage.logbook.database import Database, note, scalar, set_note

_LONGEST_MESSAGE = 500
_LARGEST_INTEGER = 2**63 - 1  # SQLite's
_LATEST_S = 1e11  # later than this is no date
_NOT_LOGGED = "cleared"  # the first release did not say why
_UPSERT = """
INSERT INTO episodes VALUES
(:kind, :stream, :started, :last_seen, :outcome, :first_frame, :last_frame, :extreme, :message)
ON CONFLICT (stream, kind, started) DO UPDATE SET
    outcome = coalesce(excluded.outcome, outcome),
    last_seen = max(last_seen, excluded.last_seen),
    last_frame = CASE WHEN :last_seen < last_seen THEN last_frame ELSE excluded.last_frame END,
    extreme = CASE WHEN :last_seen < last_seen THEN extreme ELSE excluded.extreme END,
    message = CASE WHEN :last_seen < last_seen THEN message ELSE excluded.message END
"""


def take_in_alarm_log(database: Database, out: Path) -> bool:
    """Read on from where the last call stopped. Return whether there may be more."""
    place = note(database, "alarm_log_offset") or 0, note(database, "alarm_log_head") or b""
    alarms, reached = alarms_after(out, *place)
    if reached == place:
        return False
    record_alarms(database, alarms)
    set_note(database, "alarm_log_offset", reached[0])
    set_note(database, "alarm_log_head", reached[1])
    return True


def record_alarms(database: Database, alarms: Iterable[Alarm]) -> None:
    """Each may be given any number of times, and in any order with news of its own episode."""
    for alarm in alarms:
        if not 0 <= alarm.time < _LATEST_S:
            continue
        row = asdict(alarm) | {"stream": alarm.stream or ""}
        if alarm.started is None:
            row |= _first_release_fields(database, alarm)
        if row["outcome"]:
            row["message"] = alarm.message.removesuffix(still_raised_note(row["outcome"]))
        row["message"] = row["message"][:_LONGEST_MESSAGE]
        row["last_seen"] = row["last_seen"] or row["started"]
        for name in ("first_frame", "last_frame"):
            row[name] = row[name] and min(row[name], _LARGEST_INTEGER)
        database.execute(_UPSERT, row)


def _first_release_fields(database: Database, alarm: Alarm) -> dict[str, Any]:
    if alarm.state == "raised":
        return {"started": alarm.time}
    started = scalar(
        database,
        "SELECT max(started) FROM episodes WHERE stream = ? AND kind = ? AND started <= ?",
        alarm.stream or "",
        alarm.kind,
        alarm.time,
    )
    started = alarm.time if started is None else started
    if alarm.message.endswith(still_raised_note(PROCESSOR_STOPPED)):  # logged at the next start
        return {"started": started, "outcome": PROCESSOR_STOPPED}
    return {"started": started, "last_seen": alarm.time, "outcome": _NOT_LOGGED}


def episodes(
    database: Database, stream: str | None, from_s: float, until_s: float, most: int
) -> tuple[list[dict[str, Any]], int]:
    """The latest episodes in a span, and their number. A stream shares the processor's."""
    rows = "episodes WHERE started <= ? AND last_seen >= ? AND (? IS NULL OR stream IN ('', ?))"
    values = (until_s, from_s, stream, stream)
    found = database.execute(f"SELECT * FROM {rows} ORDER BY started DESC LIMIT ?", (*values, most))
    listed = [dict(row) | advice_for(row["kind"])._asdict() for row in found]
    for episode in listed:
        episode["stream"] = episode["stream"] or None
        episode["extent"] = describe_extent(episode)
    return listed, scalar(database, f"SELECT count(*) FROM {rows}", *values)


def describe_extent(episode: dict[str, Any]) -> str:
    """How long it lasted, how far the beam went, which frames it touched, and how it ended."""
    first, last, outcome = episode["first_frame"], episode["last_frame"], episode["outcome"]
    seconds = episode["last_seen"] - episode["started"]
    phrases = [f"for {duration(seconds)}"] if seconds > 0 else []
    if episode["extreme"] is not None:
        phrases.append(f"as far as {episode['extreme']:+.0%}")
    if first is not None:
        phrases.append(f"frame {first}" if first == last else f"frames {first} to {last}")
    if outcome is not None:
        phrases.append(f"still raised when the {outcome}" if " " in outcome else outcome)
    return ", ".join(phrases + ["not cleared"] * (outcome is None))


def local_time(seconds: float) -> str:
    try:
        return f"{datetime.fromtimestamp(seconds).astimezone():%Y-%m-%d %H:%M:%S %z}"
    except (ValueError, OverflowError, OSError):
        return "an unknown time"
