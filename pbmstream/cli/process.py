import sys
from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from pbmstream.cli import options
from pbmstream.cli.import_flags import ImportFlags
from pbmstream.text import printable


def run(
    files: Annotated[
        list[Path], Argument(help="Recordings, .npy, .npz, .mat, HDF5, TIFF or .ptu files.")
    ],
    reading: ImportFlags,
    out: options.Out = None,
    method: options.Method = None,
    dose: options.Dose = None,
    correlation: options.Correlation = None,
    variation: options.Variation = None,
    pin: options.Pin = None,
    integrate: options.Integrate = None,
    formats: options.Formats = None,
    jobs: Annotated[
        int, Option(min=1, metavar="N", help="Processes to spread the frames over.")
    ] = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDR", help="Run on this Dask cluster.")
    ] = None,
    config: options.ConfigFile = None,
) -> None:
    """Make results from files, with no sockets. What is already done is skipped."""
    flags = dict(locals())
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from pbmstream.batch.cluster import run_on_cluster
    from pbmstream.batch.jobs import BatchOptions
    from pbmstream.batch.local import run_locally
    from pbmstream.config import load_config
    from pbmstream.formats.exporters import check_choice

    shared = ("out", "method", "dose", "correlation", "variation", "pin", "integrate")
    chosen = load_config(config, {name: flags[name] for name in shared})
    batch = BatchOptions(
        Path(chosen.out),
        chosen.settings(),
        reading.to_options(chosen.limits),
        chosen.limits,
        chosen.integrate,
        tuple(formats or ()),
    )
    check_choice(batch.formats)
    sources, console = options.expand(files), Console(stderr=True, soft_wrap=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    tally, failures = Counter[str](), list[str]()
    shown = console.is_terminal
    with Progress(
        *columns,
        console=console,
        transient=True,
        disable=not shown,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task("processing", total=None)

        def progress(done: int, known: int) -> None:
            bar.update(task, completed=done, total=known)

        if scheduler:
            outcomes = run_on_cluster(sources, batch, scheduler, progress)
        else:
            outcomes = run_locally(sources, batch, jobs, progress)
        for status, source, text, warnings in outcomes:
            tally[status] += 1
            if status in ("written", "skipped"):
                print(
                    "wrote" if status == "written" else "already done:", printable(text), flush=True
                )
            elif status == "failed":
                failures.append(printable(f"pbmstream: {source}: {text}"))
            else:
                print(printable(f"{status}: {source}: {text}"), file=sys.stderr)
            for warning in warnings:
                print(f"  warning: {printable(warning)}", file=sys.stderr)
    if tally["written"] or tally["skipped"] or len(failures) > 1:
        damage = f"; {tally['damage']} damaged stretch(es) passed over" if tally["damage"] else ""
        print(
            f"{tally['written']} written, {tally['skipped']} skipped,",
            f"{len(failures)} failed{damage}",
            flush=True,
        )
    for failure in failures:
        print(failure, file=sys.stderr)
    if failures:
        raise Exit(1)
