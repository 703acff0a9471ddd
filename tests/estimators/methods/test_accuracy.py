"""Small, seeded versions of `pbmstream study`."""

import numpy as np
import pytest

from pbmsim.beams import Beam
from pbmsim.comparison import coverage, mse
from pbmsim.examples import EXAMPLES
from pbmsim.microscope import Microscope
from pbmsim.specimens import procedural, read_picture, scaled
from pbmsim.study.scoring import excess_percent, run_trial
from pbmstream import estimators, reconstruct
from support import assert_same_final, kinds, outside_data, simulate

pytestmark = pytest.mark.sweep


def check_example(number, picture):
    example = EXAMPLES[number]
    scores = run_trial(example, picture, seed=number).scores
    # A slow beam leaves only some hundred independent errors in a small frame.
    sampling = 0.2 if example.beam.correlation > 0.999 else 0.05
    assert scores["dose adaptive"] < (1.1 + sampling) * scores["bound"]
    assert scores["dose live"] < 1.3 * scores["dose informed"]
    assert scores["dose sequential"] < example.paper_dose_mse
    assert excess_percent(scores, "adaptive") < example.paper_excess_percent[2]
    assert scores["dose covered adaptive"] == pytest.approx(95, abs=2 + 10 * sampling)
    assert 92 <= scores["eta covered adaptive"] <= 98
    return scores


@pytest.mark.parametrize("number", EXAMPLES)
def test_the_six_examples_on_a_real_micrograph(number):
    scores = check_example(number, read_picture(outside_data("micrographs/sponge0.png")))
    assert excess_percent(scores, "sequential") < EXAMPLES[number].paper_excess_percent[2] + 0.2


def test_example_1_on_the_procedural_specimen():
    check_example(1, procedural(256, 256, 0))


def test_the_result_does_not_depend_on_the_nominal_dose(counts):
    for nominal in (12, 28):
        assert_same_final(reconstruct(counts, nominal), reconstruct(counts))


@pytest.mark.parametrize("assumed", [0.9, 0.9999])
def test_a_wrong_correlation_is_only_a_start(assumed):
    counts, _, dose = simulate((128, 256)).frame()
    result = reconstruct(counts, 20, correlation=assumed, variation=0.05)
    assert mse(result.dose, dose) < 1.02 * mse(reconstruct(counts).dose, dose)
    assert result.beam.variation == pytest.approx(0.2, abs=0.05)
    assert result.beam.correlation_pixels == pytest.approx(1000, rel=0.5)


def test_pinned_values_are_not_learned(counts):
    beam = reconstruct(counts, 21, correlation=0.99, variation=0.1, pin=True).beam
    assert (beam.mean, beam.variation, beam.correlation) == (21, 0.1, 0.99)
    steady = reconstruct(counts, 21, variation=0, pin=True)
    np.testing.assert_allclose(steady.eta, estimators.trml(counts, 21), rtol=1e-5)


@pytest.mark.parametrize("beam", [Beam("steady"), Beam()])
def test_real_bands_gain_no_artefact(beam):
    eta = scaled(procedural(192, 256, 0), (1, 3)) + 2 * (np.arange(192)[:, None] // 8 % 2)
    counts, _, dose = Microscope(eta, beam, 200, 0).frame()
    assert mse(reconstruct(counts).eta, eta) < 1.005 * mse(estimators.trml(counts, dose), eta)


def test_the_yield_is_trml_at_the_reported_dose(counts):
    result = reconstruct(counts)
    np.testing.assert_allclose(result.eta, estimators.trml(counts, result.dose), rtol=1e-5)


def test_a_white_flicker_is_not_taken_for_a_steady_beam():
    counts, _, dose = simulate((128, 256), Beam(correlation=0.0)).frame()
    result = reconstruct(counts)
    assert result.beam.variation == pytest.approx(0.2, abs=0.03)
    assert coverage(result.dose, result.dose_std, dose) > 90


@pytest.mark.parametrize(
    ("beam", "n", "yields"),
    [
        *((example.beam, example.subacquisitions, example.yields) for example in EXAMPLES.values()),
        *((Beam(kind), 200, (1, 5)) for kind in ("steady", "step", "decay", "hum", "flicker")),
        (Beam(dose=1.3), 200, (1, 5)),
        (Beam(dose=1.3), 5, (1, 5)),
        (Beam(), 20, (1, 5)),
        (Beam(), 200, (8, 20)),
        (Beam(), 200, (0.1, 0.4)),
    ],
)
def test_healthy_data_gives_no_warning(beam, n, yields):
    counts, _, dose = simulate((64, 128), beam, n, yields=yields).frame()
    result = reconstruct(counts, dose.mean())
    assert kinds(result) == []
    assert abs(result.dose.mean() - dose.mean()) < 2 * result.dose_std.mean()
