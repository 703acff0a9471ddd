"""An ordinary picture's grey levels, and what its maker's metadata says of the scan."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from pbmstream.errors import InputError
from pbmstream.protocol.limits import Limits

_FEI_TAG = 34682  # Thermo Fisher's (FEI's) settings, as the text of an INI file
_MOST_METADATA_CHARACTERS = 1 << 16  # about twenty times the usual length
_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff")


class Settings(NamedTuple):
    current_pa: float | None = None
    dwell_s: float | None = None
    scans: int = 1  # of each pixel, which were averaged
    rows: int | None = None  # above the data bar
    processed: bool = False  # by a gamma or a filter


def is_picture(path: Path) -> bool:
    """A TIFF of several pages, or one that Pillow can't open, is a stack of counts."""
    if path.suffix.lower() not in _SUFFIXES[-2:]:
        return path.suffix.lower() in _SUFFIXES
    try:
        with Image.open(path) as image:
            return not getattr(image, "is_animated", False)
    except Exception:
        return False


def read_picture(path: Path, limits: Limits) -> tuple[np.ndarray, Settings]:
    try:
        with Image.open(path) as image:
            limits.check_frame(image.height, image.width)
            text = getattr(image, "tag_v2", {}).get(_FEI_TAG, "")
            grey = np.asarray(image.convert("RGB") if image.mode in ("P", "LA", "1") else image)
            lossy = image.format == "JPEG"
    except InputError:
        raise
    except Exception as error:  # each of Pillow's decoders has errors of its own
        raise InputError(f"it can't be read as a picture ({error})") from None
    settings = parse_settings(text if isinstance(text, str) else "")
    grey = (grey[..., 1] if grey.ndim == 3 else grey)[: settings.rows]
    return grey, settings._replace(processed=settings.processed or lossy)


def parse_settings(text: str) -> Settings:
    """What is absent or senseless is left unknown."""
    entries: dict[tuple[str, str], str] = {}
    section = ""
    for line in map(str.strip, text[:_MOST_METADATA_CHARACTERS].splitlines()):
        if line.startswith("["):
            section = line.strip("[]")
        key, _, value = line.partition("=")
        entries[section, key] = value

    def number(section: str, key: str, most: float = 1e6) -> Any:
        try:
            return value if 1e-18 < (value := float(entries[section, key])) < most else None
        except (KeyError, ValueError):
            return None

    amperes = number(entries.get(("Beam", "Beam"), ""), "BeamCurrent")
    repeats = [("Scan", "Average"), ("Scan", "Integrate")]
    repeats.append((entries.get(("Beam", "Scan"), ""), "LineIntegration"))
    return Settings(
        amperes and amperes * 1e12,
        number("Scan", "Dwelltime"),
        math.prod(int(number(*each) or 1) or 1 for each in repeats),
        int(number("Image", "ResolutionY") or 0) or None,
        number("Image", "DigitalGamma") not in (None, 1)
        or bool(entries.get(("Image", "PostProcessing"))),
    )
