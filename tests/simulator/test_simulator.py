import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import stats

from pbmsim.beams import Beam
from pbmsim.comparison import mse
from pbmsim.counts import draw_counts
from pbmsim.faults import Faults
from pbmsim.specimens import read_picture, scaled
from pbmsim.study.scoring import tuned_dft_nulling
from pbmstream import InputError, Scan, estimators
from pbmstream.protocol.messages import Rows
from support import simulate


def trace(beam, pixels, dwell_s=2e-6):
    return beam.start(np.random.default_rng(0), pixels, dwell_s)(np.arange(float(pixels)))


@pytest.mark.parametrize(("eta", "dose", "n"), [(3, 20, 200), (0.5, 200, 200), (2, 30, 10)])
def test_counts_follow_the_neyman_law(eta, dose, n):
    counts = draw_counts(np.random.default_rng(0), np.full(20000, float(eta)), np.array(dose), n)
    totals = counts.sum(-1)
    assert totals.mean() == pytest.approx(dose * eta, rel=0.01)
    assert totals.var() == pytest.approx(dose * eta * (1 + eta), rel=0.04)
    for values, mean in ((counts.ravel(), dose / n), (totals, dose)):
        seen = np.bincount(values.astype(int))
        expected = len(values) * estimators.neyman_pmf(np.arange(len(seen)), eta, mean)
        common = expected > 10
        assert (
            stats.chi2.sf((np.square(seen - expected) / expected)[common].sum(), common.sum())
            > 1e-3
        )


@pytest.mark.parametrize("kind", ["ar1", "flicker"])
def test_a_random_beam_has_the_set_mean_spread_and_correlation(kind):
    dose = trace(Beam(kind, 20, 0.2, 0.99), 1_000_000)
    assert dose.mean() == pytest.approx(20, rel=0.01)
    assert dose.std() == pytest.approx(4, rel=0.03)
    assert 1 - np.corrcoef(dose[1:], dose[:-1])[0, 1] == pytest.approx(0.01, rel=0.05)
    assert (len(np.unique(dose)) == 2) == (kind == "flicker")


def test_a_wild_beam_stays_positive():
    assert trace(Beam(variation=1.0, correlation=0.5), 10000).min() > 0


def test_the_other_beams_have_their_shapes():
    assert set(trace(Beam("steady"), 100)) == {20}
    assert trace(Beam("step"), 100)[[49, 50]].tolist() == [20, 24]
    assert trace(Beam("decay"), 100)[[0, 50]] == pytest.approx([20, 16])
    assert np.flatnonzero(trace(Beam("blanking"), 100) == 0).tolist() == [*range(50, 60)]
    hum = np.abs(np.fft.rfft(trace(Beam("hum"), 10000, dwell_s=1e-4) - 20))
    assert (hum.argmax(), hum.max() / 5000) == (50, pytest.approx(4))


def test_a_seed_fixes_the_counts_and_the_beam_runs_on_between_frames():
    first, again, other = (simulate(seed=seed) for seed in (0, 0, 1))
    frame = first.frame()
    np.testing.assert_array_equal(frame.counts, again.frame().counts)
    assert not np.array_equal(frame.counts, other.frame().counts)
    assert abs(first.frame().dose[0, 0] - frame.dose[-1, -1]) < 0.8


@pytest.mark.parametrize(
    "name", ["grey.png", "deep.png", "colour.png", "alpha.png", "palette.gif", "double.tif"]
)
def test_any_picture_can_be_the_specimen(tmp_path, name):
    ramp, path = np.arange(48).reshape(6, 8), tmp_path / name
    grey = Image.fromarray((5 * ramp).astype(np.uint8))
    if name == "double.tif":
        tifffile.imwrite(path, ramp / 7)
    elif name == "deep.png":
        Image.fromarray((300 + 3 * ramp).astype(np.uint16)).save(path)
    else:
        grey.convert(
            {"grey": "L", "colour": "RGB", "alpha": "RGBA", "palette": "P"}[path.stem]
        ).save(path)
    np.testing.assert_allclose(scaled(read_picture(path), (1, 5)), 1 + 4 * ramp / 47)


def test_a_file_that_is_no_picture_is_named(tmp_path):
    (tmp_path / "notes.png").write_text("no picture")
    with pytest.raises(InputError, match="can't be read as a picture"):
        read_picture(tmp_path / "notes.png")


def test_faults_drop_repeat_reorder_and_abort():
    messages = [Rows("a", 0, row, Scan(400, 1, 1), np.zeros((1, 1, 1))) for row in range(400)]

    def rows(**faults):
        return [message.row for message in Faults(**faults).apply(messages, 0)]

    assert rows() == [*range(400)]
    assert 330 < len(rows(drop=0.1)) < 390
    assert 410 < len(rows(repeat=0.1)) < 470
    assert rows(reorder=0.1) != sorted(rows(reorder=0.1)) == [*range(400)]
    assert rows(abort_after_rows=7) == [*range(7)]


def test_dft_tuning_finds_the_best_of_all_windows():
    counts, eta, _ = simulate((12, 14), Beam(correlation=0.98, variation=0.4)).frame()
    image = estimators.conventional(counts, 20)
    best = min(mse(estimators.dft_nulling(image, w, h), eta) for w in range(8) for h in range(7))
    assert mse(tuned_dft_nulling(image, eta, 7), eta) == pytest.approx(best)
    assert best < mse(image, eta)
