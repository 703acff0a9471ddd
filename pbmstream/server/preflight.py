"""What the processor checks before it starts."""

import uuid
from pathlib import Path

from pbmstream.config import Config
from pbmstream.errors import InputError
from pbmstream.storage.paths import LONGEST_INNER_PATH, make_folder
from pbmstream.transport.sockets import check_address, is_local


def check_access(config: Config, *addresses: str) -> None:
    for address in addresses:
        check_address(address)
        if not (is_local(address) or config.key or config.insecure):
            raise InputError(
                f"{address} is open to other machines: give --key and --allow "
                "(see `pbmstream keygen`), or pass --insecure"
            )


def check_writable(out: Path) -> None:
    """Find out now, and not after the specimen has been scanned."""
    advice = "choose another --out"
    try:
        make_folder(out)
        # Not with tempfile, which on Windows tries a forbidden folder again without end.
        for length in (0, LONGEST_INNER_PATH):
            (trial := out / f".{uuid.uuid4().hex[:8]}".ljust(length, "-")).touch()
            trial.unlink()
            advice = "the results' paths would be too long, so choose a shorter --out"
    except OSError as error:
        raise InputError(f"can't write to {out} ({error.strerror}): {advice}") from None
