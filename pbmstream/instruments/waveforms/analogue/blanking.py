"""The detector's level and noise with the beam blanked, from wherever a trace shows them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.analogue.bands import LONGEST_SEGMENT
from pbmstream.estimators.detector.calibration import NoiseProfile

_QUIET_OUTSIDE = 0.8  # of the lines' noise power: a stretch between lines with less may be blanked
_QUIET_LINE = 0.15  # a whole line must be far quieter, as a dim band of the specimen is quiet too
# A blanked stretch may have this many times the noise power of the lines' dimmest parts, by chance,
_CHANCE_NOISE = 1.3
_STRAY_NOISE = 0.05  # and this share of the lines' mean power as well, from dark pulses
_DARKEST = 0.005  # the share of pixels that may be darker than a blanked stretch
_FLYBACK_USED = (0.4, 0.9)  # of the gap between lines: the glow has died, and the beam is still off
SHORTEST_FLYBACK = 48  # samples in that part
_PIECE = 4096  # samples: an idle stretch is judged in pieces, as only part of it may be blanked
_CHUNK = 128  # samples
_CHUNK_LAG = 4  # samples
_FEWEST_CHUNKS = 200
# A ratio of median noise powers above this is too large to be chance.
_NOISIER = 1.2
_GAP = 1024  # samples: about the shortest blanking between shapes that shows the level
_FEWEST_BLANKED = 8  # such stretches, which are enough to show that the others were lit
_FAINTEST_DIM = 0.03  # of the mean signal: a fainter one may be nothing but dark pulses
_SKEW_SIGMAS = 5.0
_SKEW_BOXES = 8  # which are averaged, so that they hold whole pulses
_CACHED_SAMPLES = 1 << 16  # worked on at a time, so that they stay in the cache
_ROUNDING = 1e-4  # of the range: less noise than this is that of floating point


class Blanking(NamedTuple):
    level: float
    stretches: list[np.ndarray]
    where: str  # in words
    in_flyback: bool = False  # so the level can be followed from line to line
    consecutive: bool = False  # each stretch follows the one before, with little between


def flyback_span(stop: float, next_start: float) -> tuple[int, int] | None:
    """The samples between two lines that show the blanked level, if there are enough."""
    gap = next_start - stop
    first, last = round(stop + _FLYBACK_USED[0] * gap), round(stop + _FLYBACK_USED[1] * gap)
    return (first, last) if last - first >= SHORTEST_FLYBACK else None


def noise_power(samples: np.ndarray, lag: int, skip_steps: bool = False) -> np.ndarray:
    """The noise variance along the last axis, from second differences, which cancel any slope."""
    with np.errstate(invalid="ignore"):  # Some digitisers store a clipped sample as infinity.
        bends = samples[..., lag:-lag] * -2.0  # the rest is done in place, to spare memory
        bends += samples[..., 2 * lag :]
        bends += samples[..., : -2 * lag]
    power = np.square(bends, out=bends)
    if skip_steps:  # Steps give a few large second differences, so drop the largest quarter.
        power.sort(axis=-1)
        power = power[..., : power.shape[-1] * 3 // 4]
    return power.mean(axis=-1, dtype=float) / 6


def _noise_by_level(voltage: np.ndarray, skip_steps: bool = False) -> np.ndarray:
    """The noise power of short chunks, sorted by their mean. With too few chunks, it is [0]."""
    chunks = voltage[: len(voltage) // _CHUNK * _CHUNK].reshape(-1, _CHUNK)
    with np.errstate(invalid="ignore"):
        means = chunks.mean(axis=1, dtype=float)
    if not (finite := np.isfinite(means)).all():
        chunks, means = chunks[finite], means[finite]
    if len(chunks) < _FEWEST_CHUNKS:
        return np.zeros(1)
    batches = np.array_split(chunks, -(-chunks.size // _CACHED_SAMPLES))
    powers = np.concatenate([noise_power(each, _CHUNK_LAG, skip_steps) for each in batches])
    return powers[np.argsort(means)] + (_ROUNDING * np.ptp(means)) ** 2


def _low_middle_high(powers: np.ndarray) -> list[float]:
    ends = max(len(powers) // 40, 1)
    return [float(np.median(each)) for each in (powers[:ends], powers, powers[-ends:])]


def shot_noise_polarity(voltage: np.ndarray, skip_steps: bool = False) -> int:
    """1 if the noise grows with the voltage, -1 if it falls, and 0 if it does neither.

    Only a detector's noise depends on its level.
    With `skip_steps`, neither the steps of a scan's staircase nor lone pulses count as noise.
    """
    low, middle, high = _low_middle_high(_noise_by_level(voltage, skip_steps))
    if min(middle, high) > _NOISIER * low:
        return 1
    return -1 if min(middle, low) > _NOISIER * high else 0


def is_noisiest_where_bright(signal: np.ndarray, blanking: Blanking) -> bool:
    """Whether the signal's bright parts are noisier than its blanked stretches.

    Unlike `shot_noise_polarity`, this works even if the beam is blanked most of the time.
    """
    powers = _noise_by_level(signal)
    dark = np.median([noise_power(each, _CHUNK_LAG) for each in blanking.stretches[:32]])
    # The very brightest may be clipped, and so quiet.
    bright = max(np.median(powers[-max(len(powers) // 200, 5) :]), np.median(powers))
    return bool(bright > _NOISIER * dark)


def is_quiet_line(lines: np.ndarray) -> np.ndarray:
    """Which of (lines, samples) are far quieter than the two noisiest; one may hold a glitch."""
    powers = np.array([noise_power(each, _CHUNK_LAG) for each in lines])
    return powers < _QUIET_LINE * np.sort(powers)[-2:][0]


def find_blanking(
    lines: np.ndarray,
    flybacks: Sequence[np.ndarray],
    idle: Sequence[np.ndarray],
    quiet_lines: np.ndarray,
    lag: int,
    anywhere: bool = False,
) -> Blanking | None:
    """Find the stretches in which the beam is blanked, or return None if there are none.

    A blanked stretch is quieter than the lines, and about as dark as their darkest parts or darker.
    A beam that is only parked, or sweeps back over the specimen, fails one of those tests.
    `lines` is (lines, samples), and `lag` is about half a pulse's width. `anywhere` is for a trace
    with no scan, in which any part of a line may be blanked.
    """
    powers = [noise_power(each, lag) for each in lines]
    usual, lit = float(np.quantile(powers, 0.75)), float(lines.mean(dtype=float))
    chunks = lines[:, : lines.shape[1] // _CHUNK * _CHUNK].reshape(-1, _CHUNK)
    means = chunks.mean(axis=1)[np.ptp(chunks, axis=1) > 0]  # constant ones may be lost samples
    ends = np.quantile(means, (_DARKEST, 1 - _DARKEST)) if len(means) else np.full(2, lit)

    by_level = _noise_by_level(lines.ravel())
    lowest, _, highest = _low_middle_high(by_level)

    def is_blanked(stretch: np.ndarray, quiet: float) -> bool:
        if (
            len(stretch) <= 4 * max(lag, _CHUNK_LAG)
            or not noise_power(stretch, lag) < quiet * usual
        ):
            return False
        level = float(stretch.mean(dtype=float))
        beyond, dimmest = (level - ends[0], lowest) if lit > level else (ends[1] - level, highest)
        # At a low current a lit stretch scatters too widely for its level to give it away.
        allowed = _CHANCE_NOISE * dimmest + _STRAY_NOISE * by_level.mean()
        noisy = len(by_level) > 1 and noise_power(stretch, _CHUNK_LAG) > allowed
        return bool(beyond <= max(stretch.std(), abs(lit - level) / 10) and not noisy)

    pieces = [each[at : at + _PIECE] for each in idle for at in range(0, len(each), _PIECE)]
    whole = lines.shape[1] // _GAP * _GAP * anywhere
    parts = np.vstack([quiet_lines[:, :whole], lines[:, :whole]]).ravel().reshape(-1, _GAP)
    for stretches, quiet, fewest, where in (
        (flybacks, _QUIET_OUTSIDE, len(flybacks) / 2, "the flyback"),
        ([] if anywhere else pieces, _QUIET_OUTSIDE, 0, "a stretch outside the scan"),
        (parts, _QUIET_LINE, 0, "stretches with the beam blanked"),
        (quiet_lines, _QUIET_LINE, 0, "blanked lines"),
    ):
        if len(found := [each for each in stretches if is_blanked(each, quiet)]) > fewest:
            in_turn = stretches is pieces or stretches is quiet_lines
            return blanking_of(_quietest(found, lag), where, stretches is flybacks, in_turn)
    return None


def _quietest(stretches: list[np.ndarray], lag: int) -> list[np.ndarray]:
    """Drop the noisier stretches, in which the beam was on for a time, or on a dim specimen."""
    powers = np.array([noise_power(each, lag) for each in stretches])
    usual = np.quantile(powers, 0.25, method="lower")
    varying = np.sort(powers[powers > 0])  # constant ones may be lost samples
    if len(stretches[0]) >= _GAP and len(varying) > _FEWEST_BLANKED:  # short ones scatter too much
        usual = min(usual, varying[_FEWEST_BLANKED])
    return [each for each, power in zip(stretches, powers, strict=True) if power <= 2 * usual]


def is_dim_specimen(blanking: Blanking, lit: float, profile: NoiseProfile, rate: float) -> bool:
    """Whether the stretches have the shot noise of a signal from the profile's level to theirs.

    That noise is skewed, by at least what the profile's gain sets. The electronics' noise is not,
    so a level that has moved with the brightness is told apart. `lit` is the lines' mean.
    """
    stored, size = profile.blanked_volts, _SKEW_BOXES * max(round(profile.box_s * rate), 1)
    if stored is None or abs(signal := blanking.level - stored) < _FAINTEST_DIM * abs(lit - stored):
        return False
    means = [each[: len(each) // size * size].reshape(-1, size) for each in blanking.stretches]
    means = [each.mean(axis=1, dtype=float) for each in means if len(each) > 2]
    if len(means) <= _FEWEST_BLANKED:
        return False
    # By Campbell's theorem, each of these is at least the square of one electron's signal.
    thirds = np.array([np.mean((each - each.mean()) ** 3) for each in means]) / signal
    least = (profile.electron_volt_seconds * rate / size) ** 2 / 3  # a slow pulse shows less
    return bool(thirds.mean() > max(least, _SKEW_SIGMAS * thirds.std() / np.sqrt(len(thirds))))


def blanking_of(
    stretches: list[np.ndarray], where: str, in_flyback: bool = False, consecutive: bool = False
) -> Blanking:
    level = float(np.median([each.mean(dtype=float) for each in stretches]))
    return Blanking(level, stretches, where, in_flyback, consecutive)


def between_pulses(lines: np.ndarray, level: float, noise: float, box: int) -> Blanking | None:
    """Where pulses are sparse, the gaps between them serve for a blanked stretch."""
    size = 16 * box
    chunks = lines[:, : lines.shape[1] // size * size].reshape(-1, size)
    empty = np.abs(chunks - level).max(axis=1) <= 5 * noise
    found = chunks[1:][empty[1:] & empty[:-1]]
    return blanking_of(list(found[:4096]), "the gaps between pulses") if len(found) > 50 else None


def autocovariance(stretches: Sequence[np.ndarray], box: int) -> np.ndarray:
    """The autocovariance of the means of `box` samples, ignoring drift between stretches."""
    squares, pairs = np.zeros((2, LONGEST_SEGMENT))
    for stretch in stretches[:: -(-len(stretches) // 256)]:
        means = stretch[: len(stretch) // box * box].reshape(-1, box).mean(axis=1, dtype=float)
        for lag in range(1, min(len(means) // 2 + 1, LONGEST_SEGMENT)):
            steps = means[lag:] - means[:-lag]
            squares[lag], pairs[lag] = squares[lag] + steps @ steps, pairs[lag] + len(steps)
    variogram = np.append(0, squares[pairs > 0] / pairs[pairs > 0] / 2)
    return variogram[len(variogram) // 2 :].mean() - variogram
