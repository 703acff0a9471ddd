"""How pulses are turned into electrons, and keeping that right when the yield or the gain moves."""

from typing import NamedTuple

import numpy as np

from pbmstream.instruments.waveforms.counted.gain_fit import FEWEST_TO_FIT, fit_gain
from pbmstream.instruments.waveforms.counted.height_law import (
    HeightFit,
    count_electrons,
    fit_heights,
    rounded_heights,
)
from pbmstream.instruments.waveforms.counted.pulse_shape import PulseShape
from pbmstream.instruments.waveforms.counted.pulses import Pulses
from pbmstream.instruments.waveforms.readout import Fault

# The threshold is set just above the noise, but kept in this range of one electron's height.
_THRESHOLD_RANGE = (0.2, 0.6)
_PICKUP_THRESHOLD = 0.5  # of one electron: what is left of pickup comes in bursts, unlike noise
_SHARP_SPREAD = 0.15  # with heights this even, plain rounding miscounts no pulse to speak of
_GAIN_FOLLOWED = 0.04  # a smaller change of one electron's height may be the fit's own error
_GAIN_TOLERANCE = 0.15  # a larger one is a fault
_QUANTILES = np.linspace(0.05, 0.95, 19)
_LEAST_CHANGE = 0.03  # in the share of pulses below any height: less is not worth a new fit
# This is the Kolmogorov–Smirnov limit, in units of 1/√pulses. Chance exceeds it once in 1,500.
_CHANCE_CHANGE = 2.0


class PulseCalibration(NamedTuple):
    shape: PulseShape
    volts_per_electron: float
    given: bool  # the user stated that height, so it is checked and never replaced
    heights: HeightFit | None = None
    fitted_on: np.ndarray | None = None  # the `_QUANTILES` of the sizes that `heights` describes
    fitted_pulses: int = 0
    fault: Fault | None = None  # those sizes contradict the stated height

    @property
    def threshold_volts(self) -> float:
        lowest, highest = (share * self.volts_per_electron for share in _THRESHOLD_RANGE)
        if self.shape.baseline and self.shape.baseline.tones:
            lowest = _PICKUP_THRESHOLD * self.volts_per_electron
        return float(min(max(self.shape.smallest, lowest), highest))

    def electrons(self, pulses: Pulses) -> np.ndarray:
        sizes = pulses.sizes(self.shape.width) / self.volts_per_electron
        return count_electrons(sizes, (self.heights or HeightFit(0, 0)).borders)

    def updated(self, pulses: Pulses, noisy: bool) -> tuple["PulseCalibration", Fault | None]:
        """Return the calibration, refitted if the pulse sizes have changed, and any gain fault.

        A fit takes as long as millions of samples do, so it is not repeated without need. In a
        `noisy` trace, false pulses would pass for a peak of their own.
        """
        sizes = pulses.sizes(self.shape.width)
        if not len(sizes) or not self._differ(sizes):
            return self, self.fault
        lone = pulses.heights[(pulses.shared == 0) & (pulses.heights > self.shape.smallest)]
        volts, fault, spread = self.volts_per_electron, None, np.inf
        if not noisy and len(lone) >= FEWEST_TO_FIT:
            peaks = fit_gain(self.shape._replace(heights=lone))
            if not peaks.blurred:
                spread, change = peaks.spread, abs(volts / peaks.volts_per_electron - 1)
                if change >= _GAIN_TOLERANCE:
                    fault = self._gain_fault(peaks.volts_per_electron, change)
                if change >= _GAIN_FOLLOWED and not self.given:
                    volts = peaks.volts_per_electron
        new = self._replace(
            volts_per_electron=volts,
            fitted_on=np.quantile(sizes, _QUANTILES),
            fitted_pulses=len(sizes),
            fault=fault if self.given else None,
        )
        if spread <= _SHARP_SPREAD:
            return new._replace(heights=rounded_heights(sizes / volts, spread)), fault
        return new._replace(heights=fit_heights(sizes / volts, new.threshold_volts / volts)), fault

    def _differ(self, sizes: np.ndarray) -> bool:
        if self.fitted_on is None or len(sizes) > 4 * self.fitted_pulses:
            return True
        shares = np.searchsorted(np.sort(sizes), self.fitted_on) / len(sizes)
        chance = _CHANCE_CHANGE * np.sqrt(1 / len(sizes) + 1 / self.fitted_pulses)
        return bool(np.abs(shares - _QUANTILES).max() > max(chance, _LEAST_CHANGE))

    def _gain_fault(self, fitted: float, change: float) -> Fault:
        return Fault(
            "gain",
            f"in {{frames}}, the pulse heights show {fitted:.2g} V per electron, and "
            f"{self.volts_per_electron:.3g} V was {'given' if self.given else 'fitted before'}. "
            "If that is wrong, or the gain has drifted, so are the yield and the current.",
            change,
        )
