"""The live page in Chromium, at laptop and phone sizes. Set PICTURES to a folder to keep them."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

import hil
from benchmarks.common import Findings

SIZES = {"laptop": (1280, 720), "phone": (390, 844)}
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
ODD_NAME = "<img src=x onerror=alert(1)>"


def run(scratch: Path) -> Findings:
    if (chromium := shutil.which("chromium")) is None:
        yield "skipped: chromium is not on the path", None
        return
    from playwright.sync_api import sync_playwright

    pictures = Path(os.environ.get("PICTURES") or scratch)
    rig = hil.load_rig(hil.init_rig(scratch / "page", radio="mock")[0])
    stranger = {"kind": "carrier", "offset_hz": -600e3, "level_db": -6}
    odd = {"pilot": None, "pilots": [{"name": ODD_NAME, "kind": "tone", "offset_hz": 2e5}]}
    with sync_playwright() as tools:
        browser = tools.chromium.launch(executable_path=chromium, args=QUIET)
        for name, (width, height) in SIZES.items():
            own = rig.with_settings(
                mock={"snr_db": 0, "interferers": [stranger]}, **odd if name == "phone" else {}
            )
            rig.path.write_text(
                yaml.safe_dump(own.settings.model_dump(mode="json", exclude_unset=True))
            )
            command = [sys.executable, "-m", "hil", "view", rig.path, "--json", "--duration", "90"]
            with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
                try:
                    page = browser.new_page(viewport={"width": width, "height": height})
                    url = json.loads(server.stdout.readline())["url"]
                    for text, met in _tried(page, url, pictures / f"{name}.png"):
                        yield f"{name}: {text}", met
                    if name == "phone":
                        yield (
                            "phone: a pilot's name stays text",
                            ODD_NAME in page.inner_text("#bearings"),
                        )
                finally:
                    server.terminate()
            page.wait_for_selector(".lost")
            yield f"{name}: the last bearing stays, greyed", "azimuth" in page.inner_text(".lost")
        browser.close()


def _tried(page, url: str, picture: Path) -> Findings:
    faults, asked = [], []
    page.on("pageerror", faults.append)
    page.on("request", lambda request: asked.append(request.url))
    page.goto(url)
    page.wait_for_selector(".angles")
    page.wait_for_timeout(1000)
    box = page.locator("#sky").bounding_box()
    x, y, radius = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, box["width"] / 2 - 30
    page.mouse.move(x + 0.75 * radius, y - 0.43 * radius)
    page.mouse.down()
    for step in range(1, 41):
        page.mouse.move(
            x + (0.75 - 1.25 * step / 40) * radius, y - (0.43 + 0.07 * step / 40) * radius
        )
        page.wait_for_timeout(90)
    page.mouse.up()
    page.wait_for_timeout(1000)
    angles = [
        float(n) for n in re.findall(r"(?:azimuth|polar) ([\d.]+)°", page.inner_text(".angles"))
    ]
    yield f"dragged to 135°, 45°, it shows {angles}", abs(angles[0] - 135) + abs(angles[1] - 45) < 3
    page.screenshot(path=picture, full_page=True)
    page.click("#pause")
    page.wait_for_selector("text=Resume")
    yield "it pauses", page.inner_text("#status") == "paused"
    yield "nothing overflows", page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    yield (
        f"script errors {faults}, and no outside request",
        not faults and all(a.startswith(url) for a in asked),
    )
