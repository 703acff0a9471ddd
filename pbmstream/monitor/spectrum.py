"""The spectrum of the beam's fluctuation."""

import numpy as np

_AVERAGED_FRAMES = 4
_FEWEST_POINTS = 16


class Spectrum:
    """A running mean over the last few frames, so that a line stands out of the scatter."""

    def __init__(self) -> None:
        self.frequency = self._power = np.empty(0)
        self._frames = 0

    def add(self, dose: np.ndarray, step: float) -> None:
        """`step` is the time between samples, in the unit whose inverse the frequency takes."""
        if len(dose) < _FEWEST_POINTS or not dose.mean() > 0:
            return
        window = np.hanning(len(dose))
        transform = np.fft.rfft((dose / dose.mean() - 1) * window)[1:]
        power = (2 * np.abs(transform) / window.sum()) ** 2
        frequency = np.fft.rfftfreq(len(dose), step)[1:]
        if not np.array_equal(frequency, self.frequency):
            self.frequency, self._power, self._frames = frequency, power, 0
        self._frames = min(self._frames + 1, _AVERAGED_FRAMES)
        self._power += (power - self._power) / self._frames

    @property
    def amplitude_percent(self) -> np.ndarray:
        """Of a sine at each frequency, relative to the mean current."""
        return 100 * np.sqrt(self._power).clip(min=1e-9)
