import re

import numpy as np
import psutil
import pytest

from pbmsim.beams import Beam
from pbmstream import number_text, read_result, reconstruct
from rigs import ask_to_stop, ready_line, running
from support import NUMBER_TEXTS, PATIENCE_S, assert_same_final, simulate, tool, wait_until

sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect

HOSTILE = "<img src=x onerror=document.title='owned'>"
SCAN = {"dose": 20, "dwell_s": 2e-6, "pixel_size_m": 2e-9}
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]
FILLED_ROWS = """() => {
    const canvas = document.querySelectorAll("#images canvas")[1];
    const image = canvas?.values;
    return image ? image.filter(Number.isFinite).length / canvas.width : 0;
}"""
expect.set_options(timeout=1000 * PATIENCE_S)


@pytest.fixture
def page():
    chromium = tool("chromium")
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        page.errors, page.urls = [], []
        page.on("console", lambda entry: entry.type == "error" and page.errors.append(entry.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: page.urls.append(request.url))
        yield page
        browser.close()


def wait_for_rows(page, count):
    wait_until(lambda: page.evaluate(FILLED_ROWS) == count, f"{count} rows on the page")


def show_reading(rig, page, counts, rows, **fields):
    """Send rows, and wait until the page shows the last one's current."""
    rig.send(counts, rows, stream=HOSTILE, scan=SCAN, **fields)
    current = rig.expect("beam", row=rows[-1], **fields)["current_pa"]
    expect(page.locator("#reading")).to_have_text(f"{current:.2f}")
    return current


def test_an_operator_sees_rows_the_reading_and_an_alarm(serve_process, page):
    rig = serve_process("--monitor", "--http", "127.0.0.1:0", "--idle-timeout", 1000)
    page.goto(url := rig.addresses["monitor"])
    expect(page.locator("#state")).to_have_text("waiting for the detector")

    microscope = simulate((64, 128), Beam("step", variation=0.3, event_pixel=64 * 128))
    first, second = (microscope.frame().counts for _ in range(2))
    before = show_reading(rig, page, first, range(20), frame=0)
    wait_for_rows(page, 20)
    show_reading(rig, page, first, range(20, 64), frame=0)
    wait_for_rows(page, 64)
    expect(page.locator("#frame-name")).to_have_text("Last frame: 0")
    expect(page.locator("#alarms")).to_have_text("None")
    refined = rig.result().eta
    shown = FILLED_ROWS.replace(
        "image.filter(Number.isFinite).length / canvas.width", "Array.from(image)"
    )
    wait_until(lambda: np.array_equal(page.evaluate(shown), refined.ravel()), "the refined image")

    after = show_reading(rig, page, second, range(30), frame=1)
    assert after / before == pytest.approx(1.3, abs=0.08)
    expect(page.locator("#alarms b")).to_have_text(f"Beam current: {HOSTILE}")
    expect(page.locator("#stream option").last).to_have_text(HOSTILE)
    assert page.locator("img").count() == 0
    assert "owned" not in page.title()
    assert page.errors == []
    assert all(each.startswith((url, "data:", "blob:")) for each in page.urls)


@pytest.mark.slow
def test_the_page_says_when_the_processor_is_gone_and_recovers(serve, page, stack, counts):
    rig = serve()
    monitor = stack.enter_context(
        running("monitor", "--from", rig.publish, "--http", "127.0.0.1:0")
    )
    page.goto(ready_line(monitor)[0])
    expect(page.locator("#state")).to_have_text("waiting for the detector")
    rig.stop()
    expect(page.locator("#state")).to_have_text("processor not reachable")
    expect(page.locator("#alarms")).to_have_text("Unknown")

    again = serve(publish=rig.publish)
    expect(page.locator("#state")).to_have_text("waiting for the detector")
    again.send(counts, stream="first")
    wait_for_rows(page, 32)
    again.send(counts, range(9), stream="second")
    page.select_option("#stream", label="second")
    wait_for_rows(page, 9)
    assert page.errors == []
    monitor.kill()
    expect(page.locator("#state")).to_have_text("monitor not reachable")
    expect(page.locator("#reading")).to_have_text("–")


@pytest.mark.slow
def test_a_frozen_monitor_changes_no_result_and_leaves_with_the_processor(serve_process, counts):
    rig = serve_process("--monitor", "--http", "127.0.0.1:0")
    (monitor,) = psutil.Process(rig.process.pid).children()
    psutil.Process(monitor.pid).suspend()
    try:
        for number in range(40):
            rig.send(counts, frame=number)
        assert_same_final(rig.result(frame=39), reconstruct(counts))
    finally:
        psutil.Process(monitor.pid).resume()
    rig.process.kill()
    wait_until(
        lambda: not monitor.is_running() or monitor.status() == psutil.STATUS_ZOMBIE, "its exit"
    )


def plotted(page, name):
    script = """(name) => Bokeh.documents.map((d) => d.get_model_by_name(name)).find(Boolean)
        ?.data.mean.flatMap((each) => (typeof each === "number" ? [each] : Array.from(each)))"""
    return [
        mean
        for part in ("runs", "points")
        for mean in page.evaluate(script, f"{name}-{part}") or []
    ]


@pytest.mark.slow
def test_history_episodes_and_an_earlier_frame_outlast_a_restart(serve_process, page, tmp_path):
    rig, pixels, blanked = serve_process("--monitor", "--http", "127.0.0.1:0"), 64 * 64, "=a'\"b"
    microscopes = {
        HOSTILE: simulate((64, 64), Beam("step", variation=0.3, event_pixel=2 * pixels + 500)),
        blanked: simulate((64, 64), Beam("blanking", event_pixel=round(2.2 * pixels)), seed=1),
    }
    page.goto(rig.addresses["monitor"] + "#stream=" + blanked.encode().hex())
    expect(page.locator("#state")).to_have_text("waiting for the detector")
    delivered = dict.fromkeys(microscopes, 0)
    for frame in range(4):
        for name, microscope in microscopes.items():
            counts, _, dose = microscope.frame()
            rig.send(counts, stream=name, frame=frame, scan=SCAN)
            rig.expect("frame", stream=name, frame=frame)
            delivered[name] += dose.sum()
    expect(page.locator("#reading-name")).to_have_text(f"Beam current: {blanked}")
    expect(page.locator("#elsewhere")).to_have_text(f"Alarm on {HOSTILE}")
    expect(page.locator("#alarm-panel")).not_to_contain_text("Beam current")
    assert page.errors == []
    for name in microscopes:
        rig.end(name)
    rig.expect("status", streams=[], accepted=2 * 4 * 64 + 2)
    page.goto("about:blank")
    ask_to_stop(rig.process)
    assert rig.exit_status() == 0

    page.errors.clear()
    page.goto(serve_process("--monitor", "--http", "127.0.0.1:0").addresses["monitor"])
    page.select_option("#stream", label=HOSTILE)
    page.select_option("#window", label="10 min")
    wait_until(lambda: plotted(page, "beam"), "the earlier beam in the live view")
    page.click("#history-tab")
    episode = page.locator("#episodes li")
    expect(episode).to_contain_text("frames 2 to 3, still raised when the stream ended")
    expect(episode).to_contain_text(re.compile(r"as far as \+[23]\d%.*Check the source"))
    means = plotted(page, "history")
    assert 1.5 < min(means) < 1.75 < 1.85 < max(means) < 2.2

    page.select_option("#stream", label=blanked)
    page.reload()
    expect(episode).to_contain_text(re.compile("No signal.*frame 2, recovered"))
    expect(page.locator("#dose-map figcaption")).to_have_text("Total dose of 4 frames")
    value, _, high = map(float, re.findall(r"(\d+) k", page.inner_text("#totals dd")))
    assert 1000 * value == pytest.approx(delivered[blanked], rel=0.02)
    assert 1000 * high > 20 * 4 * pixels

    episode.get_by_text("Open frame 2").click()
    expect(page.locator("#result-name")).to_have_text(f"Frame 2 of {blanked}")
    expect(page.locator("#result-warnings")).to_contain_text("no signal")
    page.locator("#results").get_by_text("Frame 0").click()
    expect(page.locator("#result-name")).to_have_text(f"Frame 0 of {blanked}")
    expect(page.locator("#result-facts")).to_contain_text("steady, within")
    with page.expect_download() as download:
        page.get_by_text("Result (HDF5)").click()
    download.value.save_as(tmp_path / "download.h5")
    kept = read_result(tmp_path / "download.h5")
    assert (kept.stream, kept.frame) == (blanked, 0)
    page.check("#denoised")
    expect(page.locator("#cards")).to_contain_text("Denoised; the error bars")

    page.set_viewport_size({"width": 360, "height": 740})
    for view in ("live", "history", "results"):
        page.click(f"#{view}-tab")
        expect(page.locator(f"#{view}-view")).to_be_visible()
        wait_until(lambda: page.evaluate("document.documentElement.scrollWidth") == 360, "a fit")
    assert page.locator("img").count() == 0
    assert page.errors == []


def point_at(page, target, across, down):
    box = target.bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])


def expect_pixel(page, picture, image, row, col):
    point_at(page, picture, 0.26, 0.51)
    label = f"{number_text.short(image[row, col])} yield η row {row}, column {col}"
    expect(page.locator("#pointer")).to_have_text(label)


@pytest.mark.slow
def test_the_pointer_reads_images_and_charts_and_both_zoom(serve_process, page):
    rig = serve_process("--monitor", "--http", "127.0.0.1:0", "--idle-timeout", 1000)
    page.goto(rig.addresses["monitor"] + "#window=600")
    expect(page.locator("#state")).to_have_text("waiting for the detector")
    rig.send(simulate((64, 64), Beam("steady")).frame().counts, scan=SCAN)
    eta = rig.result().eta
    expect(page.locator("#images")).to_contain_text("frame 0, refined")
    for view, images in (("live", "#images"), ("results", "#cards")):
        page.click(f"#{view}-tab")
        figure = page.locator(f"{images} figure").nth(1)
        picture = figure.locator(".picture")
        expect(figure.locator(".scale-bar")).to_have_text("20 nm")
        expect_pixel(page, picture, eta, 32, 16)
        page.locator(f"{images}-controls").get_by_text("+").click()
        expect_pixel(page, picture, eta, 32, 24)
        expect(figure.locator(".scale-bar")).to_have_text("10 nm")
        page.mouse.wheel(0, -100)  # the pixel under the pointer stays there
        expect(picture.locator("canvas")).to_have_attribute("style", re.compile(r"scale\(2.5\)"))
        expect_pixel(page, picture, eta, 32, 24)

        def width(figure=figure):
            low, _, high = figure.locator("p span").all_inner_texts()
            return float(high) - float(low)

        usual = width()
        page.fill(f"{images}-controls [name=contrast]", "1")
        assert width() == pytest.approx(usual / 8, rel=0.05)
        page.locator(f"{images}-controls").get_by_text("Reset").click()
        expect_pixel(page, picture, eta, 32, 16)
    for view, chart in (("live", "#beam"), ("results", "#trace"), ("history", "#history")):
        page.click(f"#{view}-tab")
        wait_until(lambda chart=chart: plotted(page, chart[1:]), "the chart")
        point_at(page, page.locator(chart), 0.6, 0.4)
        expect(page.locator("#pointer")).to_have_text(re.compile(r"^1\.\d+ ± 0\.\d+ pA"))
    page.select_option("#span", label="1 h")
    page.mouse.move(0, 0)
    expect(page.locator("#pointer")).to_be_hidden()
    length = """() => { const { start, end } = Bokeh.documents.map(
        (d) => d.get_model_by_name("history")).find(Boolean).x_range;
        return (end - start) / 1000; }"""
    wait_until(lambda: round(page.evaluate(length)) == 3600, "an hour")
    point_at(page, page.locator("#history"), 0.5, 0.4)
    page.mouse.down()
    point_at(page, page.locator("#history"), 0.75, 0.4)
    page.mouse.up()
    wait_until(lambda: 900 < page.evaluate(length) < 1050, "a quarter of it")
    assert page.errors == []


@pytest.mark.slow
def test_both_themes_reach_the_charts_and_numbers_read_as_in_the_terminal(serve_process, page):
    page.goto(serve_process("--monitor", "--http", "127.0.0.1:0").addresses["monitor"])
    colours = """() => [getComputedStyle(document.querySelector("section")).backgroundColor,
        Bokeh.documents.map((d) => d.get_model_by_name("beam")).find(Boolean).border_fill_color]"""
    for panel, chart in (("rgb(23, 27, 34)", "#171b22"), ("rgb(255, 255, 255)", "#ffffff")) * 2:
        expect(page.locator("#state")).to_have_text("waiting for the detector")
        assert page.evaluate(colours) == [panel, chart]
        page.click("#theme")
        if chart == "#171b22":
            page.reload()  # the choice is kept
    script = """async ([form, values]) =>
        [(await import("./static/format.js"))[form](...values)].flat().join(" ")"""
    for form, arguments, text in NUMBER_TEXTS:
        written = page.evaluate(script, [form.replace("_e", "E"), list(arguments)])
        assert written.replace("\u00a0", " ") == text
    assert page.errors == []
