"""Text files as editors save them."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from pbmstream.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A string or a comment, which is left alone; or else a blank that TOML does not know as one.
_ODD_BLANK = re.compile(
    r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)|([^\S \t\n])|[\u200b-\u200f\u2060\ufeff]"""
)
_ADVICE = (  # by what the line that can't be read looks like
    (r"[“”‘’„«»]", 'use straight quotes (") in place of typographic ones'),  # noqa: RUF001
    (r'"[^"]*\\', "write a Windows path in single quotes"),
    (r"=\s*[-+]?\d+,\d", "write a number with a decimal point, and no commas"),
    (r"=\s*[-+]?[\d.]+\s*[^\d\s.#]", 'text and values with a unit go in quotes, as in "10s"'),
    (r"=\s*(?i:true|false|yes|no|on|off)\s*(#|$)", "write true or false, in lower case"),
    (r"^[^=]*=\s*[^\s\d\"'\[{#]", "text goes in quotes"),
    (r"^[^=\[]*$", "write each setting as key = value, and start a comment with #"),
)


def read_text(path: Path, fallback: str | None = None) -> str:
    """Read UTF-8, UTF-16 or UTF-32 with any line ends, or else the code page `fallback`."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 with no mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not fallback:
            line = data[: error.start].count(b"\n") + 1
            text = f"{path}, line {line}: this is not Unicode: save it as UTF-8"
            raise InputError(text) from None
        text = data.decode(fallback if encoding == "utf-8" else encoding, "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    """Also takes the no-break and zero-width spaces that come with text pasted from a page."""
    text = _ODD_BLANK.sub(lambda found: found[1] or (" " if found[2] else ""), read_text(path))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        advice = next((f"; {say}" for seen, say in _ADVICE if re.search(seen, line)), "")
        raise InputError(f"{path} is not valid TOML: {error}{advice}") from None
