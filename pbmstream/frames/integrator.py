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
from pbmstream.findings import Finding, as_warnings, by_warning, warning
from pbmstream.frames.alignment import find_shifts
from pbmstream.frames.group_detector import with_one_detector
from pbmstream.frames.refinement import Refined
from pbmstream.protocol.line_order import IN_TURN
from pbmstream.protocol.scan import reorder_rows
from pbmstream.results.delivery import lit_mask, summed_tally, with_mask
from pbmstream.results.result import FrameResult
from pbmstream.results.summary import summarise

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


def integrate(group: Sequence[Refined], wanted_frames: int, align: bool = False) -> FrameResult:
    """With `align`, the image shows the first frame's field, wherever the specimen has moved."""
    group = sorted(group, key=lambda refined: refined.result.frame)
    left_out = [refined.result.frame for refined in group if not refined.result.measured]
    if measured := len(left_out) < len(group):  # one blanked frame must not spoil the rest
        group = with_one_detector([refined for refined in group if refined.result.measured])
    results = [refined.result for refined in group]
    shifts, notes = find_shifts(group) if align else (np.zeros((len(group), 2)), [])
    stack = _Stack(group, shifts)
    typical = group[0]
    if typical.of_counts:
        laws = [each.counted.law for each in group]
        typical = group[typical_frame(laws, [r.beam.mean for r in results])]
    if not measured:
        layers = stack.nominal_estimate()
    else:
        layers = stack.joint_estimate(typical) if typical.of_counts else stack.weighted_estimate()
    eta, eta_std, dose, dose_std = layers
    findings = (*_findings(results, wanted_frames, left_out if measured else []), *notes)
    summed = replace(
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
        warnings=as_warnings(findings),
        findings=findings,
        frame=results[0].frame // wanted_frames * wanted_frames,
        frames=len(group),
        detector=typical.result.detector,
        scale_std=float(np.mean([result.scale_std for result in results])),
        ended=results[-1].ended,
        shifts=_by_frame_number(shifts, results, wanted_frames) if align else None,
        frames_per_pixel=stack.frames_per_pixel,
        frames_tally=summed_tally(results),
        exposed=None,
        scanned_rows=None,
        line_order=IN_TURN,
        line_doses=None,
    )
    # The frames together show the pattern better than any one.
    if typical.of_counts:
        return with_mask(summed)
    return with_mask(summed, stack.summed(r.total * lit_mask(r) for r in results))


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
        """The sum of one image for each frame, over the frames' valid pixels."""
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
        layers[:, self.valid] = joint_trml(exposures, int(self.valid.sum()), typical.counted.law)
        factor = statistics.fmean(refined.counted.dose_factor for refined in self._group)
        layers[:2] /= factor
        layers[2:] *= factor
        return layers

    def weighted_estimate(self) -> np.ndarray:
        """The same for analogue frames. Their errors of scale add up, and the rest do not."""
        results = [refined.result for refined in self._group]

        def with_error(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
            shared = [r.scale_std * value for r, (value, _) in zip(results, parts, strict=True)]
            own = (np.maximum(e * e - s * s, 0) for (_, e), s in zip(parts, shared, strict=True))
            error = np.sqrt(self.summed(own) + np.square(self.summed(shared)))
            return self.summed(value for value, _ in parts), error

        dose, dose_std = with_error([(r.dose, r.dose_std) for r in results])
        electrons, error = with_error([(r.eta * r.dose, r.eta_std * r.dose) for r in results])
        return np.stack([electrons / dose, error / dose, dose, dose_std])

    def nominal_estimate(self) -> np.ndarray:
        """η, the dose and their errors, where no frame's counts say anything of the dose."""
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
    histograms, law, factor, *_ = refined.counted  # the doses are given as its law read them
    return Exposure(places, histograms, dose / factor, dose_std / factor, result.scale_std, law)


def _typical_beam(results: Sequence[FrameResult]) -> BeamModel:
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


def _by_frame_number(shifts: np.ndarray, results: Sequence[FrameResult], frames: int) -> np.ndarray:
    table = np.full((frames, 2), np.nan, np.float32)
    table[[result.frame % frames for result in results]] = shifts
    return table


def _findings(results: Sequence[FrameResult], wanted: int, left_out: list[int]) -> list[Finding]:
    """The first warning of each kind among the frames', and whether frames are lacking."""
    first: dict[str, list[Finding]] = {}
    for result in results:
        for _, (*others, last) in by_warning(result.findings):
            placed = replace(last, text=f"{last.text} (frame {result.frame})")
            first.setdefault(last.kind, [*others, placed])
    findings = [each for alike in first.values() for each in alike]
    if len(results) < wanted:
        text = f"{len(results)} of {wanted} frames were integrated."
        if left_out:
            text += f" These say nothing of the dose, and were left out: {left_out}."
        findings.append(warning("short group", text))
    return findings
