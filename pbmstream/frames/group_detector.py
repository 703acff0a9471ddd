"""One detector for a group of frames, each of which may be too small or too faint to show it."""

from collections.abc import Sequence

import numpy as np

from pbmstream.estimators.counts.bursts import burst_moments
from pbmstream.estimators.detector.learning import Evidence, learn_detector
from pbmstream.estimators.diagnostics.detector_misfits import check_learned
from pbmstream.estimators.methods.interface import joined_counts
from pbmstream.frames.refinement import Refined
from pbmstream.results.result import with_more_findings

_MOST_PIXELS = 1 << 21
_DOSE_STRIDE = 101


def with_one_detector(group: Sequence[Refined]) -> list[Refined]:
    """Read the frames that learned their own detector again, under the one that all show."""
    learners = [each for each in group if each.result.detector.origin == "learned"]
    if len(learners) < 2:
        return list(group)
    teachers = learners[: max(_MOST_PIXELS // learners[0].counted.histograms.pixels, 1)]
    counts = joined_counts([each.counted.counts for each in teachers])
    if (moments := burst_moments(counts.histograms)) is None:
        return list(group)
    dose, dose_std = (
        np.concatenate([_sample(each, layer) for each in teachers])
        for layer in ("dose", "dose_std")
    )
    # Doses that were read under any other law can't serve for the quick test of the ideal one.
    read_under = min((each.result.detector for each in learners), key=lambda found: found.is_ideal)
    evidence = Evidence(counts.histograms, counts.lags, moments, dose, dose_std)
    learned = learn_detector(evidence, read_under=read_under)
    if learned.detector.is_ideal and read_under.is_ideal and not learned.misfit:
        return list(group)
    found = check_learned(learned, counts.histograms.subacquisitions, float(dose.mean()))
    known = {id(each) for each in learners}
    again = [each.counted.reread(learned) if id(each) in known else each for each in group]
    return [again[0]._replace(result=with_more_findings(again[0].result, found)), *again[1:]]


def _sample(refined: Refined, layer: str) -> np.ndarray:
    values = getattr(refined.result, layer)[refined.result.valid]
    return values[::_DOSE_STRIDE].astype(float) / refined.counted.dose_factor
