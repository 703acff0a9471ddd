"""The dose in a region, from each of a stream's result files."""

import os
import re
from pathlib import Path

import numpy as np
from PIL import Image

from pbmstream.errors import InputError
from pbmstream.results.regions import Region, region_totals
from pbmstream.results.tally import describe_totals
from pbmstream.storage.logbook.database import Database, tuples
from pbmstream.storage.results import load_result

_RECTANGLE = re.compile(r"(\d*):(\d*),(\d*):(\d*)")


def read_region(text: str) -> Region:
    if match := _RECTANGLE.fullmatch(text.replace(" ", "")):
        top, bottom, left, right = (int(end) if end else None for end in match.groups())
        return slice(top, bottom), slice(left, right)
    try:
        if text.lower().endswith(".npy"):
            return np.load(text, mmap_mode="r")
        with Image.open(text) as picture:
            return np.asarray(picture.convert("RGB")).any(axis=2)
    except (OSError, ValueError, EOFError, Image.DecompressionBombError) as error:
        raise InputError(
            f"--region must be like 10:50,20:80, or a mask in a .npy file or a picture ({error})"
        ) from None


def describe_region(database: Database, out: Path, stream: str, region: Region) -> str:
    query = "SELECT path FROM frames JOIN streams s ON stream_id = s.id WHERE name = ? AND counted"
    paths = [out / os.fsdecode(path) for (path,) in tuples(database, query, stream)]
    try:
        totals = region_totals(map(load_result, paths), region)
    except InputError as error:
        raise InputError(f"stream {stream!r}: {error}") from None
    return f"{'; '.join(describe_totals(totals)) or 'not measured'}, in {len(paths)} frame(s)"
