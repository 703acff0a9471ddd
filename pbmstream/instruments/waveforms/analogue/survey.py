"""What the analogue readout needs to know of a detector, learned from a stretch of its voltage."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.analogue.boxes import Boxes
from pbmstream.estimators.detector.calibration import NoiseProfile
from pbmstream.instruments.waveforms.analogue import blanking as blank
from pbmstream.instruments.waveforms.analogue import level_errors
from pbmstream.instruments.waveforms.analogue.echo import bouncing, find_echo, may_be_the_pulses_end
from pbmstream.instruments.waveforms.analogue.steps import correlation_time, find_steps
from pbmstream.instruments.waveforms.counted.clipping import lost_stretches
from pbmstream.instruments.waveforms.counted.echo import Echo
from pbmstream.instruments.waveforms.counted.pulse_shape import NO_PULSES, PulseShape
from pbmstream.instruments.waveforms.counted.pulses import baseline
from pbmstream.instruments.waveforms.lines.timing import LineTiming
from pbmstream.instruments.waveforms.readout import Fault
from pbmstream.protocol.conversion import Conversion

# A box is a run of samples that are averaged. The usual one is half as long as a scintillator's
# pulse, and `_choose_box` doubles or halves it.
_USUAL_BOX_S = 50e-9
# The box is doubled while a pulse's correlation time spans more boxes than this, so that a segment
# of boxes spans many pulses.
_MOST_BOXES_A_PULSE = 6
_FEWEST_BOXES = 24  # in a pixel, as far as the pulse's width allows
_LONGEST_LAG_S = 2e-6  # at which the pulse's correlation is looked for
_SETTLING = 2.0  # correlation times, after which a step has died away
_LEAD = 0.65  # correlation times from a step's onset to its steepest point, with a margin
_ZERO = 2048  # The blanked level is stored as this 16-bit value, leaving room for noise below it.
_PEAK = 2048  # The surveyed peak is at most this far above _ZERO, so 30 times as much still fits.
# The current's relative error is this times the blanked level's error over the mean signal.
_LEVEL_LEVER = 0.7
_ECHO_LEVER = 1.5  # likewise, for the height of an echo that is left in
_MOST_BASELINE_ERROR = 0.05  # of the mean signal
_MOST_HUM = 0.01  # of the mean signal; the current would seem to hum by three times as much
_MOST_SAMPLES = 1 << 22
_COARSE_STEP = 1e-3  # of the signal's range: only a larger step can hide the electronics' noise

_STORED_LEVEL = (
    "the beam was never seen blanked, so the profile's blanked level, {value:.4g}, is used. If the "
    "brightness or gain has changed since, or the electronics are noisy, the current is wrong by "
    "more than its error bar. Start with the beam blanked, or give such a trace with --dark."
)
_BASELINE = (
    "with the beam blanked, the signal moves by {value:.0%} of the specimen's mean, as from hum, "
    "ripple, afterglow or AC coupling. The current and the yield may be off by as much. Couple the "
    "detector directly, raise its gain, or blank the beam during a longer flyback."
)
_DOUBTFUL_ECHO = (
    "each pulse drops by {:.1%} of its height after {} samples. That may be the end of its tail or "
    "a cable's echo, so it is left in, and the error bar allows for it"
)
_HUM = (
    "with the beam blanked, the signal moves as mains hum of {value:.0%} of the specimen's mean "
    "would. The beam will seem to hum by about three times that. Blank the beam during flyback, "
    "which lets the level be followed, or remove the ground loop."
)


class SumCalibration(NamedTuple):
    polarity: int
    level: float  # with the beam blanked
    follows_flyback: bool
    flyback_power: float  # the variance of a blanked flyback's samples
    stuck: bool  # the blanked signal stays on one of the digitiser's steps
    box: int  # samples
    n: int  # boxes in a pixel
    shifts: np.ndarray  # of each pixel from where the scan signal puts it, in samples
    width: float  # about a pulse's, in samples
    conversion: Conversion
    blanked_in: str
    faults: tuple[Fault, ...]
    echo: Echo | None
    notes: tuple[str, ...]


class LineSamples(NamedTuple):
    """The detector's samples in a surveyed stretch."""

    lines: np.ndarray  # (lines, samples), of those that had the beam
    flybacks: list[np.ndarray]
    idle: Sequence[np.ndarray]  # from outside the scan
    quiet_lines: np.ndarray  # which may have had no beam, as in a milling pattern
    lit_share: float  # of all the lines

    @classmethod
    def cut(
        cls, voltage: np.ndarray, starts: np.ndarray, timing: LineTiming, idle: Sequence[np.ndarray]
    ) -> "LineSamples":
        length = math.ceil(_pixel_starts(timing)[-1] + timing.dwell)
        whole = [
            at for at in np.rint(starts).astype(int).tolist() if 0 <= at <= len(voltage) - length
        ]
        most = max(_MOST_SAMPLES // length, 3)
        after = (blank.flyback_span(at + length, at + timing.period) for at in whole[:most])
        flybacks = [voltage[a:b] for a, b in filter(None, after) if b <= len(voltage)]
        lines = np.array([voltage[at : at + length] for at in whole]).reshape(-1, length)
        if not (finite := np.isfinite(lines)).all():
            ends = lines[finite].min(initial=np.inf), lines[finite].max(initial=-np.inf)
            # Some digitisers clip to infinity.
            lines = lines[~np.isnan(lines).any(axis=1) & finite.any()].clip(*ends)
        if not len(lines):
            raise InputError(NO_PULSES)
        quiet = blank.is_quiet_line(lines := _without_losses(lines))
        return cls(lines[~quiet][:most], flybacks, idle, lines[quiet][:most], 1 - quiet.mean())


def _without_losses(lines: np.ndarray) -> np.ndarray:
    """Drop lines in which the driver filled in lost samples, as those would look blanked."""
    held = np.array([len(lost_stretches(line, True, 0)) > 0 for line in lines])
    if not 0 < held.mean() < 0.5:
        return lines
    return lines if _step(lines[~held][0]) > _COARSE_STEP * np.ptp(lines) else lines[~held]


def _step(samples: np.ndarray) -> float:
    """The digitiser's step, estimated as the smallest difference between distinct samples."""
    return float(np.diff(np.unique(samples)).min(initial=np.ptp(samples)))


def _pixel_starts(timing: LineTiming) -> np.ndarray:
    starts = next(iter(timing.sweeps.values())).starts
    return starts - starts[0]


def usual_box(sample_rate: float) -> int:
    return max(round(_USUAL_BOX_S * sample_rate), 1)


def overlap(lines: np.ndarray, level: float, dwell: float) -> float:
    """About how many pulses overlap where the beam is on: the mean's square over the variance."""
    size = min(max(round(dwell), 256), lines.shape[1] // 2)
    chunks = lines[:, : lines.shape[1] // size * size].reshape(len(lines), -1, size)
    means = chunks.mean(axis=2, dtype=float) - level
    return float((means[:, 1:] * means[:, :-1]).mean() / (chunks.var(axis=2).mean() + 1e-300))


def survey_analogue(
    samples: LineSamples,
    blanking: blank.Blanking | None,
    pulses: PulseShape | None,
    timing: LineTiming,
    sample_rate: float,
    profile: NoiseProfile | None,
) -> SumCalibration:
    """Calibrate the analogue readout from a stretch of the detector's samples.

    `pulses` is the pulse shape, if single pulses can be told apart. A `profile` sets the box and
    the echo, which are otherwise found here.
    """
    lines, dwell, box = samples.lines, timing.dwell, usual_box(sample_rate)
    if blanking is None and pulses:
        blanking = blank.between_pulses(lines, baseline(lines.ravel()), pulses.noise, box)
    polarity, level = _polarity_and_level(lines, blanking)
    dark, starts = blanking.stretches if blanking else [], _pixel_starts(timing)
    notes = []
    doubtful = 0.0  # the height of what may be an echo, and is left in
    if profile:
        delay = max(round((profile.echo_delay_s or 0) * sample_rate), 1)
        echo = bouncing(profile.echo_height, delay) if profile.echo_height else None
    elif (echo := find_echo(lines, dark, dwell)) and may_be_the_pulses_end(
        echo, _correlation_time(lines, starts, dwell, dark, sample_rate)
    ):
        notes.append(_DOUBTFUL_ECHO.format(-echo.height, echo.delay))
        doubtful, echo = -echo.height, None
    if echo:
        notes.append(echo.note)
        lines = np.array([echo.cancel(each - level) + level for each in lines], np.float32)
        dark = [echo.cancel(each - each.mean()) + each.mean() for each in dark]
    steps = find_steps(lines, starts, dwell)
    memory = _correlation_time(
        lines, starts + (0 if steps is None else steps), dwell, dark, sample_rate
    )
    box = max(round(profile.box_s * sample_rate), 1) if profile else _choose_box(box, dwell, memory)
    n = max(int((dwell + 0.5) // box), 1)
    signal = polarity * (lines[:, : lines.shape[1] // box * box] - np.float32(level))
    peak = float(signal.reshape(-1, box).mean(axis=1).max())
    noise = blank.autocovariance(dark, box) if dark else np.zeros(int(blanking is not None))
    in_flyback = bool(blanking and blanking.in_flyback)
    step, mean = _stuck_step(samples.lines, dark), max(float(signal.mean(dtype=float)), 1e-30)
    drift = level_errors.drift(blanking, box) if blanking else 0.0
    hum = level_errors.hum(blanking, sample_rate) if blanking else 0.0
    # A blanked signal that is stuck on one step shows no quantisation noise, so add it here.
    if step and len(noise):
        noise[0] += step * step / 12 / box
    boxes = Boxes(
        duration_s=box / sample_rate,
        volts_per_step=max(peak / _PEAK, 8 * math.sqrt(noise.max(initial=0)) / _ZERO),
        zero=_ZERO,
        settling=min(math.ceil(_SETTLING * memory / box), n - 1),
        dark_noise=tuple(float(f"{each:.4g}") for each in noise),
        stepped=steps is not None or timing.staircase,
    )
    error = math.hypot(step / math.sqrt(12), max(drift, hum)) / mean
    faults = [Fault("stored level", _STORED_LEVEL, level)] if blanking and not dark else []
    if hum > max(_MOST_HUM * mean, drift):
        faults.append(Fault("baseline", _HUM, hum / mean))
    elif error > _MOST_BASELINE_ERROR:
        faults.append(Fault("baseline", _BASELINE, error))
    thresholds = {"blanked_volts": level, "polarity": polarity, "correlation_samples": memory}
    if echo:
        thresholds |= {"echo_height": echo.height, "echo_delay_s": echo.delay / sample_rate}
    conversion = Conversion(
        dose_factor=min(max(dwell / (n * box), 0.1), 10),  # a pixel's last samples may fill no box
        scale_std=round(min(math.hypot(_LEVEL_LEVER * error, _ECHO_LEVER * doubtful), 1.0), 4),
        thresholds=thresholds,
        boxes=boxes,
    )
    return SumCalibration(
        polarity,
        level,
        in_flyback,
        float(np.median([each.var() for each in dark] or [0])) + step * step / 4,
        step > 0,
        box,
        n,
        np.zeros(len(starts)) if steps is None else steps - _LEAD * memory,
        0.6 * memory,
        conversion,
        blanking.where if blanking else "",
        tuple(faults),
        echo,
        tuple(notes),
    )


def _polarity_and_level(lines: np.ndarray, blanking: blank.Blanking | None) -> tuple[int, float]:
    if blanking:
        polarity = 1 if lines.mean(dtype=float) > blanking.level else -1
        if not blanking.stretches or blank.is_noisiest_where_bright(
            polarity * lines.ravel(), blanking
        ):
            return polarity, blanking.level
    if blanking or not (by_noise := blank.shot_noise_polarity(lines.ravel())):
        raise InputError(NO_PULSES)
    # A guess, for the image alone: 0 V, unless the signal reaches beyond it.
    return by_noise, by_noise * min(float(np.quantile(by_noise * lines[:8], 0.001)), 0.0)


def _correlation_time(
    lines: np.ndarray, starts: np.ndarray, dwell: float, dark: list[np.ndarray], rate: float
) -> float:
    """The noise's correlation time, from the part of each pixel that is clear of its steps."""
    first, count = round(0.2 * dwell), max(round(0.65 * dwell), 5)
    chosen = starts[1:-1] if len(starts) > 2 else starts
    places = np.rint(chosen).astype(int)[:, None] + first + np.arange(count)
    pixels = lines[: -(-(1 << 20) // places.size)].take(places, axis=1, mode="clip")
    longest = min(int(count / 2.3), round(_LONGEST_LAG_S * rate))
    memory = correlation_time(pixels, dark, max(longest, 1))
    # Far beyond the pulse's own reach, the differences would gather the specimen's slopes.
    return correlation_time(pixels, dark, max(min(longest, round(3 * memory)), 1))


def _choose_box(box: int, dwell: float, memory: float) -> int:
    """In few and wide steps, so that a profile's box is nearly always the one chosen."""
    while memory > _MOST_BOXES_A_PULSE * box and dwell >= 2 * box * _FEWEST_BOXES:
        box *= 2
    while dwell < _FEWEST_BOXES * box and box > max(memory / 2, 1):
        box //= 2
    return box


def _stuck_step(lines: np.ndarray, dark: list[np.ndarray]) -> float:
    """The digitiser's step if the blanked signal is stuck on one, or else 0."""
    stuck = dark and np.mean([np.mean(each == each[0]) for each in dark[:32]]) > 0.8
    return _step(lines[0]) if stuck else 0.0
