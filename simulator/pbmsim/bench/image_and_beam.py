"""What denoising, alignment and the choice of a beam model cost."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pbmsim.bench.workload import Measurement, Workload, median_seconds, simulated_counts
from pbmsim.specimens import procedural, scaled
from pbmsim.study.beam_models import HUMMING, SWITCHING, refiner
from pbmsim.study.drift import FRAMES, faint_frames
from pbmstream import reconstruct
from pbmstream.frames.integrator import integrate

_DRIFT_SIDE, _DRIFT = 256, (0.3, -0.4)


def image_and_beam(workload: Workload) -> Iterator[Measurement]:
    counts = workload.counts

    def beside(name: str, floor_name: str, times: list[float], target: float | None) -> Measurement:
        return Measurement(name, 1e3 * times[0], "ms", floor_name, 1e3 * times[1], target)

    whole = partial(reconstruct, counts)
    yield beside("denoised", "reconstruct", median_seconds(whole().denoised, whole, repeats=5), 10)

    refine = refiner(counts, workload.dose)
    times = median_seconds(refine, partial(refine, wander_only=True), repeats=15)
    yield beside("refining a wandering beam", "with no other model tried", times, 1.15)

    for name, beam in (("a two-level beam", SWITCHING), ("hum", HUMMING)):
        other = simulated_counts(counts.shape, replace(beam, dose=workload.dose))
        times = median_seconds(partial(reconstruct, other), whole, repeats=3)
        yield beside(f"reconstruct with {name}", "with wander", times, None)

    eta = scaled(procedural(_DRIFT_SIDE, _DRIFT_SIDE, 0), (1, 5))
    combine = partial(integrate, faint_frames(eta, np.outer(range(FRAMES), _DRIFT), 0), FRAMES)
    times = median_seconds(partial(combine, align=True), combine, repeats=3)
    yield beside(f"integrating {FRAMES} {_DRIFT_SIDE}² frames, aligned", "as scanned", times, None)
