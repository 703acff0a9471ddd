from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pbmstream.cli import options
from pbmstream.text import printable


def run(
    files: Annotated[list[Path], Argument(help="Result files (.h5).")],
    formats: options.Formats = None,
    layer: Annotated[
        str, Option(help="For images: eta, eta_std, dose, dose_std, total...")
    ] = "eta",
    out: Annotated[Path | None, Option(metavar="DIR", help="By default, beside each file.")] = None,
) -> None:
    """Convert results to TIFF (the default), OME-TIFF, HyperSpy, CSV or a PNG report."""
    from pbmstream.storage.exporters import check_choice, export, export_path
    from pbmstream.storage.results import read_result

    chosen = tuple(formats or ["tiff"])
    check_choice(chosen, layer)
    for path in options.expand(files):
        result = read_result(path)
        for name in chosen:
            wanted = export_path(out / path.name if out else path, name, layer)
            print("wrote", printable(str(export(result, name, wanted, layer))))
