"""One image from every N frames of a stream."""

import statistics
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.beam_models.model import BeamModel
from pbmstream.estimators.image.drift import overlap
from pbmstream.estimators.methods.integration import Exposure, joint_trml, typical_frame
from pbmstream.estimators.methods.interface import UNMEASURED_SPREAD
from pbmstream.frames.alignment import find_shifts
from pbmstream.frames.dose_totals.delivery import summed_tally
from pbmstream.frames.group_detector import with_one_detector
from pbmstream.frames.refinement import Refined
from pbmstream.frames.result import Result
from pbmstream.frames.summary import summarise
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


def integrate(group: Sequence[Refined], wanted_frames: int, align: bool = False) -> Result:
    """With `align`, the image shows the first frame's field, wherever the specimen has moved."""
    group = sorted(group, key=lambda refined: refined.result.frame)
    left_out = [refined.result.frame for refined in group if not refined.result.measured]
    if measured := len(left_out) < len(group):  # one blanked frame must not spoil the rest
        group = with_one_detector([refined for refined in group if refined.result.measured])
    results = [refined.result for refined in group]
    shifts, notes = find_shifts(group) if align else (np.zeros((len(group), 2)), [])
    stack = _Stack(group, shifts)
    typical = group[typical_frame([each.law for each in group], [r.beam.mean for r in results])]
    layers = stack.joint_estimate(typical) if measured else stack.nominal_estimate()
    eta, eta_std, dose, dose_std = layers
    return replace(
        results[0],
        eta=eta,
        eta_std=eta_std,
        dose=dose,
        dose_std=dose_std,
        eta_live=stack.summed(r.eta_live for r in results) / np.maximum(stack.frames_per_pixel, 1),
        dose_live=stack.summed(r.dose_live for r in results),
        total=stack.summed(r.total for r in results),
        valid=stack.valid,
        beam=_typical_beam(results),
        warnings=_warnings(results, wanted_frames, left_out if measured else []) + notes,
        frame=results[0].frame // wanted_frames * wanted_frames,
        frames=len(group),
        detector=typical.result.detector,
        scale_std=float(np.mean([result.scale_std for result in results])),
        ended=results[-1].ended,
        shifts=_by_frame_number(shifts, results, wanted_frames) if align else None,
        frames_per_pixel=stack.frames_per_pixel,
        frames_tally=summed_tally(results),
    )


class _Stack:
    """A group's frames, each shifted by whole pixels, so that no count is split."""

    def __init__(self, group: Sequence[Refined], shifts: np.ndarray) -> None:
        self._group, shape = group, group[0].result.valid.shape
        self._overlaps = [overlap(shape, shift) for shift in np.rint(shifts).astype(int)]
        self.frames_per_pixel = np.zeros(shape, np.uint16)
        for refined, (source, target) in zip(group, self._overlaps, strict=True):
            self.frames_per_pixel[target] += refined.result.valid[source]
        self.valid = self.frames_per_pixel > 0

    def summed(self, images: Iterable[np.ndarray]) -> np.ndarray:
        """Of one image for each frame."""
        total = np.where(self.valid, np.float32(0), np.float32(np.nan))
        for image, refined, (source, target) in zip(
            images, self._group, self._overlaps, strict=True
        ):
            total[target] += np.where(refined.result.valid, image, 0)[source]
        return total

    def joint_estimate(self, typical: Refined) -> np.ndarray:
        """η, its error, the dose and its error."""
        slots = np.cumsum(self.valid).reshape(self.valid.shape) - 1
        exposures = []
        for refined, (source, target) in zip(self._group, self._overlaps, strict=True):
            places = np.full(slots.shape, -1)
            places[source] = slots[target]
            exposures.append(_exposure(refined, np.where(refined.result.valid, places, -1)))
        layers = np.full((4, *slots.shape), np.nan, np.float32)
        layers[:, self.valid] = joint_trml(exposures, int(self.valid.sum()), typical.law)
        factor = statistics.fmean(refined.dose_factor for refined in self._group)
        layers[:2] /= factor
        layers[2:] *= factor
        return layers

    def nominal_estimate(self) -> np.ndarray:
        """The same, as for one frame whose counts say nothing of the dose."""
        results = [refined.result for refined in self._group]
        total, dose = self.summed(r.total for r in results), self.summed(r.dose for r in results)
        eta = np.where(np.isnan(dose), total, total / dose)
        eta_std = np.sqrt(self.summed(np.square(r.eta_std * r.dose) for r in results)) / dose
        eta_std = np.maximum(eta_std, UNMEASURED_SPREAD * eta)
        return np.stack([eta, eta_std, dose, UNMEASURED_SPREAD * dose])


def _exposure(refined: Refined, places: np.ndarray) -> Exposure:
    result = refined.result
    places, dose, dose_std = (
        reorder_rows(result.scan, image)[refined.rows].ravel()
        for image in (places, result.dose.astype(float), result.dose_std.astype(float))
    )
    dose, dose_std = dose / refined.dose_factor, dose_std / refined.dose_factor  # as its law read
    return Exposure(places, refined.histograms, dose, dose_std, result.scale_std, refined.law)


def _typical_beam(results: Sequence[Result]) -> BeamModel:
    """The frames' mean wander, and the figures of the middle frame of their commonest kind."""
    # A frame's own spread: the model of a slow beam has a far wider one.
    beams = [
        replace(r.beam, variation=summarise(r)["variation"] or r.beam.variation) for r in results
    ]
    kind = statistics.mode(beam.kind for beam in beams)
    alike = [beam for beam in beams if beam.kind == kind]
    alike.sort(key=lambda beam: beam.hum_amplitude if kind == "hum" else beam.switch_rate)
    means = np.mean([(beam.mean, beam.variation, beam.correlation) for beam in beams], axis=0)
    mean, variation, correlation = map(float, means)
    return replace(alike[len(alike) // 2], mean=mean, variation=variation, correlation=correlation)


def _by_frame_number(shifts: np.ndarray, results: Sequence[Result], frames: int) -> np.ndarray:
    table = np.full((frames, 2), np.nan, np.float32)
    table[[result.frame % frames for result in results]] = shifts
    return table


def _warnings(results: Sequence[Result], wanted_frames: int, left_out: list[int]) -> list[str]:
    """The first of each kind among the frames', and whether frames are lacking."""
    warnings: dict[str, str] = {}
    for result in results:
        for warning in result.warnings:
            warnings.setdefault(warning.partition(":")[0], f"{warning} (frame {result.frame})")
    if len(results) < wanted_frames:
        short = f"short group: {len(results)} of {wanted_frames} frames were integrated."
        if left_out:
            short += f" These say nothing of the dose, and were left out: {left_out}."
        warnings["short group"] = short
    return list(warnings.values())
