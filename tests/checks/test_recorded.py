"""`check` on a short trace and on counts."""

import json

import numpy as np
import pytest

from analogue_rig import LEVEL, record, texture
from pbmsim.beams import Beam
from pbmstream import read_result
from support import assert_one_line_error, run_cli, simulate

RATE = ("--sample-rate", "100MS/s")


def checked(folder, data, *flags):
    np.save(folder / "a.npy", data)
    done = run_cli("check", folder / "a.npy", "--json", "--plot", folder / "a.png", *flags)
    assert done.returncode == 0, done.stderr
    assert (folder / "a.png").stat().st_size > 10_000
    return json.loads(done.stdout)


def scatter_in_a_millisecond(folder, *flags):
    """Of what `process` reads from a steady beam, when it is told to trust no earlier reading."""
    free = ("--variation", 0.9, "--correlation", 0.99, "--pin")
    done = run_cli("process", folder / "a.npy", "--out", folder, *flags, *free)
    assert done.returncode == 0, done.stderr
    dose = read_result(folder / "a" / "frame-000000.h5").dose.ravel()
    means = dose[: len(dose) // 500 * 500].reshape(-1, 500).mean(axis=1)
    return means.std() / means.mean()


@pytest.mark.slow
@pytest.mark.parametrize(("current_pa", "rough"), [(0.1, True), (20, False)])
def test_a_yield_that_the_noise_hardly_shows_is_called_rough(tmp_path, current_pa, rough):
    np.save(tmp_path / "a.npy", record(texture((128, 128)), current_pa))
    flags = (*RATE, "--size", "128", "--readout", "analogue", "--plot", tmp_path / "a.png")
    said = " ".join(run_cli("check", tmp_path / "a.npy", *flags).stdout.split())
    assert "The detected yield is" in said
    assert ("only a rough figure" in said) == rough


@pytest.mark.slow
@pytest.mark.parametrize(
    ("current_pa", "yields"), [(0.1, (1, 5)), (2, (1, 5)), (200, (1, 5)), (20, (0.2, 1))]
)
def test_the_predicted_precision_is_what_process_reaches(tmp_path, current_pa, yields):
    eta, flags = texture((256, 128), yields), (*RATE, "--size", "256x128")
    found = checked(tmp_path, record(eta, current_pa), *flags)
    reached = scatter_in_a_millisecond(tmp_path, *flags)
    print(found["readout"], found["precision_1ms"], reached)
    assert 1 / 1.5 < found["precision_1ms"] / reached < 1.5
    assert found["detected_yield"] == pytest.approx(eta.mean(), rel=0.35)


def test_a_trace_needs_no_size_and_its_pulse_level_and_noise_are_given(tmp_path):
    found = checked(tmp_path, record(texture(), 20), *RATE)
    assert found["readout"] == "analogue"
    assert found["blanked_level"] == pytest.approx(LEVEL, abs=1e-3)
    assert found["noise"] == pytest.approx(0.001, rel=0.2)
    assert 50e-9 < found["pulse_width_s"] < 200e-9
    assert found["current_pa"] == pytest.approx(20, rel=0.26)
    assert not found["clipped"]


def test_counts_give_their_yield_and_precision(tmp_path):
    counts, eta, _ = simulate((128, 256), Beam("steady")).frame()
    found = checked(tmp_path, counts, "--dwell", "2us")
    assert (found["readout"], found["text"][-1]) == ("counted", "Nothing needs to be changed.")
    assert found["detected_yield"] == pytest.approx(eta.mean(), rel=0.03)
    reached = scatter_in_a_millisecond(tmp_path, "--dwell", "2us")
    print(found["precision_1ms"], reached)
    assert 1 / 1.5 < found["precision_1ms"] / reached < 1.5


def test_noise_alone_is_refused_with_its_cause(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(size=2_000_000).astype("f4"))
    assert_one_line_error(run_cli("check", tmp_path / "a.npy", *RATE), "no pulses")
