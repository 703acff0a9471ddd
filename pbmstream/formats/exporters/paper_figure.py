"""A figure for a paper: conventional beside corrected, with a scale bar and a colour bar."""

from collections.abc import Callable
from functools import partial
from io import BytesIO
from pathlib import Path

from matplotlib.figure import Figure

from pbmstream.errors import InputError
from pbmstream.formats.exporters.figures import add_scale_bar, save, show_image
from pbmstream.results.panels import captioned_panel
from pbmstream.results.result import FrameResult
from pbmstream.results.summary import describe_beam, summarise
from pbmstream.text import printable

_WIDTH_INCHES = 7.0  # two columns of a journal
_TALLEST_INCHES = 6.0  # leaves a page room for the caption
_MARGINS_INCHES = (0.9, 0.4)  # for the colour bar, and for the titles
_TEXT_POINTS = 9
_SCREEN_DPI, _PRINT_DPI = 130, (300, 600)
_LARGEST_SIDE = 4096  # pixels; larger images are binned


class NotebookFigure(Figure):
    """Shows itself in Jupyter, whether or not pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        return screen_picture(self)


def screen_picture(figure: Figure) -> bytes:
    save(figure, picture := BytesIO(), dpi=_SCREEN_DPI)
    return picture.getvalue()


def draw(
    result: FrameResult, layer: str = "eta", new: Callable[..., Figure] = NotebookFigure
) -> Figure:
    """Any other `layer` is a third image. An unmeasured frame has no corrected one."""
    names = ["conventional", "eta"] if result.measured else ["conventional"]
    if layer not in ("conventional", "eta"):
        names.append(layer)
    panels = [captioned_panel(result, name) for name in names]
    scan, (beside, above) = result.scan, _MARGINS_INCHES
    bars = len({(each.unit, each.limits) for each in panels})
    width = (_WIDTH_INCHES - beside * bars) / max(len(panels), 2)
    height = min(max(width * scan.rows / scan.cols, 1.0), _TALLEST_INCHES)
    width = min(width, max(height * scan.cols / scan.rows, 1.2))
    size = (width * len(panels) + beside * bars, height + above)
    figure = new(figsize=size, layout="compressed")
    all_axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for index, (axes, each) in enumerate(zip(all_axes, panels, strict=True)):
        shown = show_image(axes, each.image, "", each.limits, each.colours, _LARGEST_SIDE)
        title, _, remark = each.title.partition("; ")
        letter = f"({'abc'[index]}) " if len(panels) > 1 else ""
        axes.set_title(letter + title, fontsize=_TEXT_POINTS, loc="left")
        if remark:
            axes.set_xlabel(remark, fontsize=_TEXT_POINTS - 2)
        following = panels[index + 1 : index + 2]
        if not following or (following[0].unit, following[0].limits) != (each.unit, each.limits):
            bar = figure.colorbar(shown, ax=axes, pad=0.03, fraction=0.1, aspect=20 * height / 3)
            bar.set_label(each.unit, fontsize=_TEXT_POINTS)
            bar.ax.tick_params(labelsize=_TEXT_POINTS - 1)
    add_scale_bar(all_axes[0], scan)
    return figure


def _write(result: FrameResult, path: Path, layer: str, kind: str) -> None:
    if result.scan.no_scan:
        raise InputError("a result with no scan has no image for a figure: use --format png or csv")
    figure = draw(result, layer)
    if kind != "png":  # the image's own pixels are embedded, and the viewer scales them
        for axes in figure.axes:
            for image in axes.images:
                image.set_interpolation("none")
    panel_inches = figure.get_figwidth() / (len(figure.axes) + 0.5)
    dpi = min(max(result.scan.cols / panel_inches, _PRINT_DPI[0]), _PRINT_DPI[1])
    facts = [f"{result.stream}, frame {result.frame}", describe_beam(summarise(result))]
    description = printable(". ".join(facts + result.warnings))
    save(figure, path, kind, round(dpi), description)


write_png, write_svg, write_pdf = (partial(_write, kind=kind) for kind in ("png", "svg", "pdf"))
