"""The one-visit reduction of rows, against each row taken alone and against plain NumPy."""

import numpy as np
import pytest

from pbmstream.estimators.counts.histograms import flattened
from pbmstream.estimators.counts.lags import lag_sums
from pbmstream.estimators.diagnostics.dwell_profile import dwell_profiles
from pbmstream.frames.reduction import reduce_rows
from pbmstream.protocol.scan import Scan


def draw(shape, eta, dose):
    rng = np.random.default_rng(0)
    return rng.poisson(eta * rng.poisson(dose, shape))


@pytest.mark.parametrize(
    ("shape", "eta", "dose"),
    [
        ((9, 40, 200), 3, 0.1),
        ((9, 300, 200), 20, 1.0),  # more than a stretch, and more entries than the first guess
        ((9, 1, 1), 3, 1.0),
        ((9, 7, 33), 0, 0.0),
        ((9, 5, 70), 300, 1.0),
    ],
)
def test_rows_reduce_alike_however_they_are_cut_and_stored(shape, eta, dose):
    counts, scan = draw(shape, eta, dose), Scan(*shape)
    pieces = [each.astype(np.min_scalar_type(each.max())) for each in np.split(counts, [1, 2, 6])]
    pieces[1] = np.asfortranarray(pieces[1].astype(">u2"))
    pieces[2].flags.writeable = False
    reduced = reduce_rows(pieces, scan)

    values, repeats, offsets, totals, bursts, zeros = reduced.histograms
    assert offsets[-1] == len(values) == len(repeats)
    for index, pixel in enumerate(counts.reshape(-1, shape[2])):
        entries, expected = slice(*offsets[index : index + 2]), np.unique_counts(pixel[pixel > 0])
        assert values[entries].tolist() == expected.values.tolist()
        assert repeats[entries].tolist() == expected.counts.tolist()
    np.testing.assert_array_equal(totals, counts.sum(-1).ravel())
    np.testing.assert_array_equal(bursts, np.count_nonzero(counts, axis=-1).ravel())
    np.testing.assert_array_equal(zeros, shape[2] - bursts)

    flat = flattened(counts.astype(np.uint16))
    np.testing.assert_array_equal(reduced.profiles, dwell_profiles(flat, *shape[1:]))
    np.testing.assert_array_equal(reduced.lags, lag_sums(flat, bursts, shape[1], scan.pixels))
    alone = [reduce_rows([row[None].astype(np.uint16)], scan).digests[0] for row in counts]
    assert reduced.digests.tolist() == alone


def test_a_digest_tells_rows_that_differ_in_one_count_or_in_the_order_of_two_pixels():
    row = draw((1, 16, 50), 3, 0.2).astype(np.uint8)
    rows = [row]
    for pixel in range(16):
        rows += [row.copy(), row.copy()]
        rows[-2][0, pixel, 0] += 1
        rows[-1][0, [pixel, pixel - 1]] = row[0, [pixel - 1, pixel]]
    assert len(set(reduce_rows(rows, Scan(33, 16, 50)).digests.tolist())) == 33


def test_a_piece_of_another_shape_is_refused_before_any_kernel_reads_it():
    with pytest.raises(ValueError, match="not 2 rows of 4 pixels"):
        reduce_rows([np.zeros((1, 4, 5), "u1"), np.zeros((1, 3, 5), "u1")], Scan(2, 4, 5))
