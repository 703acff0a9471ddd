"""A stored waveform's detector and scan signal, sample for sample."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import numpy as np

from pbmstream.errors import InputError
from pbmstream.findings import Finding, doubt
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import (
    Channel,
    describe,
    line_marks,
    samples_per_line,
)
from pbmstream.formats.importers.waveforms.digitisers import scan_file_channels
from pbmstream.formats.importers.waveforms.roles import (
    WINDOW,
    assign_roles,
    pulse_fault,
    samples_of,
)
from pbmstream.instruments.waveforms.counted.pulse_shape import NO_PULSES

_CHUNK = 1 << 21
_SAME_RATE = 1e-6
_SAME_LENGTH = 0.02  # channels that differ by more were not sampled together


class Trace:
    """A --scan-file is kept open until `stack` closes."""

    def __init__(
        self,
        own: list[Channel],
        options: ImportOptions,
        stack: ExitStack | None = None,
    ) -> None:
        beside = scan_file_channels(options, stack) if stack else []
        if stack and (options.no_scan or options.line_samples is not None):
            if not (rate := options.sample_rate or own[0].rate) and options.no_scan:
                raise InputError("these samples don't state their rate: give --sample-rate")
            marks = partial(line_marks, samples_per_line(options, rate or 0))
            beside = [Channel("the start of each record", own[0].length, marks)]
        self.channels = own + beside
        self.detector, self.scan, self._stretches = assign_roles(own, beside, options)
        self.samples, self.doubts = self.detector.length, list[Finding]()
        self.notes = list(dict.fromkeys(self.detector.notes + (self.scan or self.detector).notes))
        self._sample_rate = options.sample_rate or self.detector.rate
        stated = self.detector.rate
        if stated and options.sample_rate and abs(options.sample_rate / stated - 1) > 1e-3:
            text = (
                f"the file states {stated:.6g} samples per second, and {options.sample_rate:.6g} "
                "was given and used. If that is wrong, so are the dwell and the current."
            )
            self.doubts.append(doubt(text, "sample rate"))
        self._step, self._shift = 1.0, 0.0  # in the scan channel's samples
        if self.scan:
            self._align(self.scan)

    def _align(self, scan: Channel) -> None:
        detector = self.detector
        if scan.rate and detector.rate:
            step = scan.rate / detector.rate
            self._step = step if abs(step - 1) > _SAME_RATE else 1.0
            self._shift = (detector.delay - scan.delay) * scan.rate
        reach = int((scan.length - self._shift) / self._step)
        if abs(reach - detector.length) <= 1 / self._step + abs(self._shift / self._step):
            self.samples = min(reach, detector.length)
            return
        explained = (scan.rate and detector.rate) or self.notes
        if not explained and abs(reach / max(detector.length, 1) - 1) > _SAME_LENGTH:
            raise InputError(
                f"its channels differ in length ({describe([detector, scan])}), and it doesn't "
                "say how they line up: save them at one rate, over one time"
            )
        self.samples = min(reach, detector.length)
        if not self.notes:
            text = (
                f"the channels differ in length ({describe([detector, scan])}), and are taken to "
                "start together. If one lost samples, the image is shifted from there on."
            )
            self.doubts.append(doubt(text, "channel lengths"))

    @property
    def sample_rate(self) -> float:
        if self._sample_rate is None:
            raise InputError("the file doesn't state its sample rate: give --sample-rate")
        return self._sample_rate

    @property
    def spare_channels(self) -> list[Channel]:
        """Those that may be the frame ramp."""
        unused = (c for c in self.channels if c is not self.detector and c is not self.scan)
        return [each for each in unused if each.length == self.detector.length]

    @property
    def lead(self) -> np.ndarray:
        """The stretch that is best to learn from, as (detector, scan signal)."""
        start, stop = self._stretches[0][:2] if self._stretches else (0, WINDOW)
        return np.array(self.read(*self._in_detector_samples(start, stop)))

    def require_scan(self) -> None:
        if self.scan is None:
            advice = (
                "If the scan signal is in another file, name that with --scan-file. If it "
                "triggered a record for each line, give a record's length with --line-samples. "
                "To follow the beam with no image, give --no-scan in place of --size"
                if len(self.channels) == 1
                else "Record the scan signal beside the detector, for three lines or more"
            )
            notes = "".join(f"; {note}" for note in self.notes)
            raise InputError(
                f"it holds no scan: its channels show no ramp or sync pulses "
                f"({describe(self.channels)}{notes}). {advice}"
            )

    def require_pulses(self) -> None:
        """Refuse a trace with no detector pulses, as any steady wave can pass for a scan signal."""
        spans = (self._in_detector_samples(start, stop) for start, stop, _ in self._stretches)
        if self.scan and all(pulse_fault(self.detector, *span) == NO_PULSES for span in spans):
            raise InputError(
                f"it holds no scan of a specimen: {self.scan.name} repeats as a scan signal would, "
                f"but {self.detector.name} shows no pulses clear of its noise, as a detector would "
                f"({describe(self.channels)})"
            )

    def chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, self.samples, _CHUNK):
            yield self.read(start, min(start + _CHUNK, self.samples))

    def scan_chunks(self) -> Iterator[np.ndarray]:
        for start in range(0, self.samples, _CHUNK):
            yield self.read_scan(start, min(start + _CHUNK, self.samples))

    def _in_detector_samples(self, start: int, stop: int) -> tuple[int, int]:
        first, last = ((np.array([start, stop]) - self._shift) / self._step).clip(0, self.samples)
        return int(first), int(min(last, first + 8 * WINDOW))

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self.read_detector(start, stop), self.read_scan(start, stop)

    def read_detector(self, start: int, stop: int) -> np.ndarray:
        return samples_of(self.detector, start, stop)

    def read_scan(self, start: int, stop: int) -> np.ndarray:
        if self.scan is None or stop <= start:
            return np.zeros(stop - start, np.float32)
        if (self._step, self._shift) == (1, 0):
            return samples_of(self.scan, start, stop)
        places = np.arange(start, stop) * self._step + self._shift
        first, last = np.clip([places[0], places[-1] + 2], [0, 1], self.scan.length).astype(int)
        signal = samples_of(self.scan, first, last)
        return np.interp(places, np.arange(first, last), signal).astype(np.float32)
