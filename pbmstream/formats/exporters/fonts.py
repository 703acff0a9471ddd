"""Fonts for names in scripts that matplotlib's own font lacks, such as Chinese or Japanese."""

import functools
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_USUAL = "DejaVu Sans"  # comes with matplotlib
_REGULAR_WEIGHT = 400


def use_fonts_that_fit(figure: Figure) -> None:
    for text in figure.findobj(Text):
        if not (words := text.get_text()).isascii() and (more := _families_for(words)):
            text.set_fontfamily([_USUAL, *more])


@functools.lru_cache(64)
def _families_for(words: str) -> tuple[str, ...]:
    lacking = _lacking(font_manager.findfont(_USUAL), {c for c in words if c.isprintable()})
    families: list[str] = []
    for font in _installed() if lacking else ():
        if (left := _lacking(font.fname, lacking)) != lacking:
            families.append(font.name)
            if not (lacking := left):
                break
    return tuple(families)


def _lacking(path: str, characters: set[str]) -> set[str]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return characters
    return {character for character in characters if not font.get_char_index(ord(character))}


@functools.cache
def _installed() -> list[font_manager.FontEntry]:
    """Plain sans-serif faces first. matplotlib's own list misses fonts installed since it ran."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, NotImplementedError):
            manager.addfont(path)
    fonts = [font for font in manager.ttflist if "Last Resort" not in font.name]  # it draws boxes
    return sorted(
        fonts,
        key=lambda f: (
            f.style != "normal",
            f.weight != _REGULAR_WEIGHT,
            "Sans" not in f.name,
            f.name,
        ),
    )
