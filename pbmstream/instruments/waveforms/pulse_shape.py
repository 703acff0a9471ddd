"""The detector's polarity, noise and pulse shape, from a stretch of its voltage."""

from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.instruments.waveforms import clipping
from pbmstream.instruments.waveforms.pulses import BLOCK, Pulses, find_all

NO_PULSES = "the detector channel shows no pulses clear of its noise"
_FEWEST_PULSES, _MOST_AVERAGED = 20, 1000
_NOISE_MARGIN = 3.5  # deviations of the raw noise, which is about 6 once it is smoothed
_NARROW = 4.0  # samples
_REPEATS_IF_NOISY = 0.6  # the share of samples that equal the one before


class PulseShape(NamedTuple):
    polarity: int
    width: float  # a lone pulse's area over its height, in samples
    heights: np.ndarray  # of the pulses that stand alone and clear of the noise
    smallest: float  # the least height that was looked for
    noise: float  # volts
    noisy: bool  # whether the noise spans the digitiser's steps, so that a flat stretch is a fault
    template: np.ndarray  # a pulse of height 1, over ±clipping.TEMPLATE_REACH widths


class Repaired(NamedTuple):
    signal: np.ndarray  # about the baseline, with pulses upwards
    lost: np.ndarray  # (k, 2): the stretches that hold no signal
    clipped_at: np.ndarray  # the times of the clipped pulses
    restored: np.ndarray  # the area that each was given back


def repair(voltage: np.ndarray, shape: PulseShape) -> Repaired:
    """Take a block's baseline off, and mend what the digitiser's range cut."""
    lost = clipping.lost_stretches(voltage, shape.noisy, shape.width)
    signal = clipping.centre(voltage, lost, shape.polarity)
    level = clipping.clipping_level(signal, shape.noise)
    if level == np.inf:
        return Repaired(signal, lost, np.empty(0), np.empty(0))
    restored = clipping.restore(signal, level, shape.template, shape.width, shape.noise)
    return Repaired(signal, lost, *restored)


def survey_pulses(voltage: np.ndarray) -> PulseShape:
    blocks = [voltage[at : at + BLOCK] for at in range(0, len(voltage), BLOCK)]
    pieces = [each for each in np.array_split(voltage, 64) if len(each) > 1]
    repeats = [np.mean(each[1:4096] == each[:4096][:-1]) for each in pieces]
    noisy = bool(repeats and np.quantile(repeats, 0.1) < _REPEATS_IF_NOISY)
    lost = [clipping.lost_stretches(each, noisy, 5 * _NARROW) for each in blocks]
    signal = np.concatenate([clipping.centre(*each, 1) for each in zip(blocks, lost, strict=True)])
    sample = signal[:: 1 + len(signal) // (1 << 21)].copy()
    low, high = np.quantile(sample, (0.0005, 0.9995))
    polarity = 1 if high >= -low else -1
    signal *= polarity
    quiet_side = sample[sample * polarity < 0]
    noise = 1.48 * float(np.median(np.abs(quiet_side))) if len(quiet_side) else 0.0
    smallest = float(max(_NOISE_MARGIN * noise, max(high, -low) / 60))
    level = min(
        clipping.clipping_level(signal[at : at + BLOCK], noise)
        for at in range(0, len(signal), BLOCK)
    )
    width = _rough_width(signal, 2 * smallest)
    for _ in range(2):  # each pass smooths as the width so far asks
        pulses = find_all(signal, smallest, 1, width)
        lone = pulses.part((pulses.shared == 0) & (pulses.heights < 0.95 * level))
        if np.count_nonzero(lone.heights > 2 * smallest) < _FEWEST_PULSES:
            raise InputError(
                NO_PULSES
                if level == np.inf
                else "the detector's pulses are all clipped to one height, which says nothing of "
                "their electrons: lower the gain, or widen the digitiser's range"
            )
        # Tall pulses lose least of their tails under the edge; the narrower of them are unmerged.
        tall = lone.part(lone.heights >= np.median(lone.heights))
        width = float(np.quantile(tall.areas / tall.heights, 0.4))
    template = _template(signal, tall, width)
    shape = PulseShape(polarity, width, lone.heights, smallest, noise, noisy, template)
    if level == np.inf:
        return shape
    pulses = find_all(np.concatenate([repair(b, shape).signal for b in blocks]), smallest, 1, width)
    return shape._replace(heights=pulses.heights[pulses.shared == 0])


def _rough_width(signal: np.ndarray, clear: float) -> float:
    """How long the pulses stay clear of the noise. Noise breaks a wide pulse's flanks into many
    short runs, so each run counts by its length."""
    lengths = np.sort(np.diff(clipping.runs(signal > clear)).ravel())
    lengths = lengths[: int(0.99 * len(lengths))]  # without steps in the baseline
    if not len(lengths):
        return _NARROW
    return max(_NARROW, float(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]) / 2)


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
