"""How much a peer or a file may ask of the processor."""

from dataclasses import dataclass, fields

from pbmstream.errors import InputError, ProtocolError

MIB = 1 << 20
_LARGEST_PAYLOAD = 2048 * MIB  # a recording's lengths are 32-bit


class LimitError(InputError):
    """A size over a limit, which says nothing against the file or the message that declares it."""


class MessageLimitError(LimitError, ProtocolError):
    """A message that is refused only because of a limit."""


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

    def check(self, limit: str, size: int, what: str) -> None:
        """Refuse a declared size, before anything is read or allocated for it."""
        if size > (most := getattr(self, limit)):
            raise LimitError(
                f"{what}, {size}, is over the limit {limit} = {most}. "
                f"To raise it, set {limit} under [limits] in the --config file"
            )

    def check_frame(self, rows: int, cols: int, subacquisitions: int = 1) -> None:
        if (pixels := int(rows) * int(cols)) > self.frame_pixels:
            self.check("frame_pixels", pixels, f"the size of a {rows}×{cols} frame")
        self.check("subacquisitions", subacquisitions, "the number of sub-acquisitions")
