"""File names that stay inside their folder and never replace another file."""

import filecmp
import hashlib
import itertools
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from pbmstream.text import as_file_name

ALARM_LOG = "alarms.jsonl"  # beside the streams' folders, as is the logbook
LOGBOOK = "logbook.sqlite"
_WINDOWS_DEVICES = {"con", "prn", "aux", "nul", "conin$", "conout$"} | {
    f"{port}{digit}" for port in ("com", "lpt") for digit in "0123456789¹²³"
}
_LONGEST_NAME_BYTES = 100  # leaves room under Windows' 260-character paths
LONGEST_INNER_PATH = _LONGEST_NAME_BYTES + 39  # a stream's folder, and a temporary file in it


def stream_folder(out: Path, stream: str) -> Path:
    """The folder directly inside `out` for a stream, whatever its sender called it."""
    name = "".join(c if c.isalnum() or c in "-_.+=,()@ " else _escape(c) for c in stream) or "%"
    device = name.split(".")[0].rstrip().lower() in _WINDOWS_DEVICES
    if name[0] in ". " or device or name.lower() == ALARM_LOG or name.lower().startswith(LOGBOOK):
        name = _escape(name[0]) + name[1:]
    if name[-1] in ". ":  # Windows drops these
        name = name[:-1] + _escape(name[-1])
    if len(encoded := name.encode()) > _LONGEST_NAME_BYTES:
        digest = hashlib.sha256(encoded).hexdigest()[:16]
        name = f"{encoded[: _LONGEST_NAME_BYTES - 17].decode(errors='ignore')}~{digest}"
    return out / as_file_name(name)


def _escape(character: str) -> str:
    return "".join(f"%{byte:02X}" for byte in character.encode(errors="surrogatepass"))


def candidates(path: Path, first: int = 0, joint: str = "-") -> Iterator[Path]:
    """`name.ext`, `name-1.ext`, `name-2.ext` and so on, from the `first` of them."""
    suffix = ".ome" + path.suffix if path.stem.endswith(".ome") else path.suffix
    stem = path.name.removesuffix(suffix)
    for number in itertools.count(first):
        yield path.with_name(f"{stem}{joint}{number}{suffix}") if number else path


def export_candidates(path: Path) -> Iterator[Path]:
    """`name.ext`, `name.2.ext` and so on: `name-1` is, or will be, another result's name."""
    return itertools.chain([path], candidates(path, 2, "."))


class NewFile:
    """Write to `temporary`. Once the `new_file` block ends, `path` is where it went."""

    def __init__(self, wanted: Path) -> None:
        self.temporary = wanted.with_name(f".{uuid.uuid4().hex}.part")
        self.path = wanted


def new_file(wanted: Path, first_suffix: int = 0) -> AbstractContextManager[NewFile]:
    """Make a file appear whole and on the disk, under the first free name, or not at all."""
    return _new_file(wanted, candidates(wanted, first_suffix), _claim)


def new_export(wanted: Path) -> AbstractContextManager[NewFile]:
    """As `new_file`, but a file that has the same contents already will do."""

    def claim(source: Path, target: Path) -> bool:
        return _claim(source, target) or (target.is_file() and filecmp.cmp(source, target, False))

    return _new_file(wanted, export_candidates(wanted), claim)


@contextmanager
def _new_file(
    wanted: Path, names: Iterator[Path], claim: Callable[[Path, Path], bool]
) -> Iterator[NewFile]:
    make_folder(wanted.parent)
    file = NewFile(wanted)
    try:
        yield file
        with file.temporary.open("r+b") as written:
            sync_file(written.fileno())
        file.path = next(name for name in names if claim(file.temporary, name))
        sync_folder(wanted.parent)
    finally:
        with suppress(OSError):
            file.temporary.unlink()


def _claim(source: Path, target: Path) -> bool:
    try:
        os.link(source, target)  # unlike a POSIX rename, it fails if the name is taken
    except FileExistsError:
        return False
    except OSError:  # FAT and some network shares have no hard links
        if os.path.lexists(target):
            return False
        try:
            source.rename(target)
        except FileExistsError:
            return False
    return True


def sync_file(descriptor: int) -> None:
    """Make what was written outlast a power cut. On macOS, fsync leaves it in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # some network shares have only fsync
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def make_folder(folder: Path) -> None:
    """Each new folder's name is flushed, or a power cut could take it with all that is in it."""
    new = list(itertools.takewhile(lambda each: not each.is_dir(), (folder, *folder.parents)))
    folder.mkdir(parents=True, exist_ok=True)
    for each in new:
        sync_folder(each.parent)


def sync_folder(folder: Path) -> None:
    """Make a new name outlast a power cut, where the system allows (Windows does not)."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync_file(descriptor)
        finally:
            os.close(descriptor)
