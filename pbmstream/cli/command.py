"""What every command gains over plain typer: shared sets of flags, and grouped help."""

import dataclasses
import functools
import inspect
import os
import re
from collections.abc import Callable
from typing import Any

from typer.core import TyperCommand

from pbmstream.units import is_unit

_UNGROUPED, _USUAL = "Options", "Usual options"
# Of the commands that have many flags, the few that most people need.
_USUAL_FLAGS = {
    "check": "current_pa dwell size sample_rate plot",
    "attach": "serve size dwell sample_rate raw_type no_scan detector out",
    "serve": "out record monitor detector target_dose config",
    "simulate": "to out size frames current_pa dwell beam waveform",
    "replay": "to speed follow size dwell",
    "process": "out size dwell pixel_size sample_rate detector formats jobs",
    "calibrate": "current_pa out check size dwell sample_rate",
}
_FLAG_AND_NUMBER = re.compile(r"(^| )--[\w-]+[ =][\d.]+(e[-+]?\d+)?$")


class GroupedCommand(TyperCommand):
    """Lists options under their `rich_help_panel` headings, which typer does only with rich."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {"Arguments": [], _USUAL: []}
        usual = _USUAL_FLAGS.get(self.name or "", "").split()
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                heading = getattr(parameter, "rich_help_panel", None) or _UNGROUPED
                heading = _USUAL if parameter.name in usual else heading
                is_argument = parameter.param_type_name == "argument"
                groups.setdefault("Arguments" if is_argument else heading, []).append(record)
        for heading, records in groups.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def with_flag_sets(run: Callable[..., None]) -> Callable[..., None]:
    """Show typer each field of a dataclass parameter as a flag, and hand `run` the dataclass.

    Where `run` has a flag of a field's name, its own definition is used, and both get the value.
    """
    given = inspect.signature(run).parameters
    sets: dict[str, Any] = {
        k: v.annotation for k, v in given.items() if dataclasses.is_dataclass(v.annotation)
    }
    own = {name: flag for name, flag in given.items() if name not in sets}
    members = {name: inspect.signature(kind).parameters for name, kind in sets.items()}
    flags: dict[str, inspect.Parameter] = {}
    for name, flag in given.items():
        fields = dict(members.get(name, {}))
        flags |= {k: v for k, v in fields.items() if k not in own} if fields else {name: flag}

    @functools.wraps(run)
    def command(**values: Any) -> None:
        built = {name: sets[name](**{k: values[k] for k in members[name]}) for name in sets}
        run(**{name: values[name] for name in own}, **built)

    parameters = [flag.replace(kind=inspect.Parameter.KEYWORD_ONLY) for flag in flags.values()]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {name: flag.annotation for name, flag in flags.items()}
    return command


def join_units(arguments: list[str]) -> list[str]:
    """`--pixel-size 3 nm`, typed without quotes, is not three metres and a file called nm."""
    joined: list[str] = []
    for word in arguments:
        after_number = _FLAG_AND_NUMBER.search(" ".join(joined[-2:]))
        if after_number and is_unit(word) and not os.path.exists(word):
            joined[-1] += word
        else:
            joined.append(word)
    return joined
