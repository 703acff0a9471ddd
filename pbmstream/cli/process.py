import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit

from pbmstream.cli import options
from pbmstream.cli.export import export_and_print
from pbmstream.cli.import_flags import ImportFlags
from pbmstream.errors import InputError

if TYPE_CHECKING:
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
    from pbmstream.cli.outcomes import Summary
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
        reading.to_options(chosen).for_detector(settings.detector),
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
    with Summary() as summary, _progress_bar() as progress:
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
