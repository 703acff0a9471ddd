"""Helpers that tests share."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("PBMSTREAM_TEST_DATA", ROOT.parent / "shared" / "data"))
COMMAND = [sys.executable, "-m", "pbmstream"]
ANY_PORT = "tcp://127.0.0.1:*"
PATIENCE_S = 120  # a limit on waiting, not a measure of speed: kernels may have to compile


def outside_data(name):
    """A file that nobody here made. The test skips where the folder is absent."""
    if not DATA.is_dir():
        pytest.skip(f"the outside data folder {DATA} is absent")
    return DATA / name


def run_cli(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
        **options,
    )


def assert_one_line_error(done, *words):
    assert done.returncode != 0
    assert len(done.stderr.strip().splitlines()) == 1, done.stderr
    for word in words:
        assert word in done.stderr


def wait_until(condition, what):
    """Return the condition's first true value."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return value
