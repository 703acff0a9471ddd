"""A recording or an imported file, as timed messages."""

import itertools
import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from pbmstream.client.digitiser.batching import RowBatcher
from pbmstream.client.link import MESSAGE_BYTES, Link
from pbmstream.client.pacing import Pacer
from pbmstream.errors import InputError, about
from pbmstream.formats.importers import ImportOptions, Source, is_recording, open_source
from pbmstream.frames.flagged import with_flags
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import End, Message, Rows, Stop, as_stream_name
from pbmstream.storage.recording import Damage, Record, read_file

log = logging.getLogger(__name__)

Timed = tuple[float, Message]  # seconds since the message before


class FramePicks:
    """Frame numbers, as in "0,4-7,20-". With no text, all of them."""

    def __init__(self, text: str | None = None) -> None:
        parts = (part.strip().partition("-") for part in (text or "0-").split(","))
        try:
            self._spans = [
                (int(a), (int(b) if b else math.inf) if dash else int(a)) for a, dash, b in parts
            ]
        except ValueError:
            raise InputError(f"frames are picked like 0,4-7,20-, not {text!r}") from None

    def __contains__(self, frame: int) -> bool:
        return any(first <= frame <= last for first, last in self._spans)

    def among(self, messages: Iterable[Timed]) -> Iterator[Timed]:
        return (each for each in messages if isinstance(each[1], End) or each[1].frame in self)


def recorded_messages(
    path: Path, items: Iterable[Record | Damage], options: ImportOptions
) -> Iterator[Timed]:
    previous = None
    for item in items:
        if isinstance(item, Damage):
            log.warning("%s: %s", path, item)
            continue
        message = item.message
        if isinstance(message, Rows):
            message = message._replace(scan=options.describe(message.scan))
        yield max(item.arrival - (previous or item.arrival), 0.0), message
        previous = item.arrival


def imported_messages(path: Path | str, source: Source, paced: bool) -> Iterator[Timed]:
    """The source's scan and notes are read afresh, as a growing file's may grow."""
    stream, told = as_stream_name(path.stem if isinstance(path, Path) else path), 0

    sent = dropped = 0

    def tell_notes() -> None:
        nonlocal told
        for note in source.notes[told:]:
            log.info("%s: %s", path, note)
        told = len(source.notes)

    with closing(source):
        tell_notes()
        for frame, row, counts in source.blocks():
            tell_notes()
            sent = frame * source.scan.rows + row + len(counts)
            dropped = getattr(source, "dropped_lines", 0)
            scan = source.scan
            row_s = (scan.cols + scan.flyback_pixels) * (scan.dwell_s or 0.0)
            # Flagged pixels are listed in each message's header, which must stay small.
            singly = (paced and row_s) or np.ma.isMaskedArray(counts)
            step = 1 if singly else max(1, MESSAGE_BYTES // counts[0].nbytes)
            for at in range(0, len(counts), step):
                described = with_flags(scan, row + at, counts[at : at + step])
                yield row_s, Rows(stream, frame, row + at, *described)
        tell_notes()
        if sent and source.scan.no_scan:  # With no image, the samples may end anywhere in a frame.
            sent += getattr(source, "dropped_lines", 0) - dropped
            yield 0.0, End(stream, Stop(*divmod(sent, source.scan.rows)))


def file_messages(
    paths: list[Path], options: ImportOptions, limits: Limits, picks: FramePicks, paced: bool
) -> Iterator[Timed]:
    """A picked frame follows the last at once: the time of those left out is not waited."""
    for path in paths:
        with about(path):
            if is_recording(path):
                messages = recorded_messages(path, read_file(path, limits), options)
            else:
                messages = imported_messages(path, open_source(path, options), paced)
            yield from picks.among(messages)


def replay(
    passes: Iterable[Iterable[Timed]], link: Link | RowBatcher, speed: float, stream: str | None
) -> int:
    """Send each pass, numbering its frames on from the one before. Return the rows sent."""
    open_streams: dict[str, None] = {}
    try:
        rows = _send_passes(passes, link, speed, stream, open_streams)
    except BaseException:  # without an `end`, a second replay would be taken for repeats
        link.abort(*map(End, open_streams))
        raise
    link.finish(*map(End, open_streams))
    return rows


def _send_passes(
    passes: Iterable[Iterable[Timed]],
    link: Link | RowBatcher,
    speed: float,
    stream: str | None,
    open_streams: dict[str, None],
) -> int:
    pacer, rows, shift = Pacer(), 0, 0
    for messages, next_pass in itertools.pairwise(itertools.chain(passes, [None])):
        lowest, highest, ended = math.inf, -1, dict[str, Stop | None]()
        for delay, message in messages or ():
            name = stream or message.stream
            if isinstance(message, End):
                stop = message.stop  # it says nothing of a frame that was not picked
                picked = stop and stop.frame == highest
                ended[name] = stop._replace(frame=highest + shift) if stop and picked else None
            # An end is held back while a later pass may carry the stream on.
            if name in ended and (next_pass is None or isinstance(message, Rows)):
                stop = ended.pop(name)
                if name in open_streams:
                    link.send(End(name, stop))
                    del open_streams[name]
            if isinstance(message, End):
                continue
            pacer.wait(delay / speed)
            open_streams[name] = None
            link.send(message._replace(stream=name, frame=message.frame + shift))
            rows += len(message.counts)
            lowest, highest = min(lowest, message.frame), max(highest, message.frame)
        if not rows:
            raise InputError(
                "there are no rows to send: no frame in the file is among those picked"
            )
        shift += highest - int(lowest) + 1
    return rows
