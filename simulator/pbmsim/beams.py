"""Beams: the dose against time, in dwells. Each runs on from one frame to the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pbmsim.beam_traces import BeamTrace
from pbmstream.errors import InputError
from pbmstream.estimators.beam_models.model import BeamModel, decay
from pbmstream.estimators.counts import validation
from pbmstream.estimators.jit import kernel

KINDS = ("ar1", "steady", "step", "decay", "hum", "blanking", "flicker")
MAINS_HZ = 50.0
_SLOW = 0.9999  # the correlation of an added wander
_LOWEST_SHARE = 0.01  # of the mean: a Gaussian beam would otherwise go negative

DoseAt = Callable[[np.ndarray], np.ndarray]  # call it with rising times, each later than the last


@dataclass(frozen=True)
class Beam:
    """A kind of beam about a mean `dose`, with a relative size `variation`.

    ar1       the paper's, with that spread and `correlation`
    steady    constant
    step      rises by `variation` at `event_pixel`
    decay     has lost `variation` by `event_pixel`, exponentially
    hum       a mains sine of that amplitude
    blanking  steady, but off from `event_pixel` for a fifth as long again
    flicker   jumps between two levels, `variation` above and below, with that `correlation`

    Any kind may also have mains hum of the relative amplitude `added_hum`, and a slow wander of
    the spread `added_wander`.
    """

    kind: str = "ar1"
    dose: float = 20.0
    variation: float = 0.2
    correlation: float = 0.999
    event_pixel: int | None = None  # by default, the middle of the first frame
    trace: BeamTrace | None = None  # a measured current, which replaces the kind
    trace_frames: int = 1  # that it is stretched over
    added_hum: float = 0.0
    added_wander: float = 0.0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"beam must be one of {', '.join(KINDS)}, not {self.kind!r}")
        validation.as_dose(self.dose)
        validation.as_correlation(self.correlation)
        if validation.as_variation(self.variation) >= 1 and self.kind not in ("ar1", "step"):
            raise InputError(f"a {self.kind} beam needs a variation under 1, not {self.variation}")
        if not (0 <= self.added_hum < 1 and 0 <= self.added_wander < 1):
            raise InputError("added_hum and added_wander must be at least 0, and under 1")
        if self.event_pixel is not None:
            validation.as_positive("the event's pixel", self.event_pixel)

    def start(self, rng: np.random.Generator, frame_dwells: float, dwell_s: float) -> DoseAt:
        if trace := self.trace:
            return lambda times: self.dose * trace.at(times / (self.trace_frames * frame_dwells))
        event, size = self.event_pixel or frame_dwells / 2, self.variation

        def mains(times: np.ndarray) -> np.ndarray:
            return np.sin(2 * math.pi * MAINS_HZ * dwell_s * times)

        shapes: dict[str, DoseAt] = {
            "steady": np.ones_like,
            "step": lambda t: 1 + size * (t >= event),
            "decay": lambda t: np.maximum((1 - size) ** (t / event), _LOWEST_SHARE),
            "hum": lambda t: 1 + size * mains(t),
            "blanking": lambda t: 1.0 * ((t < event) | (t >= 1.2 * event)),
        }
        factors = [shapes.get(self.kind) or _Wander(self, rng)]
        if self.added_hum:
            factors.append(lambda t: 1 + self.added_hum * mains(t))
        if self.added_wander:
            factors.append(_Wander(Beam("ar1", 1, self.added_wander, _SLOW), rng.spawn(1)[0]))
        return lambda times: self.dose * np.prod([factor(times) for factor in factors], axis=0)

    @property
    def model(self) -> BeamModel:
        return BeamModel(self.dose, self.variation, self.correlation)


class _Wander:
    """The two random beams, as a share of the mean."""

    def __init__(self, beam: Beam, rng: np.random.Generator) -> None:
        self._beam, self._rng, self._time = beam, rng, -1.0
        self._flicker = beam.kind == "flicker"
        self._state = float(rng.choice((-1.0, 1.0)) if self._flicker else rng.standard_normal())

    def __call__(self, times: np.ndarray) -> np.ndarray:
        draw = self._rng.random if self._flicker else self._rng.standard_normal
        steps = np.diff(times, prepend=self._time)
        path = _walk(self._state, self._beam.correlation, steps, draw(len(times)), self._flicker)
        self._state, self._time = float(path[-1]), times[-1]
        return np.maximum(1 + self._beam.variation * path, _LOWEST_SHARE)


@kernel
def _walk(
    state: float, correlation: float, steps: np.ndarray, noise: np.ndarray, two_levels: bool
) -> np.ndarray:
    path = np.empty(len(steps))
    for t in range(len(steps)):
        a = correlation if steps[t] == 1 else decay(correlation, steps[t])
        if two_levels:
            state = -state if noise[t] < (1 - a) / 2 else state
        else:
            state = a * state + math.sqrt(1 - a * a) * noise[t]
        path[t] = state
    return path
