"""Print the installed pbmstream's public surface as JSON, for tests/data/surface.

It uses only what is public, so that it runs against any release.
"""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from http.client import HTTPConnection
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import h5py
import numpy as np
import typer

import pbmstream
from pbmstream.cli import build_app

_MODULES = ("pbmstream", "pbmstream.estimators", "pbmstream.instruments")
_PROTOCOLS = {"__enter__", "__exit__", "__iter__", "__aiter__", "__aenter__", "__aexit__"}
_TOPICS = ("beam", "rows", "frame", "alarm", "status", "preview", "trace")
_ANY_PORT, _PATIENCE_S = "tcp://127.0.0.1:*", 150


def _parameters(name: str, function: Any) -> Iterator[str]:
    """A line for each way of passing each parameter, and for its default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception's is built in
        return
    required = [p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_POSITIONAL]
    yield f"{name} requires {', '.join(required) or 'nothing'}"
    for place, parameter in enumerate(parameters):
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {parameter.name} in place {place}"
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name} takes {parameter.name}{default}"


def python_names() -> Iterator[str]:
    for module in map(import_module, _MODULES):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            yield name
            if callable(value):
                yield from _parameters(name, value)
            if inspect.isclass(value):
                yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-1])
                ours = [base for base in value.__mro__ if base.__module__.startswith("pbmstream")]
                members = {member for base in ours for member in vars(base)}
                members |= set(getattr(value, "__dataclass_fields__", ()))
                for member in (m for m in members if m[0] != "_" or m in _PROTOCOLS):
                    yield f"{name}.{member}"
                    if member[0] != "_" and inspect.isfunction(getattr(value, member, None)):
                        yield from _parameters(f"{name}.{member}", getattr(value, member))


def commands() -> Iterator[str]:
    for name, command in typer.main.get_command(build_app()).commands.items():
        yield name
        for parameter in command.params:
            flags = [f for f in (*parameter.opts, *parameter.secondary_opts) if f[0] == "-"]
            takes = "" if getattr(parameter, "is_flag", False) else " VALUE"
            yield from (f"{name} {flag}{takes}" for flag in flags or ["ARGUMENT"])


def _class_named(name: str) -> Any:
    return next(
        getattr(module, name)
        for key, module in list(sys.modules.items())
        if key.startswith("pbmstream.") and name in vars(module)
    )


def _module_named(leaf: str) -> Path:
    return next(Path(pbmstream.__file__).parent.rglob(f"{leaf}.py"))


def configuration_keys() -> Iterator[str]:
    path = _module_named("config").relative_to(Path(pbmstream.__file__).parents[1])
    import_module(".".join(path.with_suffix("").parts))
    for prefix, name in (("", "Config"), ("limits.", "Limits")):
        yield from (prefix + field.name for field in dataclasses.fields(_class_named(name)))


def _keys(prefix: str, data: dict[str, Any]) -> Iterator[str]:
    for key, value in data.items():
        yield f"{prefix}.{key}"
        if isinstance(value, dict):
            yield from _keys(f"{prefix}.{key}", value)


def _get(page: str, route: str) -> tuple[int, str]:
    with closing(HTTPConnection(urlsplit(page).netloc, timeout=_PATIENCE_S)) as connection:
        connection.request("GET", route)
        response = connection.getresponse()
        return response.status, response.read().decode(errors="replace")


def _send_a_scan(address: str) -> None:
    """Every optional field is set, and the current is off, so that every key and an alarm show."""
    rng = np.random.default_rng(0)
    scan = pbmstream.Scan(
        16, 128, 200, 40, dwell_s=2e-6, current_pa=3.2, correlation=0.9, variation=0.1,
        pixel_size_m=1e-9,
    )  # fmt: skip
    with pbmstream.Sender(address, scan, stream="surface") as sender:
        sender.send(rng.poisson(3 * rng.poisson(0.1, (16, 128, 200))))


def observe(listen: str, publish: str, page: str) -> dict[str, list[str]]:
    """What a running processor and its monitor publish, serve and write."""
    deadline, messages = time.monotonic() + _PATIENCE_S, {}
    while "processor_up 1" not in _get(page, "/metrics")[1] and time.monotonic() < deadline:
        time.sleep(0.05)
    with pbmstream.Subscriber(publish, _TOPICS) as subscriber:
        subscriber.wait_ready(_PATIENCE_S)
        _send_a_scan(listen)
        while len(messages) < len(_TOPICS):
            message = subscriber.receive(deadline - time.monotonic())
            messages.setdefault(message.topic, message)
    while "frame_drift{" not in (metrics := _get(page, "/metrics")[1]):
        assert time.monotonic() < deadline, "the monitor never heard of the frame"
        time.sleep(0.05)
    sources = " ".join(path.read_text("utf-8") for path in _module_named("web").parent.glob("*.py"))
    routes = {"/", *re.findall(r'r"(/[\w/]+)"', sources)}
    with h5py.File(messages["frame"].data["path"]) as file:
        stored = [*(f"attribute {name}" for name in file.attrs), *(f"dataset {k}" for k in file)]
    return {
        "messages": [key for m in messages.values() for key in _keys(m.topic, m.data | m.arrays)],
        "metrics": re.findall(r"^# TYPE (pbmstream\w+ \w+)", metrics, re.M),
        "routes": [*routes, *_keys("/api/state", json.loads(_get(page, "/api/state")[1]))],
        "result files": stored,
    }


def surface(listen: str, publish: str, page: str) -> dict[str, list[str]]:
    found = {
        "python": python_names(),
        "commands": commands(),
        "configuration": configuration_keys(),
    } | observe(listen, publish, page)
    return {kind: sorted(set(entries)) for kind, entries in found.items()}


def main() -> None:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-P", "-m", "pbmstream", "serve", "--out", out, "--monitor"]
        command += ["--listen", _ANY_PORT, "--publish", _ANY_PORT, "--http", "127.0.0.1:0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                ready = dict(word.split("=") for word in server.stdout.readline().split()[1:])
                found = surface(ready["listen"], ready["publish"], ready["monitor"])
            finally:
                server.terminate()
    print(json.dumps(found, indent=1))


if __name__ == "__main__":
    main()
