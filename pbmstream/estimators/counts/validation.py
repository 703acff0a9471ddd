"""Checks on the arrays and numbers that users hand in."""

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.errors import InputError

# Far outside any instrument, yet safe to square and divide by in float32.
SMALLEST_DOSE = 1e-9
LARGEST_DOSE = 1e12
_COUNT_TYPES = (np.uint8, np.uint16, np.uint32)


def as_counts(counts: ArrayLike) -> np.ndarray:
    """Return (rows, cols, n) counts as C-ordered native uint8, uint16 or uint32, values intact."""
    if np.ma.is_masked(counts):
        raise InputError("counts have masked entries: fill them, or leave those rows out")
    try:
        array = np.asarray(counts)
    except ValueError as error:
        raise InputError(f"counts must be a regular array: {error}") from None
    if array.ndim != 3 or array.size == 0:
        raise InputError(
            f"counts must have the shape (rows, cols, n), none of them 0, not {array.shape}"
        )
    if array.dtype in (np.uint8, np.uint16):
        return np.ascontiguousarray(array)
    if array.dtype.kind not in "buif":
        raise InputError(f"counts must be real numbers, not {array.dtype}")
    low, high = array.min().item(), array.max().item()
    if not (math.isfinite(low) and math.isfinite(high)):
        raise InputError(f"counts contain NaN or infinity: {_first(array, ~np.isfinite(array))}")
    if low < 0:
        raise InputError(f"counts can't be negative: {_first(array, array < 0)}")
    for dtype in _COUNT_TYPES:
        if high <= np.iinfo(dtype).max:
            whole = np.ascontiguousarray(array, dtype=dtype)
            if array.dtype.kind == "f" and not np.array_equal(whole, array):
                raise InputError(
                    "counts must be whole numbers, and these are fractional "
                    f"(volts, or scaled values?): {_first(array, whole != array)}"
                )
            return whole
    raise InputError(f"a count of {high:g} is beyond 32 bits, so these can't be electron counts")


def _first(array: np.ndarray, wrong: np.ndarray) -> str:
    index = tuple(int(i) for i in np.unravel_index(np.argmax(wrong), array.shape))
    return f"found {array[index]} at {index}"


def as_number(name: str, value: object) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:  # as .npz and .mat files hold scalars
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {type(value).__name__}")
    if not math.isfinite(value):
        raise InputError(f"{name} must be finite, not {value}")
    return float(value)


def as_positive(name: str, value: object) -> float:
    number = as_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    return number


def as_dose(value: object) -> float:
    dose = as_positive("dose", value)
    if not SMALLEST_DOSE <= dose <= LARGEST_DOSE:
        raise InputError(
            f"dose is in particles per pixel, from {SMALLEST_DOSE:g} to {LARGEST_DOSE:g}, "
            f"not {dose:g}"
        )
    return dose


def as_correlation(value: object) -> float:
    correlation = as_number("correlation", value)
    if abs(correlation) >= 1:
        raise InputError(f"correlation must lie strictly between -1 and 1, not {correlation:g}")
    return correlation


def as_variation(value: object) -> float:
    variation = as_number("variation", value)
    if not 0 <= variation <= 10:
        raise InputError(
            f"variation is the dose's spread over its mean (0.2 for 20%), from 0 to 10, "
            f"not {variation:g}"
        )
    return variation


def as_map(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return a number, or one per pixel, as a finite float64 array of `shape`."""
    array = np.asarray(value)
    if array.dtype.kind not in "uif":
        raise InputError(f"{name} must be a number, or one per pixel, not {value!r:.40}")
    if array.size != 1 and array.shape != shape:
        raise InputError(f"{name} must be a number or have the shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} contains NaN or infinity")
    return np.full(shape, array.item() if array.size == 1 else array, dtype=np.float64)


def as_dose_map(dose: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    doses = as_map("dose", dose, shape)
    as_dose(doses.min())
    as_dose(doses.max())
    return doses
