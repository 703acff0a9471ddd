"""The manual's `sh` and `python` blocks run, page by page. `console` blocks are parsed."""

import ast
import os
import re
import runpy
import shlex
import socket
import sys
import tomllib
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path

import pytest
import typer
from PIL import Image

from pbmstream import findings
from pbmstream.cli import build_app
from pbmstream.config import Config, load_config
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.status import Status
from rigs import running
from support import ANY_PORT, PATIENCE_S, ROOT, WINDOWS, run_cli, tool

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, languages="sh|python"):
    return re.findall(
        rf"^```({languages})\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    )


def free_addresses():
    with ExitStack() as stack:
        spares = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        return [f"tcp://127.0.0.1:{spare.getsockname()[1]}" for spare in spares]


def with_cost(page):
    """Each command is a fresh process, so a page that has any is slow."""
    slow = any(blocks(page, "sh")) and page.stem != "tutorial"
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * slow)


def assert_succeeds(process):
    process.communicate(timeout=PATIENCE_S)
    assert process.returncode == 0, process.log()


def run_without_a_shell(code):
    """As a Windows user would, with a second terminal for a command that ends in &."""
    with ExitStack() as stack:
        background = []
        for program, *words in map(shlex.split, code.replace("\\\n", " ").splitlines()):
            if program not in ("pbmstream", "wait"):
                pytest.skip(f"it uses a POSIX shell's {program}")
            if words[-1:] == ["&"]:
                background.append(stack.enter_context(running(*words[:-1])))
            elif words:
                assert_succeeds(stack.enter_context(running(*words)))
        for process in background:
            assert_succeeds(process)


@pytest.mark.parametrize("page", [with_cost(page) for page in PAGES if blocks(page)])
def test_the_examples_run(page, serve, tmp_path, monkeypatch):
    examples = blocks(page)
    rig = (
        None
        if any("pbmstream serve" in code for _, code in examples)
        else serve(acknowledged=ANY_PORT)
    )
    addresses = (rig.listen, rig.publish, rig.acknowledged) if rig else free_addresses()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {}
    for language, text in examples:
        code = re.sub(r"tcp://127\.0\.0\.1:555([567])", lambda m: addresses[int(m[1]) - 5], text)
        if language == "python":
            exec(compile(code, page, "exec"), names)
        elif WINDOWS:
            run_without_a_shell(code)
        else:
            script = code.replace("\nwait\n", "\nwait $!\n")
            with running("-ec", script, command=[tool("bash")]) as shell:
                assert_succeeds(shell)
    if rig:
        rig.stop()
        assert rig.server.status().refused == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\(([^)#:]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            ]


def test_the_guides_can_be_followed_in_one_folder():
    code = "\n".join(code for page in PAGES for _, code in blocks(page, "sh"))
    files = re.findall(r"--(?:out|csv|html|stack|beam) (\S+\.\w+)", code)
    assert sorted(files) == sorted(set(files))


def test_every_setting_is_documented():
    text = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    names = {field.name for field in (*fields(Config), *fields(Limits))} - {"limits"}
    assert [name for name in names if f"`{name}`" not in text] == []


def test_the_status_table_lists_exactly_the_records_fields(serve):
    section = (ROOT / "docs/protocol.md").read_text(encoding="utf-8").partition("### Status")[2]
    first_cells = re.findall(r"^\| (`.*?) \|", section.partition("\n#")[0], re.M)
    documented = set(re.findall(r"`(\w+)`", " ".join(first_cells)))
    assert documented == {field.name for field in fields(Status)} == set(serve().expect("status"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_what_is_only_shown_would_be_understood(page, tmp_path):
    """Commands that need an instrument, an installation or a cluster are parsed, not run."""
    commands = typer.main.get_command(build_app()).commands
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"][
        "optional-dependencies"
    ]
    text = page.read_text(encoding="utf-8")
    for _, code in blocks(page, "console"):
        for line in code.replace("\\\n", " ").splitlines():
            program, *words = shlex.split(line, comments=True) or [""]
            if program == "pbmstream":
                commands[words[0]].make_context(words[0], [w for w in words[1:] if w != "&"])
            elif program == "make":
                assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text(encoding="utf-8")
    for _, code in blocks(page, "toml"):
        (tmp_path / "shown.toml").write_text(code, encoding="utf-8")
        load_config(tmp_path / "shown.toml", {})
    for names in re.findall(r'"\.\[([\w,]+)\]"', text):
        assert set(names.split(",")) <= set(extras)
    flags = {f for c in commands.values() for p in c.params for f in (*p.opts, *p.secondary_opts)}
    assert set(re.findall(r"`(?:[a-z ]+ )?(--[a-z-]+)", text)) <= flags | {"--help", "--version"}
    assert not re.findall(r"\]\(\w+://", text), "a link to elsewhere can't be checked"


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name}" not in readme] == []


def test_the_references_are_what_the_code_gives():
    for page, text in runpy.run_path(str(ROOT / "tools/write_reference.py"))["PAGES"].items():
        assert (ROOT / "docs" / page).read_text(encoding="utf-8") == text(), (
            "run write_reference.py"
        )


def warning_kinds():
    """Each kind of warning that the estimators or the frames' code can give."""
    kinds, package = set(), ROOT / "pbmstream"
    sources = [*package.glob("estimators/diagnostics/*.py"), *package.glob("frames/*.py")]
    sources.append(package / "estimators/analogue/diagnostics.py")
    for source in sources:
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "warning":
                kinds.update(each.value for each in node.args[:1] if isinstance(each, ast.Constant))
    named = (value for name, value in vars(findings).items() if name.isupper())
    return kinds | findings.MISFITS | {value for value in named if isinstance(value, str)}


def test_every_warning_has_an_entry():
    entries = {}
    for page in ("warnings", "integration"):
        text = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8")
        for kind, *cells in re.findall(r"^\| `([a-z ]+)` \|(.+?)\|(.+?)\|(.+?)\|$", text, re.M):
            entries[kind] = cells
    assert set(entries) == warning_kinds()
    assert all(cell.strip().endswith(".") for cells in entries.values() for cell in cells)


def test_the_example_goes_from_a_file_to_a_figure(tmp_path, monkeypatch, capsys):
    assert run_cli("simulate", "--out", tmp_path / "counts.npy", "--size", 64).returncode == 0
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "counts.npy"), str(tmp_path / "a.png")])
    runpy.run_path(str(ROOT / "examples/file_to_figure.py"))
    assert "pA" in capsys.readouterr().out
    with Image.open(tmp_path / "a.png") as figure:
        assert figure.width > 2 * figure.height
