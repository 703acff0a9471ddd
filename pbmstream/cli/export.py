from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pbmstream.cli import options
from pbmstream.text import printable


def run(
    files: Annotated[list[Path], Argument(help="Result files (.h5), or folders of them.")],
    formats: options.Formats = None,
    layer: Annotated[
        str, Option(help="For images: eta, eta_std, dose, conventional, total...")
    ] = "eta",
    out: Annotated[Path | None, Option(metavar="DIR", help="By default, beside each file.")] = None,
) -> None:
    """Convert results to TIFF (the default) or other formats."""
    from pbmstream.formats.exporters import check_choice, export, export_path
    from pbmstream.storage.results import read_result

    chosen = tuple(formats or ["tiff"])
    check_choice(chosen, layer)
    paths = [
        path
        for given in options.expand(files)
        for path in (sorted(given.glob("*.h5")) if given.is_dir() else []) or [given]
    ]
    several_streams = len({path.absolute().parent for path in paths}) > 1
    for path in paths:
        folder = out / path.absolute().parent.name if out and several_streams else out
        result = read_result(path)
        for name in chosen:
            wanted = export_path(folder / path.name if folder else path, name, layer)
            print("wrote", printable(str(export(result, name, wanted, layer))))
