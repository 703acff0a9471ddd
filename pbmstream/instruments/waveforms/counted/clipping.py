"""Samples that say nothing true: the tops of clipped pulses, and stretches that were lost."""

import numpy as np

from pbmstream.estimators.jit import brief_kernel, kernel, signed, unsigned
from pbmstream.instruments.waveforms.counted.pulses import baseline, next_above

TEMPLATE_REACH = 3.0  # pulse widths on either side of a pulse's middle
TEMPLATE_POINTS = 241
_FIT_REACH = 1.4  # pulse widths of each flank that the template is fitted to
_SHIFTS = np.linspace(-1, 1, 81)  # of the template, in pulse widths
_SHAPE_TOLERANCE = 0.04  # of the clipping level: pulses differ in shape by about this
_LONGEST_CLIP = 20  # pulse widths: any longer is an overload, which hides whole pixels
_SHORTEST_HOLD = 64  # samples: a noisy signal never repeats one value for so long
_TALLEST = 6  # times the clipping level: the outer flanks of two pulses can fit one giant
_FEWEST_AT_CEILING = 8  # pulses
_MOST_BRIDGED = 1.5  # pulse widths
_NO_RUNS = np.empty((0, 2), int)


def runs(flags: np.ndarray) -> np.ndarray:
    """(k, 2): where each run of true flags starts and stops."""
    if not flags.any():
        return _NO_RUNS
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def lost_stretches(voltage: np.ndarray, noisy: bool, width: float) -> np.ndarray:
    """Return the (start, stop) of each stretch of lost samples.

    Drivers fill these in with NaN, with zeros or with the last value.
    """
    shortest = int(max(_SHORTEST_HOLD, _LONGEST_CLIP * width))
    has_nan, may_hold = _signs_of_loss(voltage, shortest // 4)
    found = runs(np.isnan(voltage)) if has_nan else _NO_RUNS
    if noisy and may_hold:
        held = runs(voltage[1:] == voltage[:-1]) + np.array([0, 1])
        found = np.concatenate([found, held[held[:, 1] - held[:, 0] >= shortest]])
    return found


@brief_kernel
def _signs_of_loss(voltage: np.ndarray, step: int) -> tuple[bool, bool]:
    """Whether any sample is NaN, and whether four in a row are equal when taken `step` apart."""
    has_nan, may_hold, repeats = False, False, 0
    for at in range(unsigned(len(voltage))):
        has_nan |= voltage[at] != voltage[at]
    for at in range(step, len(voltage), step):
        repeats = (repeats + 1) * (voltage[unsigned(at)] == voltage[unsigned(at - step)])
        may_hold |= repeats >= 3
    return has_nan, may_hold


def lost_between(lost: np.ndarray, start: float, stop: float) -> float:
    """How many samples of the `lost` stretches lie there."""
    return float(np.diff(lost.clip(start, stop)).sum()) if len(lost) else 0.0


def centre(voltage: np.ndarray, lost: np.ndarray, polarity: int) -> np.ndarray:
    """A block about its baseline, with pulses upwards and the lost stretches at 0."""
    if len(voltage) and not len(lost):
        centred, finite = _about(voltage, np.float32(baseline(voltage)), np.float32(polarity))
        if finite:
            return centred
    kept = np.ones(len(voltage), bool)
    for start, stop in lost.tolist():
        kept[start:stop] = False
    finite = voltage[kept & np.isfinite(voltage)]
    if not len(finite):
        return np.zeros_like(voltage)
    in_range = voltage.clip(finite.min(), finite.max())  # some digitisers clip to infinity
    return np.where(kept, polarity * (in_range - np.float32(baseline(finite))), np.float32(0))


@kernel
def _about(voltage: np.ndarray, level: np.float32, sign: np.float32) -> tuple[np.ndarray, bool]:
    """Return sign·(voltage − level), and whether all of it is finite."""
    centred, finite = np.empty(len(voltage), np.float32), True
    for at in range(unsigned(len(voltage))):
        centred[at] = value = sign * (voltage[at] - level)
        finite &= abs(value) < np.float32(np.inf)
    return centred, finite


@brief_kernel
def _highest_samples(signal: np.ndarray, noise: float) -> tuple[float, np.ndarray, int, bool]:
    """The top level; the samples near it; the pulses that they belong to; whether it is flat."""
    bits, most = signal.view(np.int32), np.int32(0)
    for at in range(unsigned(len(bits))):  # positive floats sort as their bits, which vectorises
        most = max(most, bits[at])
    top = float(np.int32(most).view(np.float32))
    band, near, up = max(7 * noise, top / 20), [np.float32(0)] * 0, np.float32(1)
    level, pulses, at_top, last, adjacent = np.float32(top - band), 0, 0, -2, False
    at = next_above(signal, up, signed(0), level) if top > 3 * band else len(signal)
    while at < len(signal):
        near.append(signal[at])
        pulses, at_top = pulses + (at > last + 1), at_top + (signal[at] == top)
        adjacent |= at == last + 1 and signal[at] == signal[last] == top
        last, at = at, next_above(signal, up, at + 1, level)
    return top, np.array(near), pulses, adjacent and at_top >= 3 and 3 * at_top > len(near)


def clipping_level(signal: np.ndarray, noise: float) -> float:
    """The level at which positive pulses pile up, or infinity. The baseline is at 0."""
    top, near, pulses, flat = _highest_samples(np.ascontiguousarray(signal, np.float32), noise)
    if flat or pulses <= _FEWEST_AT_CEILING:
        return top if flat else np.inf
    # An amplifier that clips ahead of the digitiser leaves the noise on its ceiling.
    ceiling = float(np.median(near))
    tall = signal[signal > ceiling - 9 * noise]
    on_it = np.count_nonzero(np.abs(tall - ceiling) < 3 * noise)
    below = np.count_nonzero(np.abs(tall - ceiling + 6 * noise) < 3 * noise)
    return ceiling - 3 * noise if on_it > 3.5 * below else np.inf


def restore(
    signal: np.ndarray,
    clipped: np.ndarray,
    level: float,
    template: np.ndarray,
    width: float,
    noise: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Rebuild the tops of the pulses `clipped` at about `level`, in place, from their flanks.

    Returns each one's time, and the area that it gained.
    """
    spans, reach = runs(clipped), int(np.ceil(_FIT_REACH * width)) + 1
    spans = spans[(spans[:, 0] > reach) & (spans[:, 1] < len(signal) - reach - 1)]
    middles, offsets = (spans.sum(axis=1) - 1) // 2, np.arange(-reach, reach + 1)
    places = middles[:, None] + offsets
    seen, known = signal[places].astype(float), ~clipped[places]
    grid = np.linspace(-TEMPLATE_REACH, TEMPLATE_REACH, TEMPLATE_POINTS)
    shapes = np.interp(offsets / width - _SHIFTS[:, None], grid, template)
    products, norms = (seen * known) @ shapes.T, np.maximum(known @ (shapes**2).T, 1e-9)
    best, each = np.argmax(np.maximum(products, 0) ** 2 / norms, axis=1), np.arange(len(spans))
    fitted = (products / norms)[each, best, None] * shapes[best]
    misfit = np.sqrt(((seen - fitted) ** 2 * known).sum(axis=1) / known.sum(axis=1).clip(min=1))
    lone = (misfit < np.hypot(1.5 * noise, _SHAPE_TOLERANCE * level)) & (
        (known & (seen > level / 10)).sum(axis=1) >= 2
    )
    lone &= fitted.max(axis=1) < _TALLEST * level
    own = (places >= spans[:, :1]) & (places < spans[:, 1:]) & lone[:, None]
    gains = np.maximum(fitted - seen, 0) * own
    added = gains.sum(axis=1)
    bridges = [(index, _bridge(signal, spans[index], width)) for index in np.flatnonzero(~lone)]
    signal[places[own]] += gains[own]
    for index, bridge in bridges:
        signal[slice(*spans[index])] += bridge
        added[index] = bridge.sum()
    return middles, added


def _bridge(signal: np.ndarray, span: np.ndarray, width: float) -> np.ndarray:
    """Overlapping pulses fit no template, so an arch continues the slopes of the two flanks."""
    (start, stop), step = span, max(1, round(width / 8))
    flanks = signal[np.array([[start], [stop - 1]]) + step * np.array([[0, -1, -2], [0, 1, 2]])]
    slopes = -np.diff(flanks).min(axis=1)
    along = (np.arange(stop - start) + 0.5) / (stop - start)
    height = max(float(slopes.mean()) / step, 0) * min(stop - start, _MOST_BRIDGED * width)
    return height * along * (1 - along)
