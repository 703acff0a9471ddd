"""An array in a file, and choosing one among several."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.protocol.limits import LimitError, Limits

Index = tuple[slice, ...]
_LONGEST_LINE = 1 << 16  # pixels: a longer last axis is taken for the sub-acquisitions


class Axis(NamedTuple):
    """What a file says of one axis of an array."""

    name: str = ""
    step: float | None = None
    unit: str = ""


class Gaps(NamedTuple):
    """What the file lacks of an array. `spans` has, for each axis, the ranges that hold data."""

    cause: str
    spans: tuple[list[range], ...]


class Stored(NamedTuple):
    """An array, with its axes as the program that saved it saw them."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    alias: bool = False  # a second name for an array that is listed already
    notes: tuple[str, ...] = ()
    # With `gaps`: True where `read` gives no real data, or None if all of that index is there.
    absent: Callable[[Index], np.ndarray | None] | None = None
    gaps: Gaps | None = None
    axes: tuple[Axis, ...] = ()
    chunks: tuple[int, ...] = ()  # the blocks in which it must be read
    column_major: bool = False  # its first axis varies fastest in the file
    no_data: float | None = None  # the value that the file declares to mean "not measured"
    unfinished: bool = False  # its writer has not closed the file
    broken_link: str = ""  # for a name that leads to no array: what it points to


def held(array: Any) -> Stored:
    return Stored(array.shape, array.dtype, array.__getitem__)


def refusal(text: str) -> Callable[[Index], np.ndarray]:
    """A `read` for an array that can be listed and not read. The file's others may be of use."""

    def read(index: Index) -> np.ndarray:
        raise InputError(text)

    return read


def check_any_order(name: str, shape: tuple[int, ...], limits: Limits) -> None:
    """Finding the order takes reading, so until then the two longest axes count as the image."""
    if len(shape) < 3:
        return
    least, *image = sorted(shape[-3:])
    try:
        if shape[-1] > max(_LONGEST_LINE, *shape[-3:-1]):
            limits.check_frame(*shape[-3:])
        limits.check_frame(*reversed(image))
        limits.check("subacquisitions", least, "the number of sub-acquisitions")
    except LimitError as error:
        raise LimitError(
            f"{name} has the shape {shape}: {error}. If other axes are the image's, give --axes"
        ) from None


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
        if arrays[name].broken_link:
            raise InputError(f"{name} points to {arrays[name].broken_link}")
        return name
    if len(fitting) > 1:
        options = listing({name: arrays[name] for name in fitting})
        raise InputError(f"several arrays could be {wanted}: {options}. Name one with --variable")
    if not fitting:
        raise InputError(f"no array in it can be {wanted}; it has {listing(arrays)}")
    return fitting[0]


def listing(arrays: dict[str, Stored], most: int = 12) -> str:
    links_first = sorted(arrays.items(), key=lambda item: not item[1].broken_link)
    named = [
        f"{name} (a link to {array.broken_link})" if array.broken_link else f"{name} {array.shape}"
        for name, array in links_first[:most]
    ]
    more = f" and {len(arrays) - most} more" if len(arrays) > most else ""
    return (", ".join(named) or "no numeric array") + more
