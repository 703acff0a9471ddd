from pathlib import Path
from typing import Annotated

from typer import Option

from pbmstream.cli import options

_QUICK_SIDE, _FULL_SIDE = 128, 512


def run(
    image: Annotated[
        list[Path] | None, Option(help="A micrograph to use as the specimen (repeatable).")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="One seed on small frames.")] = False,
    seeds: Annotated[int | None, Option(min=1, help="For each image (default 3).")] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write.")] = Path("pbmstream-study"),
) -> None:
    """Rerun the paper's experiments on simulated counts."""
    from rich.console import Console
    from rich.table import Table

    from pbmsim import specimens
    from pbmsim.study import DISCLAIMER, plan, run_study

    side = _QUICK_SIDE if quick else _FULL_SIDE
    pictures = [specimens.read_picture(path) for path in options.expand(image or [])]
    pictures = [specimens.centre(picture, side) for picture in pictures]
    chosen = plan.Plan(
        pictures or [specimens.procedural(side, side, 0)],
        seeds or (1 if quick else 3),
        5_000 if quick else 50_000,
        out,
    )
    console = Console()

    def show(table: plan.Table) -> None:
        shown = Table(*table.columns, title=table.title)
        for row in table.cells():
            shown.add_row(*row)
        console.print(shown)

    print(DISCLAIMER, chosen.describe(), flush=True)
    print(f"wrote {run_study(chosen, show)}, with the pictures beside it")
