"""`check` on ordinary pictures, which are drawn here from the bursts' own law."""

import json

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import gaussian_filter

from pbmstream.checks.picture_file import parse_settings
from support import assert_one_line_error, outside_data, run_cli

FLAGS = ("--current-pa", 20, "--dwell", "1us")
DOSE = 124.8
FEI = (
    "[Beam]\r\nBeam=IBeam\r\nScan=IScan\r\n[EBeam]\r\nBeamCurrent=1e-9\r\n[IBeam]\r\n"
    "BeamCurrent=2e-11\r\n[Scan]\r\nDwelltime=1e-6\r\nIntegrate=4\r\n[Image]\r\nResolutionY=512\r\n"
)


def picture(eta, brightest=150.0, scans=1, contrast=0.75):
    """Bands whose median yield is `eta`."""
    rng = np.random.default_rng(0)
    yields = eta * np.repeat(np.linspace(1 - contrast, 1 + contrast, 16), 32)
    electrons = rng.poisson(rng.poisson(DOSE * scans, (512, 512)) * yields)
    grey = 12 + electrons * (brightest - 12) / (DOSE * scans * yields.max())
    return grey.round().clip(0, 255).astype("u1")


def check(path, tmp_path, *flags):
    done = run_cli("check", path, "--json", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def check_drawn(grey, tmp_path, flags=FLAGS):
    Image.fromarray(grey).save(tmp_path / "a.png")
    return check("a.png", tmp_path, *flags)


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [("ion_20pA", (), 0.17), ("electron_50pA", (), 0.03), ("ion_20pA_bright_edges", FLAGS, 0.05)],
)
def test_real_pictures_give_their_yields(name, flags, expected, tmp_path):
    found = check(outside_data(f"pictures/{name}.tif"), tmp_path, *flags)
    assert found["detected_yield"] == pytest.approx(expected, rel=1 / 3)
    assert (found["readout"], found["filtered"]) == ("analogue", False)
    assert found["clipped"] == ("edges" in name)


@pytest.mark.parametrize("eta", [0.1, 1.0, 3.0])
def test_a_drawn_picture_gives_its_yield(eta, tmp_path):
    found = check_drawn(picture(eta), tmp_path)
    assert found["detected_yield"] == pytest.approx(eta, rel=1 / 3)
    assert not any(found[name] for name in ("clipped", "filtered", "averaged"))
    with Image.open(tmp_path / found["plot"]) as plot:
        assert plot.width > 2 * plot.height


def test_the_makers_metadata_gives_the_beam_the_averaging_and_the_data_bar(tmp_path):
    with_bar = np.vstack([picture(0.2, scans=4), np.full((60, 512), 255, "u1")])
    tifffile.imwrite(tmp_path / "a.tif", with_bar, extratags=[(34682, "s", 0, FEI, True)])
    found = check("a.tif", tmp_path)
    assert found["detected_yield"] == pytest.approx(0.2, rel=0.2)
    assert (found["averaged"], found["clipped"]) == (True, False)


def test_spoilt_pictures_are_named(tmp_path):
    assert check_drawn(picture(0.2, brightest=320), tmp_path)["clipped"]
    assert check_drawn(gaussian_filter(picture(0.2), 0.6), tmp_path)["filtered"]
    for grey, words in ((picture(3, scans=8), "averaged"), (picture(1, contrast=0), "contrast")):
        found = check_drawn(grey, tmp_path)
        assert found["detected_yield"] is None
        assert words in found["text"][0]


def test_what_cannot_be_checked_gets_one_line(tmp_path):
    Image.fromarray(picture(1)).save(tmp_path / "plain.png")
    Image.new("L", (300, 300)).save(tmp_path / "black.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "plain.png").read_bytes()[:999])
    for name, flags, words in (
        ("plain.png", (), "--current-pa and --dwell"),
        ("black.png", FLAGS, "black nor white"),
        ("cut.png", FLAGS, "can't be read"),
        ("absent.png", FLAGS, "no such file"),
    ):
        assert_one_line_error(run_cli("check", name, *flags, cwd=tmp_path), words)


@given(st.integers(0, len(FEI)), st.text() | st.floats().map(str))
def test_any_metadata_gives_usable_settings(at, text):
    settings = parse_settings(FEI[:at] + text + FEI[at:])
    assert all(value is None or 0 < value < np.inf for value in settings[:4])
