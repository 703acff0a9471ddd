"""A run that was saved as numbered files."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from pbmstream.errors import InputError

Read = Callable[[int, int], np.ndarray]


def part_after(path: Path, count: int = 1) -> Path:
    """By the last number in its name. A name with no number is followed by none but itself."""
    numbered = path.name if path.suffix[1:].isdecimal() else path.stem
    if not (found := re.search(r"(\d+)\D*$", numbered)):
        return path
    number = str(int(found[1]) + count).zfill(len(found[1]))
    names = [number, number.lstrip("0") or "0"]  # run10 comes after run9, and not after run09
    paths = [
        path.with_name(path.name[: found.start(1)] + n + path.name[found.end(1) :]) for n in names
    ]
    return next(filter(Path.is_file, paths), paths[0])


def has_part(path: Path, count: int) -> bool:
    return (other := part_after(path, count)) != path and other.is_file()


def parts_from(path: Path) -> list[Path]:
    parts = [path]
    while has_part(parts[-1], 1):
        parts.append(part_after(parts[-1]))
    if any(has_part(parts[-1], count) for count in range(2, 10)):
        raise InputError(f"its part {part_after(parts[-1]).name} is missing, and later ones follow")
    return parts


def joined(reads: Sequence[Read], lengths: Sequence[int]) -> Read:
    edges = np.cumsum([0, *lengths]).tolist()

    def read(start: int, stop: int) -> np.ndarray:
        pieces = [
            each(max(start - first, 0), min(stop, last) - first)
            for each, first, last in zip(reads, edges, edges[1:], strict=False)
            if first < stop and start < last
        ] or [reads[0](0, 0)]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    return read
