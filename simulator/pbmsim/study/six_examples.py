"""The paper's six examples."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from pbmsim.examples import EXAMPLES
from pbmsim.study.plan import Plan, Scores, Table
from pbmsim.study.scoring import Trial, excess_percent, run_trial
from pbmstream.formats.exporters.figures import show_image
from pbmstream.results.thinning import contrast

_IMAGES = ("truth", "conventional", "DFT nulling", "TRML", "sequential", "adaptive")
_DOSES = ("truth", "sequential", "adaptive")


def _draw(row: np.ndarray, trial: Trial, number: int) -> None:
    shown = [("eta", name, trial.images, "gray") for name in _IMAGES]
    shown += [("dose", name, trial.doses, "viridis") for name in _DOSES]
    for axes, (kind, name, maps, colours) in zip(row, shown, strict=True):
        title = (
            f"true {kind}" if name == "truth" else f"{name} {trial.scores[f'{kind} {name}']:.3g}"
        )
        show_image(axes, maps[name], title.replace("eta", "η"), contrast(maps["truth"]), colours)
    row[0].set_ylabel(f"{number}: {EXAMPLES[number].name}", fontsize=9)


def run(plan: Plan) -> Iterator[Table]:
    figure = Figure(figsize=(15, 11), layout="constrained")
    figure.suptitle(
        "The six examples, with each estimate's MSE; simulated counts, on the first image"
    )
    panels, scores = figure.subplots(len(EXAMPLES), len(_IMAGES) + len(_DOSES)), {}
    for number in EXAMPLES:

        def trial(picture: np.ndarray, seed: int, number: int = number) -> Scores:
            done = run_trial(EXAMPLES[number], picture, seed)
            if seed == 1000 * number:
                _draw(panels[number - 1], done, number)
            return done.scores

        scores[number] = plan.average(trial, salt=number)
    plan.save(figure, "examples.png")
    pairs = [(number, EXAMPLES[number], scores[number]) for number in EXAMPLES]

    yield Table(
        "Dose MSE",
        ["example", "Y/η: paper", "Y/η", "paper", "sequential", "adaptive", "bound", "ratio"],
        [
            [k, e.paper_reference_mse, s["dose Y/η"], e.paper_dose_mse, s["dose sequential"],
             s["dose adaptive"], s["bound"], s["dose adaptive"] / s["bound"]]
            for k, e, s in pairs
        ],
    )  # fmt: skip
    yield Table(
        "Excess image MSE, % of the conventional image's",
        ["example", "DFT: paper", "DFT", "DFT, any w",
         "TRML: paper", "TRML", "paper", "sequential", "adaptive"],
        [
            [k, e.paper_excess_percent[0], excess_percent(s, "DFT nulling"),
             excess_percent(s, "DFT, any w"),
             e.paper_excess_percent[1], excess_percent(s, "TRML"), e.paper_excess_percent[2],
             excess_percent(s, "sequential"), excess_percent(s, "adaptive")]
            for k, e, s in pairs
        ],
    )  # fmt: skip
    covered = [f"{x} covered {m}" for m in ("adaptive", "sequential") for x in ("dose", "eta")]
    yield Table(
        "Coverage of 95% intervals, %",
        ["example", "dose: adaptive", "η: adaptive", "dose: sequential", "η: sequential"],
        [[k, *(s[name] for name in covered)] for k, _, s in pairs],
    )
    yield Table(
        "Live dose MSE in the second frame",
        ["example", "adaptive", "forward filter given the true model", "ratio"],
        [
            [k, s["dose live"], s["dose informed"], s["dose live"] / s["dose informed"]]
            for k, _, s in pairs
        ],
    )
    yield Table(
        "Dose MSE when started 2σ low",
        ["example", "paper", "sequential", "adaptive", "bound", "sequential, mean 2σ low"],
        [
            [k, e.paper_low_start_dose_mse, s["dose sequential, low start"],
             s["dose adaptive, low start"], s["bound"], s["dose sequential, low mean"]]
            for k, e, s in pairs
        ],
    )  # fmt: skip
