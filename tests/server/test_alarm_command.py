import json
import shlex
import sys

import pytest

from pbmstream import InputError
from support import HOSTILE, wait_until

APPEND = "import sys; open(sys.argv[1], 'a').write(sys.stdin.read())"


def python(*arguments):
    return shlex.join([sys.executable, "-c", *map(str, arguments)])


def test_the_command_gets_each_change_as_a_line_of_json_and_no_shell_sees_it(
    serve, counts, tmp_path
):
    path = tmp_path / "$HOME; a b"
    rig = serve(target_dose="100 particles", on_alarm=python(APPEND, path))
    rig.send(counts, stream=HOSTILE)
    raised = rig.expect("alarm", kind="target_dose")
    rig.end(HOSTILE)
    rig.send(counts, [0], stream=HOSTILE)  # a new acquisition clears it, and raises it again
    wait_until(lambda: path.exists() and path.read_text().count("target_dose") >= 3, "three runs")
    lines = [json.loads(line) for line in path.read_text().splitlines() if "target_dose" in line]
    assert lines[0] == raised
    assert [line["state"] for line in lines] == ["raised", "cleared", "raised"]


@pytest.mark.parametrize(
    ("code", "limit_s", "words"),
    [
        ("raise SystemExit('no microscope')", 60, "ended with status 1: no microscope"),
        ("import time; time.sleep(600)", 0.3, "stopped at its limit of 0.3 s"),
    ],
)
def test_a_command_that_fails_is_an_alarm(serve, counts, code, limit_s, words):
    rig = serve(target_dose="100 particles", on_alarm=python(code), on_alarm_timeout=limit_s)
    rig.send(counts)
    message = rig.expect("alarm", kind="command_failed", state="raised")["message"]
    assert "target_dose" in message
    assert words in message


def test_a_command_that_hangs_holds_up_neither_rows_nor_other_alarms(serve, counts, tmp_path):
    go, path = tmp_path / "go", tmp_path / "seen"
    code = f"{APPEND}\nimport os, time\nwhile not os.path.exists(sys.argv[2]): time.sleep(0.01)"
    rig = serve(target_dose="100 particles", on_alarm=python(code, path, go), on_alarm_timeout=600)
    try:
        rig.send(counts)
        rig.send(counts, frame=2)
        rig.expect("frame", frame=2)
        kinds = ("target_dose", "missing_rows")
        wait_until(lambda: path.exists() and all(k in path.read_text() for k in kinds), "both")
    finally:
        go.touch()


@pytest.mark.parametrize("command", ["", "no-such-program --blank", "'unclosed"])
def test_a_command_that_cannot_run_is_refused_at_the_start(serve, command):
    with pytest.raises(InputError, match="on_alarm"):
        serve(on_alarm=command)
