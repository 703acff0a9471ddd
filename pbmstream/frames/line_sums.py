"""From a result of repeated or interlaced lines, in the order scanned, to that of their image."""

import math
from dataclasses import replace

import numpy as np

from pbmstream.estimators.beam_models.model import in_longer_dwells
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.image.trml import eta_errors, solve_trml
from pbmstream.estimators.laws.interface import CountLaw
from pbmstream.estimators.methods.integration import merge_pixels
from pbmstream.protocol.scan import image_scan, reorder_rows
from pbmstream.results.result import FrameResult


def summed_lines(result: FrameResult) -> FrameResult:
    """Its yield is the lines' mean, weighted by their doses."""
    order, scan = result.scan.conversion.line_order, image_scan(result.scan)
    lines = order.lines(scan.rows)
    valid = result.valid[lines].any(axis=1)

    def summed(image: np.ndarray) -> np.ndarray:
        known = result.valid[lines]
        return np.where(valid, np.where(known, image[lines], 0).sum(axis=1), np.float32(np.nan))

    weights = np.where(result.dose > 0, result.dose, 1)
    shared = result.scale_std * result.eta
    own = np.maximum(result.eta_std**2 - shared**2, 0)
    eta, total_weight = summed(weights * result.eta), summed(weights)
    eta_std = np.sqrt(summed(weights**2 * own) + summed(weights * shared) ** 2)
    stopped = result.scanned_rows if order.interlace == 1 else None
    return replace(
        result,
        eta=eta / total_weight,
        eta_std=eta_std / total_weight,
        dose=summed(result.dose),
        dose_std=summed(result.dose_std),  # lines so close in time share their errors
        eta_live=summed(result.eta_live) / summed(np.ones_like(weights)),
        dose_live=summed(result.dose_live),
        total=summed(result.total),
        valid=valid,
        exposed=None if result.exposed is None else result.exposed[lines].any(axis=1),
        beam=in_longer_dwells(result.beam, order.repeats),
        scan=scan,
        scanned_rows=stopped and math.ceil(stopped / order.repeats),
        line_order=order,
        line_doses=np.stack([result.dose, result.dose_std]),
    )


def summed_counts(
    scanned: FrameResult, lines: np.ndarray, histograms: Histograms, rows: np.ndarray
) -> Histograms:
    """The histograms of the `lines` that arrived, as those of the image's `rows`."""
    scan, order = image_scan(scanned.scan), scanned.scan.conversion.line_order
    places = np.zeros((scan.rows, scan.cols), np.intp)
    places[rows] = np.arange(len(rows) * scan.cols).reshape(-1, scan.cols)
    of_lines = reorder_rows(scanned.scan, reorder_rows(scan, places)[order.rows(scanned.scan.rows)])
    return merge_pixels([(of_lines[lines].ravel(), histograms)], len(rows) * scan.cols)


def with_joint_yield(
    result: FrameResult, rows: np.ndarray, histograms: Histograms, law: CountLaw, factor: float
) -> FrameResult:
    """TRML on all of a pixel's counts at once is better than a mean over its few in each line."""
    dose, error = (
        reorder_rows(result.scan, image)[rows].ravel().astype(float) / factor
        for image in (result.dose, result.dose_std)
    )
    if not (dose > 0).all():
        return result
    eta = solve_trml(histograms, dose, law=law)
    images = np.full((2, *result.eta.shape), np.nan, np.float32)
    errors = eta_errors(histograms, eta, dose, error**2, law)
    images[:, rows] = np.reshape([eta, errors], (2, len(rows), -1)) / factor
    eta, errors = (reorder_rows(result.scan, image) for image in images)
    return replace(result, eta=eta, eta_std=errors)
