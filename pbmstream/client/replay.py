"""A recording or an imported file, as timed messages."""

import itertools
import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

from pbmstream.client.pacing import Pacer
from pbmstream.client.push_socket import MESSAGE_BYTES, PushSocket
from pbmstream.errors import InputError, about
from pbmstream.formats.importers import ImportOptions, is_recording, open_source
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import End, Message, Rows, as_stream_name, encode
from pbmstream.storage.recording import Damage, read_file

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


def _recorded(path: Path, options: ImportOptions, limits: Limits) -> Iterator[Timed]:
    previous = None
    for item in read_file(path, limits):
        if isinstance(item, Damage):
            log.warning("%s: %s", path, item)
            continue
        message = item.message
        if isinstance(message, Rows):
            message = message._replace(scan=options.describe(message.scan))
        yield max(item.arrival - (previous or item.arrival), 0.0), message
        previous = item.arrival


def _imported(path: Path, options: ImportOptions, paced: bool) -> Iterator[Timed]:
    with closing(open_source(path, options)) as source:
        scan, stream = source.scan, as_stream_name(path.stem)
        for note in source.notes:
            log.info("%s: %s", path, note)
        row_s = (scan.cols + scan.flyback_pixels) * (scan.dwell_s or 0.0)
        for frame, row, counts in source.blocks():
            step = 1 if paced and row_s else max(1, MESSAGE_BYTES // counts[0].nbytes)
            for at in range(0, len(counts), step):
                yield row_s, Rows(stream, frame, row + at, scan, counts[at : at + step])


def file_messages(
    paths: list[Path], options: ImportOptions, limits: Limits, picks: FramePicks, paced: bool
) -> Iterator[Timed]:
    """A picked frame follows the last at once: the time of those left out is not waited."""
    for path in paths:
        with about(path):
            if is_recording(path):
                messages = _recorded(path, options, limits)
            else:
                messages = _imported(path, options, paced)
            yield from (t for t in messages if isinstance(t[1], End) or t[1].frame in picks)


def replay(
    passes: Iterable[Iterable[Timed]], socket: PushSocket, speed: float, stream: str | None
) -> int:
    """Send each pass, numbering its frames on from the one before. Return the rows sent."""
    open_streams: dict[str, None] = {}
    try:
        rows = _send_passes(passes, socket, speed, stream, open_streams)
    except BaseException:  # without an `end`, a second replay would be taken for repeats
        socket.abort(*(encode(End(name)) for name in open_streams))
        raise
    socket.finish(*(encode(End(name)) for name in open_streams))
    return rows


def _send_passes(
    passes: Iterable[Iterable[Timed]],
    socket: PushSocket,
    speed: float,
    stream: str | None,
    open_streams: dict[str, None],
) -> int:
    pacer, rows, shift = Pacer(), 0, 0
    for messages, next_pass in itertools.pairwise(itertools.chain(passes, [None])):
        lowest, highest, ended = math.inf, -1, dict[str, None]()
        for delay, message in messages or ():
            name = stream or message.stream
            if isinstance(message, End):
                ended[name] = None  # held back, if a later pass carries the stream on
                continue
            for each in [each for each in ended if each == name or next_pass is None]:
                del ended[each]
                if each in open_streams:
                    socket.send(encode(End(each)))
                    del open_streams[each]
            pacer.wait(delay / speed)
            open_streams[name] = None
            socket.send(encode(message._replace(stream=name, frame=message.frame + shift)))
            rows += len(message.counts)
            lowest, highest = min(lowest, message.frame), max(highest, message.frame)
        if not rows:
            raise InputError(
                "there are no rows to send: no frame in the file is among those picked"
            )
        shift += highest - int(lowest) + 1
    return rows
