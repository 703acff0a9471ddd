"""Example 1 round by round, and with the wrong correlation assumed."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from pbmsim.bounds import dose_bound
from pbmsim.comparison import mse
from pbmsim.examples import EXAMPLES, PAPER_WRONG_CORRELATION
from pbmsim.study.beam_models import refiner
from pbmsim.study.plan import Plan, Scores, Table
from pbmstream import estimators, reconstruct
from pbmstream.estimators.counts.histograms import reduce_counts
from pbmstream.estimators.methods import sequential
from pbmstream.formats.exporters.figures import show_image
from pbmstream.results.thinning import contrast

_EXAMPLE, _ROUNDS = EXAMPLES[1], range(1, 8)
_BEAM = _EXAMPLE.beam.model


def run(plan: Plan) -> Iterator[Table]:
    yield _by_round(plan)
    yield _wrong_correlation(plan)


def _by_round(plan: Plan) -> Table:
    frame = _EXAMPLE.microscope(plan.pictures[0], 0).frame()
    histograms, eta, dose = reduce_counts(frame.counts), frame.eta.ravel(), frame.dose.ravel()
    steps = np.ones(len(eta), np.float32)
    runs = {}
    for start, label in ((_BEAM.mean, ""), (_EXAMPLE.low_start, ", started 2σ low")):
        runs["sequential" + label] = [
            sequential.refine(histograms, steps, _BEAM, start, k) for k in _ROUNDS
        ]
        runs["adaptive" + label] = [*map(refiner(frame.counts, start), _ROUNDS)]
    dose_mse = {name: [mse(each.dose, dose) for each in run] for name, run in runs.items()}

    figure = Figure(figsize=(13, 4), layout="constrained")
    figure.suptitle("Example 1 by round; simulated counts")
    left, right = figure.subplots(1, 2)
    for name, run in runs.items():
        left.plot(_ROUNDS, [mse(each.eta, eta) for each in run], marker="o", ms=3, label=name)
        right.plot(_ROUNDS, dose_mse[name], marker="o", ms=3)
    for value, style, label in (
        (mse(estimators.trml(frame.counts, _BEAM.mean), frame.eta), "--", "TRML at the mean dose"),
        (mse(estimators.trml(frame.counts, frame.dose), frame.eta), ":", "TRML at the true dose"),
    ):
        left.axhline(value, color="k", ls=style, lw=1, label=label)
    for value, style, label in (
        (
            mse(estimators.reference_dose(frame.counts, frame.eta), frame.dose),
            "--",
            "Y/η at the true η",
        ),
        (_EXAMPLE.paper_dose_mse, "-.", "the paper's final figure"),
        (dose_bound(frame, _BEAM), ":", "bound"),
    ):
        right.axhline(value, color="k", ls=style, lw=1, label=label)
    left.set(xlabel="round", ylabel="MSE of η")
    right.set(xlabel="round", ylabel="MSE of the dose", yscale="log")
    for axes in (left, right):
        axes.legend(fontsize=9)
    plan.save(figure, "rounds.png")
    rows = [[k, *(values[k - 1] for values in dose_mse.values())] for k in _ROUNDS]
    return Table("Dose MSE by round in Example 1 (first image, one seed)", ["round", *runs], rows)


def _wrong_correlation(plan: Plan) -> Table:
    figure = Figure(figsize=(13, 6.4), layout="constrained")
    panels = figure.subplots(2, 1 + len(PAPER_WRONG_CORRELATION))
    salt = 10

    def trial(picture: np.ndarray, seed: int) -> Scores:
        frame, drawn = _EXAMPLE.microscope(picture, seed).frame(), seed == 1000 * salt
        scores, limits = {"bound": dose_bound(frame, _BEAM)}, contrast(frame.dose)
        for method, row in zip(("sequential", "adaptive"), panels, strict=True):
            if drawn:
                show_image(row[0], frame.dose, "true dose, a = 0.999", limits, "viridis")
            for a, axes in zip(PAPER_WRONG_CORRELATION, row[1:], strict=True):
                dose = reconstruct(
                    frame.counts,
                    _BEAM.mean,
                    method=method,
                    correlation=a,
                    variation=_BEAM.variation,
                ).dose
                scores[f"{method} {a}"] = error = mse(dose, frame.dose)
                if drawn:
                    show_image(
                        axes, dose, f"{method}, told a = {a}: MSE {error:.2f}", limits, "viridis"
                    )
        return scores

    scores = plan.average(trial, salt)
    plan.save(figure, "wrong-correlation.png")
    rows: list[list[str | float]] = [
        [str(a), paper, scores[f"sequential {a}"], scores[f"adaptive {a}"], scores["bound"]]
        for a, paper in PAPER_WRONG_CORRELATION.items()
    ]
    columns = ["a assumed", "paper", "sequential", "adaptive", "bound"]
    return Table("Dose MSE in Example 1, where a is 0.999", columns, rows)
