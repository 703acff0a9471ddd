"""An array in a file, and choosing one among several."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pbmstream.errors import InputError


class Stored(NamedTuple):
    """An array, with its axes as the program that saved it saw them."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], np.ndarray]
    alias: bool = False  # a second name for an array that is listed already
    notes: tuple[str, ...] = ()


def held(array: Any) -> Stored:
    return Stored(array.shape, array.dtype, array.__getitem__)


def matching(
    arrays: dict[str, Stored], variable: str | None, fits: Callable[[Stored], bool]
) -> list[str]:
    """The names of the arrays that fit. A second name counts only if the user has named one."""
    return [
        name
        for name, array in arrays.items()
        if fits(array) and (variable is not None or not array.alias)
    ]


def choose(arrays: dict[str, Stored], variable: str | None, fitting: list[str], wanted: str) -> str:
    """The array that the user named, or else the only one of `fitting`."""
    if variable is not None:
        name = variable if variable in arrays else variable.strip("/").replace(".", "/")
        if name not in arrays:
            raise InputError(f"it has no numeric array {variable!r}; it has {listing(arrays)}")
        return name
    if len(fitting) > 1:
        options = listing({name: arrays[name] for name in fitting})
        raise InputError(f"several arrays could be {wanted}: {options}. Name one with --variable")
    if not fitting:
        raise InputError(f"no array in it can be {wanted}; it has {listing(arrays)}")
    return fitting[0]


def listing(arrays: dict[str, Stored], most: int = 12) -> str:
    named = [f"{name} {array.shape}" for name, array in list(arrays.items())[:most]]
    more = f" and {len(arrays) - most} more" if len(arrays) > most else ""
    return (", ".join(named) or "no numeric array") + more
