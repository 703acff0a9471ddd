"""Compiles or loads every kernel that the processor uses, before the first row can wait on one."""

import numpy as np

from pbmstream.config import Config
from pbmstream.estimators.analogue.boxes import Boxes
from pbmstream.frames.integrator import integrate
from pbmstream.frames.offline import gather, refine_offline
from pbmstream.frames.settings import Settings
from pbmstream.protocol.conversion import Conversion
from pbmstream.protocol.messages import sparse_codec
from pbmstream.protocol.scan import Scan
from pbmstream.storage.packing import Packer, SparsePayload, unpack


def warm_up(config: Config, journal: bool = False) -> None:
    rng = np.random.default_rng(0)
    scan = Scan(4, 256, 16, 1.6, correlation=0.9, variation=0.1)  # a dose low enough to be pooled
    counts = rng.poisson(3 * rng.poisson(0.1, (scan.rows, scan.cols, scan.subacquisitions)))
    for method in {config.method, "adaptive"}:
        for block in (
            counts.astype(np.uint16),
            np.zeros_like(counts, np.uint8),
            counts.astype("u1"),
        ):
            refined = refine_offline(gather("", 0, scan, [(0, block)]), Settings(method))
        if config.integrate > 1:
            integrate([refined], 1, align=config.align)
    levels = np.tile([0.6, 1.2], 4)[:, None, None]  # a switching beam's fit has its own kernels
    switched = rng.poisson(3 * rng.poisson(levels, (8, 256, 16))).astype("u1")
    refine_offline(gather("", 0, Scan(*switched.shape), [(0, switched)]), Settings())
    if config.detector != "ideal":
        lit = rng.poisson(3 * rng.poisson(0.1, (20, 256, 16)))
        late = rng.binomial(lit, 0.2)  # a tail and dark counts, so that a law is learned
        lit = (lit - late + np.roll(late, 1, axis=2) + rng.poisson(0.03, lit.shape)).astype("u1")
        refined = refine_offline(gather("", 0, Scan(*lit.shape), [(0, lit)]), Settings())
        if config.integrate > 1:
            integrate([refined], 1)
    _warm_up_analogue(rng)
    bar = counts * (np.arange(scan.cols) < 64)[:, None]  # a pattern has kernels of its own
    refine_offline(gather("", 0, scan, [(0, bar.astype("u1"))]), Settings())
    codes = sparse_codec().compress(bytes(8))
    if config.record or journal:
        unpack(Packer().pack(bytes(8)), 8)
        Packer().pack(SparsePayload(codes, 8))


def _warm_up_analogue(rng: np.random.Generator) -> None:
    conversion = Conversion(boxes=Boxes(5e-8, 1.0, 0.0, 0, (0.0,)))
    sums = rng.poisson(np.linspace(1, 5, 256)[:, None] * rng.poisson(5, (20, 256, 24)))
    scan = Scan(*sums.shape, conversion=conversion)
    refine_offline(gather("", 0, scan, [(0, sums.astype(np.uint16))]), Settings())
