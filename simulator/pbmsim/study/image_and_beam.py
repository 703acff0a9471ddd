"""Denoising, drift and the beam models: their tables, and one picture of the three."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from pbmsim.study import beam_models, denoising, drift
from pbmsim.study.plan import Plan, Table

_SWITCHING_PIXELS, _HUMMING_PIXELS = 5_000, 40_000


def run(plan: Plan) -> Iterator[Table]:
    for table in (denoising.table, denoising.flat_table, drift.table, beam_models.table):
        yield table(plan)
    draw(plan)


def draw(plan: Plan) -> None:
    figure, picture = Figure(figsize=(13, 9.6), layout="constrained"), plan.pictures[0]
    figure.suptitle("Denoising, drift and beam models, on simulated counts")
    grid = figure.add_gridspec(3, 1, height_ratios=(1, 1.12, 0.8))
    top, middle, bottom = (figure.add_subfigure(grid[row]) for row in range(3))
    denoising.draw(top.subplots(1, 4), picture)
    drift.draw(middle.subplots(1, 3), picture)
    left, right = bottom.subplots(1, 2)
    beam_models.draw(left, beam_models.SWITCHING, picture, _SWITCHING_PIXELS)
    beam_models.draw(right, beam_models.HUMMING, picture, _HUMMING_PIXELS)
    left.set_title("a source that switches", fontsize=10)
    right.set_title("mains hum", fontsize=10)
    plan.save(figure, "image-and-beam.png")
