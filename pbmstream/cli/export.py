import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from pbmstream.cli import options
from pbmstream.cli.each_file import for_each_file
from pbmstream.errors import InputError
from pbmstream.text import printable

if TYPE_CHECKING:
    from pbmstream.results.result import FrameResult


def run(
    files: Annotated[list[Path], Argument(help="Result files (.h5), or folders that hold some.")],
    formats: options.Formats = None,
    layer: options.Layer = "eta",
    out: Annotated[
        Path | None,
        options.flag(
            options.OUTPUT,
            "A folder, or one file such as figure.tif. By default, beside each result.",
            metavar="PATH",
        ),
    ] = None,
    config: options.ConfigFile = None,
) -> None:
    """Convert results to TIFF (the default) or other formats."""
    from pbmstream.config import load_config
    from pbmstream.formats.exporters import check_choice, export_path, format_of_file
    from pbmstream.formats.folders import is_result, with_folders_opened
    from pbmstream.storage.results import load_result

    chosen, limits = check_choice(formats or (), layer), load_config(config, {}).limits
    paths = with_folders_opened(options.expand(files), is_result, "result")
    one_file = format_of_file(out, chosen)
    if one_file and len(paths) > 1:
        raise InputError(f"{out} can hold one result, and there are {len(paths)}: give a folder")
    folders = _folders_under(out, paths) if out else {}

    def convert(path: Path) -> None:
        result = load_result(path, limits)
        named = folders[path.absolute().parent] / path.name if out else path
        for name in (one_file,) if one_file else chosen or ("tiff",):
            wanted = out if out and one_file else export_path(named, name, layer)
            export_and_print(result, name, wanted, layer)

    for_each_file(paths, convert, "exported")


def export_and_print(result: "FrameResult", format_name: str, wanted: Path, layer: str) -> None:
    from pbmstream.formats.exporters import export
    from pbmstream.storage.paths import export_candidates

    earlier = set(itertools.takewhile(Path.exists, export_candidates(wanted)))
    path = export(result, format_name, wanted, layer)
    verb = "already done:" if path in earlier else "wrote"
    taken = "" if path == wanted else f", as another file is called {wanted.name}"
    print(printable(f"{verb} {path}{taken}"), flush=True)


def _folders_under(out: Path, paths: list[Path]) -> dict[Path, Path]:
    """Results from several folders are kept apart, by as many folder names as that takes."""
    parents = {path.absolute().parent for path in paths}
    names = {parent: parent.resolve().parts[1:] for parent in parents}
    depth = 0
    while len({n[-depth:] if depth else () for n in names.values()}) < len(set(names.values())):
        depth += 1
    return {
        parent: out.joinpath(*parts[-depth:] if depth else ()) for parent, parts in names.items()
    }
