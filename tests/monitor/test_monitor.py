import csv
import json

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from folders import START_S, store
from pbmsim.beams import Beam
from pbmstream import Scan, reconstruct
from pbmstream.monitor.history import History
from pbmstream.monitor.model import Model
from pbmstream.monitor.picture import Picture
from pbmstream.monitor.snapshot import snapshot
from pbmstream.monitor.spectrum import Spectrum
from pbmstream.protocol.publications import Publication
from pbmstream.results.summary import dose_trace
from pbmstream.server.reports import preview_reports
from rigs import free_address, ready_line, running
from support import WINDOWS, assert_one_line_error, fetch, run_process, simulate, wait_until

HOSTILE = '=cmd|"x"}\\\n\x1b[31m[bold]'


@pytest.fixture
def watched(serve, stack):
    rig = serve()
    flags = ("--from", rig.publish, "--http", "127.0.0.1:0", "--allow-host", "Scope.lab")
    rig.url = ready_line(stack.enter_context(running("monitor", *flags)))[0]
    wait_until(lambda: fetch(rig.url + "healthz")[0] == 200, "the monitor to hear the processor")
    return rig


def samples(url):
    families = text_string_to_metric_families(fetch(url + "metrics")[1])
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


@pytest.mark.slow
def test_metrics_follow_the_processor_and_health_fails_when_it_is_silent(watched, counts):
    watched.send(counts, [0], size=32, stream=HOSTILE, scan={"dwell_s": 2e-6, "dose": 40})
    beam, name = watched.expect("beam"), ("pbmstream_beam_current_amperes", HOSTILE)
    assert (
        wait_until(lambda: samples(watched.url).get(name), "the reading")
        == 1e-12 * beam["current_pa"]
    )
    wait_until(lambda: samples(watched.url)["pbmstream_results_written_total",] == 1, "the frame")
    found = samples(watched.url)
    assert all(key[0].startswith("pbmstream_") for key in found)
    assert found["pbmstream_messages_total", "accepted"] == 1
    assert found["pbmstream_alarm", "beam_current", HOSTILE] == 1
    assert found["pbmstream_refused_connections_total",] == 0
    watched.stop()
    wait_until(lambda: fetch(watched.url + "healthz")[0] == 503, "the health check to fail")
    assert samples(watched.url) == {("pbmstream_processor_up",): 0}


@pytest.mark.slow
def test_the_page_is_read_only_and_refuses_other_sites(watched):
    own = watched.url.rstrip("/")
    for path in ("", "static/page.js", "bokeh/bokeh.min.js", "api/state", "metrics", "healthz"):
        url = watched.url + path
        assert (
            fetch(url, Origin=own)[0]
            == fetch(url, Host="localhost")[0]
            == fetch(url, Host="scope.lab:80")[0]
            == 200
        )
        for headers in (
            {"Host": "evil.example"},
            {"Host": "192.0.2.1"},
            {"Origin": "http://evil.example"},
            {"Origin": "null"},
        ):
            assert fetch(url, **headers)[0] == 403
        assert fetch(url, method="POST")[0] == 405
    assert fetch(watched.url + "static/..%2fweb.py")[0] == 404
    assert (
        fetch(watched.url + "api/state?window=nan")[0]
        == fetch(watched.url + "api/state?stream=zz")[0]
        == 400
    )
    taken = own.removeprefix("http://")
    assert_one_line_error(
        run_process("monitor", "--from", watched.publish, "--http", taken), "already in use"
    )
    assert_one_line_error(
        run_process("monitor", "--from", watched.publish, "--http", "0.0.0.0:0"), "--insecure"
    )


def test_watch_prints_json_and_logs_the_beam_as_text(serve, counts, tmp_path):
    rig = serve()
    with running("watch", "--from", rig.publish, "--json", "--csv", tmp_path / "beam.csv") as watch:
        assert json.loads(watch.stdout.readline())["topic"] == "status"
        rig.send(counts, stream=HOSTILE)
        lines = list(
            iter(
                lambda: (line := json.loads(watch.stdout.readline()))["topic"] != "frame" and line,
                False,
            )
        )
    beams = [line for line in lines if line["topic"] == "beam"]
    with (tmp_path / "beam.csv").open(newline="") as file:
        logged = list(csv.DictReader(file))
    assert [float(row["dose"]) for row in logged] == [beam["dose"] for beam in beams]
    assert len(logged) == 32
    assert (beams[0]["stream"], logged[0]["stream"]) == (HOSTILE, '\'=cmd|"x"}\\\\n\\x1b[31m[bold]')


def test_watch_shows_names_as_text(serve, counts):
    rig = serve()
    with running("watch", "--from", rig.publish) as watch:
        wait_until(lambda: "waiting for the detector" in watch.stdout.readline(), "its first line")
        rig.send(counts, stream=HOSTILE)
        line = wait_until(
            lambda: "mean dose" in (line := watch.stdout.readline()) and line, "the frame"
        )
    assert "\\n\\x1b[31m[bold] frame 0" in line


def test_mains_hum_shows_as_a_line():
    microscope = simulate(
        (128, 256), Beam("hum", variation=0.05), dwell_s=1e-5, flyback_pixels=56.5
    )
    dose, step = dose_trace(reconstruct(microscope.frame().counts, scan=microscope.scan), 8192)
    spectrum = Spectrum()
    spectrum.add(dose, step * 1e-5)
    assert spectrum.line == pytest.approx(50, abs=1.5)
    assert 3 < spectrum.amplitude_percent.max() < 5.5


def test_a_large_frame_is_thinned_and_only_changed_rows_are_sent():
    picture, rows = Picture(4096, 4096), np.arange(8 * 4096, dtype=np.float32).reshape(8, 4096)
    since = picture.version
    for row in range(8):
        picture.paint_live(0, row, {"eta": rows[row : row + 1], "total": rows[row : row + 1]})
    assert picture.layers.shape == (3, 1024, 1024)
    np.testing.assert_allclose(picture.layers[1, :2], rows.reshape(2, 4, 1024, 4).mean(axis=(1, 3)))
    assert len(picture.changes(since)) == 4 * (1 + 2 + 3 * 2 * 1024)


def test_a_refined_frame_does_not_paint_over_the_next_frames_live_rows():
    picture, ones = Picture(4, 2), np.ones((4, 2), np.float32)
    picture.paint_live(0, 0, {"eta": ones, "total": ones})
    picture.paint_live(1, 0, {"eta": 3 * ones[:1], "total": ones[:1]})
    picture.paint_refined(0, 0, {"eta": 2 * ones, "total": ones, "dose": ones})
    assert picture.layers[1, :, 0].tolist() == [3, 2, 2, 2]


def test_hours_of_history_keep_their_extremes_and_their_gaps():
    history = History()
    for second in [*range(0, 20000), *range(30000, 40000)]:
        history.add(1e9 + second, np.array([9.0 if second == 5000 else 1.0]), np.array([0.1]))
    first, second = history.runs(1e9 + 40000, 43200)
    assert len(first["time"]) + len(second["time"]) <= 500
    assert (max(first["highest"]), max(second["highest"])) == (9, 1)
    assert second["time"][0] == pytest.approx(-10000, abs=100)


def test_the_conventional_image_is_as_bright_as_the_corrected_whatever_dose_is_stated(counts):
    for stated in (5, 80):
        result, model = reconstruct(counts, stated), Model()
        for message in preview_reports(result):
            model.take(message, 0)
        dose = snapshot(model, 0, None, 10)["view"]["picture"]["conventional_dose"]
        assert (result.total / dose).mean() == pytest.approx(result.eta.mean(), rel=1e-3)


@pytest.mark.skipif(WINDOWS, reason="Wine makes no symbolic links, and Windows wants a privilege")
@pytest.mark.slow
def test_a_folder_is_browsed_with_no_processor_and_nothing_outside_it_is_served(
    tmp_path, stack, result
):
    out = tmp_path / "out"
    for frame in range(30):
        store(out, result, "run", frame)
    (out / "run" / "frame-000030.h5").symlink_to(store(tmp_path / "private", result, "run", 30))
    flags = ("--from", free_address(), "--http", "127.0.0.1:0", "--out", out)
    url = ready_line(stack.enter_context(running("monitor", *flags)))[0] + "api/"

    def ask(query):
        return json.loads(fetch(f"{url}{query}&stream={b'run'.hex()}")[1])

    wait_until(lambda: ask("results?").get("total") == 31, "the folder to be read")
    files = sorted((out / "run").iterdir())
    for query, frame in (("frame=3", 3), (f"near={START_S + 175}", 17), ("near=1", 0)):
        page = ask(f"results?{query}")
        assert ask(f"result?id={page['found']}")["frame"] == frame
    assert fetch(f"{url}export?id={page['found']}&format=csv")[1].startswith("time_s,row")
    (run,) = ask(f"history?span=2419200&until={START_S + 86400}")["runs"]
    assert run["mean"][0] == pytest.approx(0.0801 * result.dose.mean(), rel=0.01)
    outside = ask("results?frame=30")["found"]
    assert "outside the output folder" in ask(f"result?id={outside}")["problem"]
    for query in (f"id={outside}&format=h5", "id=999&format=h5", "id=1&format=../x"):
        assert fetch(f"{url}export?{query}")[0] == 404
    for query in ("result?id=../x", "history?span=-1", "history?until=inf", "results?offset=1e99"):
        assert fetch(url + query)[0] == 400
    assert sorted((out / "run").iterdir()) == files


def test_with_no_scan_a_result_leaves_the_live_currents_scale_alone():
    live = Scan(4, 100, 20, dwell_s=1e-6, no_scan=True)
    model, pixels = Model(), np.ones((1, 100), "f4")
    data = {"stream": "spot", "frame": 0, "row": 0, "measured": True, "time": 0.0}
    layers = dict.fromkeys(("eta", "dose", "dose_std", "total"), pixels)
    model.take(Publication("rows", data | {"scan": live.to_dict()}, layers), 0.0)
    by_row = Scan(4, 1, 20, dwell_s=1e-4, no_scan=True).to_dict()
    layers = dict.fromkeys(("eta", "dose", "total"), np.ones((4, 1), "f4"))
    model.take(Publication("preview", data | {"scan": by_row}, layers), 0.0)
    assert model.streams["spot"].scan.picoamps_per_dose == live.picoamps_per_dose
