import itertools
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from pbmstream import units
from pbmstream.cli import options
from pbmstream.cli.each_file import for_each_file
from pbmstream.errors import InputError
from pbmstream.text import printable

if TYPE_CHECKING:
    from pbmstream.protocol.limits import Limits
    from pbmstream.results.result import FrameResult

_RUN = "A whole run as one file"
_USUAL_STEP_S = 0.01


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
    stack: Annotated[
        Path | None,
        options.flag(_RUN, "Write one TIFF stack, for Fiji or napari.", metavar="FILE"),
    ] = None,
    beam: Annotated[
        Path | None, options.flag(_RUN, "Write one CSV of the beam's current.", metavar="FILE")
    ] = None,
    step: Annotated[
        float | None,
        options.measured(units.TIME, "TIME", "The time step of --beam (default 10ms).", _RUN),
    ] = None,
) -> None:
    """Convert results to TIFF (the default) or other formats."""
    from pbmstream.config import load_config
    from pbmstream.formats.exporters import check_choice, export_path, format_of_file
    from pbmstream.formats.folders import is_result, with_folders_opened
    from pbmstream.storage.results import load_result

    chosen, limits = check_choice(formats or (), layer), load_config(config, {}).limits
    paths = with_folders_opened(options.expand(files), is_result, "result")
    if step is not None and not (beam and 1e-9 <= step < math.inf):
        raise InputError("--step goes with --beam FILE, and is a time of 1ns or more")
    if stack or beam:
        if chosen or out:
            raise InputError("--stack and --beam name their own files: drop --format and --out")
        _export_run(paths, stack, beam, step or _USUAL_STEP_S, layer, limits)
        return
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


def _export_run(
    paths: list[Path],
    stack: Path | None,
    beam: Path | None,
    step_s: float,
    layer: str,
    limits: "Limits",
) -> None:
    from pbmstream.formats.exporters import layer_named
    from pbmstream.formats.exporters.whole_run import order_run, write_beam, write_stack
    from pbmstream.storage.paths import new_export

    if stack and stack.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"--stack writes a TIFF, so {stack} must end in .tif")
    frames, left_out = order_run(paths, limits)
    if left_out:
        text = f"{len(left_out)} result(s), such as {left_out[0]}, repeat an exposure"
        print(f"note: {printable(text)}, and are left out", file=sys.stderr)
    if stack:
        with new_export(stack) as target:
            write_stack(frames, target.temporary, layer_named(layer), limits)
        print("wrote", printable(str(options.warn_if_renamed(stack, target.path))))
    if beam:
        with new_export(beam) as target:
            write_beam(frames, target.temporary, step_s, limits)
        print("wrote", printable(str(options.warn_if_renamed(beam, target.path))))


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
