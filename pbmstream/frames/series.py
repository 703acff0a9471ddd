"""The results of a stream with no scan: the beam over time, with one value for each row."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pbmstream.estimators.beam_models.model import scaled_beam
from pbmstream.findings import MISSING_ROWS, NO_SIGNAL, STOPPED_SCAN, Finding, as_warnings, warning
from pbmstream.protocol.scan import with_conversion
from pbmstream.protocol.series import series_number
from pbmstream.results.delivery import frame_tally, lit_mask
from pbmstream.results.result import FrameResult
from pbmstream.results.tally import Tally

_YIELDS = ("eta", "eta_std", "eta_live")
_DOSES = ("dose", "dose_std", "dose_live")
_LAYERS = (*_YIELDS, *_DOSES, "total", "valid", "exposed")


class _Part(NamedTuple):
    result: FrameResult  # with one column
    tally: Tally


class Series:
    """Gathers one stream's frames. A result's pixel is a row of theirs, in the order of time."""

    def __init__(self) -> None:
        self._parts: dict[int, _Part] = {}

    def add(self, result: FrameResult) -> list[FrameResult]:
        """Return the results that are now complete."""
        number, done = series_number(result.frame), []
        for other in list(self._parts.values())[:1]:
            same = other.result.scan.geometry == result.scan.geometry
            if series_number(other.result.frame) != number or not same:
                done += self.flush()
        # A frame that timed out and resumed replaces itself.
        self._parts[result.frame] = _Part(_by_row(result), frame_tally(result))
        if series_number(result.frame + 1) != number and rows_reached(result) == result.scan.rows:
            done += self.flush()
        return done

    def flush(self) -> list[FrameResult]:
        parts, self._parts = [self._parts[number] for number in sorted(self._parts)], {}
        return [_joined(parts)] if parts else []


def rows_reached(result: FrameResult) -> int:
    return int(np.flatnonzero(result.valid.any(axis=1)).max(initial=0)) + 1


def _by_row(result: FrameResult) -> FrameResult:
    """A row's dose is what it would have had with the beam on throughout: it gives the current."""
    lit, cols = lit_mask(result), result.scan.cols
    exposed = lit.any(axis=1, keepdims=True)
    chosen = np.where(exposed, lit, result.valid)
    pixels = chosen.sum(axis=1, keepdims=True)

    def mean(name: str) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            sums = np.sum(getattr(result, name), axis=1, where=chosen, keepdims=True, dtype=float)
            return (sums / pixels).astype(np.float32)

    layers: dict[str, Any] = {name: mean(name) for name in _YIELDS}
    layers |= {name: cols * mean(name) for name in _DOSES}
    # The pixels' own noise averages out along a row, and the error of their dose does not.
    shared = np.nan_to_num(layers["eta"] * layers["dose_std"] / layers["dose"])
    layers["eta_std"] = np.hypot(layers["eta_std"] / np.sqrt(pixels.clip(1), dtype="f4"), shared)
    layers |= {"total": cols * mean("total"), "valid": pixels > 0, "exposed": exposed}
    return replace(result, **layers)


def _joined(parts: list[_Part]) -> FrameResult:
    results = [part.result for part in parts]
    first, last, scan = results[0], results[-1], results[0].scan
    starts = [(each.frame - first.frame) * scan.rows for each in results]
    rows = starts[-1] + (last.scanned_rows or scan.rows)
    measured = [each for each in results if each.measured and lit_mask(each).any()]
    layers: dict[str, Any] = {}
    for name in _LAYERS:
        kind = getattr(first, name).dtype
        layer = np.full((starts[-1] + scan.rows, 1), False if kind.kind == "b" else np.nan, kind)
        for start, each in zip(starts, results, strict=True):
            # Among measured frames, the nominal dose of another must not pass for a reading.
            if each.measured or not measured or name not in (*_DOSES, "exposed"):
                layer[start : start + scan.rows] = getattr(each, name)
        layers[name] = layer[:rows]
    never_came = (last.frame - first.frame + 1 - len(parts)) * scan.pixels
    tallies = (part.tally for part in parts)
    tally = functools.reduce(Tally.plus, tallies, Tally(unknown_pixels=never_came))
    usual = (measured or results)[0]
    beam = scaled_beam(usual.beam, scan.cols)
    if measured:
        doses = layers["dose"][layers["exposed"]]
        within = np.mean([each.beam.variation**2 for each in measured])
        spread = float(np.sqrt(max(within, np.square(doses.std() / doses.mean()))))
        beam = replace(beam, mean=float(doses.mean(dtype=float)), variation=spread)
    beam = replace(
        beam,
        correlation=beam.correlation**scan.cols,
        switch_rate=beam.switch_rate * scan.cols,
        hum_frequency=beam.hum_frequency * scan.cols,
    )
    findings = _findings(results, int(np.count_nonzero(~layers["valid"])), rows, bool(measured))
    scan = replace(
        with_conversion(usual.scan, flagged_runs=()),
        rows=rows,
        cols=1,
        dose=None,
        correlation=None,
        dwell_s=scan.dwell_s and scan.dwell_s * scan.cols,
        flyback_pixels=0.0,
    )
    return replace(
        usual,
        **layers,
        scan=scan,
        beam=beam,
        frame=series_number(first.frame),
        started=first.started,
        ended=last.ended,
        scale_std=float(np.mean([each.scale_std for each in measured or results])),
        frames_tally=tally,
        findings=findings,
        warnings=as_warnings(findings),
        scanned_rows=None,
    )


def _findings(
    results: list[FrameResult], missing: int, rows: int, has_signal: bool
) -> tuple[Finding, ...]:
    """The first of each kind. Blanking is no fault here."""
    found: dict[tuple[str, str], list[Finding]] = {}
    for result in results:
        if has_signal and not lit_mask(result).any():
            continue
        for each in result.findings:
            if each.kind not in (MISSING_ROWS, STOPPED_SCAN) and not (
                has_signal and each.kind == NO_SIGNAL
            ):
                found.setdefault((each.kind, each.cause), []).append(each)
    text = f"{missing} of {rows} stretches of time never arrived. The total's range covers them."
    return (warning(MISSING_ROWS, text),) * bool(missing) + tuple(
        replace(
            first,
            text=f"{first.text} That was in {(1 + len(more)) / len(results):.1%} of the time.",
        )
        for first, *more in found.values()
    )
