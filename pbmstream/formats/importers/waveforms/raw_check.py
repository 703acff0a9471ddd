"""Signs that raw binary is laid out otherwise than was stated."""

from collections import Counter

import numpy as np

from pbmstream.errors import InputError

_HEADER_REACH = 32  # bytes into a block, in which its header is expected to repeat some word
_MOST_BLOCKS = 64  # At most this many blocks are compared.
_CHANCE = 1e-9  # A repeat is a header only if samples are less likely than this to produce it.
_NEARBY_BYTES = 2048  # after a header, in which a slow signal might repeat as well
_MOST_PERIODS = 2048  # are tried for each word
_RANDOM_LEAP = 52  # random bytes differ by 64 on average
_TEXT_LEAP = 12  # the bytes of a text differ by about 25
_FEWEST_WRAPS = 3  # in each direction


def check_for_block_headers(data: bytes, stride: int) -> None:
    """A header repeats some word exactly, at a fixed distance, and the samples near it don't.

    `stride` is the bytes of one sample of every channel.
    """
    words = np.frombuffer(data, "<u2", len(data) // 2)
    lane = stride // np.gcd(stride, 2)  # words from a channel's sample to its next
    found: Counter[int] = Counter()  # by period, how many words repeat
    for first in range(min(_HEADER_REACH // 2, len(words))):
        own = words[first:]
        periods = np.flatnonzero(own[: len(own) // 3] == own[0])
        for period in periods[periods > 4 * _HEADER_REACH][:_MOST_PERIODS].tolist():
            if own[2 * period] != own[0] or (own[::period][:_MOST_BLOCKS] != own[0]).any():
                continue
            count = min(len(own) // period, _MOST_BLOCKS)
            blocks = own[: count * period].reshape(count, period)[:, ::lane]
            alike = (blocks[1:] == blocks[0]).mean(axis=0)
            samples = alike[_HEADER_REACH // lane :]
            by_chance = max(samples.mean(), samples[: _NEARBY_BYTES // 2 // lane].mean())
            if by_chance < 0.5 and by_chance ** (count - 1) < _CHANCE:
                found[2 * period] += count * int(np.sum(alike[:_HEADER_REACH] == 1))
    if found:
        raise InputError(
            f"it seems to have a header every {found.most_common(1)[0][0]} bytes, which would be "
            "read as samples. Give that header's size with --raw-block-header, and the samples of "
            "each channel in a block with --raw-block (0 if it has no blocks)"
        )


def is_rubbish(samples: np.ndarray) -> bool:
    """Whether even the highest byte of every channel leaps about, as no scan signal's does."""
    highest = samples.astype(samples.dtype.newbyteorder(">"), "C").view("i1")[
        :, :: samples.itemsize
    ]
    highest = highest << (samples.dtype.kind == "f")  # without the sign, which noise flips
    leaps = np.abs(np.diff(highest).astype(int)).mean(axis=1)
    return bool(leaps.min() > (_TEXT_LEAP if len(samples) > 1 else _RANDOM_LEAP))


def check_for_wraps(samples: np.ndarray) -> None:
    """With the wrong sign bit, a signal leaps across its whole range whenever it passes zero."""
    for number, channel in enumerate(samples.astype(np.int64)):
        bits = int(np.ptp(channel)).bit_length()
        steps = np.diff(channel) / 2.0**bits
        up, down, across = steps > 0.9, steps < -0.9, np.abs(np.abs(steps) - 0.5) < 0.2
        often = min(up.sum(), down.sum()) >= max(_FEWEST_WRAPS, across.sum())
        # A sync signal leaps too, but it has no levels far from the two that it leaps between.
        inside = np.abs((channel - channel.min()) / 2.0**bits - 0.5) < 0.49
        if bits >= 8 and often and inside.sum() > 4 * (up.sum() + down.sum()) ** 0.5:
            signed = channel.min() < 0
            kind = f"{'u' * bool(signed)}int{8 * samples.itemsize}"
            raise InputError(
                f"channel {number} wraps round at {bits} bits, as "
                f"{'offset binary does' if signed else 'samples with no sign extension do'}: give "
                f"--raw-type {kind} --raw-bits {bits}. If the type was right, give only --raw-bits"
            )
