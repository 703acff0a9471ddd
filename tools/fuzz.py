"""Coverage-guided fuzzing of the two parsers. It needs `pip install atheris`.

python tools/fuzz.py message|recording -max_total_time=180
"""

import io
import json
import struct
import sys
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np
import zstandard

from pbmstream.errors import InputError
from pbmstream.estimators.counts import validation
from pbmstream.protocol import messages, scan
from pbmstream.protocol.limits import Limits
from pbmstream.storage import packing, recording

LIMITS = Limits(payload_bytes=1 << 20)
SCAN = scan.Scan(4, 3, 2, 20.0, dwell_s=1e-6, current_pa=1.0, correlation=0.9, meta={"a": [1.5]})
HEADER, PAYLOAD = map(
    bytes, messages.encode(messages.Rows("a", 1, 2, SCAN, np.ones((1, 3, 2), "u1")))
)
KEPT = (Path(__file__).parent.parent / "tests/data/version1/recording.pbm").read_bytes()


def fuzz_message(data: bytes) -> None:
    for parts in ([data], [data, PAYLOAD]):
        messages._decode_scan.cache_clear()
        with suppress(InputError):
            message = messages.decode(parts, LIMITS)
            if isinstance(message, messages.Rows):  # all that is accepted can be stored and sent on
                json.dumps(message.scan.to_dict(), allow_nan=False, ensure_ascii=False).encode()
                messages.encode(message)


def fuzz_recording(data: bytes) -> None:
    """The bytes as a file, and inside records with good checksums, which a fuzzer can't guess."""
    forged = KEPT[:16]
    for header, packed in ((HEADER, data), (HEADER, zstandard.compress(data[:12])), (data, b"")):
        sizes = (len(header), len(PAYLOAD) if packed else 0, len(packed))
        head = struct.pack("<4sdIIII", b"PBMr", 0, *sizes, zlib.crc32(header + packed))
        forged += head + struct.pack("<I", zlib.crc32(head)) + header + packed
    with suppress(InputError):
        list(recording.read_records(io.BytesIO(data), LIMITS))
    list(recording.read_records(io.BytesIO(forged), LIMITS))


def main(name: str, *options: str) -> None:
    # Function by function: numba can't compile an instrumented kernel.
    for module in (messages, scan, validation, recording, packing):
        for value in list(vars(module).values()):
            if type(value) is type(main) and value.__module__ == module.__name__:
                atheris.instrument_func(value)
    seeds = (
        HEADER,
        bytes(messages.encode(messages.End("a"))[0]),
        KEPT,
        packing.Packer().pack(PAYLOAD),
    )
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], corpus, *options], globals()[f"fuzz_{name}"])
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
