import json
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from pbmstream.cli import options
from pbmstream.cli.each_file import for_each_file
from pbmstream.errors import InputError, about
from pbmstream.findings import as_warnings
from pbmstream.number_text import duration, prefixed
from pbmstream.text import as_unicode, printable

if TYPE_CHECKING:
    from pbmstream.protocol.scan import Scan

Facts = Iterator[tuple[str, dict[str, Any]]]


def run(
    files: Annotated[list[Path], Argument(help="Recordings or result files, or folders of them.")],
    as_json: Annotated[bool, Option("--json", help="One JSON object per file.")] = False,
    config: options.ConfigFile = None,
) -> None:
    """Show what a recording or a result file holds."""
    import itertools

    from pbmstream.config import load_config
    from pbmstream.formats.folders import is_ours, with_folders_opened
    from pbmstream.formats.importers import SUFFIXES, is_recording
    from pbmstream.results.summary import result_facts
    from pbmstream.storage.inspection import recording_facts
    from pbmstream.storage.results import load_result

    settings = load_config(config, {})

    def show(path: Path) -> None:
        if path.suffix.lower() == ".h5":
            result = load_result(path, settings.limits)
            facts = {"file": as_unicode(str(path))} | result_facts(result)
            print(json.dumps(facts) if as_json else _result_text(facts, result.scan))
            return
        with about(path):
            if path.suffix.lower() in SUFFIXES and not is_recording(path):
                raise InputError("it is no recording or result: `pbmstream process` reads it")
            rest = recording_facts(path, settings.limits, settings.idle_timeout)
            first = next(rest)  # so that a file that can't be read prints nothing but its error
            (_print_json if as_json else _print_text)(path, itertools.chain([first], rest))

    paths = with_folders_opened(options.expand(files), is_ours, "recording or result")
    for_each_file(paths, show, "shown")


def _result_text(facts: dict[str, Any], scan: "Scan") -> str:
    from pbmstream.results.summary import beam_lines

    described = {
        "started": facts["started"],
        "from the file": facts["source"],
        "detector:": facts["detector"]["description"],
        "beam model:": facts["beam_model"]["description"],
    }
    lines = (
        facts["file"],
        "  stream {stream!r}, frame {frame}; {frames} frame(s), {method} method".format(**facts),
        f"  scan: {_scan_text(scan)}",
        *(f"  {line}" for line in beam_lines(facts["beam"], scan)),
        *(f"  {label} {text}" for label, text in described.items() if text),
        *(f"  warning: {warning}" for warning in facts["warnings"]),
    )
    return "\n".join(map(printable, lines))


def _scan_text(scan: "Scan") -> str:
    """What was stated of the scan. `--json` has the converter's own numbers too."""
    from pbmstream.protocol.conversion import META_KEYS

    order, meta = scan.conversion.line_order, scan.meta.items()
    phrases = (
        "no scan signal" if scan.no_scan else f"{scan.rows} rows of {scan.cols} pixels",
        "analogue" if scan.conversion.boxes else f"{scan.subacquisitions} sub-acquisitions",
        scan.dwell_s and f"dwell {prefixed(scan.dwell_s, 's')}",
        scan.dose and f"stated dose {scan.dose:.4g}",
        scan.current_pa and f"stated current {scan.current_pa:.4g} pA",
        scan.variation is not None and f"variation {scan.variation:g}",
        scan.correlation is not None and f"correlation {scan.correlation:g}",
        scan.serpentine and "serpentine",
        order.repeats > 1 and f"{order.repeats} lines to a row",
        order.interlace > 1 and f"interlace {order.interlace}",
        scan.flyback_pixels and f"flyback {scan.flyback_pixels:.4g} pixels",
        scan.pixel_size_m and f"pixel size {prefixed(scan.pixel_size_m, 'm')}",
        scan.area_m2 and f"area {1e12 * scan.area_m2:.4g} µm²",
        scan.target_dose and f"target {scan.target_dose}",
        *(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in meta if k not in META_KEYS),
    )
    return ", ".join(each for each in phrases if isinstance(each, str))


def _print_json(path: Path, facts: Facts) -> None:
    """Frames are printed as they are met, so that memory does not grow with the file."""
    damage, separator = [], ""
    print(f'{{"file": {json.dumps(as_unicode(str(path)))}, "frames": [', end="")
    for kind, fact in facts:
        if kind == "frame":
            print(separator + json.dumps(fact), end="")
            separator = ", "
        elif kind == "damage":
            damage.append(fact)
        else:
            print("], " + json.dumps({"damage": damage} | fact).removeprefix("{"))


def _print_text(path: Path, facts: Facts) -> None:
    from pbmstream.protocol.scan import Scan

    print(printable(str(path)))
    heading = None
    for kind, fact in facts:
        if kind == "damage":
            print(
                "  DAMAGE: {length} bytes from byte {offset}: ".format(**fact)
                + printable(fact["reason"])
            )
        elif kind == "frame":
            if heading != (heading := (fact["stream"], fact["acquisition"], fact["scan"])):
                scan = Scan.from_dict(fact["scan"])
                print(printable(f"  stream {fact['stream']!r}: {_scan_text(scan)}"))
                for warning in as_warnings(scan.conversion.findings):
                    print(f"  warning: {warning}")
            gaps = ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in fact["gaps"])
            state = f"{fact['missing_rows']} missing, at row(s) {gaps}" if gaps else "whole"
            print(f"    frame {fact['frame']}: {state}")
        else:
            print(
                f"  {sum(fact['streams'].values())} frame(s) in {fact['bytes']} bytes;",
                "{messages} messages, {repeated} repeated, {stale} stale;".format(**fact),
                "{missing_rows} row(s) and {missing_frames} whole frame(s) missing".format(**fact),
            )
            if fact["messages"] and 0 <= fact["first_time"] < 1e11:
                start = datetime.fromtimestamp(fact["first_time"]).astimezone()
                seconds = fact["last_time"] - fact["first_time"]
                print(f"  from {start:%Y-%m-%d %H:%M:%S %z}, for {duration(seconds)}")
