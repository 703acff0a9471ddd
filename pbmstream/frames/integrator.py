"""One image from every N frames of a stream."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.dose.beam_model import BeamModel
from pbmstream.estimators.methods.integration import Exposure, joint_trml
from pbmstream.estimators.methods.interface import UNMEASURED_SPREAD
from pbmstream.frames.refinement import Refined, lay_out
from pbmstream.frames.result import Result
from pbmstream.protocol.scan import reorder_rows

MOST_FRAMES = 4096


def as_group_size(frames: int) -> int:
    if not 1 <= frames <= MOST_FRAMES:
        raise InputError(f"integrate must be from 1 to {MOST_FRAMES} frames, not {frames}")
    return frames


class Integrator:
    """Frames 0 to N − 1 make one image, N to 2N − 1 the next: by number, so loss shifts none."""

    def __init__(self, frames: int) -> None:
        self._size = as_group_size(frames)
        self._group: dict[int, Refined] = {}

    def add(self, refined: Refined) -> list[list[Refined]]:
        """Return the groups that are now complete, or that this frame does not belong to."""
        result, groups = refined.result, []
        for other in list(self._group.values())[:1]:
            apart = other.result.frame // self._size != result.frame // self._size
            if apart or other.result.scan.geometry != result.scan.geometry:
                groups += self.flush()
        self._group[result.frame] = refined  # a frame that timed out and resumed replaces itself
        if len(self._group) == self._size and len(refined.rows) == result.scan.rows:
            groups += self.flush()
        return groups

    def flush(self) -> list[list[Refined]]:
        group, self._group = list(self._group.values()), {}
        return [group] if group else []


def integrate(group: Sequence[Refined], wanted_frames: int) -> Result:
    left_out = [refined.result.frame for refined in group if not refined.result.measured]
    if measured := len(left_out) < len(group):  # one blanked frame must not spoil the rest
        group = [refined for refined in group if refined.result.measured]
    results = [refined.result for refined in group]
    first, scan = results[0], results[0].scan
    valid = np.any([result.valid for result in results], axis=0)
    rows = np.flatnonzero(valid[:, 0])

    def summed(name: str) -> np.ndarray:
        image = sum(np.where(r.valid, getattr(r, name), np.float32(0)) for r in results)
        return np.where(valid, image, np.float32(np.nan))

    total = summed("total")
    if measured:
        exposures = [_exposure(refined, rows) for refined in group]
        layers = joint_trml(exposures, len(rows) * scan.cols)
        eta, eta_std, dose, dose_std = (lay_out(scan, rows, layer) for layer in layers)
    else:  # as for one frame whose counts say nothing of the dose
        dose = summed("dose")
        eta, dose_std = np.where(np.isnan(dose), total, total / dose), UNMEASURED_SPREAD * dose
        eta_std = np.sqrt(sum(np.where(r.valid, r.eta_std * r.dose, 0) ** 2 for r in results))
        eta_std = np.maximum(eta_std / dose, UNMEASURED_SPREAD * eta)

    warnings: dict[str, str] = {}
    for result in results:
        for warning in result.warnings:
            warnings.setdefault(warning.partition(":")[0], f"{warning} (frame {result.frame})")
    if len(group) < wanted_frames:
        warnings["short"] = f"short group: {len(group)} of {wanted_frames} frames were integrated."
        if measured and left_out:
            warnings["short"] += f" These say nothing of the dose, and were left out: {left_out}."
    beams = np.mean([(r.beam.mean, r.beam.variation, r.beam.correlation) for r in results], axis=0)
    return replace(
        first,
        eta=eta,
        eta_std=eta_std,
        dose=dose,
        dose_std=dose_std,
        eta_live=summed("eta_live") / np.maximum(sum(r.valid for r in results), 1, dtype="f4"),
        dose_live=summed("dose_live"),
        total=total,
        valid=valid,
        beam=BeamModel(*map(float, beams)),
        warnings=list(warnings.values()),
        frame=first.frame // wanted_frames * wanted_frames,
        frames=len(group),
    )


def _exposure(refined: Refined, all_rows: np.ndarray) -> Exposure:
    result, cols = refined.result, refined.result.scan.cols
    places = np.searchsorted(all_rows, refined.rows)[:, None] * cols + np.arange(cols)
    dose, dose_std = (
        reorder_rows(result.scan, image)[refined.rows].ravel().astype(float)
        for image in (result.dose, result.dose_std)
    )
    return Exposure(places.ravel(), refined.histograms, dose, dose_std)
