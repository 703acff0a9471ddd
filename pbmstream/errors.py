"""The errors that pbmstream raises on purpose. Each message names the cause."""

from collections.abc import Iterator
from contextlib import contextmanager


class PbmstreamError(Exception):
    """Something the user can put right. The command line shows it as one line."""


class InputError(PbmstreamError, ValueError):
    """An argument, array or file that can't be used."""


class ProtocolError(InputError):
    """A peer's message that breaks the protocol or a limit."""


class SendTimeout(PbmstreamError, TimeoutError):
    """The processor did not take a message in time."""


def missing_extra(purpose: str, extra: str) -> PbmstreamError:
    return PbmstreamError(
        f"{purpose} needs the '{extra}' extra: "
        f'run  pip install ".[{extra}]"  in the pbmstream checkout'
    )


@contextmanager
def about(file: object) -> Iterator[None]:
    """Name the file in any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
