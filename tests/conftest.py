import ctypes
import os
import signal
import threading
from contextlib import ExitStack
from dataclasses import replace

import pytest
from hypothesis import HealthCheck, settings

from pbmstream import reconstruct
from rigs import ProcessRig, ThreadRig
from support import HOSTILE, WINDOWS, run_cli, simulate

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for pytest's workers, as the commands do
# A shell that runs the tests in the background has them, and their children, ignore Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
if WINDOWS:
    ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)


@pytest.hookimpl(tryfirst=True)  # before -m chooses
def pytest_collection_modifyitems(items):
    begun = set()
    for item in items:
        if item.get_closest_marker("sweep") and not item.get_closest_marker("slow"):
            if item.function in begun:
                item.add_marker(pytest.mark.slow)
            begun.add(item.function)


@pytest.fixture(autouse=True)
def no_thread_is_left_running():
    before = set(threading.enumerate())
    yield
    assert not [thread for thread in set(threading.enumerate()) - before if not thread.daemon]


@pytest.fixture
def counts():
    return simulate().frame().counts


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(tmp_path, stack):
    """Start a server in this process, with these settings."""
    return lambda **settings: stack.enter_context(ThreadRig(tmp_path / "out", **settings))


@pytest.fixture
def serve_process(tmp_path, stack):
    """Start `pbmstream serve` with these flags."""
    return lambda *flags, **options: stack.enter_context(
        ProcessRig(tmp_path / "out", *flags, **options)
    )


@pytest.fixture
def result():
    microscope = simulate(
        (8, 12),
        dwell_s=2e-6,
        pixel_size_m=2.5e-9,
        serpentine=True,
        flyback_pixels=3,
        meta={"k": HOSTILE},
    )
    return replace(
        reconstruct(microscope.frame().counts, 50, scan=microscope.scan), stream=HOSTILE, frame=3
    )


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("archive") / "night.pbm"
    flags = ("--size", "16x64", "--frames", 4, "--stream", "night", "--rate", 1024)
    assert run_cli("simulate", "--out", path, *flags).returncode == 0
    return path
