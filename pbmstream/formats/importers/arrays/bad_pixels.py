"""The values by which acquisition programs mark a pixel that holds no measurement."""

import numpy as np

from pbmstream.findings import Finding, doubt, note
from pbmstream.formats.importers.stored import Stored

# The top of each integer type, whatever type the array has since been given.
_TYPE_LIMITS = (2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 2, 2**32 - 1, 2**63 - 1, 2**64 - 1)
_SMALLEST_MARKER = 100  # real counts that large are never all equal through a dwell
_FEWEST_EQUAL = 4
_MASK_NAMES = ("pixel_mask", "bad_pixels", "bad_pixel_mask")


def _is_plain(values: np.ndarray) -> bool:
    """The quick test for the usual case. NaN fails it."""
    lowest = 0 if values.dtype.kind in "bu" else values.min()
    return bool(lowest >= 0 and values.max() < _SMALLEST_MARKER)


def _certain(values: np.ndarray, no_data: float | None) -> np.ndarray:
    marked = np.isnan(values) if values.dtype.kind == "f" else np.zeros(values.shape, bool)
    if (large := values >= np.int32(_TYPE_LIMITS[0])).any():
        limits = np.array(_TYPE_LIMITS, float)
        exact = limits.astype(np.float32) if values.dtype == np.float32 else limits
        marked[large] = np.isin(values[large].astype(float), exact)
    if no_data is not None and not 0 <= no_data < _SMALLEST_MARKER:
        marked |= values == no_data
    return marked


def flagged_pixels(values: np.ndarray, no_data: float | None) -> np.ndarray:
    """(rows, cols) from (rows, cols, n): any value a certain marker, or all one odd value."""
    if no_data is None and _is_plain(values):
        return np.zeros(values.shape[:2], bool)
    flagged = np.asarray(_certain(values, no_data).any(axis=2))
    first = values[..., 0]
    odd = first < 0
    if values.shape[2] >= _FEWEST_EQUAL:
        odd |= (first >= _SMALLEST_MARKER) | (first == no_data)
    flagged[odd] |= (values[odd] == first[odd][:, None]).all(axis=1)
    return flagged


def without_markers(sample: np.ndarray, no_data: float | None) -> np.ndarray:
    """A sample whose axes are not known yet, with zeros for what are probably markers."""
    if not sample.size or _is_plain(sample):
        return sample
    marked = _certain(sample, no_data)
    negative = np.unique(sample[(sample < 0) & ~marked])
    if len(negative) <= 2 and np.array_equal(negative, np.round(negative)):
        marked |= sample < 0
    top = sample.max(where=~marked, initial=0)
    below = sample.max(where=~marked & (sample < top), initial=0)
    if _SMALLEST_MARKER <= top < np.inf and 0 < below < top / 2:
        marked |= sample == top
    return np.where(marked, sample.dtype.type(0), sample)


def is_mask(name: str) -> bool:
    last = name.rpartition("/")[2].lower()
    return last in ("mask", *_MASK_NAMES) or last.endswith("_mask")


def find_mask(
    arrays: dict[str, Stored], name: str, image: tuple[int, ...]
) -> tuple[str, list[Finding]]:
    """The name of an array whose non-zero entries flag pixels, or "" if there is none, and notes.

    `image` is the shape of the two image axes, as stored. A plain `mask` of that shape is not
    used, as it may as well mark a region of interest.
    """
    group, _, own = name.rpartition("/")
    shape, found, doubtful = arrays[name].shape, [], []
    for other, array in arrays.items():
        its_group, _, last = other.rpartition("/")
        if other == name or array.shape not in (image, shape):
            continue
        beside = its_group == group
        whole_mask = last == "mask" and array.shape == shape  # as numpy.ma has it
        if last.lower() in _MASK_NAMES or (beside and (last == f"{own}_mask" or whole_mask)):
            found.append((not beside, array.alias, other))
        elif beside and is_mask(other):
            doubtful.append(other)
    found.sort()
    if found and (not found[0][0] or sum(not alias for _, alias, _ in found) == 1):
        return found[0][2], [note(f"pixels where {found[0][2]} is not zero are marked not valid")]
    if unused := [*doubtful, *(other for _, _, other in found)]:
        text = (
            f"{unused[0]} is not applied, as what it marks is not known: an array called "
            "pixel_mask beside the counts flags the pixels where it is not zero."
        )
        return "", [doubt(text, "mask")]
    return "", []
