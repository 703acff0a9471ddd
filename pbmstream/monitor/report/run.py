"""What a report says, and its form for a terminal."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pbmstream.errors import InputError
from pbmstream.monitor.report.stability import AllanPoint, Series, allan_deviation, beam_series
from pbmstream.number_text import digits, duration, table_lines, with_error
from pbmstream.results.tally import Interval, StreamDose, describe_totals
from pbmstream.storage.logbook import reading
from pbmstream.storage.logbook.database import Database, note, tuples
from pbmstream.storage.logbook.entry import OLD_DOSE, OLD_RULE
from pbmstream.storage.logbook.episodes import episodes, local_time
from pbmstream.text import printable

DETAILED_STREAMS, LISTED_EPISODES = 20, 500
_PRINTED_EPISODES, _PRINTED_ALLAN_POINTS = 20, 5
_FACT_WIDTH = 80
_FRAMES = "frames WHERE counted AND stream_id = (SELECT id FROM streams WHERE name = ?)"
_OLD_TOTALS = {
    OLD_RULE: "were added up by the rule of release 0.2, which is far too high for a narrow "
    "pattern: `report --rebuild` adds them up again",
    OLD_DOSE: "hold a pattern, and were estimated by release 0.2, which misread its dose if "
    "that was low or there were dark counts: `process` their counts again",
}


@dataclass
class StreamReport:
    name: str
    facts: dict[str, str]  # in words, by heading
    series: Series | None = None
    allan: list[AllanPoint] = field(default_factory=list)
    dose_map: reading.DoseMap | None = None


@dataclass
class RunReport:
    folder: str
    streams: list[StreamReport]  # the latest first
    episodes: list[dict[str, Any]]  # likewise
    episode_count: int
    notes: list[str]
    other: "RunReport | None" = None  # a run to compare with
    alarms_above: bool = False  # the folder is one stream's, inside an output folder


def gather(
    database: Database, folder: str, only: str | None, area_m2: float | None = None
) -> RunReport:
    listed, doses = reading.streams(database), reading.doses(database, only)
    if area_m2:
        doses = {name: _over_area(dose, area_m2) for name, dose in doses.items()}
    chosen = [stream for stream in listed if only in (None, stream["name"])]
    found, count = episodes(database, only, -math.inf, math.inf, LISTED_EPISODES)
    if only is not None and not chosen:
        names = ", ".join(repr(stream["name"]) for stream in listed[:10]) or "none"
        raise InputError(f"{folder} has no stream {only!r}; its streams are {names}")
    if not (chosen or found):
        raise InputError(
            f"{folder} holds no results: give the output folder of `serve` or `process`"
        )
    reports, notes = [], []
    for index, stream in enumerate(chosen):
        first, last = local_time(stream["first_s"]), local_time(stream["last_s"])
        delivered = describe_totals(doses[stream["name"]].totals())
        report = StreamReport(stream["name"], {"frames": f"{stream['frames']}, {first} to {last}"})
        if lost := stream["lost_frames"]:
            report.facts["lost frames"] = f"{lost} frame number(s) have no result"
        report.facts["dose"] = "; ".join(delivered) or "not measured"
        query = f"SELECT made_by, count(*) FROM {_FRAMES} GROUP BY 1"
        for made_by, frames in tuples(database, query, stream["name"]):
            if made_by in _OLD_TOTALS:
                report.facts[made_by] = f"{frames} frame(s) {_OLD_TOTALS[made_by]}"
        if stream["detector"]:
            report.facts["detector"] = stream["detector"]
        if index < DETAILED_STREAMS:
            _add_details(database, report, doses[stream["name"]].particles())
        reports.append(report)
    if len(chosen) > DETAILED_STREAMS:
        notes.append(f"Only the latest {DETAILED_STREAMS} streams have details: use --stream.")
    if until_ns := note(database, "trimmed_until_ns"):
        notes.append(
            f"Results from before {local_time(until_ns / 1e9)} count only in the dose, "
            "as the logbook is full."
        )
    return RunReport(folder, reports, found, count, notes)


def _over_area(dose: StreamDose, area_m2: float) -> StreamDose:
    stated = StreamDose()
    for view, each in dose.fields.items():
        stated.add(view._replace(area_m2=area_m2), *each)
    return stated


def _add_details(database: Database, report: StreamReport, particles: Interval | None) -> None:
    report.series = series = beam_series(database, report.name)
    report.dose_map = reading.dose_map(database, report.name)
    groups = tuples(
        database,
        f"SELECT warnings, started = '', count(*) FROM {_FRAMES} "
        "AND (warnings != '' OR started = '') GROUP BY 1, 2",
        report.name,
    ).fetchall()
    if any(untimed for _, untimed, _ in groups):
        report.facts["frames"] += " (by the result files' dates, where they hold no time)"
    if series is not None and particles:
        unit, mean = _unit(series), float(np.average(series.value, weights=series.lengths))
        error = 1 - particles.low / particles.value
        report.facts["beam"] = (
            f"mean {with_error(mean, error * mean)} {unit}, "
            f"lowest {digits(series.lowest.min())}, highest {digits(series.highest.max())}"
        )
        report.facts["within a frame"], hums = _changes_within_frames(database, report.name)
        report.allan = allan = allan_deviation(series)
        shown = allan[:: max(1, math.ceil(len(allan) / _PRINTED_ALLAN_POINTS))]
        span = duration if series.in_seconds else "{:.0f} pixels".format
        phrases = [f"{_allan_text(p.deviation, p.noise)} over {span(p.time)}" for p in shown]
        deviations = ", ".join(phrases) + ", without the hum" * hums
        report.facts["Allan deviation"] = deviations if phrases else "the run is too short"
    kinds: Counter[str] = Counter()
    for text, _, count in groups:
        kinds.update(dict.fromkeys(filter(None, text.split("; ")), count))
    phrases = [f"{kind} in {count} frame{'s' * (count > 1)}" for kind, count in kinds.most_common()]
    report.facts["warnings"] = ", ".join(phrases) or "none"


def _unit(series: Series) -> str:
    return "pA" if series.in_seconds else "particles per pixel"


def _changes_within_frames(database: Database, stream: str) -> tuple[str, bool]:
    """In words, each kind of beam as its latest frame had it; and whether any frame hummed."""
    query = (
        "SELECT beam_kind, beam_words, max(start_s), count(*), total(variation), "
        f"count(steady_within) FROM {_FRAMES} AND variation IS NOT NULL GROUP BY 1 ORDER BY 4 DESC"
    )
    kinds = tuples(database, query, stream).fetchall()
    frames, spread, steady = (sum(kind[column] for kind in kinds) for column in (3, 4, 5))
    phrases = ["steady" if steady == frames else f"spread {spread / frames:.1%}"]
    phrases += [f"it {words} ({n} of {frames} frames)" for _, words, _, n, *_ in kinds if words]
    return "; ".join(phrases), any(kind == "hum" for kind, *_ in kinds)


def describe_episode_count(report: RunReport, shown: int) -> str:
    if not report.episode_count:
        return "see the report on the folder above" if report.alarms_above else "none"
    return f"{report.episode_count}" + f", of which the latest {shown} follow" * (
        shown < report.episode_count
    )


def fact_lines(heading: str, text: str) -> list[str]:
    return text.split("; ") if heading.startswith("dose") else [text]


def _wrapped(text: str) -> list[str]:
    """No line ends in a number whose unit would begin the next."""
    joined = re.sub(r"(?<=\d) ", "\0", printable(text))
    lines = textwrap.wrap(joined, _FACT_WIDTH, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def comparison(report: RunReport) -> list[list[str]]:
    """The latest stream of each of two runs, in a column each, under a row of headings."""
    if report.other is None:
        return []
    runs, rows = (report, report.other), [["stability"], ["beam"], ["lowest to highest"]]
    streams = [run.streams[0] for run in runs if run.streams]
    series = [each.series for each in streams if each.series is not None]
    if len(series) < 2 or series[0].in_seconds != series[1].in_seconds:
        raise InputError(
            "to be compared, both runs need a measured beam, and both or neither a dwell"
        )
    for run, stream, each in zip(runs, streams, series, strict=True):
        rows[0].append(f"{stream.name} in {run.folder}")
        rows[1].append(stream.facts.get("beam", "").partition(",")[0])
        rows[2].append(f"{digits(each.lowest.min())} to {digits(each.highest.max())} {_unit(each)}")
    times = [point.time for stream in streams for point in stream.allan]
    round_times = (step * 10.0**power for power in range(-9, 12) for step in (1, 3))
    for time in (each for each in round_times if times and min(times) <= each <= max(times)):
        span = duration(time) if series[0].in_seconds else f"{time:.0f} pixels"
        rows.append([f"Allan deviation, {span}", *(_allan_at(each, time) for each in streams)])
    return rows


def _allan_at(stream: StreamReport, time: float) -> str:
    times = np.log([point.time for point in stream.allan])
    if not len(times) or not times[0] <= math.log(time) <= times[-1]:
        return "–"
    logs = np.log(np.maximum([(point.deviation, point.noise) for point in stream.allan], 1e-12))
    return _allan_text(*(math.exp(np.interp(math.log(time), times, each)) for each in logs.T))


def _allan_text(deviation: float, noise: float) -> str:
    """The dose is smoothed, so a deviation below the noise was not measured."""
    text = f"{digits(100 * max(deviation, noise), 2)}%"
    return f"under {text}" if deviation < noise else text


def as_text(report: RunReport) -> str:
    return "\n".join(map(printable, _lines(report)))


def _lines(report: RunReport) -> Iterator[str]:
    yield f"{report.folder} (errors and ranges are 95% intervals)"
    for stream in reversed(report.streams):
        yield ""
        yield f"stream {stream.name!r}"
        for heading, text in stream.facts.items():
            lines = [line for each in fact_lines(heading, text) for line in _wrapped(each)]
            yield from (f"  {(heading + ':') * (not i):17}{line}" for i, line in enumerate(lines))
    if rows := comparison(report):
        yield ""
        yield from table_lines([[printable(cell) for cell in row] for row in rows])
    shown = report.episodes[:_PRINTED_EPISODES][::-1]
    yield ""
    yield f"alarms: {describe_episode_count(report, len(shown))}"
    for episode in shown:
        where = "" if episode["stream"] is None else f" on {episode['stream']!r}"
        yield f"  {local_time(episode['started'])}  {episode['kind']}{where}: {episode['extent']}"
        yield f"    {episode['message']}"
    for kind, action in {episode["kind"]: episode["action"] for episode in shown}.items():
        yield f"  what to do about {kind}: {action}"
    yield from report.notes
