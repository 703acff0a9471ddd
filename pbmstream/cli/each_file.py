"""For commands that go through many files: one bad file does not stop the rest."""

import sys
from collections.abc import Callable
from pathlib import Path

from typer import Exit

from pbmstream.errors import PbmstreamError
from pbmstream.text import printable


def for_each_file(paths: list[Path], handle: Callable[[Path], None], verb: str) -> None:
    """After a failure or Ctrl-C, say how far it got."""
    done = failed = 0
    try:
        for path in paths:
            try:
                handle(path)
                done += 1
            except BrokenPipeError:
                raise
            except (PbmstreamError, OSError) as error:
                failed += 1
                print(printable(f"pbmstream: {error}"), file=sys.stderr)
    except KeyboardInterrupt:
        print(f"stopped: {done} of {len(paths)} {verb}, {failed} failed", file=sys.stderr)
        raise
    if failed and len(paths) > 1:
        print(f"{done} of {len(paths)} {verb}, {failed} failed", file=sys.stderr)
    if failed:
        raise Exit(1)
