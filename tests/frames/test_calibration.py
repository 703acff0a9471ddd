"""`calibrate`, and its profile on other scans."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest

from pbmsim.beams import Beam
from pbmsim.comparison import coverage
from pbmsim.detectors import DetectorFaults
from pbmsim.specimens import procedural
from pbmsim.study.detectors import OTHER_LAWS, SETTINGS, calibrated_bias
from pbmstream import InputError, Scan, Sender, read_result, reconstruct
from support import ROOT, assert_one_line_error, kinds, run_cli, simulate

FAULTS = DetectorFaults(0.2, 0.6, 0.1)
STEADY = ("--beam", "steady", "--size", "64x256")
DETECTOR = ("--excess-variance", 0.2, "--dark-counts", 0.6, "--tail", 0.1)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A scan at 1.6 pA, a blanked one, and the profiles with and without a dwell."""
    folder = tmp_path_factory.mktemp("lab")
    np.save(
        folder / "blank.npy", np.random.default_rng(0).poisson(0.003, (64, 256, 200)).astype("u1")
    )
    for line in (
        ("simulate", "--out", "cup.pbm", "--current-pa", 1.6, *STEADY, *DETECTOR),
        ("simulate", "--out", "cup.npy", "--dose", 20, *STEADY, *DETECTOR),
        (
            "calibrate",
            "cup.pbm",
            "--current-pa",
            "1.6pA",
            "--dark",
            "blank.npy",
            "--out",
            "timed.toml",
        ),
        ("calibrate", "cup.npy", "--dose", 20, "--out", "untimed.toml"),
    ):
        done = run_cli(*line, cwd=folder)
        assert done.returncode == 0, done.stderr
    return folder


def test_a_profile_is_in_physical_units(lab):
    profile = tomllib.loads((lab / "timed.toml").read_text(encoding="utf-8"))
    assert profile["tail_s"] == pytest.approx(1e-9, rel=0.1)
    assert profile["dark_counts_per_s"] == pytest.approx(3e5, rel=0.04)
    assert profile["excess_variance"] == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("path", ["timed.toml", ROOT / "tests/data/profile1/profile.toml"])
def test_it_holds_at_another_current_dwell_and_n(lab, path):
    microscope = simulate(
        (192, 256), Beam(dose=10), 100, 3, detector=DetectorFaults(0.2, 1.2, 0.025), dwell_s=4e-6
    )
    counts, _, dose = microscope.frame()
    result = reconstruct(counts, scan=microscope.scan, detector=lab / path)
    assert (result.warnings, result.detector.origin) == ([], "profile")
    assert result.dose.mean() == pytest.approx(dose.mean(), rel=0.025)
    assert 0.01 <= result.scale_std < 0.02
    assert coverage(result.dose, result.dose_std, dose) > 90


@pytest.mark.parametrize("law", OTHER_LAWS)
@pytest.mark.parametrize("name", ["ion", pytest.param("electron", marks=pytest.mark.slow)])
def test_one_calibration_mends_a_law_outside_the_family(name, law):
    assert abs(calibrated_bias(SETTINGS[name], OTHER_LAWS[law], procedural(192, 192, 0), 0)) < 2.5


@pytest.mark.parametrize(
    ("profile", "scan", "cause"),
    [
        ("untimed.toml", Scan(4, 8, 100), "no dwell stated"),
        ("untimed.toml", Scan(4, 8, 200, dwell_s=4e-6), "no dwell stated"),
        ("timed.toml", Scan(4, 8, 100), "--dwell"),
    ],
)
def test_it_is_refused_where_it_cannot_apply(lab, profile, scan, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(np.ones((4, 8, scan.subacquisitions)), scan=scan, detector=lab / profile)


def test_counts_from_another_detector_are_named(lab):
    counts, _, dose = simulate((64, 128), detector=replace(FAULTS, tail=0.25)).frame()
    result = reconstruct(counts, detector=lab / "untimed.toml")
    assert "detector mismatch" in kinds(result)
    assert coverage(result.dose, result.dose_std, dose) > 90


def test_live_it_is_right_from_the_first_row_and_a_misfit_costs_no_frame(lab, serve):
    rig = serve(detector=str(lab / "timed.toml"))
    counts = simulate((8, 512), Beam("steady"), detector=FAULTS).frame().counts
    rig.send(counts, scan={"dwell_s": 2e-6, "dose": 20.0})
    first = rig.expect("beam", row=0)
    assert first["dose"] == pytest.approx(20, abs=2.5 * first["dose_std"])
    assert first["dose_std"] < 1.2
    assert rig.result().dose_live[1:].mean() == pytest.approx(20, rel=0.025)
    with Sender(rig.listen, Scan(8, 512, 100), stream="other") as sender:
        sender.send(counts[..., :100])
    result = rig.result(stream="other")
    assert "detector mismatch" in kinds(result)
    assert result.detector.origin == "learned"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("cup.npy --out x.toml", "--current-pa or --dose"),
        ("cup.npy --dose 20", "--out"),
        ("cup.npy --current-pa 1.6 --out x.toml", "--dwell"),
        ("cup.pbm --current-pa 16 --out x.toml", "check the current"),
        ("blank.npy --dose 20 --axes yxn --out x.toml", "no bursts"),
        ("cup.npy --dose 20 --dark cup.pbm --out x.toml", "not blanked"),
    ],
)
def test_a_calibration_that_would_mislead_is_refused(lab, flags, cause):
    assert_one_line_error(run_cli("calibrate", *flags.split(), cwd=lab), cause)
    assert not (lab / "x.toml").exists()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format_version = 1", "format_version = 3", "upgrade"),
        ("tail_s =", "tial_s =", "tial_s"),
        ("tail_s = ", "tail_s = -", "tail must be"),
        ("dwell_s =", "# dwell_s =", "in seconds exactly when"),
        ("pbmstream detector", "some", "not a detector profile"),
    ],
)
def test_a_spoilt_profile_is_named(lab, tmp_path, old, new, cause):
    (path := tmp_path / "spoilt.toml").write_text(
        (lab / "timed.toml").read_text(encoding="utf-8").replace(old, new)
    )
    assert_one_line_error(
        run_cli("process", lab / "cup.pbm", "--detector", path), "spoilt.toml", cause
    )


def test_a_known_current_gives_the_height_of_an_electron(tmp_path):
    scan = ("--size", "32x64", "--flyback", 20.3)
    for name, current in (("cup.npy", 0.105), ("next.npy", 0.08)):
        flags = ("--waveform", "--frames", 8, "--beam", "steady", "--current-pa", current, *scan)
        assert run_cli("simulate", "--out", name, *flags, cwd=tmp_path).returncode == 0
    reading = ("--sample-rate", "100MS/s", "--size", "32x64")
    done = run_cli(
        "calibrate", "cup.npy", "--current-pa", 0.105, "--out", "p.toml", *reading, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    volts = tomllib.loads((tmp_path / "p.toml").read_text(encoding="utf-8"))["volts_per_electron"]
    assert volts == pytest.approx(0.163, rel=0.08)
    run_cli("process", "next.npy", "--detector", "p.toml", "--integrate", 8, *reading, cwd=tmp_path)
    result = read_result(tmp_path / "results/next/integrated-000000.h5")
    assert result.dose.mean() / 8 * result.scan.picoamps_per_dose == pytest.approx(0.08, rel=0.04)
