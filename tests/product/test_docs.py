"""The manual's `sh` and `python` blocks run, page by page. `console` blocks are only shown."""

import os
import re
import socket
import sys
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path

import pytest

from pbmstream.config import Config
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.status import Status
from rigs import running
from support import ANY_PORT, PATIENCE_S, ROOT, tool

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def free_addresses():
    with ExitStack() as stack:
        spares = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        return [f"tcp://127.0.0.1:{spare.getsockname()[1]}" for spare in spares]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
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
            continue
        with running(
            "-ec", code.replace("\nwait\n", "\nwait $!\n"), command=[tool("bash")]
        ) as shell:
            shell.communicate(timeout=PATIENCE_S)
            assert shell.returncode == 0, shell.log()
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


def test_every_setting_is_documented():
    text = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    names = {field.name for field in (*fields(Config), *fields(Limits))} - {"limits"}
    assert [name for name in names if f"`{name}`" not in text] == []


def test_the_status_table_lists_exactly_the_records_fields(serve):
    section = (ROOT / "docs/protocol.md").read_text(encoding="utf-8").partition("### Status")[2]
    first_cells = re.findall(r"^\| (`.*?) \|", section.partition("\n#")[0], re.M)
    documented = set(re.findall(r"`(\w+)`", " ".join(first_cells)))
    assert documented == {field.name for field in fields(Status)} == set(serve().expect("status"))
