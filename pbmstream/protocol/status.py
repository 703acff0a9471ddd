"""The `status` message. A test holds these fields against the table in docs/protocol.md."""

from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True, kw_only=True)
class Status:
    """Counts run from `started`, and received = accepted + repeated + stale + refused."""

    time: float
    started: float
    received: int
    accepted: int
    repeated: int
    stale: int
    refused: int
    resent: int
    unsafe_messages: int
    recovered_rows: int
    refused_connections: int
    disconnections: int
    missing_rows: int
    missing_frames: int
    pixels: int
    pixel_rate: float
    open_bytes: int
    backlog_frames: int
    backlog_bytes: int
    frames_closed: int
    frames_failed: int
    results_written: int
    results_waiting: int
    results_lost: int
    write_errors: int
    recording: Literal["off", "on", "failing"]
    unrecorded_messages: int
    tolerance: float
    streams: list[str]
    alarms: list[dict[str, Any]]
    recent_alarms: list[dict[str, Any]]
