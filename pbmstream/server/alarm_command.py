"""Runs the user's command at each change of an alarm. Nothing waits for it."""

import json
import logging
import os
import shlex
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections import deque
from dataclasses import asdict

from pbmstream.errors import InputError
from pbmstream.frames.alarms import COMMAND_FAILED, Alarm

log = logging.getLogger(__name__)

_MOST_RUNNING = 8  # so that a slow run for one alarm does not delay the next alarm's
_MOST_WAITING = 1000  # changes, beyond which one is dropped, as a failure
_QUOTED_BYTES = 300  # of the end of a failed command's output


def command_words(command: str) -> list[str]:
    """Split as a shell would. On Windows a backslash is part of a path, and escapes nothing."""
    try:
        words = shlex.split(command.replace("\\", "\\\\") if os.name == "nt" else command)
    except ValueError as error:
        raise InputError(f"on_alarm can't be split into words: {error}") from None
    if not words or "\0" in command or not shutil.which(words[0]):
        raise InputError(f"on_alarm must begin with a program that can be run, not {command!r}")
    return words


class AlarmCommand:
    """One alarm's changes run in order, and different alarms' side by side."""

    def __init__(self, command: str, timeout_s: float) -> None:
        self._words, self._timeout_s = command_words(command), timeout_s
        self._waiting: list[Alarm] = []
        self._running: dict[tuple[str, str | None], threading.Thread] = {}
        self._lock = threading.Lock()
        self.outcomes: deque[str] = deque()  # why each run failed, or "" if it did not

    def submit(self, alarm: Alarm) -> None:
        with self._lock:
            if len(self._waiting) >= _MOST_WAITING:
                self._note(alarm, "was not run, as too many changes are waiting for it")
                return
            self._waiting.append(alarm)
            self._start_runs()

    def close(self) -> None:
        """Give what is under way one time limit to finish."""
        deadline = time.monotonic() + self._timeout_s
        while (threads := list(self._running.values())) and time.monotonic() < deadline:
            threads[0].join(deadline - time.monotonic())
        with self._lock:
            for alarm in self._waiting:
                self._note(alarm, "was not run, as the processor stopped")
            self._waiting, threads = [], list(self._running.values())
        for thread in threads:
            thread.join()

    def _start_runs(self) -> None:
        for alarm in list(self._waiting):
            key = alarm.kind, alarm.stream
            if key not in self._running and len(self._running) < _MOST_RUNNING:
                self._waiting.remove(alarm)
                thread = threading.Thread(target=self._serve, args=(alarm,), name="on-alarm")
                thread.start()
                self._running[key] = thread

    def _serve(self, alarm: Alarm) -> None:
        try:
            failure = self._run(alarm)
        except Exception as error:
            failure = f"could not be run: {error}"
        self._note(alarm, failure)
        with self._lock:
            del self._running[alarm.kind, alarm.stream]
            self._start_runs()

    def _run(self, alarm: Alarm) -> str:
        # A file and not a pipe, which a program that it leaves running would hold open.
        with tempfile.TemporaryFile() as output:
            # In a session of its own, so that Ctrl-C spares it and the limit ends its children too.
            with subprocess.Popen(
                self._words,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
            ) as process:
                try:
                    process.communicate(f"{json.dumps(asdict(alarm))}\n".encode(), self._timeout_s)
                except subprocess.TimeoutExpired:
                    if hasattr(os, "killpg"):
                        os.killpg(process.pid, signal.SIGKILL)
                    process.kill()
                    return f"was stopped at its limit of {self._timeout_s:g} s"
            output.seek(max(output.seek(0, os.SEEK_END) - _QUOTED_BYTES, 0))
            said = " ".join(output.read().decode(errors="replace").split())
        status = process.returncode
        return f"ended with status {status}" + f": {said}" * bool(said) if status else ""

    def _note(self, alarm: Alarm, failure: str) -> None:
        text = failure and f"the command for {alarm.kind} ({alarm.state}) {failure}"
        if alarm.kind != COMMAND_FAILED:
            self.outcomes.append(text)
        elif failure:  # to raise that alarm again would run the command for ever
            log.warning("%s", text)
