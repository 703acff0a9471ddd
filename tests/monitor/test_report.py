import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

from folders import SCAN, START_S, report, store, store_run
from pbmsim.beams import Beam
from pbmstream import Scan, reconstruct
from pbmstream.monitor.report.stability import Series, allan_deviation, beam_series
from pbmstream.storage.logbook.database import open_logbook
from support import assert_one_line_error, run_cli, simulate

NAMES = ['=1+1,"x"', "<script>alert(1)</script>", "'); DROP TABLE frames; --", "@\x1b[2J\n顕微鏡"]


def printed_total(text, unit="particles"):
    text = text.replace(" k", "e3").replace(" M", "e6")
    return map(float, re.search(rf"(\S+) {unit} \((\S+) to (\S+)\)", text).groups())


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("beam", [Beam(), Beam("blanking", event_pixel=12_000)], ids=["on", "off"])
def test_the_total_of_ten_frames_holds_the_truth(tmp_path, beam, seed):
    """The blanking takes one frame whole, and parts of two others."""
    truth = store_run(tmp_path / "out", simulate(beam=beam, seed=seed, **SCAN), 10)
    text = report(tmp_path / "out")[0].stdout
    area_cm2 = 32 * 64 * 4e-14
    for unit, size in (("particles", 1), ("pC", 1.602177e-7), ("particles/cm²", 1 / area_cm2)):
        value, low, high = printed_total(text, unit)
        assert 0.975 * truth * size < low < truth * size < high
        assert value == pytest.approx(truth * size, rel=0.012)
        # A frame with no count at all is allowed one and a half times the usual dose.
        assert high / value == pytest.approx(1.2 if beam.kind == "blanking" else 1.01, abs=0.01)


def test_the_allan_deviation_is_that_of_white_noise_and_of_a_drift():
    time = np.arange(4096) + 0.5
    noise = 1 + 0.1 * np.random.default_rng(0).standard_normal(4096)
    with_gap = Series(np.where(time > 2048, time + 1e6, time), noise, 1.0, True, 0.1, noise, noise)
    for point in allan_deviation(with_gap)[:6]:
        assert point.deviation == pytest.approx(0.1 / point.time**0.5, rel=3 / point.pairs**0.5)
        assert point.noise == pytest.approx(0.1 / point.time**0.5, rel=0.02)
    for point in allan_deviation(Series(time, 1 + 1e-5 * (time - 2048), 1.0, True, 0, time, time)):
        assert point.deviation == pytest.approx(1e-5 * point.time / 2**0.5)


def test_frames_that_came_with_pauses_keep_their_places_in_time(tmp_path):
    store_run(tmp_path / "out", simulate(beam=Beam("steady"), **SCAN), 3)
    report(tmp_path / "out")
    with open_logbook(tmp_path / "out") as database:
        series = beam_series(database, "run")
    assert series.time[::16] == pytest.approx([0, 10, 20], abs=0.001)
    assert series.value == pytest.approx(1.602, rel=0.04)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_in_the_terminal_the_csv_and_the_page(tmp_path, result):
    for number, name in enumerate(NAMES):
        store(tmp_path / "out", replace(result, source=name), name, 0, START_S + number)
    done, rows = report(tmp_path / "out", "--html", tmp_path / "run.html")
    cells = {"'" + NAMES[0], NAMES[1], NAMES[2], "'@\\x1b[2J\\n顕微鏡"}
    assert {row["stream"] for row in rows} == {row["source"] for row in rows} == cells
    assert not [row for row in rows if row["file"].startswith(("=", "@"))]
    assert "\x1b" not in done.stdout
    page = Page((tmp_path / "run.html").read_text(encoding="utf-8"))
    assert all(f"Stream {name}" in page.text for name in NAMES[:3])
    assert {"svg", "img"} <= page.tags
    assert "script" not in page.tags
    assert all(link.startswith("data:") for link in page.links)
    assert len(report(tmp_path / "out", "--stream", NAMES[2])[1]) == 1


@pytest.mark.parametrize("source", ["-1+1", " +1", "a\nb"])
def test_a_cell_of_ordinary_characters_is_still_no_formula_and_one_line(tmp_path, result, source):
    store(tmp_path / "out", replace(result, source=source))
    (row,) = report(tmp_path / "out")[1]
    assert row["source"] in ("'" + source, "a\\nb")


def test_report_names_what_is_wrong_and_replaces_only_a_report(tmp_path, result):
    assert_one_line_error(run_cli("report", tmp_path / "absent"), "no such folder")
    assert_one_line_error(run_cli("report", tmp_path), "holds no results")
    assert not list(tmp_path.iterdir())
    path = store(tmp_path / "out", result)
    assert_one_line_error(run_cli("report", tmp_path / "out", "--stream", "x"), "'run'")
    before = path.read_bytes()
    assert_one_line_error(run_cli("report", tmp_path / "out", "--csv", path), "another name")
    assert path.read_bytes() == before
    assert len(report(path.parent)[1]) == 1  # a stream's own folder
    assert not list(path.parent.glob("logbook*"))


def beam_facts(text):
    pattern = r"mean (\S+) ± \S+ pA, lowest (\S+), highest (\S+)"
    return map(float, re.search(pattern, text).groups())


def test_a_hum_is_in_the_range_and_in_words_and_makes_no_slow_ripple(tmp_path):
    """A sixteenth of a frame is 1.1 periods of the mains, which would alias to 4.5 Hz."""
    out, dwell_s = tmp_path / "out", 1.1 * 0.02 / 1024
    store_run(out, simulate((128, 128), Beam("hum", variation=0.1), dwell_s=dwell_s), 2)
    text = report(out)[0].stdout
    mean, lowest, highest = beam_facts(text)
    assert (lowest / mean, highest / mean) == pytest.approx((0.9, 1.1), abs=0.02)
    assert float(re.search(r"hums at (\S+) Hz.*2 of 2", text)[1]) == pytest.approx(50, abs=0.1)
    with open_logbook(out) as database:
        assert beam_series(database, "run").value.std() < 0.003 * mean  # aliased, it is 0.6%


def test_a_switching_beam_is_named_with_its_levels(tmp_path):
    beam = Beam("flicker", variation=0.3, correlation=0.99)
    store_run(tmp_path / "out", simulate((64, 128), beam, **SCAN), 1)
    text = report(tmp_path / "out")[0].stdout
    assert "it switches between 1.1" in text
    assert [*beam_facts(text)][1:] == pytest.approx([0.7 * 1.602, 1.3 * 1.602], rel=0.06)


def test_the_dose_in_a_rectangle_or_a_mask_and_over_a_stated_area(tmp_path):
    out, mask = tmp_path / "out", np.zeros((32, 64), np.uint8)
    store_run(out, simulate(beam=Beam("steady"), **SCAN), 3)
    mask[4:20, 32:] = 255
    np.save(tmp_path / "mask.npy", mask)
    Image.fromarray(mask).save(tmp_path / "mask.png")
    for region in ("4:20,32:", tmp_path / "mask.npy", tmp_path / "mask.png"):
        text = report(out, "--region", region)[0].stdout.partition("dose in region")[2]
        _, low, high = printed_total(text)
        assert 0.95 * 60 * 512 < low < 60 * 512 < high < 1.05 * 60 * 512
    assert_one_line_error(run_cli("report", out, "--region", "0:33,:"), "32×64")
    assert_one_line_error(run_cli("report", out, "--region", "left"), "--region")
    text = report(out, "--area", "2 µm²")[0].stdout
    per_cm2 = next(printed_total(text, "particles/cm²"))
    assert per_cm2 == pytest.approx(next(printed_total(text)) / 2e-8, rel=1e-3)


def test_the_mean_current_weighs_each_frame_by_its_time(tmp_path):
    rng = np.random.default_rng(0)
    (folder := tmp_path / "run").mkdir()
    for number, dwell_s in enumerate([9e-6, 1e-6]):
        counts = rng.poisson(3 * rng.poisson(0.2, (48, 48, 100)))
        result = reconstruct(counts, scan=Scan(48, 48, 100, dwell_s=dwell_s))
        result.save(folder / f"frame-{number:06}.h5")
    printed = re.search(r"mean ([\d.]+) ±", run_cli("report", tmp_path).stdout)[1]
    assert float(printed) == pytest.approx(40 * 1.602e-19 / 10e-6 * 1e12, rel=0.02)
