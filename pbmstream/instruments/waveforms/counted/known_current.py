"""One electron's height where the pulse heights show no peaks, from a known beam current.

The current says how many particles arrived, and so how many of them gave no pulse. That share
falls with the yield, and the yield times one electron's height is the mean pulse.

Pulses are grouped by their neighbours' heights, so that each group has a narrow range of yields.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from pbmstream.errors import InputError
from pbmstream.instruments.waveforms.counted.gain_fit import GainFit, fit_gain
from pbmstream.instruments.waveforms.counted.height_law import (
    EFFECTIVE_PULSES,
    KEPT,
    SYMMETRY_RANGE,
    SYMMETRY_STD,
    bin_shares,
    electron_law,
    share_above,
)
from pbmstream.instruments.waveforms.counted.line_reader import ReadLine
from pbmstream.instruments.waveforms.counted.pulse_shape import PulseShape

_FEWEST_PULSES = 2000
_MOST_PULSES = 1 << 22  # bounds the memory
_GROUPS = 8  # of brightness
_NEARNESS = np.outer([0.15, 0.6, 1, 0.6, 0.15], [0.2, 0.5, 0.8, 1, 0.8, 0.5, 0.2])
_BINS = 120  # of a histogram of heights
_MOST_ELECTRONS = 60  # in one pulse
_YIELD_STEPS = 30
_CLEAR = 3.0  # A pulse can't hide another that comes this many pulse widths later.
_SAME_RATE = 256  # pulses, over which the beam is taken as steady
_CURRENT_STD = 0.01  # a Faraday cup's error, and ours in counting pulses
_FEWEST_SEEN = 0.05  # of the particles: no specimen is dimmer
_MOST_DOUBT = 0.2  # a height that fits as well when this far off has not been measured
_MOST_MISMATCH = 0.1  # between the stated current and the one that the pulses suit

# `height` is 0 if the pulse overlaps another. `wait` is the samples until the next pulse if `ended`
# is true, and until the line's end if not.
_PULSE = np.dtype(
    [*((name, "f4") for name in ("size", "height", "x", "wait")), ("line", "i4"), ("ended", "?")]
)


class _Group(NamedTuple):
    seen: np.ndarray  # the histogram of its pulses' sizes
    mean: float
    arrived: float  # its pulses, with those that merged into others


def fit_gain_at_current(
    lines: Iterable[ReadLine], shape: PulseShape, particles_a_sample: float
) -> GainFit:
    pulses, samples = _collect(lines, shape.width)
    sizes = pulses["size"]
    if len(sizes) < _FEWEST_PULSES:
        raise InputError(f"{len(sizes)} pulses are too few to calibrate on: use a longer trace")
    particles = particles_a_sample * samples
    if len(sizes) > (1 + _MOST_MISMATCH) * particles:
        raise InputError(
            f"the trace has {len(sizes)} pulses, and this current would bring only "
            f"{particles:.0f} particles: check the current and the sample rate"
        )
    if len(sizes) < _FEWEST_SEEN * particles:
        raise InputError(
            f"only {len(sizes) / particles:.1%} of the particles of this current gave a pulse: "
            "check the current and the sample rate, and that the specimen fills the view"
        )
    by_peaks = fit_gain(shape._replace(heights=pulses["height"][pulses["height"] > 0]))
    if not by_peaks.blurred:
        return by_peaks
    edges = np.linspace(shape.smallest, np.quantile(sizes, KEPT), _BINS + 1)
    return _fit(_group(pulses, edges, _arrived(pulses, shape.width, samples)), edges, particles)


def _collect(lines: Iterable[ReadLine], width: float) -> tuple[np.ndarray, float]:
    """The pulses as `_PULSE` records, and the samples in the lines."""
    parts, samples, count = [np.empty(0, _PULSE)], 0.0, 0
    for number, ((line, _), pulses, *_) in enumerate(each for each in lines if not each.blind):
        part = np.empty(len(pulses.times), _PULSE)
        part["size"], part["height"] = pulses.sizes(width), pulses.heights * (pulses.shared == 0)
        along = (pulses.times - line.start) / (line.stop - line.start)
        part["line"], part["x"] = number, along if line.direction > 0 else 1 - along
        part["wait"] = np.diff(pulses.times, append=line.stop)
        part["ended"] = np.arange(len(part)) < len(part) - 1
        parts.append(part)
        samples, count = samples + line.stop - line.start, count + len(part)
        if count > _MOST_PULSES:
            break
    return np.concatenate(parts), samples


def _arrived(pulses: np.ndarray, width: float, samples: float) -> float:
    """How many pulses there were before any merged.

    Long waits are exponential at the true rate, however many close pulses merge.
    """
    beyond = np.maximum(pulses["wait"] - (np.floor(_CLEAR * width) + 0.5), 0)
    waits = np.array([pulses["wait"], beyond, (beyond > 0) & pulses["ended"]], float)
    until, clear, ended = np.add.reduceat(waits, np.arange(0, waits.shape[1], _SAME_RATE)[:-1], 1)
    if not ended.all():
        raise InputError("the pulses are too crowded to count: calibrate at a lower current")
    return max(float(np.average(ended / clear, weights=until) * samples), waits.shape[1])


def _group(pulses: np.ndarray, edges: np.ndarray, arrived: float) -> list[_Group]:
    """Group the pulses by the mean size of their neighbours in the same and nearby lines."""
    sizes, lines = pulses["size"].astype(float), pulses["line"][-1] + 1
    cells = max(1, round(len(sizes) / lines))  # in a line: about one for each pulse
    place = pulses["line"], np.minimum(pulses["x"] * cells, cells - 1).astype(int)
    sums = np.zeros((2, lines, cells))
    np.add.at(sums[0], place, sizes)
    np.add.at(sums[1], place, 1)
    total, count = (ndimage.convolve(each, _NEARNESS, mode="constant")[place] for each in sums)
    around = (total - sizes + sizes.mean() / 2) / (count - 0.5)
    each = arrived / _GROUPS
    return [
        _Group(np.histogram(sizes[members], edges)[0], sizes[members].sum() / each, each)
        for members in np.array_split(np.argsort(around), _GROUPS)
    ]


def _predict(logs: np.ndarray, groups: list[_Group], edges: np.ndarray) -> tuple[np.ndarray, float]:
    """The groups' histograms, and the particles that would give so many pulses."""
    volts, spread, symmetry, excess = np.exp(logs)
    seen, means, arrived = map(np.array, zip(*groups, strict=True))
    above = share_above(edges / volts, spread, symmetry, _MOST_ELECTRONS)
    found = np.ones((len(groups), 1))
    for _ in range(_YIELD_STEPS):  # the yield at which the pulses that are seen have their mean
        law = electron_law(
            np.maximum(means[:, None] / volts * found, 1e-3), excess, _MOST_ELECTRONS
        )
        found = law @ above[:, :1]
    law[:, 0] = 0
    law /= law.sum(axis=1, keepdims=True)
    merged = np.clip(arrived.sum() * KEPT / seen.sum() - 1, 0, 0.9)
    pairs = np.array([np.convolve(each, each)[: len(each)] for each in law])
    shares = bin_shares((1 - merged) * law + merged * pairs, above)
    return seen.sum(axis=1, keepdims=True) * shares, float((arrived / (found[:, 0] + 1e-9)).sum())


def _fit(groups: list[_Group], edges: np.ndarray, particles: float) -> GainFit:
    seen = np.array([group.seen for group in groups])
    weight = min(1, EFFECTIVE_PULSES / seen.sum())
    count_std = np.hypot(_CURRENT_STD, seen.sum() ** -0.5)

    def loss(logs: np.ndarray) -> float:
        expected, implied = _predict(logs, groups, edges)
        pulls = np.array([np.log(implied / particles) / count_std, logs[2] / SYMMETRY_STD])
        return float(pulls @ pulls / 2 - weight * (seen * np.log(expected / seen.clip(1))).sum())

    mean = float(np.mean([group.mean for group in groups]))
    bounds = np.log([(mean / 15, 1.2 * mean), (0.1, 1.1), SYMMETRY_RANGE, (0.003, 2)])
    starts = [np.log([mean / k, 0.5, 1.5, 0.03]) for k in np.geomspace(1, 12, 24)]
    best = optimize.minimize(loss, min(starts, key=loss), bounds=bounds, tol=1e-6)
    expected, implied = _predict(best.x, groups, edges)
    if abs(np.log(implied / particles)) > _MOST_MISMATCH:
        raise InputError(
            f"the pulses suit {implied / particles:.0%} of this current: check the current and the "
            "sample rate, and that the specimen fills the view"
        )
    others = [[(best.x[0] + step,) * 2, *bounds[1:]] for step in (_MOST_DOUBT, -_MOST_DOUBT)]
    if all(optimize.minimize(loss, best.x, bounds=b, tol=1e-6).fun < best.fun + 1 for b in others):
        raise InputError(
            "nearly every particle gives a pulse, so the current can't tell one electron's "
            "height: calibrate on a dimmer specimen"
        )
    volts, spread = np.exp(best.x[:2])
    return GainFit(float(volts), float(spread), edges, seen.sum(axis=0), expected.sum(axis=0))
