"""Blocks of samples go in, and rows leave for a processor."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.client.digitiser.batching import RowBatcher
from pbmstream.client.digitiser.buffer import Item, SampleBuffer
from pbmstream.client.digitiser.warm_up import warm_up
from pbmstream.client.link import Link
from pbmstream.client.links import open_link
from pbmstream.client.replay import imported_messages, replay
from pbmstream.client.sender import fresh_stream_name
from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_positive
from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.waveforms.channels import MOST_CHANNELS
from pbmstream.formats.importers.waveforms.count_series import CountSeries, are_counts
from pbmstream.formats.importers.waveforms.history import LostSamples
from pbmstream.formats.importers.waveforms.live import LiveWaveform
from pbmstream.instruments.waveforms.lines.mode import PLAIN_SCAN, ScanMode
from pbmstream.protocol.messages import as_index, as_stream_name
from pbmstream.storage.profiles import resolve_detector


class Sent(NamedTuple):
    rows: int
    dropped_lines: int


def attach(
    blocks: Iterable[ArrayLike | LostSamples],
    address: str,
    *,
    sample_rate: float,
    rows: int | None = None,
    cols: int | None = None,
    no_scan: bool = False,
    dwell_s: float | None = None,
    current_pa: float | None = None,
    volts_per_electron: float | None = None,
    detector: object = "learn",
    stream: str | None = None,
    buffer_s: float = 4.0,
    mode: ScanMode = PLAIN_SCAN,
    **connection: Any,
) -> Sent:
    """Convert a live digitiser's blocks of (channels, samples), and send their rows.

    `blocks` is read on another thread, and each is copied. Where the digitiser has lost samples,
    give a `LostSamples` among them. When they end or raise an error, the frame is closed, and that
    error is then raised here. `detector` may be a profile's path, and `connection` takes a
    Sender's `timeout`, `acknowledged`, `sparse`, `bind` and keys. With `no_scan` there is only the
    detector's channel, or a series of counts, and no `rows` or `cols`.
    """
    if bool(rows and cols) == no_scan:
        raise InputError("give either the frame's rows and cols, or no_scan=True")
    rate, given = (
        as_positive("sample_rate", sample_rate),
        {"dwell_s": dwell_s, "current_pa": current_pa, "no_scan": no_scan or None},
    )
    options = ImportOptions(
        size=(rows, cols) if rows and cols else None,
        sample_rate=rate,
        volts_per_electron=volts_per_electron,
        scan_mode=mode,
        scan_fields={name: value for name, value in given.items() if value is not None},
    ).for_detector(resolve_detector(detector))
    limits = as_positive("buffer_s", buffer_s), options.limits.memory_bytes
    name = as_stream_name(stream or fresh_stream_name())
    with open_link(address, **connection) as link:
        warm_up()
        buffer = SampleBuffer(_copied(blocks), lambda: rate, *limits, isinstance(blocks, Sequence))
        try:
            sent = send_rows(buffer, options, lambda: None, link, name)
        finally:
            buffer.close()
    if buffer.error:
        raise buffer.error
    return sent


def send_rows(
    buffer: SampleBuffer,
    options: ImportOptions,
    stated_rate: Callable[[], float | None],
    link: Link,
    stream: str,
) -> Sent:
    """If the source fails before any row can be made, that is the error which is raised."""
    batcher = RowBatcher(link)
    buffer.on_pause = batcher.flush
    try:
        if (first := next(items := iter(buffer), None)) is None:
            raise InputError("it holds no scan: no samples came")
        if options.no_scan or options.line_samples:
            options = replace(options, raw_channels=len(first))
        counts = options.no_scan and isinstance(first, np.ndarray) and are_counts(first, options)
        source = (CountSeries if counts else LiveWaveform)(
            itertools.chain([first], items), options, stated_rate()
        )
        rows = replay([imported_messages(stream, source, False)], batcher, math.inf, stream)
    except InputError as error:
        raise buffer.error or error from None
    return Sent(rows, source.dropped_lines)


def _copied(blocks: Iterable[ArrayLike | LostSamples]) -> Iterator[Item]:
    channels = 0
    for item in blocks:
        if isinstance(item, LostSamples):
            yield item if item.samples is None else LostSamples(as_index("samples", item.samples))
            continue
        block = np.array(item)
        shaped = block.ndim == 2 and 0 < len(block) <= MOST_CHANNELS and channels in (0, len(block))
        if not shaped or block.dtype.kind not in "iuf":
            raise InputError(
                "each block must be numbers shaped (channels, samples), with the same channels "
                f"and at most {MOST_CHANNELS}, and one is {block.dtype} shaped {block.shape}"
            )
        channels = len(block)
        yield block
