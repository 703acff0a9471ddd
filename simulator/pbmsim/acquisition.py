"""A simulated acquisition, sent to a processor or saved."""

import itertools
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from pbmsim.digitiser import Digitiser
from pbmsim.microscope import USUAL_DWELL_S, Microscope
from pbmstream.client.link import Link
from pbmstream.client.pacing import Pacer
from pbmstream.protocol.messages import End, Rows, encode
from pbmstream.protocol.scan import reorder_rows
from pbmstream.storage.packing import Packer
from pbmstream.storage.paths import new_file
from pbmstream.storage.recording import RecordingFile, encode_record


class Acquisition:
    """`frames` of 0 runs for ever. The truth is kept only if asked for, and never sent."""

    def __init__(self, microscope: Microscope, stream: str, frames: int, keep_truth: bool) -> None:
        self.microscope, self.stream, self._frames = microscope, stream, frames
        self._doses: list[np.ndarray] | None = [] if keep_truth else None

    def messages(self, rows_a_message: int) -> Iterator[Rows]:
        scan = self.microscope.scan
        for frame in range(self._frames) if self._frames else itertools.count():
            rows = self.microscope.rows()
            for row in range(0, scan.rows, rows_a_message):
                counts, doses = zip(*itertools.islice(rows, rows_a_message), strict=True)
                if self._doses is not None:
                    self._doses += doses
                yield Rows(self.stream, frame, row, scan, np.stack(counts))

    def counts(self) -> np.ndarray:
        """(rows, cols, n), or (frames, rows, cols, n) for several."""
        frames = [message.counts for message in self.messages(self.microscope.scan.rows)]
        return frames[0] if len(frames) == 1 else np.stack(frames)

    def waveform(self, digitiser: Digitiser, seed: int) -> np.ndarray:
        """(2, samples): the detector's voltage and the scan ramp."""
        lines, doses = zip(*digitiser.lines(self.microscope, self._frames, seed), strict=True)
        self._doses = list(doses)
        return np.concatenate(lines, axis=1)

    def save_truth(self, path: Path) -> Path:
        """`eta` (rows, cols) and `dose` (frames, rows, cols), NaN in rows never scanned."""
        scan, doses = self.microscope.scan, self._doses or []
        unscanned = [np.full(scan.cols, np.nan)] * (-len(doses) % scan.rows)
        frames = np.reshape(doses + unscanned, (-1, scan.rows, scan.cols))
        dose = np.array([reorder_rows(scan, frame) for frame in frames])
        with new_file(path) as target, target.temporary.open("wb") as file:
            np.savez(file, eta=self.microscope.eta, dose=dose)
        return target.path


def _duration(message: Rows, pixel_rate: float) -> float:
    return len(message.counts) * (message.scan.cols + message.scan.flyback_pixels) / pixel_rate


def send(messages: Iterable[Rows], end: End | None, link: Link, pixel_rate: float) -> None:
    pacer, ends = Pacer(), [end] if end else []
    try:
        for message in messages:
            pacer.wait(_duration(message, pixel_rate))
            link.send(message)
    except KeyboardInterrupt:
        link.abort(*ends)
        raise
    link.finish(*ends)


def record(messages: Iterable[Rows], end: End | None, path: Path, pixel_rate: float | None) -> Path:
    """Write a recording whose arrival times are the scan's own."""
    packer, arrival = Packer(), time.time()
    with new_file(path) as target, closing(RecordingFile(target.temporary)) as file:
        for message in messages:
            arrival += _duration(message, pixel_rate or 1 / (message.scan.dwell_s or USUAL_DWELL_S))
            file.append(encode_record(encode(message), arrival, packer))
        if end:
            file.append(encode_record(encode(end), arrival, packer))
    return target.path


def save_array(array: np.ndarray, name: str, path: Path) -> Path:
    """As .npy, or under `name` in a .npz or .mat file."""
    with new_file(path) as target, target.temporary.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, array)
        elif path.suffix.lower() == ".npz":
            np.savez_compressed(file, **{name: array})  # type: ignore[arg-type]
        else:
            from scipy.io import savemat

            savemat(file, {name: array})
    return target.path
