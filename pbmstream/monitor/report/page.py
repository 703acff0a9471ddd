"""A run as one HTML page that needs no other file and runs no script."""

from pathlib import Path

from tornado.template import Template

from pbmstream._version import __version__
from pbmstream.monitor.cards import dose_map_card
from pbmstream.monitor.report.charts import allan_chart, beam_chart
from pbmstream.monitor.report.run import RunReport, comparison, describe_episode_count, fact_lines
from pbmstream.number_text import short
from pbmstream.storage.logbook.episodes import local_time
from pbmstream.text import printable

FIRST_LINE = "<!doctype html><!-- pbmstream report -->"


def as_html(report: RunReport) -> str:
    """The template escapes every value, except the charts, which hold none of a user's text."""
    template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    page = template.generate(
        report=report,
        comparison=comparison(report),
        fact_lines=fact_lines,
        short=short,
        version=__version__,
        episode_count=describe_episode_count(report, len(report.episodes)),
        allan_chart=allan_chart,
        beam_chart=beam_chart,
        dose_map_card=dose_map_card,
        local_time=local_time,
        printable=printable,
    )
    return f"{FIRST_LINE}\n{page.decode()}"
