"""What a recording holds, as plain values."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pbmstream.protocol.limits import Limits
from pbmstream.storage.recorded_frames import RecordingIndex
from pbmstream.storage.recording import Damage

Fact = tuple[str, dict[str, Any]]


def recording_facts(path: Path, limits: Limits, idle_timeout: float) -> Iterator[Fact]:
    """("frame", ...) and ("damage", ...) as they are met, and then ("summary", ...)."""
    index, frames = RecordingIndex(path, limits, idle_timeout), dict[str, int]()
    for item in index.within_limits():
        if isinstance(item, Damage):
            yield "damage", item._asdict()
            continue
        frame = item.outline
        frames[frame.stream] = frames.get(frame.stream, 0) + 1
        yield (
            "frame",
            {
                "stream": frame.stream,
                "acquisition": item.acquisition,
                "frame": frame.number,
                "missing_rows": frame.missing_rows,
                "gaps": [[gap.start, gap.stop - 1] for gap in frame.gaps()],
                "scan": frame.scan.to_dict(),
            },
        )
    if not frames:
        index.check_limits()
    first, last = index.arrivals or (None, None)
    summary = {
        "streams": frames,
        "messages": index.messages,
        "first_time": first,
        "last_time": last,
    }
    statistics = {k: v for k, v in asdict(index.statistics).items() if k != "accepted"}
    yield "summary", summary | statistics | {"bytes": path.stat().st_size}
    index.check_limits()
