"""How far the specimen has moved in each of a group of frames.

Each frame is compared with the mean of the others, which is far less noisy than any one of them.
Frames are placed at whole pixels, and what is measured is each one's remainder.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from pbmstream.estimators.image.drift_path import smooth_path
from pbmstream.estimators.image.registration import UNKNOWN_VARIANCE, Correlator, Spectra

_MOST_PASSES = 6
_SETTLED = 0.15  # pixels: the largest change in a pass
_BACKGROUND_SHARE = 1 / 8  # of an image's side: the width of the mean that is its background
_LEAST_BACKGROUND = 4  # pixels by which that mean reaches further either way
_LEAST_VARIANCE = 0.05**2  # pixels²: the template's frames lie only at whole pixels


class FrameCounts(NamedTuple):
    """Each is (rows, cols), as the image is seen. `total` is NaN where the frame has no pixel."""

    total: np.ndarray
    bursts: np.ndarray
    dose: np.ndarray


class Drift(NamedTuple):
    shifts: np.ndarray  # (frames, 2): since the first, in rows and columns
    errors: np.ndarray  # of a typical frame's measured position, in its best and worst direction


class _Positions(NamedTuple):
    """Each frame's, up to a constant, along the two directions whose errors are independent."""

    directions: np.ndarray  # as columns
    values: np.ndarray  # (2, frames)
    variances: np.ndarray


def find_drift(frames: Sequence[FrameCounts], times: np.ndarray) -> Drift:
    """For two frames or more. `times` are their numbers, rising."""
    stack, shifts = _Stack(frames), np.zeros((len(frames), 2))
    stack.follow_roughly()
    for _ in range(_MOST_PASSES):
        if (positions := stack.measure_positions()) is None:
            return Drift(np.zeros(shifts.shape), np.full(2, np.inf))
        directions, values, variances = positions
        paths = [smooth_path(times, *along) for along in zip(values, variances, strict=True)]
        previous, shifts, places = shifts, (directions @ paths).T, stack.places
        stack.places = np.rint(shifts).astype(int)
        if (places == stack.places).all() or 0 < np.abs(shifts - previous).max() < _SETTLED:
            break
    return Drift(shifts + 0.0, np.sort(np.sqrt(np.median(variances, axis=1))))  # no −0


def overlap(shape: tuple[int, ...], shift: np.ndarray) -> tuple[tuple[slice, ...], ...]:
    """The part of a shifted frame that shows the unshifted one's field, and where it lies there."""
    return tuple(
        tuple(
            slice(max(by, 0), max(side + min(by, 0), 0))
            for side, by in zip(shape, sign * shift, strict=True)
        )
        for sign in (1, -1)
    )


def _contrast(frames: Sequence[FrameCounts]) -> list[np.ndarray]:
    """Two images of each frame, whose noises are uncorrelated and of unit variance.

    One is the rate of bursts, which shows dark areas. The other is the counts beyond what so many
    bursts usually hold, which shows bright ones free of the particles' own shot noise.
    """
    images = [np.stack([each.bursts, each.total]) / each.dose for each in frames]
    noise = np.zeros((2, 2))
    for image in images:
        image[:, np.isnan(image).any(axis=0)] = np.nan
        steps = np.nan_to_num(np.diff(image)).reshape(2, -1)
        noise += np.einsum("ap,bp->ab", steps, steps, dtype=float) / (2 * image[0].size)
    usual = noise[0, 1] / noise[0, 0] if noise[0, 0] else 0.0
    variances = np.array([noise[0, 0], noise[1, 1] - usual * noise[0, 1]]) / len(images)
    # Where every count is 0 or 1 the second image is empty, but for rounding.
    scales = np.where(variances > 1e-6 * variances.sum(), variances, np.inf) ** -0.5
    for image in images:
        image[1] -= usual * image[0]
        image *= scales[:, None, None]
        _remove_background(image)
    return images


def _remove_background(image: np.ndarray) -> None:
    """Shading says little of a shift, and would make features of the frame's borders."""
    sides = [
        2 * int(_BACKGROUND_SHARE * side / 2 + _LEAST_BACKGROUND) + 1 for side in image.shape[1:]
    ]
    sums = ndimage.uniform_filter(_with_presence(image), sides, axes=(1, 2))
    image -= sums[:2] / np.maximum(sums[2], 1 / np.prod(sides))


class _Stack:
    """The frames' images, each at a whole-pixel place."""

    def __init__(self, frames: Sequence[FrameCounts]) -> None:
        self._images, self._shape = _contrast(frames), frames[0].total.shape
        self._correlator = Correlator(self._shape)
        self.places = np.zeros((len(frames), 2), int)

    def follow_roughly(self) -> None:
        """Place each frame against those before it, starting from where the last one lay."""
        earlier = np.zeros((3, *self._shape), np.float32)  # sums, in the last frame's coordinates
        for index, image in enumerate(self._images):
            layers = _with_presence(image)
            if spectra := self._compare(layers, earlier):
                step = self._correlator.rough_offset(spectra)
                self.places[index:] += step
                earlier = _moved(earlier, step)
            earlier += layers

    def measure_positions(self) -> _Positions | None:
        """None if the frames have nothing in common."""
        count, correlator = len(self._images), self._correlator
        corner = self.places.max(axis=0)
        sums = np.zeros((3, *(self._shape + np.ptp(self.places, axis=0))), np.float32)
        rows, cols = self._shape
        views = [sums[:, y : y + rows, x : x + cols] for y, x in corner - self.places]
        for view, image in zip(views, self._images, strict=True):
            view += _with_presence(image)

        def against_others(index: int) -> Spectra | None:  # made twice, to spare the memory
            layers = _with_presence(self._images[index])
            return self._compare(layers, views[index] - layers)

        mean, compared = _mean_spectra(filter(None, map(against_others, range(count))))
        if mean is None or not (weights := correlator.weights(mean, compared)).any():
            return None
        directions, least = correlator.precision(mean, weights)
        offsets, variances = np.zeros((count, 2)), np.full((count, 2), UNKNOWN_VARIANCE)
        for index in range(count):
            if spectra := against_others(index):
                offsets[index], covariance = correlator.offset(spectra, weights)
                variances[index] = np.maximum(
                    np.diag(directions.T @ covariance @ directions), least
                )
        share = 1 - 1 / count  # turns an offset from the others into one from the mean of all
        values = (self.places + share * offsets) @ directions
        return _Positions(directions, values.T, variances.T + _LEAST_VARIANCE)

    def _compare(self, layers: np.ndarray, sums: np.ndarray) -> Spectra | None:
        template = sums[:2] / np.maximum(sums[2], 1)
        return self._correlator.compare(layers[:2], template, sums[2] * layers[2])


def _mean_spectra(spectra: Iterable[Spectra]) -> tuple[Spectra | None, int]:
    sums: list[Any] = [0, 0, 0]
    count = 0
    for each in spectra:
        sums, count = [total + part for total, part in zip(sums, each, strict=True)], count + 1
    return Spectra._make(total / count for total in sums) if count else None, count


def _with_presence(image: np.ndarray) -> np.ndarray:
    """The two channels, 0 where absent, and a third that counts the frame."""
    present = ~np.isnan(image[:1])
    return np.concatenate([np.where(present, image, 0), present], dtype=np.float32)


def _moved(layers: np.ndarray, step: np.ndarray) -> np.ndarray:
    moved = np.zeros_like(layers)
    target, source = overlap(layers.shape[1:], step)
    moved[:, *target] = layers[:, *source]
    return moved
