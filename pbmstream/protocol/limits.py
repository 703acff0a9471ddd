"""How much a peer may ask of the processor."""

from dataclasses import dataclass, fields

from pbmstream.errors import InputError

MIB = 1 << 20
_LARGEST_PAYLOAD = 2048 * MIB  # a recording's lengths are 32-bit


@dataclass(frozen=True)
class Limits:
    frame_pixels: int = 8192 * 8192
    subacquisitions: int = 65535
    payload_bytes: int = 256 * MIB
    header_bytes: int = 64 * 1024
    streams: int = 16
    memory_bytes: int = 8192 * MIB  # over all open frames
    backlog_bytes: int = 512 * MIB  # of closed frames waiting, before the detector is held back

    def __post_init__(self) -> None:
        for field in fields(self):
            if getattr(self, field.name) < 1:
                raise InputError(f"the limit {field.name} must be at least 1")
        if max(self.payload_bytes, self.header_bytes) > _LARGEST_PAYLOAD:
            raise InputError(f"payload_bytes and header_bytes can be {_LARGEST_PAYLOAD} at most")
