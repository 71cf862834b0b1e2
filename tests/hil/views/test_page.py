"""The live page and the report in Chromium."""

import json
import re
import shutil
import threading
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

import hil
from hil.views.live.feed import Feed, follow
from hil.views.live.server import serving
from tests.support import skip_unless_ci, write_rig

# Chromium would otherwise call home.
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
ODD_NAME = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=30_000)


@pytest.fixture
def browser():
    if (chromium := shutil.which("chromium")) is None:
        skip_unless_ci("chromium is missing")
    with sync_playwright() as tools:
        yield tools.chromium.launch(executable_path=chromium, args=QUIET)


@contextmanager
def shown(browser, rig, width=1280):
    feed, stop, faults, asked = (
        Feed(rig, None, rig.live()[0].driver == "mock"),
        threading.Event(),
        [],
        [],
    )
    with hil.Testbed(rig) as testbed, serving(feed, "127.0.0.1", 0) as url:
        worker = threading.Thread(target=lambda: any(stop.is_set() for _ in follow(testbed, feed)))
        worker.start()
        try:
            page = browser.new_page(viewport={"width": width, "height": 800})
            page.on("pageerror", lambda error: faults.append(error))
            page.on("request", lambda request: asked.append(request.url))
            page.goto(url)
            yield page, testbed.scene
        finally:
            stop.set()
            worker.join(30)
    expect(page.locator("#status")).to_contain_text("not connected")
    assert (faults, [own for own in asked if not own.startswith(url)]) == ([], [])


def drawn(page, name):
    return page.evaluate(f"document.getElementById('{name}').toDataURL()")


def test_the_source_is_dragged_and_the_band_and_elements_outlive_the_pilot(browser, tmp_path):
    with shown(browser, write_rig(tmp_path, (4, 4), mock={"snr_db": 20})) as (page, scene):
        expect(page.locator(".angles")).to_contain_text(re.compile(r"azimuth (29\.|30\.)"))
        box = page.locator("#sky").bounding_box()
        radius = box["width"] / 2 - 30
        page.mouse.click(
            box["x"] + box["width"] / 2 - radius / 2, box["y"] + box["height"] / 2 - radius / 2
        )
        expect(page.locator(".angles")).to_contain_text(re.compile(r"azimuth 13[45].*polar 4[45]"))
        scene.source_on = False
        expect(page.locator("#status")).to_have_text("lost")
        # The noise is 20 dB under the scene's -24 dBFS.
        expect(page.locator("#levels")).to_contain_text(re.compile(r"^16 elements, from -4[34]"))
        before = drawn(page, "band")
        scene.snr_db = 0
        expect(page.locator("#levels")).to_contain_text(re.compile(r"^16 elements, from -2[67]"))
        assert drawn(page, "band") != before
        assert page.evaluate("getComputedStyle(document.getElementById('band')).opacity") == "1"
        page.click("#pause")
        expect(page.locator("#status")).to_have_text("paused")


def test_one_absent_user_does_not_mark_the_other_lost_on_a_phone(browser, tmp_path):
    pilots = [
        {"name": ODD_NAME, "kind": "tone", "offset_hz": 2e5},
        {"name": "bob", "kind": "tone", "offset_hz": -4e5},
    ]
    absent = {"bob": {"azimuth_deg": 0, "polar_deg": 30, "source_on": False}}
    rig = write_rig(tmp_path, (4, 4), pilot=None, pilots=pilots, mock={"users": absent})
    with shown(browser, rig, width=390) as (page, _):
        expect(page.locator("#status")).to_have_text(f"{ODD_NAME} tracking, bob lost")
        expect(page.locator(".lost")).to_have_count(1)
        expect(page.locator(".user").first).to_contain_text(f"{ODD_NAME}: azimuth")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.usefixtures("libiio")
def test_a_device_fault_shows_with_its_cause_and_it_reconnects(browser, tmp_path):
    rig = write_rig(tmp_path, (3, 3), driver="pluto", radio={"reconnects": 0})
    with hil.Emulator(rig) as emulator, shown(browser, emulator.rig) as (page, _):
        expect(page.locator("#status")).to_have_text("tracking")
        emulator.faults.always("radio_drop")
        expect(page.locator("#fault")).to_contain_text("radio ADALM-Pluto at ip:127.0.0.1")
        expect(page.locator(".lost")).to_have_count(1)
        emulator.scene.source = hil.Direction(200.5, 40)
        emulator.faults.clear()
        expect(page.locator(".angles")).to_contain_text("azimuth 200.")
        expect(page.locator("#fault")).to_be_hidden()


def test_a_campaigns_summary_table_fits_the_page(browser, tmp_path):
    sweep = {
        "method": ["efficient", "scan"],
        "mock": {"phase_error_deg": [0, 1]},
        "acquisition.tolerance_deg": [5],
    }
    keys = {"rig": str(write_rig(tmp_path, (3, 3)).path), "backend": "mock", "sweep": sweep}
    (tmp_path / "c.yaml").write_text(json.dumps(keys))
    page = browser.new_page(viewport={"width": 800, "height": 600})
    page.set_content(hil.run_campaign("c.yaml").report.read_text("utf-8"))
    assert page.locator(".scroll").first.evaluate("own => own.scrollWidth <= own.clientWidth")
