"""The `pbmstream` command: a thin module for each sub-command.

Each module has a function `run`, and imports what is heavy inside it so that `--help` is quick.
"""

import codecs
import glob
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from pbmstream._version import __version__
from pbmstream.cli.command import GroupedCommand, join_units, with_flag_sets
from pbmstream.errors import PbmstreamError
from pbmstream.text import as_unicode, printable

COMMANDS = (
    "demo",
    "check",
    "attach",
    "serve",
    "simulate",
    "replay",
    "process",
    "monitor",
    "watch",
    "inspect",
    "export",
    "report",
    "calibrate",
    "study",
    "bench",
    "keygen",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"pbmstream {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Image and beam current from a particle-beam microscope's time-resolved counts."""


def build_app(commands: tuple[str, ...] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    app.callback()(_root)
    for name in commands:
        run = import_module(f"pbmstream.cli.{name}").run
        app.command(name, cls=GroupedCommand)(with_flag_sets(run))
    return app


def _recovered(error: UnicodeError) -> tuple[bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    return as_unicode(error.object[error.start : error.end]).encode(), error.end


def _print_any_text() -> None:
    """An ASCII locale is one that nobody chose. A Windows code page is kept, and has no η."""
    codecs.register_error("pbmstream", _recovered)
    for stream in (sys.stdout, sys.stderr):
        if not hasattr(stream, "reconfigure"):
            continue
        if codecs.lookup(stream.encoding).name in ("ascii", "utf-8"):
            stream.reconfigure(encoding="utf-8", errors="pbmstream")
        else:
            stream.reconfigure(errors="backslashreplace")


def _expanded(word: str) -> list[str]:
    """The files that a word with * in it names. Windows' shells leave that to the program."""
    return ("*" in word and sorted(glob.glob(word.replace("[", "[[]")))) or [word]


def main(arguments: list[str] | None = None) -> None:
    arguments = join_units(arguments or sys.argv[1:] or ["--help"])
    if sys.platform == "win32":
        arguments = [name for word in arguments for name in _expanded(word)]
    _print_any_text()
    # Our matrices are small, and after each product BLAS's idle threads would keep a core spinning.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    app = build_app((arguments[0],) if arguments[0] in COMMANDS else COMMANDS)
    try:
        sys.exit(app(arguments, prog_name="pbmstream", standalone_mode=False))
    except BrokenPipeError:  # as in `pbmstream inspect run.pbm | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (PbmstreamError, OSError) as error:
        maybe_held = sys.platform == "win32" and isinstance(error, PermissionError)
        _fail(f"{error}: is it open in another program?" if maybe_held else str(error), 1)
    except UnicodeEncodeError as error:
        _fail(f"this locale can't spell {error.object:.200}: set PYTHONUTF8=1", 1)
    except MemoryError as error:
        _fail(f"not enough memory for this size ({error})", 1)
    except (KeyboardInterrupt, typer.Abort) as error:
        if isinstance(cause := error.__cause__ or error.__context__, EOFError):  # to typer, Ctrl-D
            _fail(f"a file ended early ({cause})", 1)
        sys.exit(130)
    except Exception as error:
        # A usage error. Some typer releases bring their own click, so there is no class to name.
        if not hasattr(error, "format_message"):
            raise
        _fail(f"{error.format_message()} (see --help)", 2)


def _fail(message: str, status: int) -> None:
    print(f"pbmstream: {printable(message)}", file=sys.stderr)
    sys.exit(status)
