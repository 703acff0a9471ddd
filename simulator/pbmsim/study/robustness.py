"""One yield and a steady beam: error against a misstated dose, and against the dose itself."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pbmsim.counts import draw_counts
from pbmsim.examples import subacquisitions_for
from pbmsim.study.plan import Plan, Table
from pbmstream import estimators, reconstruct
from pbmstream.estimators.methods.sequential import trml_variance

_ETA, _DOSE, _COLS = 5.0, 20.0, 100
_ERRORS = np.round(np.linspace(-0.5, 0.5, 11), 1)
_DOSES = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
_MISSTATED = 0.2
_MOST_COUNTS = 4e7


def _estimates(counts: np.ndarray, stated: float) -> dict[str, np.ndarray]:
    sequential = reconstruct(counts, stated, method="sequential", correlation=0.999, variation=0.2)
    return {
        "conventional": estimators.conventional(counts, stated),
        "QM": estimators.qm(counts),
        "LQM": estimators.lqm(counts),
        "TRML": estimators.trml(counts, stated),
        "sequential": sequential.eta,
        "adaptive": reconstruct(counts, stated).eta,
    }


def _counts(eta: float, dose: float, pixels: int, seed: int) -> np.ndarray:
    n = subacquisitions_for(dose)
    rows = max(1, int(min(pixels, _MOST_COUNTS / n)) // _COLS)
    return draw_counts(np.random.default_rng(seed), np.full((rows, _COLS), eta), np.array(dose), n)


def run(plan: Plan) -> Iterator[Table]:
    yield _against_dose_error(plan)
    yield from _against_dose(plan)


def _plot(axes: Axes, x: np.ndarray, curves: dict[str, list[float]]) -> None:
    for (name, values), marker in zip(curves.items(), "osv^x+d", strict=False):
        axes.plot(x, values, marker=marker, ms=4, lw=1, label=name)


def _against_dose_error(plan: Plan) -> Table:
    counts = _counts(_ETA, _DOSE, plan.trial_pixels, 0)
    runs = [_estimates(counts, _DOSE * (1 + error)) for error in _ERRORS]
    bias = {name: [float(run[name].mean() - _ETA) for run in runs] for name in runs[0]}
    variance = {name: [float(run[name].var()) for run in runs] for name in runs[0]}
    mse = {k: [b * b + v for b, v in zip(bias[k], variance[k], strict=True)] for k in bias}
    closed_bias = -_ETA * _ERRORS / (1 + _ERRORS)
    closed_variance = _ETA * (1 + _ETA) / (_DOSE * (1 + _ERRORS) ** 2)
    closed_mse = closed_bias**2 + closed_variance

    figure = Figure(figsize=(13, 4), layout="constrained")
    figure.suptitle(f"η = {_ETA:g}, dose {_DOSE:g}, stated as dose·(1 + ε); simulated counts")
    panels = (
        ("bias", bias, closed_bias),
        ("variance", variance, closed_variance),
        ("MSE", mse, closed_mse),
    )
    for axes, (title, curves, closed) in zip(figure.subplots(1, 3), panels, strict=True):
        _plot(axes, _ERRORS, curves)
        axes.plot(_ERRORS, closed, "k--", lw=1, label="conventional, closed form")
        axes.set(xlabel="ε", ylabel=f"{title} of η")
        if title != "bias":
            bound = trml_variance(_ETA, _DOSE, counts.shape[2])
            axes.axhline(bound, color="k", ls=":", lw=1, label="Cramér–Rao bound")
            axes.set_yscale("log")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", fontsize=9)
    plan.save(figure, "dose-error.png")
    rows: list[list[str | float]] = [
        [f"{_ERRORS[i]:+.1f}", float(closed_mse[i]), *(mse[k][i] for k in mse)]
        for i in (1, 3, 5, 7, 9)
    ]
    return Table("Image MSE against the dose error ε", ["ε", "closed form", *mse], rows)


def _against_dose(plan: Plan) -> Iterator[Table]:
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    figure.suptitle(
        f"The dose is stated {_MISSTATED:.0%} high, at 0.1 a sub-acquisition; simulated counts"
    )
    for axes, eta in zip(figure.subplots(1, 2), (1.0, 5.0), strict=True):
        mse: dict[str, list[float]] = {}
        for dose in _DOSES:
            counts = _counts(eta, dose, plan.trial_pixels, dose)
            images = _estimates(counts, dose * (1 + _MISSTATED))
            images["conventional, true dose"] = estimators.conventional(counts, dose)
            for name, image in images.items():
                mse.setdefault(name, []).append(float(np.mean((image - eta) ** 2)))
        _plot(axes, np.array(_DOSES), mse)
        mse["bound"] = [
            trml_variance(eta, dose, subacquisitions_for(dose)) for dose in map(float, _DOSES)
        ]
        axes.plot(_DOSES, mse["bound"], "k:", lw=1, label="Cramér–Rao bound")
        axes.set(xscale="log", yscale="log", xlabel="dose", ylabel="MSE of η", title=f"η = {eta:g}")
        rows = [[_DOSES[i], *(mse[name][i] for name in mse)] for i in (1, 4, 7)]
        yield Table(f"Image MSE against dose at η = {eta:g}", ["dose", *mse], rows)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", fontsize=9)
    plan.save(figure, "dose.png")
