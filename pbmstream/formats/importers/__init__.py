"""Files that other programs wrote, as frames of counts."""

from contextlib import ExitStack
from pathlib import Path

from pbmstream.errors import InputError
from pbmstream.formats.importers.arrays.source import ArraySource
from pbmstream.formats.importers.containers import READERS, open_arrays
from pbmstream.formats.importers.ptu.source import PtuSource
from pbmstream.formats.importers.source import ImportOptions, Source
from pbmstream.formats.importers.waveforms import DIGITISER_SUFFIXES, holds_waveform, open_digitiser

__all__ = [
    "SUFFIXES",
    "ImportOptions",
    "Source",
    "check_file",
    "frame_numbers",
    "is_recording",
    "open_source",
]

SUFFIXES = (".pbm", ".ptu", *READERS, *DIGITISER_SUFFIXES)
_PICTURES = (".png", ".jpg", ".jpeg", ".bmp")


def is_recording(path: Path) -> bool:
    return path.suffix.lower() == ".pbm"


def check_file(path: Path, options: ImportOptions | None = None) -> None:
    suffix = path.suffix.lower()
    if not path.is_file():
        raise InputError("it is a folder, not a file" if path.is_dir() else "no such file")
    if suffix in _PICTURES:
        raise InputError(
            "a picture's grey levels are not counts; `simulate --image` takes pictures"
        )
    if suffix not in SUFFIXES and not (options and options.raw_type):
        raise InputError(f"its type is unknown; these are read: {' '.join(SUFFIXES)}")


def open_source(path: Path, options: ImportOptions) -> Source:
    """Errors don't repeat the path: the caller names it."""
    check_file(path, options)
    if path.suffix.lower() == ".ptu":
        return PtuSource(path, options)
    if options.no_scan or holds_waveform(path, options):
        return open_digitiser(path, options)
    with ExitStack() as stack:
        arrays = open_arrays(path, stack, options.limits)
        source = ArraySource(arrays, options, owner := ExitStack())
        owner.push(stack.pop_all())
        return source


def frame_numbers(source: Source) -> list[range] | None:
    """The frames that can be asked for one by one, or None if it must be read from its start."""
    if isinstance(source, ArraySource):
        return source.written_frames
    return None if source.frame_count is None else [range(source.frame_count)]
