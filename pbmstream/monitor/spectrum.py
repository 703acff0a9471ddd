"""The spectrum of the beam's fluctuation."""

import numpy as np

_AVERAGED_FRAMES = 4
_FEWEST_POINTS = 16
_NEIGHBOURS = 20  # frequencies with which a peak is compared
_LINE_POWER = 60  # times their median power, which chance does not reach


class Spectrum:
    """A running mean over the last few frames, so that a line stands out of the scatter."""

    def __init__(self) -> None:
        self.frequency: np.ndarray = np.empty(0)
        self._power: np.ndarray = np.empty(0)
        self._frames = 0
        self.line: float | None = None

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
        self.line = self._find_line()

    @property
    def amplitude_percent(self) -> np.ndarray:
        """The amplitude of a sine at each frequency, as a percentage of the mean current."""
        return 100 * np.sqrt(self._power).clip(min=1e-9)

    def _find_line(self) -> float | None:
        """The frequency that stands out most from its neighbours, if any clearly does."""
        if len(self._power) <= _NEIGHBOURS:
            return None
        windows = np.lib.stride_tricks.sliding_window_view(self._power, _NEIGHBOURS + 1)
        peaks = windows[:, _NEIGHBOURS // 2]
        clear = peaks > _LINE_POWER * np.median(windows, axis=1)
        return (
            float(self.frequency[_NEIGHBOURS // 2 + np.argmax(peaks * clear)])
            if clear.any()
            else None
        )
