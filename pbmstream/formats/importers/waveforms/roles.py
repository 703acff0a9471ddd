"""Which of a waveform's channels is the detector, and which the scan signal."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import MOST_CHANNELS, Channel, describe
from pbmstream.instruments.waveforms.analogue.blanking import shot_noise_polarity
from pbmstream.instruments.waveforms.counted.pulse_shape import NO_PULSES, survey_pulses
from pbmstream.instruments.waveforms.lines.scan_signal import Pattern, filled, find_pattern, ranked

WINDOW = 1 << 23  # samples that are surveyed at a time
# Each search is tried if those before it found no lines: how many windows, and how long.
_SEARCHES = ((4, WINDOW), (1, 8 * WINDOW), (32, WINDOW))
_ROUGHNESS_LAG = 32  # samples: longer than a pulse, and far shorter than a line
_SMOOTHER = 100  # a ramp jumps once a frame, and a detector at least once a line
_OVERWHELMED = 3  # the whole signal's spread, over a pulse's height
_PROBES = 8  # places at which a channel is sampled
_PROBE = 1 << 17  # samples at each


class Stretch(NamedTuple):
    """Samples of a scan channel that hold lines."""

    start: int
    stop: int
    pattern: Pattern


class Roles(NamedTuple):
    detector: Channel
    scan: Channel | None  # None if no channel shows lines
    stretches: list[Stretch]  # the most regular first


def windows(length: int, count: int, size: int) -> Iterator[tuple[int, int]]:
    """Up to `count` stretches, spread from the start to the end."""
    count = min(count, -(-length // size))
    for start in np.linspace(0, max(length - size, 0), count).astype(int).tolist():
        yield start, min(start + size, length)


def samples_of(channel: Channel, start: int, stop: int) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(channel.read(start, stop), np.float32)


def _find_lines(channel: Channel, count: int, size: int) -> list[Stretch]:
    found = []
    for start, stop in windows(channel.length, count, size):
        if pattern := find_pattern(filled(samples_of(channel, start, stop))):
            found.append(Stretch(start, stop, pattern))
    return [found[index] for index in ranked([each.pattern for each in found])]


def _roughness(channel: Channel) -> float:
    """How often it jumps by a fifth of its range: pulses do so far more than lines. −1 if flat."""
    probes = [samples_of(channel, *each) for each in windows(channel.length, _PROBES, _PROBE)]
    sample = filled(np.concatenate([np.empty(0, np.float32), *probes])).astype(float)
    if len(sample) < 2 * _ROUGHNESS_LAG or not np.ptp(sample):
        return -1.0
    return float(np.mean(np.abs(np.diff(sample[::_ROUGHNESS_LAG])) > np.ptp(sample) / 5))


def pulse_fault(channel: Channel, start: int, stop: int) -> str | None:
    """Why a stretch won't do as a detector's, if it won't."""
    samples = samples_of(channel, start, min(stop, channel.length))
    if (samples[1:] >= samples[:-1]).all():  # Rounding in a time column can pass for pulses.
        return NO_PULSES
    try:
        if not shot_noise_polarity(samples, skip_steps=True):
            shape = survey_pulses(samples)
            # What is left of some other large signal, once it is taken off as a baseline.
            if shape.baseline and np.median(shape.heights) < np.nanstd(samples) / _OVERWHELMED:
                return NO_PULSES
    except InputError as error:
        return str(error)
    return None


def _named(channels: Sequence[Channel], name: str, flag: str) -> Channel:
    """By its name, the last part of its name, or its place in the file from 0."""
    wanted = name.strip("/").casefold()
    for forms in (lambda n: (n, n.replace("/", ".")), lambda n: (n.rpartition("/")[2],)):
        if len(found := [c for c in channels if wanted in forms(c.name.casefold())]) == 1:
            return found[0]
    if wanted.isdecimal() and int(wanted) < len(channels):
        return channels[int(wanted)]
    raise InputError(
        f"{flag} {name} is none of its channels, which are numbered from 0: {describe(channels)}"
    )


def assign_roles(own: list[Channel], beside: list[Channel], options: ImportOptions) -> Roles:
    """`beside` are the channels of another file, which holds the scan signal."""
    detectors, scans = own, beside or own
    if len(options.channels) > 1:
        raise InputError("a waveform's --channel is the detector's, so give only one")
    if options.channels:
        detectors = [_named(own, str(options.channels[0]), "the detector's --channel")]
    elif options.variable is not None and own[0].name != "channel 0":
        detectors = [_named(own, options.variable, "--variable")]
    if options.scan_channel is not None:
        scans = [_named(scans, options.scan_channel, "--scan-channel")]
        detectors = [each for each in detectors if each is not scans[0]]
        if not detectors:
            raise InputError(f"{scans[0].name} can't be both the detector and the scan signal")
    if len(detectors) == 1:
        scans = [each for each in scans if each is not detectors[0]]
    if max(len(scans), len(detectors)) > MOST_CHANNELS:
        raise InputError(
            f"it has {len(own)} channels: name the detector's with --variable, and the scan "
            f"signal with --scan-channel. The first are {describe(own)}"
        )
    # At a high current, a blanked flyback makes the detector's own signal repeat like a scan's.
    noisy = [
        shot_noise_polarity(samples_of(each, 0, min(each.length, 8 * _PROBE)), skip_steps=True)
        for each in scans
    ]
    scans = [
        each for each, way in zip(scans, noisy, strict=True) if not way or options.scan_channel
    ]
    roughness = {id(each): _roughness(each) for each in (*scans, *detectors)}
    scan, stretches, others = _choose_scan(scans, roughness, len(noisy) <= 2)
    detectors = [each for each in detectors if all(each is not c for c in others)] or detectors
    if scan is None:
        return Roles(max(detectors, key=lambda each: roughness[id(each)]), None, [])
    detectors = [each for each in detectors if each is not scan]
    # A frame ramp, or a scan signal that --no-scan leaves unused, is far smoother than a detector.
    roughest = max((roughness[id(each)] for each in detectors), default=0)
    if roughest > 0:
        least = roughest if options.no_scan else roughest / _SMOOTHER
        detectors = [each for each in detectors if roughness[id(each)] >= least]
    if len(detectors) > 1:
        start, stop, _ = stretches[0]
        detectors = [each for each in detectors if not pulse_fault(each, start, stop)] or detectors[
            :1
        ]
    if len(detectors) > 1:
        raise InputError(
            f"several channels could be the detector: {describe(detectors)}. Name one with "
            "--variable, or give its number with --channel"
        )
    return Roles(detectors[0], scan, stretches)


def _choose_scan(
    channels: list[Channel], roughness: dict[int, float], only_two: bool
) -> tuple[Channel | None, list[Stretch], list[Channel]]:
    """The fast axis, where its lines are, and all the channels that show a pattern."""
    found: list[tuple[Channel, list[Stretch]]] = []
    for count, size in _SEARCHES:
        first = (count, size) == _SEARCHES[0]
        for channel in sorted(channels, key=lambda each: roughness[id(each)]):
            done = found and only_two  # and the other is the detector
            worth_it = first or (channel.length > WINDOW and roughness[id(channel)] >= 0)
            if worth_it and not done and (stretches := _find_lines(channel, count, size)):
                found.append((channel, stretches))
        if found:
            break
    if not found:
        return None, [], []
    periods = np.array([s[0].pattern.period / (channel.rate or 1) for channel, s in found])
    ramps = np.array([not s[0].pattern.square for _, s in found])
    # The quickest ramp is the fast axis, unless sync pulses are quicker than a triangle's lines.
    quick = np.flatnonzero(ramps & (periods < 2.1 * periods.min()))
    if not len(quick) and len(found) > 1:
        raise InputError(
            f"several channels could be the scan signal: {describe([c for c, _ in found])}. Name "
            "the one that shows each line with --scan-channel"
        )
    return *found[quick[np.argmin(periods[quick])] if len(quick) else 0], [c for c, _ in found]
