"""Write docs/commands.md, and the last part of docs/python.md, from the code."""

import inspect
import re
from collections import defaultdict
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import typer

from pbmstream.cli import build_app

DOCS = Path(__file__).resolve().parent.parent / "docs"
PYTHON_HEADING = "\n## Reference\n"
_MODULES = ("pbmstream", "pbmstream.estimators", "pbmstream.instruments")
_TABLE = "\n| option | meaning |\n|---|---|"
_NOTE = "`python tools/write_reference.py` writes this from the code, and a test keeps it current."


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")


def _usage(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return parameter.name.upper() + "..." * (parameter.nargs == -1)
    flags = ", ".join((*parameter.opts, *parameter.secondary_opts))
    if parameter.is_flag:
        return flags
    return f"{flags} {parameter.metavar or 'VALUE'}"


def _meaning(parameter: Any) -> str:
    default = parameter.default
    shown = default is not None and default is not False and parameter.param_type_name == "option"
    return f"{parameter.help or ''} {f'Default: `{default}`.' if shown else ''}"


def commands_page() -> str:
    lines = [
        "# Commands\n",
        "Each command is run as `pbmstream COMMAND`, and takes `--help`. Values may have",
        "[units](configuration.md#units). Options that several commands take are under",
        f"[Shared options](#shared-options). {_NOTE}",
    ]
    commands = typer.main.get_command(build_app()).commands
    users = defaultdict(list)  # the commands that have each row
    for name, command in commands.items():
        for p in command.params:
            if not getattr(p, "hidden", False):
                users[f"| `{_cell(_usage(p))}` | {_cell(_meaning(p))} |"].append(name)
    groups = {(name,): [] for name in commands}
    for row, names in users.items():
        groups.setdefault(tuple(names), []).append(row)
    shared = []
    for names, rows in groups.items():
        if len(names) == 1:
            lines += [f"\n## {names[0]}\n", inspect.cleandoc(commands[names[0]].help)]
            lines += [_TABLE, *rows] if rows else []
        else:
            shared += [f"\nFor {', '.join(f'`{name}`' for name in names)}:", _TABLE, *rows]
    lines += ["\n## Shared options", *shared]
    return "\n".join(lines) + "\n"


def _signature(function: Any) -> str:
    """Without types, and without defaults that are objects."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception's is built in
        return ""
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return re.sub(
        r"=(<factory>|(Detector|Conversion)\(([^()]|\(\))*\))", "=…", str(inspect.Signature(plain))
    )


def _entry(name: str, value: Any) -> Iterator[str]:
    yield f"\n### {name}\n"
    if (signature := _signature(value)) and name != "Result":  # which only pbmstream makes
        yield f"`{name.rpartition('.')[2]}{signature}`\n"
    yield inspect.getdoc(value) or ""
    ours = [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith("pbmstream")]
    members = {key: member for c in reversed(ours) for key, member in vars(c).items()}.items()
    listed = [
        f"- `{key}{_signature(member) if callable(member) else ''}` {_cell(member.__doc__ or '')}"
        for key, member in members
        if key[0] != "_" and (inspect.isfunction(member) or isinstance(member, property))
    ]
    yield from ["", *map(str.rstrip, listed)] if listed else ()


def python_page() -> str:
    guide = (DOCS / "python.md").read_text(encoding="utf-8").partition(PYTHON_HEADING)[0]
    lines = [guide + PYTHON_HEADING, _NOTE]
    for module in map(import_module, _MODULES):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                lines += _entry(f"{module.__name__}.{name}".removeprefix("pbmstream."), value)
    return "\n".join(lines) + "\n"


PAGES = {"commands.md": commands_page, "python.md": python_page}

if __name__ == "__main__":
    for page, text in PAGES.items():
        (DOCS / page).write_text(text(), encoding="utf-8")
