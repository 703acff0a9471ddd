"""What `process` prints."""

import sys
from collections import Counter, defaultdict
from pathlib import Path
from statistics import fmean

from pbmstream.batch.jobs import FrameBeam, Outcome
from pbmstream.findings import INSTRUMENT, Finding, as_warnings, without_notes
from pbmstream.number_text import prefixed, table_lines, with_error, with_range
from pbmstream.results.tally import Z95, Tally
from pbmstream.text import printable

_HEADINGS = ("stream", "frames", "with warnings", "mean beam (95%)", "particles (95%)")


class Summary:
    """Prints each outcome as it comes, and the totals and failures however the run ends."""

    def __init__(self) -> None:
        self._tally = Counter[str]()
        self._doubts: list[tuple[Path, str]] = []
        self._told: set[tuple[Path, str]] = set()
        self._streams = defaultdict[str, list[tuple[FrameBeam, bool]]](list)
        self.failures: list[str] = []
        self.result_files: list[Path] = []

    def add(self, outcome: Outcome) -> None:
        status, source, text, findings, result_file, details, beam = outcome
        self._tally[status] += 1
        if result_file:
            self.result_files.append(result_file)
            print("wrote" if status == "written" else "already done:", printable(text))
            print("".join(f"  {printable(line)}\n" for line in details), end="", flush=True)
            if beam:
                self._streams[beam.stream].append((beam, bool(as_warnings(findings))))
            self._warn(source, findings)
        elif without_notes(findings):  # a doubt about a file goes under that file's first result
            self._doubts.append((source, printable(text)))
        elif status == "failed":
            self.failures.append(printable(f"pbmstream: {source}: {text}"))
        else:
            print(printable(f"{status}: {source}: {text}"), file=sys.stderr)

    def _warn(self, source: Path, findings: tuple[Finding, ...]) -> None:
        """All the frames of a file share its instrument's findings, which are printed once."""
        news = [each for each in findings if (source, printable(each.text)) not in self._told]
        self._told |= {(source, printable(each.text)) for each in news if each.kind == INSTRUMENT}
        for text in as_warnings(news):
            print(f"  warning: {text}", file=sys.stderr)

    def __enter__(self) -> "Summary":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for source, text in self._doubts:
            if (source, text) not in self._told:  # as when the file gave no result
                print(printable(f"note: {source}: {text}"), file=sys.stderr)
        tally, stopped = self._tally, kind is KeyboardInterrupt
        if self._streams:
            rows = [_table_row(*each) for each in self._streams.items()]
            print("", *table_lines([_HEADINGS, *rows]), sep="\n")
        if stopped or self.result_files or len(self.failures) > 1:
            damage = f"; {tally['damage']} damaged stretch(es) passed over"
            print(
                f"{tally['written']} written, {tally['skipped']} skipped,",
                f"{len(self.failures)} failed{damage if tally['damage'] else ''}",
                flush=True,
            )
        for failure in self.failures:
            print(failure, file=sys.stderr)
        if stopped:
            print("stopped early: the same command carries on from here", file=sys.stderr)


def _table_row(stream: str, frames: list[tuple[FrameBeam, bool]]) -> tuple[str, ...]:
    counts = printable(stream), str(len(frames)), str(sum(warned for _, warned in frames))
    doses = [(beam.mean_dose, beam.picoamps_per_dose) for beam, _ in frames if beam.mean_dose]
    if not doses:
        return *counts, "not measured", "not measured"
    tally = Tally(*map(sum, zip(*(beam.tally for beam, _ in frames), strict=True)))
    currents = [dose * picoamps for dose, picoamps in doses if picoamps]
    mean, unit = fmean(dose for dose, _ in doses), "per pixel"
    if len(currents) == len(doses):
        mean, unit = fmean(currents), "pA"
    beam = f"{with_error(mean, Z95 * mean * tally.std / tally.particles)} {unit}"
    return *counts, beam, with_range(*tally.interval(), "", prefixed)
