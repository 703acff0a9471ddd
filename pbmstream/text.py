"""Other people's text, made safe to show and to use as a file's name in any locale."""

import os
from contextlib import suppress


def printable(text: str) -> str:
    """Spell out control characters, so that text can't forge a log line or steer a terminal."""
    if text.isprintable():
        return text
    characters = as_unicode(text)
    return "".join(
        c if c.isprintable() else c.encode("unicode_escape").decode() for c in characters
    )


def as_unicode(text: str) -> str:
    """Text that any message or file can carry.

    Python escapes the bytes of names and arguments that the locale can't decode. Those that are
    UTF-8 are recovered, and the rest are spelled out.
    """
    if text.isascii():
        return text
    with suppress(UnicodeError):
        text = text.encode(errors="surrogateescape").decode(errors="surrogateescape")
    return text.encode(errors="backslashreplace").decode()


def as_file_name(text: str) -> str:
    """Where the locale has no spelling for a name, the file gets the name's UTF-8 bytes."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return os.fsdecode(as_unicode(text).encode())
    return text
