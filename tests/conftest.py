import threading
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from rigs import ProcessRig, ThreadRig
from support import simulate

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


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
