import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from pbmstream.cli import options
from pbmstream.cli.import_flags import ImportFlags
from pbmstream.errors import InputError, about
from pbmstream.text import as_unicode, printable

if TYPE_CHECKING:
    from pbmstream.checks.report import CheckReport
    from pbmstream.formats.importers import ImportOptions
    from pbmstream.frames.settings import DetectorChoice


def run(
    file: Annotated[Path, Argument(help="A short trace, counts, or an ordinary picture.")],
    *,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="The PNG to draw (default NAME-check.png).")
    ] = None,
    detector: Annotated[str | None, Option(metavar="PROFILE", help="A detector profile.")] = None,
    config: options.ConfigFile = None,
    reading: ImportFlags,
) -> None:
    """Say whether pbmstream will work with your instrument, and what to set."""
    from matplotlib.figure import Figure

    from pbmstream.config import load_config
    from pbmstream.formats.exporters.figures import save
    from pbmstream.storage.paths import new_export

    settings = load_config(config, {"detector": detector})
    importing = reading.to_options(settings)
    with about(file):
        report = _check(file, importing, settings.settings().detector)
    report.draw(figure := Figure((11, 4), layout="constrained"))
    with new_export(plot or Path(f"{file.stem}-check.png")) as target:
        save(figure, target.temporary)
    if as_json:
        print(
            json.dumps(report.values | {"text": report.lines, "plot": as_unicode(str(target.path))})
        )
    else:
        print(*report.lines, f"See {printable(str(target.path))}.", sep="\n")


def _check(file: Path, importing: "ImportOptions", detector: "DetectorChoice") -> "CheckReport":
    from pbmstream.checks.picture import check_picture
    from pbmstream.checks.picture_file import is_picture
    from pbmstream.checks.recorded import check_recorded

    if not file.is_file():
        raise InputError("it is a folder, not a file" if file.is_dir() else "no such file")
    if is_picture(file):
        return check_picture(file, importing)
    return check_recorded(file, importing, detector)
