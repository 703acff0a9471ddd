import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit

from pbmstream.cli import options
from pbmstream.cli.export import export_and_print
from pbmstream.cli.import_flags import ImportFlags
from pbmstream.errors import InputError
from pbmstream.findings import INSTRUMENT, Finding, as_warnings, without_notes
from pbmstream.text import printable

if TYPE_CHECKING:
    from pbmstream.batch.jobs import Outcome
    from pbmstream.batch.local import Progress

_WORK = "Spreading the work"


def run(
    files: Annotated[
        list[Path],
        Argument(help="Recordings, arrays of counts, time tags or waveforms, or folders of them."),
    ],
    *,
    out: options.Out = None,
    formats: options.Formats = None,
    layer: options.Layer = "eta",
    estimation: options.EstimationFlags,
    jobs: Annotated[
        int, options.flag(_WORK, "Processes to spread the frames over.", min=1, metavar="N")
    ] = 1,
    scheduler: Annotated[
        str | None, options.flag(_WORK, "Run on this Dask cluster.", metavar="ADDR")
    ] = None,
    config: options.ConfigFile = None,
    reading: ImportFlags,
) -> None:
    """Make results from files, with no sockets. What is already done is skipped."""
    flags = vars(estimation) | {"out": out}
    from pbmstream.batch.cluster import run_on_cluster
    from pbmstream.batch.jobs import BatchOptions
    from pbmstream.batch.local import run_locally
    from pbmstream.config import load_config
    from pbmstream.formats.exporters import check_choice, format_of_file
    from pbmstream.formats.folders import is_input, with_folders_opened, without_later_parts
    from pbmstream.storage.results import load_result

    wanted = check_choice(formats or (), layer)
    if one_file := format_of_file(out, wanted):  # the results go to their usual folder
        flags["out"], wanted = None, ()
    elif layer != "eta" and not wanted:
        raise InputError("--layer picks what an export shows: add --format")
    chosen = load_config(config, flags)
    settings = chosen.settings()
    batch = BatchOptions(
        Path(chosen.out),
        settings,
        reading.to_options(chosen.limits).for_detector(settings.detector),
        chosen.limits,
        chosen.integrate,
        wanted,
        layer,
        chosen.align,
        chosen.idle_timeout,
    )
    sources = with_folders_opened(
        options.expand(files),
        lambda path: is_input(path, batch.options),
        "file that `process` reads",
    )
    sources = without_later_parts(sources) if reading.parts else sources
    with _Summary() as summary, _progress_bar() as progress:
        if scheduler:
            outcomes = run_on_cluster(sources, batch, scheduler, progress)
        else:
            outcomes = run_locally(sources, batch, jobs, progress)
        with closing(outcomes):
            try:
                for outcome in outcomes:
                    summary.add(outcome)
            except KeyboardInterrupt as interrupt:
                # If it came while printing, the runner still holds frames that must be counted.
                summary.add(outcomes.throw(interrupt))
                for outcome in outcomes:
                    summary.add(outcome)
                raise
    if out and one_file and summary.result_files:
        result = load_result(_only_one(summary.result_files, out), chosen.limits)
        export_and_print(result, one_file, out, layer)
    if summary.failures:
        raise Exit(1)


def _only_one(result_files: list[Path], out: Path) -> Path:
    candidates = [path for path in result_files if path.match("integrated-*")] or result_files
    if len(candidates) > 1:
        raise InputError(
            f"{out} can hold one result, and there are {len(candidates)}: "
            "give one of those above to `pbmstream export`"
        )
    return candidates[0]


@contextmanager
def _progress_bar() -> Iterator["Progress"]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True, soft_wrap=True)
    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task("processing", total=None)
        yield lambda done, known: bar.update(task, completed=done, total=known)


class _Summary:
    """Prints each outcome as it comes, and the totals and failures however the run ends."""

    def __init__(self) -> None:
        self._tally = Counter[str]()
        self._doubts: list[tuple[Path, str]] = []
        self._told: set[tuple[Path, str]] = set()
        self.failures: list[str] = []
        self.result_files: list[Path] = []

    def add(self, outcome: "Outcome") -> None:
        status, source, text, findings, result_file = outcome
        self._tally[status] += 1
        if result_file:
            self.result_files.append(result_file)
            print("wrote" if status == "written" else "already done:", printable(text), flush=True)
            self._warn(source, findings)
        elif without_notes(findings):  # a doubt about a file goes under that file's first result
            self._doubts.append((source, printable(text)))
        elif status == "failed":
            self.failures.append(printable(f"pbmstream: {source}: {text}"))
        else:
            print(printable(f"{status}: {source}: {text}"), file=sys.stderr)

    def _warn(self, source: Path, findings: tuple[Finding, ...]) -> None:
        """All the frames of a file share its instrument's findings, which are printed once."""
        news = [each for each in findings if (source, printable(each.text)) not in self._told]
        self._told |= {(source, printable(each.text)) for each in news if each.kind == INSTRUMENT}
        for text in as_warnings(news):
            print(f"  warning: {text}", file=sys.stderr)

    def __enter__(self) -> "_Summary":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for source, text in self._doubts:
            if (source, text) not in self._told:  # as when the file gave no result
                print(printable(f"note: {source}: {text}"), file=sys.stderr)
        tally, stopped = self._tally, kind is KeyboardInterrupt
        if stopped or self.result_files or len(self.failures) > 1:
            damage = f"; {tally['damage']} damaged stretch(es) passed over"
            print(
                f"{tally['written']} written, {tally['skipped']} skipped,",
                f"{len(self.failures)} failed{damage if tally['damage'] else ''}",
                flush=True,
            )
        for failure in self.failures:
            print(failure, file=sys.stderr)
        if stopped:
            print("stopped early: the same command carries on from here", file=sys.stderr)
