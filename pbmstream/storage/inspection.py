"""What a recording holds, as plain values."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pbmstream.protocol.limits import Limits
from pbmstream.storage.recorded_frames import RecordingIndex, is_over_a_limit, limit_error
from pbmstream.storage.recording import Damage

Fact = tuple[str, dict[str, Any]]


def recording_facts(path: Path, limits: Limits, idle_timeout: float) -> Iterator[Fact]:
    """("frame", ...) and ("damage", ...) as they are met, and then ("summary", ...)."""
    index, frames = RecordingIndex(path, limits, idle_timeout), dict[str, int]()
    refused: list[Damage] = []
    for item in index:
        if isinstance(item, Damage) and is_over_a_limit(item):
            refused = refused or [item]
            continue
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
    if refused and not frames:
        raise limit_error(refused[0])
    first, last = index.arrivals or (None, None)
    summary = {
        "streams": frames,
        "messages": index.messages,
        "first_time": first,
        "last_time": last,
    }
    tally = {k: v for k, v in asdict(index.tally).items() if k != "accepted"}
    yield "summary", summary | tally | {"bytes": path.stat().st_size}
    if refused:
        raise limit_error(refused[0])
