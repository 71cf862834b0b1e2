"""A KrakenSDR's clockwise ring and its frames, and one channel of a wide band."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest

import hil
from tests.support import ROOT, arriving, directions, noise, trials, write_rig, write_sigmf

RATE_HZ, COUNT = 2_400_000, 8192
RING_M = 0.04 * np.array([(np.cos(a), -np.sin(a)) for a in np.radians(range(0, 360, 72))])
CHANNEL = "kind: unknown, offset_hz: 25 kHz, bandwidth_hz: 12.5 kHz"


def heard(*sources):
    """FM voices on the ground, each (amplitude, offset_hz, azimuth_deg)."""
    t = np.arange(COUNT) / RATE_HZ
    return 0.002 * noise(np.random.default_rng(0), 5, COUNT) + sum(
        level
        * np.outer(
            arriving(RING_M, azimuth, 90), np.exp(2j * np.pi * hz * t + 3j * np.sin(6e3 * t))
        )
        for level, hz, azimuth in sources
    )


def frame(rows, kind=0, delays=1, phases=1, noise_source=0, clipping=0):
    """Field by field, in the order of heimdall_daq_fw's iq_header.py."""
    fields = struct.pack("II16sIII", 0x2BF7B95A, kind, b"kraken", 0, len(rows), 0)
    fields += struct.pack(
        "<4xQQQI4xQ", 2_400_000_000, RATE_HZ, RATE_HZ, rows.shape[1], 1_790_000_000_500
    )
    fields += struct.pack("<I4xQIII128x", 0, 0, 3, 32, clipping) + struct.pack(
        "IIII", delays, phases, 6, noise_source
    )
    return fields.ljust(1020, b"\0") + struct.pack("I", 7) + rows.astype("<c8").tobytes()


def rig_file(array="circle: {count: 5, radius_mm: 40, clockwise: true}", pilot=CHANNEL):
    text = (
        f"array: {{{array}}}\npilot: {{{pilot}}}\nacquisition: {{polar_deg: 90}}\ncalibration: none"
    )
    Path("rig.yaml").write_text(text)
    return "rig.yaml"


@pytest.mark.parametrize("others", [[], [(0.04, 75e3, 200)], [(0.9, 50e3, 200), (0.3, -25e3, 120)]])
def test_a_frame_gives_the_bearing_of_the_channel_asked_for(cli, others):
    Path("a.iqf").write_bytes(frame(heard((0.01, 25e3, 50), *others)))
    (found,) = cli("estimate", rig_file(), "a.iqf", "--json").results
    assert (found["azimuth_deg"], found["flags"]) == (pytest.approx(50, abs=0.3), [])
    assert (found["snr_db"], found["time"]) == (
        pytest.approx(14, abs=2),
        "2026-09-21T14:13:20.500000+00:00",
    )


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"kind": 3}, "a calibration frame"),
        ({"kind": 1}, "a dummy frame"),
        ({"noise_source": 1}, "noise source"),
        ({"delays": 0}, "not in sync"),
        ({"phases": 0}, "not in sync"),
    ],
)
def test_other_frames_give_no_bearing_and_cost_the_rest_of_a_folder_nothing(cli, keys, words):
    rows = heard((0.1, 25e3, 50))
    Path("in").mkdir()
    Path("in/a.iqf").write_bytes(frame(rows, **keys))
    Path("in/b.iqf").write_bytes(frame(rows, clipping=4))
    ran = cli("estimate", rig_file(), "in", "--json")
    assert (ran.status, words in ran.err, json.loads(ran.out)["flags"]) == (4, True, ["clipped"])


def test_a_cut_frame_and_an_empty_channel_are_named(cli):
    Path("a.iqf").write_bytes(frame(heard((0.1, 300e3, 50))))
    cli("estimate", rig_file(), "a.iqf").failed(4, "no pilot")
    Path("a.iqf").write_bytes(Path("a.iqf").read_bytes()[:-8])
    cli("estimate", rig_file(), "a.iqf").failed(2, "truncated")


def collection(geometry):
    for number, row in enumerate(heard((0.1, 25e3, 50))):
        write_sigmf(f"ring{number}", row[None], **{"core:sample_rate": RATE_HZ})
    content = {"core:streams": [{"name": f"ring{n}"} for n in range(5)], **geometry}
    Path("ring.sigmf-collection").write_text(json.dumps({"collection": content}))
    return "ring.sigmf-collection"


def test_a_collections_own_geometry_puts_a_counter_clockwise_rig_right(cli):
    rig = rig_file("circle: {count: 5, radius_mm: 40}")
    stated = {"spatial:element_geometry": [{"point": [x, y, 0]} for x, y in RING_M]}
    found = [
        cli("estimate", rig, collection(own), "--json").results[0]["azimuth_deg"]
        for own in ({}, stated)
    ]
    assert found == pytest.approx([310, 50], abs=0.2)


def test_semicolons_and_decimal_commas(cli):
    rows = "".join(f"{n};{1e3 * x:.3f};{1e3 * y:.3f}\n" for n, (x, y) in enumerate(RING_M))
    Path("e.csv").write_text("element;x_mm;y_mm\n" + rows.replace(".", ","))
    (found,) = cli("estimate", rig_file("positions: e.csv"), collection({}), "--json").results
    assert found["azimuth_deg"] == pytest.approx(50, abs=0.2)
    Path("e.csv").write_text("element;x_mm;y_mm\n0;0,5;0\n1;1.250;0\n2;0;60")
    cli("estimate", "rig.yaml", collection({})).failed(2, "line 3", "thousands")


def test_a_channel_is_picked_out_live_and_its_error_bar_holds(tmp_path):
    pilot = {"kind": "unknown", "offset_hz": 3e5, "bandwidth_hz": 1e5}
    mock = {
        "snr_db": 0,
        "level_dbfs": -45,
        "interferers": {"kind": "carrier", "offset_hz": 5e5, "level_db": 30},
    }
    rig = write_rig(tmp_path, (3, 3), pilot=pilot, mock=mock)
    found = trials(rig, directions(60, 40))
    shares = np.array([one.error_deg / one.bearing.radius95_deg for one in found])
    assert (
        (shares < 1).mean() > 0.88,
        np.median(shares) > 0.25,
        any(one.bearing.flags for one in found),
    ) == (True, True, False)
    with pytest.raises(hil.InputError, match="each needs 15000"):
        trials(rig.with_settings(pilot={"bandwidth_hz": 1e3}), directions(1))


def test_the_manuals_rig(cli):
    text = (ROOT / "docs/recordings.md").read_text("utf-8")
    rig = text.partition("```yaml\n# kraken.yaml\n")[2].partition("```")[0]
    Path("kraken.yaml").write_text(rig.replace("radius_mm: 200", "radius_mm: 40"))  # for 2.4 GHz
    Path("in").mkdir()
    Path("in/a.iqf").write_bytes(frame(heard((0.01, 25e3, 50), (0.04, 75e3, 200))))
    (found,) = cli("estimate", "kraken.yaml", "in", "--json").results
    assert (found["azimuth_deg"], found["flags"]) == (pytest.approx(50, abs=0.3), [])
