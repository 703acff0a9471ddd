"""Which pixels had the beam, from their totals. Vacuum and a blanked beam look alike.

A *hit* is a pixel whose total is more than dark counts give. An exposed pixel may miss by chance,
and how often is seen where a pixel lies between two hits. So the number of exposed pixels is known
even at a dose where it can't be said just which they are.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.bursts import above_dark, has_bursts
from pbmstream.estimators.jit import kernel
from pbmstream.estimators.laws.detector import Detector

HIT_SIGMAS = 4.3  # dark counts make a hit of about one pixel in 100,000
_SMALLEST_WINDOW_PIXELS = 16  # so that a dim patch of a bright specimen does not pass for blank
_WINDOW_EVIDENCE = 30.0  # −ln of the chance that an exposed window has no hit
_PATTERN_EXCESS = 4.0  # times the misses of chance: a specimen's contrast gives fewer
_CHANCE_SIGMAS = 4.0  # beyond which a number of misses is no accident
_BRIGHTEST_BACKGROUND = 0.1  # of the hits' mean total: a brighter one is taken for specimen
_DARK_BACKGROUND = 0.01  # of the same: a fainter one is taken for dark counts
_DARKEST_YIELD = 0.03  # a background under it shows no bursts, whether it is dark counts or not
_FEWEST_FAINT_PIXELS = 8  # with fewer, a frame is not searched for a pattern
_SAMPLE_PIXELS = 65536  # enough to measure a background
_SAMPLE_HITS = 4096  # enough to bound the chance of a miss
_QUIET_REACH_PIXELS = 3  # each way: the neighbours that show a pixel to lie in the background
_QUIET_SHARE = 0.25  # of the pixels: those with the darkest neighbours stand for the background
_LINE_REACH_PIXELS = 4  # each way: the neighbours that show a pixel to lie on an exposed line


class Exposure(NamedTuple):
    exposed: np.ndarray  # bool, of the totals' shape
    unsure_share: float = 0.0  # of the exposed pixels: they may be a pattern too fine to be seen
    miss_chance: float = 0.0  # that an exposed pixel is no hit
    dark_counts: float = 0.0  # a pixel, as the mask allowed for them


def hit_threshold(dark_counts: float) -> float:
    """The Poisson quantile, by the Cornish–Fisher expansion."""
    skew = (HIT_SIGMAS**2 - 1) / 6
    return dark_counts + HIT_SIGMAS * math.sqrt(dark_counts) + skew if dark_counts else 0.0


def most_dark_counts(detector: Detector) -> float:
    """The dark counts a pixel that the detector may have, for all that its counts have shown."""
    return detector.dark_counts + _CHANCE_SIGMAS * detector.dark_counts_std


def find_exposure(
    totals: np.ndarray, dose: np.ndarray, dark_counts: float, most_dark: float
) -> Exposure:
    """`totals` and `dose` are images; a total is any number from 0 up, or NaN if there is none.

    `dark_counts` are known. A background of up to `most_dark` is taken for dark counts too,
    if it has no bursts. The `dose` may be rough, or NaN: it only caps the chance of a miss.
    """
    valid = np.isfinite(totals)
    level = float(np.fmax.reduce(dose.ravel()[:: max(dose.size // _SAMPLE_HITS, 1) | 1], initial=0))
    most_dark = max(most_dark, dark_counts, _DARKEST_YIELD * level)
    if np.count_nonzero(totals <= most_dark) < min(_FEWEST_FAINT_PIXELS, math.sqrt(valid.size) / 8):
        return Exposure(valid, dark_counts=dark_counts)
    totals = np.where(valid, totals, np.float32(0)).astype(np.float32, copy=False)
    background, is_dark = _background(totals, valid, most_dark, level)
    dark = background if is_dark else dark_counts
    hits = totals > hit_threshold(dark)
    if not (found := int(np.count_nonzero(hits))):
        signal = above_dark(float(totals.sum(dtype=float)), dark * np.count_nonzero(valid))
        return Exposure(valid & signal, float(signal), 1.0, dark)
    miss, miss_std = _miss_chance(hits, valid)
    miss = min(miss, _highest_miss_chance(totals, dose, hits, dark))
    if miss >= 1:
        return Exposure(valid, 0.0, 1.0, dark)
    exposed = valid & ~_blank_windows(totals, valid & ~hits, miss, dark)
    expected, misses = found * miss / (1 - miss), np.count_nonzero(exposed) - found
    noise = _CHANCE_SIGMAS * (found * miss_std / (1 - miss) ** 2 + math.sqrt(expected + 1))
    filled = np.array_equal(exposed, valid)
    # Where dark counts hide the dimmer parts of a specimen, a surplus of misses proves less.
    if misses > expected * (_PATTERN_EXCESS if filled or dark else 1) + noise * filled:
        exposed = _with_likeliest(hits, valid, round(expected))
    elif misses < expected and not filled:  # the windows took in the misses along the edges
        exposed = _with_likeliest(exposed, valid, round(expected - misses), hits)
    surplus = float(np.count_nonzero(exposed) - found - expected)
    if filled and surplus < noise:
        surplus = 0
    elif expected >= 1:
        surplus += noise / 2
    if background and not is_dark:
        surplus = max(surplus, float(np.sum(exposed & (totals <= hit_threshold(background)))))
    unsure = np.clip(surplus / np.count_nonzero(exposed), 0, 1)
    return Exposure(exposed, float(unsure), miss, dark)


def _background(
    totals: np.ndarray, valid: np.ndarray, most: float, dose: float
) -> tuple[float, bool]:
    """The level of a faint background with no bursts, or 0; and whether it is dark counts."""
    step = max(totals.size // _SAMPLE_PIXELS, 1) | 1
    values = totals.ravel()[::step][valid.ravel()[::step]]
    if not values.any():
        return 0.0, False
    if (quiet := _lowest_cluster(values)) is None:
        # At a low dose, exposed pixels have small totals too. Their neighbours give them away.
        around = _neighbour_sums(totals, _QUIET_REACH_PIXELS, _QUIET_REACH_PIXELS)
        around = around.ravel()[::step][valid.ravel()[::step]]
        quiet = _lowest_cluster(values[around <= _quantile(around, _QUIET_SHARE)])
    if quiet is None or not (level := float(quiet.mean(dtype=float))):
        return 0.0, False
    bright = values[values > hit_threshold(level)]
    if not bright.size or (share := level / bright.mean()) > _BRIGHTEST_BACKGROUND:
        return 0.0, False
    # A specimen's totals have the variance level·(1 + η), and its yield η would be level/dose.
    most_yield = quiet.var(dtype=float) / level - 1 + _CHANCE_SIGMAS * math.sqrt(2 / len(quiet))
    return level, bool(level <= most or share <= _DARK_BACKGROUND or most_yield * dose < level)


def _lowest_cluster(values: np.ndarray) -> np.ndarray | None:
    """The values that the lowest one's Poisson law allows, or None if they scatter as bursts do."""
    quiet, size = values[values <= max(_quantile(values, 0.01), 1)], 0
    while len(quiet) > size:
        size, quiet = len(quiet), values[values <= hit_threshold(quiet.mean(dtype=float))]
        total = float(quiet.sum(dtype=float))
        excess = len(quiet) * float(quiet.var(dtype=float)) - total
        if has_bursts(total, excess, 2 * total * total / len(quiet)):
            return None
    return quiet


def _quantile(values: np.ndarray, share: float) -> float:
    """The value at or just below it. `np.quantile` is several times slower where many are equal."""
    return float(np.sort(values)[int(share * (len(values) - 1))])


def _miss_chance(hits: np.ndarray, valid: np.ndarray) -> tuple[float, float]:
    """With its error. It is read along the direction in which the pattern has fewer gaps."""
    readings, adjacent = [], 0
    for hit, known in ((hits, valid), (hits.T, valid.T)):
        between = hit[:, :-2] & hit[:, 2:] & known[:, 1:-1]
        cases = float(np.count_nonzero(between))  # its cube would overflow a NumPy integer
        missed = cases - float(np.count_nonzero(between & hit[:, 1:-1]))
        error = math.sqrt((missed + 1) * (cases - missed + 1) / (cases + 1) ** 3)
        readings.append((missed / (cases + 1) + error, missed / (cases + 1), error))
        adjacent = max(adjacent, int(np.count_nonzero(hit[:, 1:] & hit[:, :-1])))
    _, miss, error = min(readings)
    # Even in a dot two pixels wide, half of the pixels have an exposed one to their right.
    return float(max(miss, 1 - 2 * adjacent / np.count_nonzero(hits))), error


def _highest_miss_chance(
    totals: np.ndarray, dose: np.ndarray, hits: np.ndarray, dark: float
) -> float:
    """A pixel misses with the chance exp(−λ(1 − e^−η)). Half of that exponent is safe."""
    places = np.flatnonzero(hits)
    places = places[:: max(len(places) // _SAMPLE_HITS, 1) | 1]
    particles = np.fmax(dose.ravel()[places], 1e-9)
    electrons = np.maximum(totals.ravel()[places] - hit_threshold(dark) - 1, 0)
    return float(np.exp(particles * np.expm1(-electrons / particles) / 2).mean())


def _blank_windows(totals: np.ndarray, misses: np.ndarray, miss: float, dark: float) -> np.ndarray:
    """The pixels of any row, column or square of misses that is too large for chance."""
    pixels = math.ceil(max(_SMALLEST_WINDOW_PIXELS, miss and -_WINDOW_EVIDENCE / math.log(miss)))
    side, blank = math.ceil(math.sqrt(pixels)), np.zeros(totals.shape, bool)
    for rows, cols in ((1, pixels), (pixels, 1), (side, side)):
        if rows <= len(totals) and cols <= totals.shape[1]:
            _mark_windows(totals, misses, rows, cols, dark * rows * cols, blank)
    return blank


@kernel
def _mark_windows(
    totals: np.ndarray, misses: np.ndarray, rows: int, cols: int, dark: float, blank: np.ndarray
) -> None:
    """Mark each window of rows × cols that holds only misses, and only its `dark` counts."""
    width = totals.shape[1]
    heights, sums = np.zeros(width, np.int64), np.zeros(width)
    marked = np.zeros(width, np.int64)  # the row above which a column needs no more marks
    for row in range(len(totals)):
        for col in range(width):
            heights[col] = (heights[col] + 1) * misses[row, col]
            sums[col] += totals[row, col] - (totals[row - rows, col] if row >= rows else 0)
        run = done = 0
        for col in range(width):
            run = (run + 1) * (heights[col] >= rows)
            if run >= cols and not (
                dark and above_dark(sums[col + 1 - cols : col + 1].sum(), dark)
            ):
                for each in range(max(done, col + 1 - cols), col + 1):
                    for above in range(max(marked[each], row + 1 - rows), row + 1):
                        blank[above, each] = True
                    marked[each] = row + 1
                done = col + 1


def _with_likeliest(
    exposed: np.ndarray, valid: np.ndarray, count: int, hits: np.ndarray | None = None
) -> np.ndarray:
    """Add the `count` pixels that have the most hits around them, and in line with them."""
    if not count:
        return exposed
    marks = (exposed if hits is None else hits).astype(np.float32)
    lines = [_neighbour_sums(marks, *reach) for reach in _LINE_REACH_PIXELS * np.eye(2, dtype=int)]
    scores = np.maximum(*lines) + _neighbour_sums(marks, 1, 1) + _neighbour_sums(marks, 2, 2) / 25
    others = np.flatnonzero(valid & ~exposed)
    exposed = exposed.copy()
    exposed.ravel()[others[np.argsort(-scores.ravel()[others], kind="stable")[:count]]] = True
    return exposed


def _neighbour_sums(image: np.ndarray, down: int, across: int) -> np.ndarray:
    """Over the pixels within that reach each way, without the pixel itself."""
    padded, (rows, cols) = np.pad(image, ((down, down), (across, across))), image.shape
    columns = reduce(np.add, (padded[top : top + rows] for top in range(2 * down + 1)))
    sums = reduce(np.add, (columns[:, left : left + cols] for left in range(2 * across + 1)))
    return sums - image
