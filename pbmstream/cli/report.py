import math
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated, TextIO

from typer import Argument, Option

from pbmstream import units
from pbmstream.cli.options import measured
from pbmstream.errors import InputError, PbmstreamError
from pbmstream.text import as_unicode, printable


def run(
    folder: Annotated[Path, Argument(metavar="DIR", help="The output folder of serve or process.")],
    csv: Annotated[
        Path | None, Option(metavar="FILE", help="Also write one row for each result.")
    ] = None,
    html: Annotated[
        Path | None, Option(metavar="FILE", help="Also write a page with charts and dose maps.")
    ] = None,
    stream: Annotated[str | None, Option(metavar="NAME", help="Only this stream.")] = None,
    region: Annotated[
        str | None,
        Option(
            metavar="ROWS,COLS|FILE",
            help="Also give the dose in a rectangle, as in 10:50,20:80, or where a mask is not 0.",
        ),
    ] = None,
    area: Annotated[
        float | None,
        measured(units.AREA, "AREA", "The pattern's area for a dose per area, as in 25um2."),
    ] = None,
    rebuild: Annotated[
        bool, Option("--rebuild", help="First make the logbook again from the result files.")
    ] = False,
    since: Annotated[
        str | None, Option(metavar="DATE", help="From this local time, as in '2026-03-01 09:00'.")
    ] = None,
    until: Annotated[
        str | None, Option(metavar="DATE", help="Up to this time, or to the end of this day.")
    ] = None,
    compare: Annotated[
        Path | None, Option(metavar="DIR", help="Lay this run's stability beside the first's.")
    ] = None,
) -> None:
    """Sum up a run: the dose delivered, the beam's stability and the alarms."""
    import sqlite3

    from pbmstream.monitor.report import run as summary
    from pbmstream.monitor.report.source import current_logbook, logbook_of_span
    from pbmstream.monitor.report.table import COLUMNS, write_table
    from pbmstream.protocol.scan import as_area
    from pbmstream.storage.paths import ALARM_LOG

    def say(text: str) -> None:
        print(f"note: {printable(text)}", file=sys.stderr)

    span = _seconds("--since", since, -math.inf), _seconds("--until", until, math.inf)
    if span[0] >= span[1]:
        raise InputError("--since must be before --until")
    try:
        with ExitStack() as stack:
            database = stack.enter_context(current_logbook(folder, rebuild, say))
            name = as_unicode(str(folder))
            if since or until:
                database = stack.enter_context(logbook_of_span(database, folder, *span, say))
                name += f" since {since}" * bool(since) + f" until {until}" * bool(until)
            area = None if area is None else as_area(area)
            report = summary.gather(database, name, stream, area)
            report.alarms_above = (folder.absolute().parent / ALARM_LOG).exists()
            if compare:
                with current_logbook(compare, False, say) as other:
                    report.other = summary.gather(other, as_unicode(str(compare)), None)
                summary.comparison(
                    report
                )  # refuses what can't be compared before any file is written
            if region is not None:
                from pbmstream.monitor.report.region import describe_region, read_region

                part = read_region(region)
                for each in report.streams:
                    each.facts["dose in region"] = describe_region(
                        database, folder, each.name, part
                    )
            if csv:
                with _report_file(csv, ",".join(COLUMNS[:4])) as file:
                    write_table(database, stream, file)
    except sqlite3.Error as error:
        raise PbmstreamError(f"the logbook of {folder} failed ({error}): try --rebuild") from None
    if html:
        from pbmstream.monitor.report.page import FIRST_LINE, as_html

        with _report_file(html, FIRST_LINE) as file:
            file.write(as_html(report))
    print(summary.as_text(report))
    for path in filter(None, (csv, html)):
        print("wrote", printable(str(path)))


def _seconds(flag: str, text: str | None, otherwise: float) -> float:
    if text is None:
        return otherwise
    try:
        whole_day = flag == "--until" and ":" not in text and len(text.strip()) <= len("2026-03-01")
        return (datetime.fromisoformat(text.strip()) + timedelta(days=whole_day)).timestamp()
    except (ValueError, OverflowError, OSError):
        raise InputError(
            f"{flag} takes a date like 2026-03-01 or '2026-03-01 09:00', not {text!r}"
        ) from None


@contextmanager
def _report_file(path: Path, beginning: str) -> Iterator[TextIO]:
    """It replaces an earlier report, whole or not at all, and never any other file."""
    if path.exists():
        if not path.is_file():
            raise InputError(f"{path} is not a file: give the report's name")
        with path.open(encoding="utf-8-sig", errors="replace") as earlier:
            if earlier.read(len(beginning)) not in ("", beginning):
                raise InputError(f"{path} exists and is not such a report: pick another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{os.getpid()}.part")
    try:
        with temporary.open("w", encoding="utf-8", newline="") as file:
            yield file
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
