"""The detector's polarity, noise and pulse shape, from a stretch of its voltage."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pbmstream.errors import InputError
from pbmstream.instruments.waveforms.counted import clipping
from pbmstream.instruments.waveforms.counted.baseline import Baseline, learn_baseline, unrest
from pbmstream.instruments.waveforms.counted.echo import Echo, learn_echo
from pbmstream.instruments.waveforms.counted.pulses import Pulses, baseline, find_all
from pbmstream.instruments.waveforms.readout import BLOCK

NO_PULSES = "the detector channel shows no pulses clear of its noise"
_FEWEST_PULSES = 20  # to learn their shape from
_MOST_AVERAGED = 1000  # pulses, for their mean shape
_NOISE_MARGIN = 3.5  # deviations of the raw noise, which is about 6 once it is smoothed
_STD_PER_MEDIAN = 1.48  # of a normal variable, over the median of its size
_NARROW = 4.0  # samples
_REPEATS_IF_NOISY = 0.6  # the share of samples that equal the one before
_FIRST_LOOK_SAMPLES = 1024  # longer than a pulse, and far shorter than a cycle of hum
# Ripple can pass for an echo, so an echo is rejected if cancelling it raises `unrest` this much.
_AS_CALM = 1.15
_TRIED_BLOCKS = 3  # in which a moving baseline is looked for


class NoPulses(InputError):
    """A stretch holds too few pulses that stand alone and clear of the noise."""


class PulseShape(NamedTuple):
    polarity: int
    width: float  # a lone pulse's area over its height, in samples
    heights: np.ndarray  # of the pulses that stand alone and clear of the noise
    smallest: float  # the least height that was looked for
    noise: float  # volts
    noisy: bool  # whether the noise spans the digitiser's steps, so that a flat stretch is a fault
    template: np.ndarray  # a pulse of height 1, over ±clipping.TEMPLATE_REACH widths
    occupied: float = 0.0  # the share of the time that pulses fill
    clipped: float = 0.0  # the share of the pulses that reached the end of the range
    baseline: Baseline | None = None  # None if it stands still
    echo: Echo | None = None


class Repaired(NamedTuple):
    signal: np.ndarray  # about the baseline, with pulses upwards
    lost: np.ndarray  # (k, 2): the stretches that hold no signal
    clipped_at: np.ndarray  # the times of the clipped pulses
    restored: np.ndarray  # the area that each was given back


def repair(voltage: np.ndarray, shape: PulseShape, known: int = 0) -> Repaired:
    """Take a block's baseline and echoes off, and mend what the digitiser's range cut.

    The first `known` samples are the end of the block before, whose echoes fall in this one.
    """
    lost = clipping.lost_stretches(voltage, shape.noisy, shape.width)
    centred = clipping.centre(voltage, lost, shape.polarity)
    signal = _cleaned(centred, shape.baseline, shape.echo)[known:]
    centred, lost = centred[known:], np.maximum(lost - known, 0)
    level = clipping.clipping_level(centred, shape.noise)
    if level == np.inf:
        return Repaired(signal, lost, np.empty(0), np.empty(0))
    pulse = shape.template, shape.width, shape.noise
    return Repaired(signal, lost, *clipping.restore(signal, centred >= level, level, *pulse))


def _cleaned(signal: np.ndarray, moving: Baseline | None, echo: Echo | None) -> np.ndarray:
    if echo and len(signal):
        signal = echo.cancel(signal)
        signal -= np.float32(baseline(signal))
    return moving.removed_from(signal) if moving else signal


def quiet_noise(sample: np.ndarray) -> float:
    """Estimate the noise's standard deviation from the samples below 0, which hold no pulses."""
    below = sample[sample < 0]
    return -_STD_PER_MEDIAN * float(np.median(below)) if len(below) else 0.0


def is_noisier(sample: np.ndarray, noise: float) -> bool:
    """Whether `quiet_noise` is over `noise`, with no sorting."""
    sample, median = np.ascontiguousarray(sample), -noise / _STD_PER_MEDIAN
    return bool(2 * np.count_nonzero(sample < median) > np.count_nonzero(sample < 0))


def survey_pulses(voltage: np.ndarray) -> PulseShape:
    blocks = [voltage[at : at + BLOCK] for at in range(0, len(voltage), BLOCK)]
    pieces = [each for each in np.array_split(voltage, 64) if len(each) > 1]
    repeats = [np.mean(each[1:4096] == each[:4096][:-1]) for each in pieces]
    noisy = bool(repeats and np.quantile(repeats, 0.1) < _REPEATS_IF_NOISY)
    lost = [clipping.lost_stretches(each, noisy, 5 * _NARROW) for each in blocks]
    centred = [clipping.centre(*each, 1) for each in zip(blocks, lost, strict=True)]
    polarity, width = _first_look(np.concatenate(centred[:: -(-len(centred) // 8)]))
    centred = [polarity * each for each in centred]
    moving = _moving_baseline(centred, width, None)
    shape, lone = _measure(centred, polarity, noisy, moving, None)
    # The slow part of a baseline stays in, as it would take a slow tail with it.
    steady = [moving.without_tones(each) for each in centred] if moving else centred
    if echo := learn_echo(np.concatenate(steady), lone, shape.width):
        block = centred[int(np.median(lone.times)) // BLOCK]
        left = _moving_baseline(centred, width, echo)
        if unrest(_cleaned(block, left, echo)) < unrest(_cleaned(block, moving, None)) * _AS_CALM:
            shape, _ = _measure(centred, polarity, noisy, left, echo)
    if not shape.clipped:
        return shape
    repaired = [repair(block, shape) for block in blocks]
    signal = np.concatenate([each.signal for each in repaired])
    pulses = find_all(signal, shape.smallest, 1, shape.width)
    clipped = sum(len(each.clipped_at) for each in repaired) / len(pulses.times)
    return shape._replace(heights=pulses.heights[pulses.shared == 0], clipped=clipped)


def _first_look(signal: np.ndarray) -> tuple[int, float]:
    """The pulses' polarity and rough width, whatever the baseline does."""
    quick = signal - ndimage.uniform_filter1d(signal, _FIRST_LOOK_SAMPLES, mode="nearest")
    low, high = np.quantile(quick, (0.0005, 0.9995))
    polarity = 1 if high >= -low else -1
    return polarity, 2 * _rough_width(polarity * quick, 0.4 * max(high, -low), _NARROW / 2)


def _moving_baseline(blocks: list[np.ndarray], width: float, echo: Echo | None) -> Baseline | None:
    tried = blocks[:: -(-len(blocks) // _TRIED_BLOCKS)]
    found = (learn_baseline(_cleaned(each, None, echo), width) for each in tried)
    return max(filter(None, found), key=lambda each: len(each.tones), default=None)


def _measure(
    centred: list[np.ndarray],
    polarity: int,
    noisy: bool,
    moving: Baseline | None,
    echo: Echo | None,
) -> tuple[PulseShape, Pulses]:
    """The shape, and the pulses that stand alone. Its `clipped` is 1 if any pulse was clipped."""
    signal = np.concatenate([_cleaned(each, moving, echo) for each in centred])
    sample = signal[:: 1 + len(signal) // (1 << 21)]
    noise = quiet_noise(sample)
    smallest = float(max(_NOISE_MARGIN * noise, np.quantile(sample, 0.9995) / 60))
    level = min(clipping.clipping_level(each, noise) for each in centred)
    width = _rough_width(signal, 2 * smallest)
    for _ in range(2):  # each pass smooths as the width so far asks
        pulses = find_all(signal, smallest, 1, width)
        lone = pulses.part((pulses.shared == 0) & (pulses.heights < 0.95 * level))
        if np.count_nonzero(lone.heights > 2 * smallest) < _FEWEST_PULSES:
            if level == np.inf:
                raise NoPulses(NO_PULSES)
            raise InputError(
                "the detector's pulses are all clipped to one height, which says nothing of their "
                "electrons: lower the gain, or widen the digitiser's range"
            )
        # Tall pulses lose least of their tails under the edge; the narrower of them are unmerged.
        tall = lone.part(lone.heights >= np.median(lone.heights))
        width = float(np.quantile(tall.areas / tall.heights, 0.4))
    template = _template(signal, tall, width)
    occupied, clipped = len(pulses.times) * width / len(signal), float(level < np.inf)
    learned = template, occupied, clipped, moving, echo
    return PulseShape(polarity, width, lone.heights, smallest, noise, noisy, *learned), lone


def _rough_width(signal: np.ndarray, clear: float, least: float = _NARROW) -> float:
    """How long the pulses stay clear of the noise. Noise breaks a wide pulse's flanks into many
    short runs, so each run counts by its length."""
    lengths = np.sort(np.diff(clipping.runs(signal > clear)).ravel())
    lengths = lengths[: int(0.99 * len(lengths))]  # without steps in the baseline
    if not len(lengths):
        return least
    return max(least, float(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]) / 2)


def _template(signal: np.ndarray, pulses: Pulses, width: float) -> np.ndarray:
    """The median of the pulses of the usual width, aligned on their centroids."""
    chosen = np.argsort(np.abs(pulses.areas / pulses.heights - width))
    pulses = pulses.part(chosen[: min(_MOST_AVERAGED, len(chosen) // 2 + 1)])
    near = np.arange(-int(width), int(width) + 1)
    weights = signal.take(pulses.times.astype(int)[:, None] + near, mode="clip").astype(float)
    weights = np.maximum(weights - pulses.heights[:, None] / 4, 1e-30)
    middles = pulses.times + weights @ near / weights.sum(axis=1)
    reach = clipping.TEMPLATE_REACH * width
    places = middles[:, None] + np.linspace(-reach, reach, clipping.TEMPLATE_POINTS)
    whole, part = np.divmod(places, 1)
    left, right = (signal.take(whole.astype(int) + k, mode="clip") for k in (0, 1))
    template = np.median((left + part * (right - left)) / pulses.areas[:, None], axis=0)
    return template / template.max()
