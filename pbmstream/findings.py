"""What pbmstream has to say about data: notes, warnings and doubts, as one type."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from pbmstream.text import as_unicode, printable

# The kinds that code decides by. docs/warnings.md lists them all.
INSTRUMENT = "instrument"  # about the file or signal that the rows came from
NO_SIGNAL = "no signal"
NO_BURSTS = "no bursts"
SATURATED = "saturated counter"
HOT_COUNTS = "hot counts"
DENSE_COUNTS = "dense counts"
UNEVEN_DWELL = "uneven dwell"
POOR_FIT = "poor fit"
DETECTOR_MISMATCH = "detector mismatch"
STOPPED_SCAN = "stopped scan"
MISSING_ROWS = "missing rows"
# The kinds that mean that the counts don't fit the model. They are doubts, and raise an alarm.
MISFITS = frozenset({
    INSTRUMENT, NO_BURSTS, SATURATED, HOT_COUNTS, DENSE_COUNTS, UNEVEN_DWELL, POOR_FIT,
    DETECTOR_MISMATCH, "no convergence", "afterpulses", "long tail",
})  # fmt: skip


class Severity(StrEnum):
    NOTE = "note"  # what was inferred; it needs no action unless it surprises the user
    WARNING = "warning"  # something is missing or unusual, and the numbers allow for it
    DOUBT = "doubt"  # the numbers may be wrong by more than their error bars


@dataclass(frozen=True)
class Finding:
    """Code decides by the `kind`, `cause`, `severity` and `values`. The `text` is for people.

    `cause` tells findings of one kind apart, where that matters.
    """

    kind: str
    text: str
    severity: Severity = Severity.WARNING
    cause: str = ""
    values: Mapping[str, float] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        return self.text if self.severity is Severity.NOTE else f"{self.kind}: {self.text}"

    def to_dict(self) -> dict[str, Any]:
        """As plain values, which JSON and msgpack can hold."""
        values = {name: float(value) for name, value in self.values.items() if math.isfinite(value)}
        texts = {name: getattr(self, name) for name in ("kind", "text", "severity", "cause")}
        return {name: as_unicode(str(text)) for name, text in texts.items()} | {"values": values}


def note(text: str, cause: str = "", **values: float) -> Finding:
    """How a file or a signal was read."""
    return Finding(INSTRUMENT, text, Severity.NOTE, cause, values)


def doubt(text: str, cause: str = "", **values: float) -> Finding:
    """A fault in a file or a signal, which stays with each result that is made from it."""
    return Finding(INSTRUMENT, text, Severity.DOUBT, cause, values)


def warning(kind: str, text: str, cause: str = "", **values: float) -> Finding:
    """A finding about a frame. Its kind decides its severity."""
    severity = Severity.DOUBT if kind in MISFITS else Severity.WARNING
    return Finding(kind, text, severity, cause, values)


def without_notes(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(each for each in findings if each.severity is not Severity.NOTE)


def by_warning(findings: Iterable[Finding]) -> list[tuple[str, list[Finding]]]:
    """Each text of `Result.warnings`, with its findings. The instrument's findings share one."""
    groups: list[list[Finding]] = []
    for each in findings:
        if groups and groups[-1][0].kind == each.kind == INSTRUMENT:
            groups[-1].append(each)
        else:
            groups.append([each])
    return [(printable(f"{g[0].kind}: {' '.join(each.text for each in g)}"), g) for g in groups]


def as_warnings(findings: Iterable[Finding]) -> list[str]:
    return [text for text, _ in by_warning(findings)]


def findings_of(warnings: Sequence[str], known: Iterable[Finding]) -> tuple[Finding, ...]:
    """The findings behind these warnings: the `known` ones, or else what the text tells.

    Releases up to 0.2 stored only the texts, so this is the one place that reads them.
    """
    groups = dict(by_warning(known))
    return tuple(each for text in warnings for each in groups.get(text) or [_from_text(text)])


def _from_text(text: str) -> Finding:
    kind, _, rest = text.partition(": ")
    if silent := re.match(r"no signal: \d+ pixels \((\d+\.\d)%", text):
        return warning(kind, rest, share=float(silent[1]) / 100)
    return warning(kind, rest)
