"""The experiments of Watkins (arXiv 2106.04686), and some more, on simulated counts."""

import json
from collections.abc import Callable
from pathlib import Path

from pbmsim.study import (
    analogue,
    convergence,
    detectors,
    image_and_beam,
    limits,
    robustness,
    six_examples,
    waveforms,
)
from pbmsim.study.plan import Plan, Table
from pbmstream.storage.paths import new_file

_EXPERIMENTS = (
    robustness.run,
    convergence.run,
    six_examples.run,
    limits.run,
    detectors.run,
    image_and_beam.run,
    waveforms.run,
    analogue.run,
)
DISCLAIMER = (
    "The counts are simulated, and the images are not the paper's, so its figures are for "
    "comparison only."
)


def run_study(plan: Plan, show: Callable[[Table], None]) -> Path:
    """Run everything, and write the pictures, study.md and study.json into the plan's folder."""
    tables = []
    for experiment in _EXPERIMENTS:
        for table in experiment(plan):
            show(table)
            tables.append(table)
    with new_file(plan.out / "study.json") as target:
        records = {
            t.title: [dict(zip(t.columns, row, strict=True)) for row in t.rows] for t in tables
        }
        target.temporary.write_text(json.dumps(records, indent=1))
    with new_file(plan.out / "study.md") as target:
        parts = [f"# Study\n\n{DISCLAIMER} {plan.describe()}", *(t.markdown() for t in tables)]
        target.temporary.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return target.path
