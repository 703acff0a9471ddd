import json
import os
import re
import shlex
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from pbmstream import read_frames, reconstruct
from pbmstream.config import Config, load_config
from rigs import ready_line, running
from support import ROOT, assert_same_final, fetch, tool, wait_until

DEPLOY = ROOT / "deploy"


def check(*command, given=None):
    done = subprocess.run(command, input=given, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_systemd_accepts_the_units(tmp_path):
    for unit in DEPLOY.glob("systemd/*.service"):
        text = unit.read_text(encoding="utf-8").replace(
            "/opt/pbmstream/bin", str(Path(sys.executable).parent)
        )
        (tmp_path / unit.name).write_text(text)
    assert "pbmstream" not in check(tool("systemd-analyze"), "verify", *tmp_path.glob("*.service"))


@pytest.mark.slow
def test_the_units_command_line_and_configuration_record(serve_process, counts):
    line = re.search(
        r"ExecStart=\S+ serve (.*)",
        (DEPLOY / "systemd/pbmstream.service").read_text(encoding="utf-8"),
    )[1]
    rig = serve_process(
        *(word.replace("/etc/pbmstream", str(DEPLOY)) for word in shlex.split(line)), "--once"
    )
    rig.send(counts)
    rig.end()
    assert rig.exit_status() == 0
    assert len(list(read_frames(rig.out / "run/recording-000000.pbm"))) == 1


def test_the_configurations_commented_values_are_the_defaults(tmp_path):
    text = re.sub(
        r"^# (?!key|allow)(\w+ = )",
        r"\1",
        (DEPLOY / "pbmstream.toml").read_text(encoding="utf-8"),
        flags=re.M,
    )
    (tmp_path / "all.toml").write_text(text)
    assert load_config(tmp_path / "all.toml", {"out": "results"}) == Config(record=True)


def test_promtool_accepts_the_rules_and_sees_them_fire():
    check(tool("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    check(tool("promtool"), "test", "rules", DEPLOY / "prometheus/alerts_test.yml")


@pytest.mark.slow
def test_a_real_prometheus_scrapes_every_metric_that_the_rules_use(serve, stack, counts, tmp_path):
    prometheus, rig = tool("prometheus"), serve()
    url = ready_line(
        stack.enter_context(running("monitor", "--from", rig.publish, "--http", "127.0.0.1:0"))
    )[0]
    rig.send(counts, range(9), scan={"dose": 40})
    rules = (DEPLOY / "prometheus/alerts.yml").read_text(encoding="utf-8")
    (tmp_path / "alerts.yml").write_text(rules)
    settings = (
        (DEPLOY / "prometheus/prometheus.yml").read_text(encoding="utf-8").replace("5s", "1s")
    )
    (tmp_path / "prometheus.yml").write_text(settings.replace("127.0.0.1:8050", url.split("/")[2]))
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = f"127.0.0.1:{spare.getsockname()[1]}"
    flags = (
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address={address}",
    )
    stack.enter_context(running(*flags, command=[prometheus], cwd=tmp_path))

    def scraped():
        with suppress(OSError, ValueError):
            return json.loads(fetch(f"http://{address}/api/v1/label/__name__/values")[1])["data"]
        return []

    wanted = {*re.findall(r"pbmstream_\w+", rules), "ALERTS"}
    wait_until(lambda: wanted <= set(scraped()), f"{wanted} to be scraped")
    check(tool("promtool"), "check", "metrics", given=fetch(url + "metrics")[1])


def test_the_c_sender_feeds_the_processor(serve, counts, tmp_path):
    header = subprocess.run([tool("cc"), "-E", "-"], input=b"#include <zmq.h>", capture_output=True)
    if header.returncode and not os.environ.get("CI"):
        pytest.skip("libzmq's header is not installed")
    check(
        tool("cc"),
        "-Wall",
        "-Wextra",
        "-Werror",
        ROOT / "examples/sender.c",
        "-o",
        tmp_path / "sender",
        "-lzmq",
    )
    rig = serve()
    command = [tmp_path / "sender", rig.listen, *map(str, counts.shape)]
    subprocess.run([*command, "2e-6"], input=counts.tobytes(), check=True)
    result = rig.result(stream="c-detector")
    assert_same_final(result, reconstruct(counts))
    assert result.scan.dwell_s == 2e-6
    assert rig.status(received=33)["accepted"] == 33
    wide = subprocess.run(command, input=counts.astype(int).tobytes(), capture_output=True)
    assert (wide.returncode, b"one byte per count" in wide.stderr) == (1, True)
