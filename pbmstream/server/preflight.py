"""What the processor checks before it starts."""

import os
import tempfile
from pathlib import Path

from pbmstream.config import Config
from pbmstream.errors import InputError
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
    try:
        out.mkdir(parents=True, exist_ok=True)
        descriptor, name = tempfile.mkstemp(prefix=".", dir=out)
        os.close(descriptor)
        os.unlink(name)
    except OSError as error:
        raise InputError(f"can't write to {out} ({error.strerror}): choose another --out") from None
