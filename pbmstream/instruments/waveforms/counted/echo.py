"""What follows each pulse, as a cable's echo, ringing or a slow tail, and a filter to cancel it."""

from typing import NamedTuple

import numpy as np

from pbmstream.instruments.waveforms.counted.pulses import Pulses

_REACH_WIDTHS = 128  # how long after a pulse its echoes are looked for
_LONGEST_REACH = 4096  # samples
# This many widths before a pulse are read. Their first three quarters give its starting level.
_LEAD_WIDTHS = 8
# For this many widths after a peak, a steady fall belongs to the pulse and is not a tail.
_OWN_WIDTHS = 2.0
_MOST_AVERAGED = 500  # pulses
LEAST_ECHO = 0.015  # of the height: less stays under the threshold, even after ten electrons
_DEVIATIONS = 6  # An echo must be this many standard deviations above the mean pulse's noise.
_VALLEY = 0.3  # A pulse can end only at a minimum below this share of its height.
_DAMPING = 1e-4  # keeps the filter from raising the noise where the pulse has no power


class Echo(NamedTuple):
    taps: np.ndarray  # of the filter
    height: float  # the largest echo's height, as a share of the pulse's
    delay: int  # samples from the pulse's peak to the largest echo

    @property
    def note(self) -> str:
        return (
            f"each pulse is followed by an echo or a tail, {self.height:.1%} of its height after "
            f"{self.delay} samples, which is taken off"
        )

    def cancel(self, signal: np.ndarray) -> np.ndarray:
        from scipy.signal import oaconvolve  # slow to import, and seldom needed

        return oaconvolve(signal, self.taps)[: len(signal)] if len(signal) else signal


def learn_echo(signal: np.ndarray, pulses: Pulses, width: float) -> Echo | None:
    """Find any echo in the median of the tallest `pulses`, which drops unrelated pulses."""
    lead, reach = int(_LEAD_WIDTHS * width), int(min(_REACH_WIDTHS * width, _LONGEST_REACH))
    tall = pulses.part(np.argsort(-pulses.heights)[: min(_MOST_AVERAGED, len(pulses.times) // 2)])
    around = signal.take(tall.times.astype(int)[:, None] + np.arange(-lead, reach), mode="clip")
    around -= np.quantile(around[:, : lead * 3 // 4], 0.3, axis=1, keepdims=True)
    around /= tall.heights[:, None]
    mean = np.median(around, axis=0)
    lags, far = np.arange(len(mean)), np.s_[-reach // 2 :]
    slope = np.median(mean[far][reach // 4 :][: reach // 4] - mean[far][: reach // 4]) / (
        reach // 4
    )
    mean -= slope * lags  # of a baseline that moves
    mean = (mean - np.median(mean[far])) / (mean[lead] - np.median(mean[far]))
    scatter = (
        1.25 * np.median(np.abs(around[:, -1] - np.median(around[:, -1]))) / len(around) ** 0.5
    )
    noise = 1.48 * max(scatter, np.median(np.abs(mean[far])))
    after, own = mean[lead:], int(_OWN_WIDTHS * width)
    least = max(LEAST_ECHO, _DEVIATIONS * noise)
    # A pulse has ended where it passes zero or turns up again, or else soon after `own`.
    turned = (after < _VALLEY) & (np.append(np.diff(after), 0) > 0) | (after < 0)
    end = int(np.argmax(np.append(turned[:own], True)))
    fade = 1 if end < own else max(int(width), 1)
    late = after * np.clip((np.arange(reach) - end) / fade, 0, 1)
    telling = np.abs(late) * (np.arange(reach) >= end + fade)
    if telling.max() < least:
        return None
    stop = 2 * np.flatnonzero(telling > max(least / 4, _DEVIATIONS * noise))[-1] + own
    pulse, late = mean[lead - own : lead + stop], np.append(np.zeros(own), late[:stop])
    return Echo(
        _filter(pulse, pulse - late), float(late[own + (at := np.argmax(telling))]), int(at)
    )


def _filter(pulse: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The causal filter that best turns one into the other, by least squares."""
    from scipy.linalg import solve_toeplitz

    pulse, change = (np.pad(each, (0, len(pulse))) for each in (pulse, wanted - pulse))
    own, shared = (np.correlate(each, pulse, "full")[len(pulse) - 1 :] for each in (pulse, change))
    own[0] += _DAMPING * pulse.sum() ** 2
    taps = solve_toeplitz(own, shared)
    taps[0] += 1
    return taps.astype(np.float32)
