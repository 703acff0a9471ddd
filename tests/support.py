"""Helpers that tests share."""

import io
import os
import shutil
import subprocess
import sys
import time
from contextlib import chdir, closing, redirect_stderr, redirect_stdout
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import msgpack
import numpy as np
import pytest

from pbmsim.beams import Beam
from pbmsim.microscope import Microscope
from pbmsim.specimens import procedural, scaled
from pbmstream.cli import main

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("PBMSTREAM_TEST_DATA", ROOT.parent / "shared" / "data"))
COMMAND = [sys.executable, "-m", "pbmstream"]
HOSTILE = "=$\\frac{$ <b>&amp;\n\0 顕微鏡"
ANY_PORT = "tcp://127.0.0.1:*"
PATIENCE_S = 120  # a limit on waiting, not a measure of speed: kernels may have to compile
WINDOWS = sys.platform == "win32"
needs_prlimit = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's prlimit")


def outside_data(name):
    """A file that nobody here made. The test skips where the folder is absent."""
    if not DATA.is_dir():
        pytest.skip(f"the outside data folder {DATA} is absent")
    return DATA / name


def run_cli(*arguments, cwd="."):
    """Run a command in this process, which spares the two seconds that numba takes to load."""
    out, err = io.StringIO(), io.StringIO()
    with chdir(cwd), redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return subprocess.CompletedProcess(
        arguments, stop.value.code or 0, out.getvalue(), err.getvalue()
    )


def run_process(*arguments, **options):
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


def simulate(shape=(32, 64), beam=None, n=200, seed=0, yields=(1, 5), detector=None, **scan_fields):
    """A microscope over a procedural specimen, by default with the paper's medium beam."""
    eta = scaled(procedural(*shape, seed), yields)
    return Microscope(eta, beam or Beam(), n, seed, detector, **scan_fields)


def assert_same_final(result, expected):
    for name in ("eta", "eta_std", "dose", "dose_std", "valid"):
        # Windows' wheels round the analogue readout's sums by where an array lies in memory.
        rtol = 1e-5 if WINDOWS and result.readout == "analogue" else 0
        np.testing.assert_allclose(
            getattr(result, name), getattr(expected, name), rtol, err_msg=name
        )


def kinds(result):
    return [warning.partition(":")[0] for warning in result.warnings]


def header(counts, stream="run", frame=0, row=0, scan=None, **changes):
    """Protocol 1, written out here so that the tests don't lean on the product's encoder."""
    scan = dict(zip(("rows", "cols", "subacquisitions"), counts.shape, strict=True)) | (scan or {})
    fields = {"version": 1, "type": "rows", "stream": stream, "frame": frame, "row": row}
    return msgpack.packb(fields | {"dtype": counts.dtype.name, "scan": scan} | changes)


def rows_message(counts, row, size=1, **fields):
    return [header(counts, row=row, **fields), counts[row : row + size].tobytes()]


def end_message(stream="run"):
    return [msgpack.packb({"version": 1, "type": "end", "stream": stream})]


def fetch(url, method="GET", **headers):
    """(status, text) from a server of the test's own."""
    parts = urlsplit(url)
    with closing(HTTPConnection(parts.netloc, timeout=PATIENCE_S)) as connection:
        connection.request(method, url.partition(parts.netloc)[2], headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def tool(name):
    """A program that CI installs. Elsewhere the test skips without it."""
    if not (path := shutil.which(name)):
        assert not os.environ.get("CI"), f"CI must install {name}"
        pytest.skip(f"{name} is not installed")
    return path


# The page and the terminal must both write these.
NUMBER_TEXTS = [
    ("with_error", (242.2, 171.0), "240 ± 170"),
    ("with_error", (1.60218, 0.0123), "1.602 ± 0.012"),
    ("with_error", (20.04, 0.0996), "20.04 ± 0.10"),
    ("prefixed", (0.00231, "s"), "2.31 ms"),
    ("prefixed", (999999.0, "px"), "1.00 Mpx"),
    ("short", (5.0123e14,), "5.01e14"),
    ("short", (-0.000123,), "-1.23e-4"),
    ("short", (0,), "0"),
    ("digits", (99.97, 3), "100"),
    ("digits", (1234.6, 3), "1235"),
    ("duration", (0.0231,), "23 ms"),
    ("duration", (9000,), "2.5 h"),
]
