"""`beam` messages as CSV."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pbmstream.errors import InputError
from pbmstream.protocol.publications import Publication
from pbmstream.text import printable

_COLUMNS = (
    "time", "stream", "frame", "row", "dose", "dose_std", "current_pa", "current_std_pa",
    "measured", "signal",
)  # fmt: skip


def as_text_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


@contextmanager
def beam_log(path: Path) -> Iterator[Callable[[Publication], None]]:
    """Appends, so that a restart loses nothing."""
    with path.open("a+", newline="", encoding="utf-8", errors="replace", buffering=1) as file:
        writer = csv.writer(file)
        file.seek(0)
        if not (heading := file.readline(1000)):
            writer.writerow(_COLUMNS)
        elif heading.strip().lstrip("\ufeff") != ",".join(_COLUMNS):
            raise InputError(f"{path} exists and is not a beam log: pick another name")

        def write(message: Publication) -> None:
            if message.topic == "beam":
                cells = message.data | {"stream": as_text_cell(message.data["stream"])}
                writer.writerow(cells[name] for name in _COLUMNS)

        yield write
