"""What the processor publishes: [topic, msgpack map, float32 array parts]."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgpack
import numpy as np

from pbmstream.errors import ProtocolError

TOPICS = ("beam", "rows", "frame", "alarm", "status", "preview", "trace", "dose")
_PIECE_BYTES = 32 * 1024  # ZeroMQ bounds a queue in messages, so each must be small


@dataclass(frozen=True)
class Publication:
    topic: str
    data: dict[str, Any]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def encode(self) -> list[Any]:
        data = self.data
        if self.arrays:
            shape = next(iter(self.arrays.values())).shape
            data = data | {"arrays": list(self.arrays), "shape": shape}
        parts = [np.ascontiguousarray(array, "<f4") for array in self.arrays.values()]
        return [self.topic.encode(), msgpack.packb(data), *parts]

    @classmethod
    def decode(cls, parts: Sequence[bytes]) -> "Publication":
        try:
            topic, header, *buffers = parts
            data = msgpack.unpackb(header)
            arrays = {
                name: np.frombuffer(buffer, "<f4").reshape(data["shape"])
                for name, buffer in zip(data.get("arrays", ()), buffers, strict=True)
            }
            return cls(topic.decode(), data, arrays)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise ProtocolError(f"this is not a pbmstream processor's message ({error})") from None


def in_pieces(
    topic: str, data: dict[str, Any], first_row: int, images: dict[str, np.ndarray]
) -> Iterator[Publication]:
    """Images of one shape as messages of a few rows each, with `row` naming the first."""
    rows, cols = next(iter(images.values())).shape
    step = max(1, _PIECE_BYTES // (4 * cols * len(images)))
    for start in range(0, rows, step):
        piece = {name: image[start : start + step] for name, image in images.items()}
        yield Publication(topic, data | {"row": first_row + start}, piece)


def number(value: float) -> float | None:
    """An unknown value goes out as nil, which JSON and most languages handle better than NaN."""
    return value if math.isfinite(value) else None
