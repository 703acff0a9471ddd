"""What the step from a detector's signal to rows tells the estimators.

Release 0.2 carried this in a scan's `meta`. Those keys are still read, and copies are still written
there, so that released senders, processors, recordings and scripts go on working.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec

from pbmstream.errors import InputError
from pbmstream.estimators.analogue.boxes import Boxes
from pbmstream.findings import Finding, doubt
from pbmstream.protocol.line_order import IN_TURN, LineOrder
from pbmstream.text import as_unicode

_FACTOR, _SCALE_STD = "instrument_dose_factor", "instrument_scale_std"
_WARNINGS, _FLAGGED = "instrument_warnings", "flagged_pixel_runs"
META_KEYS = (_FACTOR, _SCALE_STD, _WARNINGS, _FLAGGED)
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 10


@dataclass(frozen=True)
class Conversion:
    dose_factor: float = 1.0  # corrects the dose that the rows read
    scale_std: float = 0.0  # the relative error of the corrected dose
    findings: tuple[Finding, ...] = ()  # for each result's warnings
    # Pixels with no measurement: [first, stop) pairs of row·cols + column, in the order acquired.
    flagged_runs: tuple[tuple[int, int], ...] = ()
    # What the converter took for a pulse and for an electron. It is kept only for the record.
    thresholds: Mapping[str, float] = field(default_factory=dict, hash=False)
    boxes: Boxes | None = None  # for analogue rows, which hold sums of samples and not counts
    line_order: LineOrder = IN_TURN  # the scan's `rows` are its lines, in the order scanned

    def __post_init__(self) -> None:
        if not (_LEAST_FACTOR <= self.dose_factor <= _MOST_FACTOR and 0 <= self.scale_std <= 1):
            raise InputError(
                f"a conversion's dose_factor must be from {_LEAST_FACTOR} to {_MOST_FACTOR} and "
                f"its scale_std from 0 to 1, not {self.dose_factor:g} and {self.scale_std:g}"
            )

    @property
    def correction(self) -> tuple[float, float]:
        return self.dose_factor, self.scale_std

    def to_dict(self) -> dict[str, Any]:
        """Without the flagged runs: they can fill a header, so only `to_meta` spells them out."""
        fields: dict[str, Any] = {
            "dose_factor": float(self.dose_factor),
            "scale_std": float(self.scale_std),
            "findings": [each.to_dict() for each in self.findings],
        }
        if self.thresholds:
            fields["thresholds"] = {name: float(value) for name, value in self.thresholds.items()}
        if self.boxes:
            fields["boxes"] = msgspec.to_builtins(self.boxes, enc_hook=lambda number: number.item())
        if self.line_order != IN_TURN:
            fields["line_order"] = vars(self.line_order).copy()
        return fields

    def to_meta(self) -> dict[str, Any]:
        """The copies, under the keys of release 0.2."""
        meta: dict[str, Any] = {}
        if self.correction != (1, 0):
            meta |= {_FACTOR: self.dose_factor, _SCALE_STD: self.scale_std}
        if self.findings:
            meta[_WARNINGS] = [as_unicode(each.text) for each in self.findings]
        if self.flagged_runs:
            meta[_FLAGGED] = [list(run) for run in self.flagged_runs]
        return meta

    def updated_from(self, meta: Mapping[str, Any]) -> "Conversion":
        """With what `meta` says under the keys of release 0.2, which ignored a senseless value."""
        factor, error, texts, runs = map(meta.get, META_KEYS)
        changes: dict[str, Any] = {}
        if isinstance(factor, int | float) and _LEAST_FACTOR <= factor <= _MOST_FACTOR:
            changes["dose_factor"] = float(factor)
        if isinstance(error, int | float) and 0 < error <= 1:
            changes["scale_std"] = float(error)
        if isinstance(texts, list):
            known = {as_unicode(each.text) for each in self.findings}
            new = (doubt(text) for text in map(str, texts) if text not in known)
            changes["findings"] = (*self.findings, *new)
        if isinstance(runs, list):
            changes["flagged_runs"] = tuple(tuple(run) for run in runs if _is_run(run))
        return replace(self, **changes) if changes else self


UNCONVERTED = Conversion()


def as_conversion(value: object) -> Conversion:
    if isinstance(value, Conversion):
        return value
    try:
        return msgspec.convert(value, Conversion)
    except msgspec.ValidationError as error:
        raise InputError(f"the scan's conversion is malformed: {error}") from None


def _is_run(run: object) -> bool:
    return isinstance(run, list) and len(run) == 2 and all(type(end) is int for end in run)
