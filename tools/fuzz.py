"""Coverage-guided fuzzing of the parsers. It needs `pip install atheris`.

python tools/fuzz.py message|sparse|delivery|recording|wav|csv|raw|picture -max_total_time=180
"""

import io
import json
import struct
import sys
import tempfile
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path

import atheris
import numpy as np
import zstandard
from PIL import Image
from scipy.io import wavfile

from pbmstream.checks import picture_file
from pbmstream.errors import InputError
from pbmstream.estimators.counts import validation
from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.waveforms import csv_files, raw, wav
from pbmstream.formats.importers.waveforms.digitisers import open_channels
from pbmstream.protocol import delivery, lenient_msgpack, messages, scan, sparse
from pbmstream.protocol.limits import Limits
from pbmstream.storage import packing, recording

LIMITS = Limits(payload_bytes=1 << 20)
SCAN = scan.Scan(4, 3, 2, 20.0, dwell_s=1e-6, current_pa=1.0, correlation=0.9, meta={"a": [1.5]})
HEADER, PAYLOAD = map(
    bytes, messages.encode(messages.Rows("a", 1, 2, SCAN, np.ones((1, 3, 2), "u1")))
)
SESSION, SPARSE_COUNTS = "0123456789abcdef", np.eye(3, 100, 40, "<u2")[None] * 300
SPARSE_HEADER, SPARSE_CODES = map(
    bytes,
    messages.encode(
        messages.Rows("a", 1, 2, scan.Scan(4, 3, 100), SPARSE_COUNTS),
        sparse=True,
        more={"session": SESSION, "sequence": 0},
    ),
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


def fuzz_sparse(data: bytes) -> None:
    """The bytes as codes, and as a dense payload, which must come back unchanged."""
    with suppress(InputError):
        counts = messages.decode([SPARSE_HEADER, data], LIMITS).counts
        packed = packing.Packer().pack(packing.SparsePayload(data, counts.nbytes))
        assert packing.unpack(packed, counts.nbytes) == counts.tobytes()
    with suppress(InputError):
        parts = [data, SPARSE_CODES]
        message = messages.decode(parts, LIMITS)
        plain = [messages.as_rows_header(data), SPARSE_COUNTS.tobytes()]
        if messages.decode_header(parts, LIMITS).type == "sparse_rows":
            assert messages.decode(plain, LIMITS)[:4] == message[:4]
    assert sparse.expand(sparse.compress(data), len(data)) == data


def fuzz_delivery(data: bytes) -> None:
    with suppress(InputError):
        delivery.numbering(messages.decode_header([data], LIMITS))
    outbox = delivery.Outbox(SESSION, "a")
    outbox.add(messages.End("a"), 0.0)
    with suppress(InputError):
        outbox.receive(delivery.Ack.decode(data), 0.0)
        outbox.transmit(lambda parts: True, 0.0)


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


def _read_channels(data: bytes, suffix: str, **options: object) -> None:
    with tempfile.TemporaryDirectory() as folder, suppress(InputError), ExitStack() as stack:
        (path := Path(folder, f"a{suffix}")).write_bytes(data)
        for channel in open_channels(path, ImportOptions(limits=LIMITS, **options), stack):
            channel.read(0, min(channel.length, 1 << 16))


def fuzz_wav(data: bytes) -> None:
    _read_channels(data, ".wav")


def fuzz_csv(data: bytes) -> None:
    _read_channels(data, ".csv")


def fuzz_raw(data: bytes) -> None:
    """The first bytes give the layout."""
    channels, block, header, bits = data[:4].ljust(4, b"\1")
    layout = {"raw_block": block or None, "raw_block_header": header, "raw_bits": bits % 18 or None}
    _read_channels(data, ".raw", raw_type="int16", raw_channels=channels % 5 + 1, **layout)


def fuzz_picture(data: bytes) -> None:
    with tempfile.TemporaryDirectory() as folder, suppress(InputError):
        (path := Path(folder, "a.tif")).write_bytes(data)
        picture_file.read_picture(path, LIMITS)


def _file_seeds() -> list[bytes]:
    sound, picture = io.BytesIO(), io.BytesIO()
    wavfile.write(sound, 1000, np.arange(400, dtype="<i2").reshape(-1, 2))
    maker = {34682: "[Beam]\nBeam=IBeam\n[IBeam]\nBeamCurrent=2e-11\n[Scan]\nDwelltime=1e-6\n"}
    Image.new("L", (40, 40)).save(picture, "TIFF", tiffinfo=maker)
    table = "Time,CH1,CH2\n" + "".join(f"{k}e-8,{k % 7},{k % 5}\n" for k in range(40))
    return [sound.getvalue(), picture.getvalue(), table.encode()]


def main(name: str, *options: str) -> None:
    # Function by function: numba can't compile an instrumented kernel.
    for module in (
        messages,
        lenient_msgpack,
        sparse,
        delivery,
        scan,
        validation,
        recording,
        packing,
        wav,
        csv_files,
        raw,
        picture_file,
    ):
        for value in list(vars(module).values()):
            if type(value) is type(main) and value.__module__ == module.__name__:
                atheris.instrument_func(value)
    seeds = (
        HEADER,
        bytes(messages.encode(messages.End("a"))[0]),
        KEPT,
        *_file_seeds(),
        SPARSE_HEADER,
        SPARSE_CODES,
        delivery.Session(SESSION, 1, 1).ack(next=1).encode(),
        packing.Packer().pack(PAYLOAD),
    )
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], corpus, *options], globals()[f"fuzz_{name}"])
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
