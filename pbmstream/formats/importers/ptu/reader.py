"""One pass over a .ptu file's records, and the faults that it meets in them."""

from collections.abc import Iterator

import numpy as np

from pbmstream.findings import Finding, doubt, note
from pbmstream.formats.importers.ptu.file import PtuFile
from pbmstream.instruments.time_tags.survey import Records, Survey

_BEYOND_SYNC = 0.25  # of the events: with more after the next sync pulse, a resolution is wrong
_COARSE_SYNC = 1.5  # a sync period of more pixels than this times the markers too coarsely
_FINE_ENOUGH = 200  # sync periods per pixel, at which dtime adds little


class RecordReader:
    def __init__(self, file: PtuFile) -> None:
        self._file, self._decoder, self.position = file, file.decoder(), 0

    def continues_in(self, file: PtuFile) -> bool:
        """Whether the file, with its header read afresh, is decoded as it has been so far."""
        same = file.decoding == self._file.decoding and file.stored() >= self.position
        self._file = file if same else self._file
        return same

    def read(self, last: bool) -> Iterator[Records]:
        """What has been written since the call before. Unless `last`, a few records are held."""
        for words in self._file.words(self.position):
            self.position += len(words)
            yield self._decoder.decode(words)
        if last:
            yield self.flush()

    def flush(self) -> Records:
        return self._decoder.decode(np.empty(0, np.uint32))

    def shortfall(self) -> str:
        """How far the records fall short of the header's count, or nothing."""
        stated, held = int(self._file.number("TTResult_NumberOfRecords")), self._file.stored()
        return f"it holds {held} of the {stated} records stated" if held < stated else ""

    def findings(self, survey: Survey, line: int, cols: int, finished: bool) -> Iterator[Finding]:
        """What the records read so far show. `line` is a usual line's length in ticks."""
        file, decoder = self._file, self._decoder
        stated = int(file.number("TTResult_NumberOfRecords"))
        if decoder.sync_pulses:
            yield note(f"left out {decoder.sync_pulses} pulses of the sync input")
        if finished and stated < self.position:
            yield note(f"read all {self.position} records, though the header counts {stated}")
        if file.record_type != file.stated_type:
            yield doubt(
                f"the records are {file.record_type.name}, which the header does not say. "
                "Check the dwell time, as the header's resolution may be wrong too.",
                "header",
            )
        if finished and (shortfall := self.shortfall()):
            yield doubt(f"the file is cut short, or its header is stale: {shortfall}.", "cut short")
        if decoder.blank or decoder.undefined:
            yield doubt(
                f"{decoder.blank + decoder.undefined} records are blank or of no known kind, and "
                "were skipped. The rows that they stand in may lack counts.",
                "records",
            )
        if survey.step_back > line:
            yield doubt(
                f"records are out of order by up to {survey.step_back / line:.3g} lines. They were "
                "sorted, but if the tagger's clock jumped, their rows are wrong.",
                "records",
            )
        if not survey.channels:
            text = "it holds no detector events: the sync input is not counted as one."
            yield doubt(text, "no events")
        if file.record_type.mode == 3:
            for text in self._sync_warnings(survey.phases, line / cols / file.ticks_per_sync):
                yield doubt(text, "sync")

    def _sync_warnings(self, phases: np.ndarray, syncs_per_pixel: float) -> Iterator[str]:
        file, period = self._file, self._file.ticks_per_sync
        if syncs_per_pixel * _COARSE_SYNC < 1:
            yield (
                f"a sync period lasts {1 / syncs_per_pixel:.3g} pixels, and T3 markers are timed "
                "no finer. Unless the sync is locked to the scan, rows shift by up to that much."
            )
        if not file.dtimes_per_sync:
            if self._decoder.timed_within_sync and syncs_per_pixel < _FINE_ENOUGH:
                yield "the header gives no resolution for dtime, so events are timed by sync only."
            return
        covered = (1 << file.record_type.dtime_bits) / file.dtimes_per_sync
        if covered < 0.99 and np.count_nonzero(phases > 0.9 * covered * period) > len(phases) / 50:
            yield (
                f"dtime spans only {covered:.0%} of a sync period, and the tagger dropped the "
                "events in the rest, so the dose is too low. Record with a coarser resolution."
            )
        if np.count_nonzero(phases > 1.05 * period) > _BEYOND_SYNC * len(phases):
            yield (
                "many events come later than the next sync pulse, so one of the header's two "
                "resolutions is wrong, and with it the dose or the current."
            )
