"""Signals, and the other pbmstream processes that a command starts."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, BinaryIO

from typer import Exit

from pbmstream.errors import PbmstreamError
from pbmstream.portable_io import take_stdin

if TYPE_CHECKING:
    from pbmstream.config import Config

_NICENESS = 5  # of the processor beside `attach`: it can wait, and a digitiser can't
_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # each system has some of them


def on_stop_signal(stop: Callable[[], None]) -> None:
    for name in _STOP_SIGNALS:
        number = getattr(signal, name, None)
        if number and not (
            name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
        ):  # nohup
            signal.signal(number, lambda *_: stop())


@contextmanager
def first_signal_calls(stop: Callable[[], None]) -> Iterator[None]:
    """The first Ctrl-C lets the samples so far be sent. A second one interrupts that."""

    def handle(*_: object) -> None:
        stop()
        for number in earlier:
            signal.signal(number, signal.default_int_handler)
        print("finishing with what has come; Ctrl-C again stops at once", file=sys.stderr)

    numbers = (signal.SIGINT, signal.SIGTERM)
    in_main_thread = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.getsignal(number) for number in numbers if in_main_thread}
    try:
        for number in earlier:
            signal.signal(number, handle)
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def stop_with_parent(stop: Callable[[], None]) -> None:
    """The parent holds the other end of standard input, which closes even if it is killed."""

    def wait(pipe: BinaryIO) -> None:
        pipe.read()
        stop()

    threading.Thread(target=wait, args=(take_stdin(),), daemon=True).start()


@contextmanager
def child(*arguments: object, **options: Any) -> Iterator["subprocess.Popen[str]"]:
    """Run a pbmstream command until the block ends."""
    # -P: a user's own numpy.py or pbmstream folder in the working directory must not be imported.
    command = [sys.executable, "-P", "-m", "pbmstream", *map(str, arguments)]
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def monitor_child(publish_address: str, config: "Config") -> Iterator[str]:
    """Start the monitor, and give its page's address. It stops even if this process is killed."""
    source = publish_address.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")
    arguments = ["monitor", "--from", source, "--http", config.http, "--with-parent"]
    if config.key:
        arguments += ["--key", config.key, "--server-key", config.key]
    if config.logbook:
        arguments.append(f"--out={config.out}")
    arguments += [f"--allow-host={name}" for name in config.allow_host]
    if config.insecure:
        arguments.append("--insecure")
    with child(*arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        word, _, rest = process.stdout.readline().strip().partition(" ")
        if word != "ready":
            raise PbmstreamError(f"the monitor did not start: {rest}")
        yield rest


@contextmanager
def processor_child(*arguments: object) -> Iterator[tuple[str, "subprocess.Popen[str]"]]:
    """Run `serve` until the block ends, and give its `ready` line.

    Ctrl-C does not reach it, so that it is still there for the last rows. If it fails, it says why
    itself, and this process exits with its status.
    """
    apart: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with child("serve", "--with-parent", *arguments, **pipes, **apart) as process:
        if sys.platform != "win32":  # where a lower priority would get no share of a busy core
            with suppress(OSError):
                own = os.getpriority(os.PRIO_PROCESS, 0)
                os.setpriority(os.PRIO_PROCESS, process.pid, own + _NICENESS)
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            if ready := process.stdout.readline().strip():
                yield ready, process
        finally:
            process.stdin.close()
            process.wait()
        if process.returncode or not ready:
            raise Exit(process.returncode or 1)
