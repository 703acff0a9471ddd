"""Calls that Ctrl-C can't cut in two."""

import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Uninterrupted:
    """Runs each call on a thread of its own, as Python raises signals only in the main thread.

    ZeroMQ can't take back the first part of a message, and after an exception nothing tells
    whether it was sent. Swapping signal handlers instead would disturb the program that we run in.
    """

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=_serve, args=(self._calls,), name="sender", daemon=True).start()
        self.close = weakref.finalize(self, self._calls.put, None)
        self.close.atexit = False  # the program's own exit handlers may still send

    def __call__(self, function: Callable[..., Value], *arguments: Any) -> Value:
        try:
            value, error = self._submit(function, arguments)
        except BaseException:  # the call may be under way, and still reading the caller's buffer
            self._submit(int, ())
            raise
        if error:
            raise error
        return value

    def _submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        outcome: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._calls.put((function, arguments, outcome))
        return outcome.get()


def _serve(calls: "queue.SimpleQueue[Any]") -> None:
    while _run(calls.get()):
        pass


def _run(call: Any) -> bool:
    """A function of its own, so that nothing of the call is kept while the thread waits."""
    if call is None:
        return False
    function, arguments, outcome = call
    try:
        outcome.put((function(*arguments), None))
    except Exception as error:
        outcome.put((None, error))
    return True
