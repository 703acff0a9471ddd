"""A file's frames, reduced to histograms, one in memory at a time."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path

from pbmstream.formats.importers import ImportOptions, Source, check_file, is_recording, open_source
from pbmstream.frames.flagged import with_flags
from pbmstream.frames.frame import Block, Frame
from pbmstream.protocol.messages import as_stream_name
from pbmstream.storage.recorded_frames import FrameEntry, RecordingIndex
from pbmstream.text import as_unicode


def file_frames(path: Path, options: ImportOptions, note: Callable[[str], None]) -> Iterator[Frame]:
    """All of a recording or an imported file. Errors don't repeat the path: the caller names it."""
    check_file(path, options)
    if not is_recording(path):
        with closing(open_source(path, options)) as source:
            for finding in source.notes:
                note(str(finding))
            yield from imported_frames(path, source)
        return
    index = RecordingIndex(path, options.limits)
    for item in index.within_limits():
        index.check_limits()
        if isinstance(item, FrameEntry):
            yield recorded_frame(item, options)
        else:
            note(str(item))
    index.check_limits()


def recorded_frame(entry: FrameEntry, options: ImportOptions) -> Frame:
    frame = entry.load()
    frame.scan = options.describe(frame.scan)
    return frame


def imported_frames(path: Path, source: Source, numbers: tuple[int, ...] = ()) -> Iterator[Frame]:
    """The numbered frames, or with no numbers all of them."""
    stream, name = as_stream_name(as_unicode(path.stem)), as_unicode(path.name)
    wanted: Iterable[int | None] = numbers or [None]
    for each in wanted:
        for number, rows in itertools.groupby(source.blocks(each), lambda block: block.frame):
            frame = Frame(stream, number, source.scan, source=name)
            for block in rows:
                described = with_flags(source.scan, block.row, block.counts)
                frame.add(Block.reduce(stream, number, block.row, *described))
            yield frame
