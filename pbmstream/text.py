"""Other people's text, made safe to show."""


def printable(text: str) -> str:
    """Spell out control characters, so that text can't forge a log line or steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def as_unicode(text: str) -> str:
    """A file's name may hold bytes that are not Unicode, which no message or file could carry."""
    return text.encode(errors="backslashreplace").decode()
