"""The total dose of a milling pattern, from a detector's voltage."""

import numpy as np
import pytest

from analogue_rig import PARTICLES_A_PA, causes, frames_of, process, record, texture
from patterns import patterns
from pbmstream.frames.noise_calibration import calibrate_noise
from pbmstream.results.summary import summarise

pytestmark = pytest.mark.sweep

PATTERNS, ETA = patterns(128), texture((128, 128))
CURRENT_PA = 4


@pytest.fixture(scope="module")
def profile():
    frames = frames_of(record(np.vstack([ETA, ETA]), CURRENT_PA, 5), (256, 128))
    return calibrate_noise(frames, CURRENT_PA * PARTICLES_A_PA).profile


@pytest.mark.parametrize("name", ["wide bar", "disc", "dots", "slanted grating", "lettering"])
def test_a_pattern_is_read_from_the_pixels_that_had_the_beam(profile, name):
    result = process(record(ETA, CURRENT_PA * PATTERNS[name]), ETA.shape, profile)
    summary, truth = summarise(result), CURRENT_PA * PARTICLES_A_PA * PATTERNS[name].sum()
    np.testing.assert_array_equal(result.exposed, PATTERNS[name])
    # One pixel's noise gives the dose to about a half.
    chance = np.hypot(0.5 / np.sqrt(PATTERNS[name].sum()), profile.scale_std)
    assert summary["total_particles"] == pytest.approx(truth, rel=3 * chance)
    assert summary["total_particles_low"] <= truth <= summary["total_particles_high"]


@pytest.mark.slow
def test_a_pattern_of_two_lines_is_not_refused(profile):
    result = process(record(ETA, CURRENT_PA * PATTERNS["line"]), ETA.shape, profile)
    np.testing.assert_array_equal(result.exposed, PATTERNS["line"])


@pytest.mark.parametrize("current_pa", [0.08, 0.15])
def test_the_dim_parts_of_a_specimen_at_a_low_current_had_the_beam(current_pa):
    eta = texture((128, 128), (0.6, 5)) * np.where(np.arange(128) < 64, 0.5, 1)
    result = process(record(eta, current_pa, gain=0.1), eta.shape, readout="analogue")
    assert result.exposed.all()
    assert "no signal" not in causes(result)
