"""The live page's server, through a real HTTP client."""

import http.client
import json
import re
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest

import hil
from hil.views.live.feed import KEPT_RESULTS, Feed, follow, play
from hil.views.live.picture import FLAG_WORDS
from hil.views.live.server import serving
from tests.support import HIL, ROOT, wait_until, write_rig


def ask(url, path, order=None, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", urlsplit(url).port, timeout=20)
    if order is None:
        connection.request("GET", path, headers=headers)
    else:
        connection.request(
            "POST", path, json.dumps(order), {"Content-Type": "application/json"} | headers
        )
    return connection.getresponse()


@contextmanager
def live(rig, token=None):
    feed = Feed(rig, Path("kept"), True)
    with hil.Testbed(rig) as testbed, serving(feed, "127.0.0.1", 0, token) as url:
        yield url, feed, follow(testbed, feed), testbed.scene


def test_it_follows_pauses_records_and_keeps_the_last_picture(rig):
    with live(rig) as (url, _, steps, scene):
        stream = ask(url, "/results")
        assert ask(url, "/control", {"source": [90, 30], "recording": True}).status == 200
        next(steps)
        first = json.loads(stream.readline())
        assert (first["azimuth_deg"], first["number"]) == (pytest.approx(90, abs=0.5), 1)
        assert hil.replay(rig, first["recording"]).error_deg < 1
        picture = json.load(ask(url, "/state"))["picture"]
        ask(url, "/control", {"paused": True})
        next(steps)
        ask(url, "/control", {"paused": False})
        scene.source_on = False
        next(steps)
        state = json.load(ask(url, "/state?after=1"))
    assert [result["state"] for result in state["results"]] == ["lost"]
    assert state["picture"]["sky"][20][40] > 95  # v = sin 30°, on 81 rows from +1 down
    assert picture["pilot"]["offset_hz"] == pytest.approx(157_950, abs=200)


@pytest.mark.parametrize("layout", ["reference", "single"])
def test_each_elements_level_and_phase_show_when_the_pilot_is_off_its_frequency(tmp_path, layout):
    rig = write_rig(
        tmp_path, (3, 3), layout, mock={"carrier_offset_hz": 6e5, "dead": [[1, 1]], "snr_db": 20}
    )
    with live(rig) as (url, _, steps, _):
        next(steps)
        state = json.load(ask(url, "/state"))
    assert state["results"][0]["state"] == "lost"
    band, found = (
        state["picture"]["band"],
        {tuple(e["element"]): e for e in state["picture"]["elements"]},
    )
    assert band["offset_hz"][np.argmax(band["level_dbfs"])] == pytest.approx(756e3, abs=2e4)
    assert [found[e]["level_dbfs"] for e in ((1, 0), (1, 1))] == pytest.approx([-24, -44], abs=1)
    assert found[1, 0]["phase_deg"] == pytest.approx(180 * 0.75, abs=3)  # u = sin 60° cos 30°


def test_other_sites_and_bad_orders_change_nothing(rig):
    with live(rig) as (url, feed, _, _):
        order = {"paused": True}
        assert ask(url, "/state", Host="rebound.example:80").status == 403
        assert ask(url, "/control", order, Origin="http://other.example").status == 403
        assert ask(url, "/control", order, **{"Content-Type": "text/plain"}).status == 415
        assert ask(url, "/control", order | {"source": [0, 91]}).status == 400
        assert not feed.paused
        assert ask(url, "/control", order, Origin=url.rstrip("/")).status == 200
        assert feed.paused
        assert "default-src 'self'" in ask(url, "/").getheader("Content-Security-Policy")


def test_a_token_is_needed_where_one_is_set_and_beyond_loopback(rig, monkeypatch):
    with live(rig, "a" * 16) as (url, *_):
        assert [ask(url, f"/state?token={t}").status for t in ("", "b" * 16, "a" * 16)] == [
            403,
            403,
            200,
        ]
    monkeypatch.setattr("hil.views.live.server._is_loopback", lambda address: False)
    with pytest.raises(hil.InputError, match="takes a --token"), live(rig):
        pass


def test_a_reader_that_never_reads_holds_nothing_up(rig):
    with live(rig) as (url, feed, steps, _):
        stalled = ask(url, "/results")
        fix = next(hil.Testbed(rig).__enter__().track())
        for _ in range(3 * KEPT_RESULTS):
            feed.publish(fix, padding="x" * 10_000)
        next(steps)
        assert (len(feed.results), feed.results[-1]["number"]) == (
            KEPT_RESULTS,
            3 * KEPT_RESULTS + 1,
        )
        stalled.close()


def test_recordings_are_shown_and_plotted(rig, cli):
    assert cli("run", rig.path, "--record", "r", "--plot", "live.png").status == 0
    assert cli("run", rig.path, "--full-scan", "--record", "s").status == 0
    assert cli("estimate", rig.path, "s", "--plot", "scan.svg").status == 0
    assert Path("live.png").read_bytes().startswith(b"\x89PNG")
    assert "All dwells" in Path("scan.svg").read_text("utf-8")
    feed = Feed(rig, None, False)
    next(play(sorted(Path("r").glob("*-meta")), feed))
    assert feed.results[0]["error_deg"] < 1
    assert (
        cli("demo", "--live", "--duration", "0", "--json")
        .results[0]["url"]
        .startswith("http://127.0.0.1:")
    )


def test_ctrl_c_leaves_the_transmitter_silent(tmp_path, libiio):
    rig = write_rig(tmp_path, (3, 3), driver="pluto", transmitter={"gain_db": -20})
    with hil.Emulator(rig) as emulator:
        emulator.write_rig("e.yaml")
        with subprocess.Popen([*HIL, "view", "e.yaml", "--json"], stdout=subprocess.PIPE) as viewer:
            try:
                stream = ask(json.loads(viewer.stdout.readline())["url"], "/results")
                assert json.loads(stream.readline())["azimuth_deg"] == pytest.approx(30, abs=1)
                viewer.send_signal(signal.SIGINT)
                wait_until(lambda: viewer.poll() == 0, 20)
            finally:
                viewer.kill()
        assert not emulator.sender.emission(64, emulator.radio.state()).any()


def test_every_flag_of_a_bearing_has_plain_words():
    table = (
        (ROOT / "docs/method.md")
        .read_text("utf-8")
        .partition("| flag | means |")[2]
        .partition("\n\n")[0]
    )
    flags = {
        flag for row in table.splitlines()[1:] for flag in re.findall(r"`(\w+)`", row.split("|")[1])
    }
    assert flags - {"count_unsure"} == set(FLAG_WORDS)
