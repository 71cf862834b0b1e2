"""`hil locate`, on mock, emulated and real stations."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
import yaml

import hil
from tests.support import saved, shared, write_rig

PLACE = [2, 1.5, 1]


@pytest.fixture
def site(cli):
    assert cli("init", "--site", "--size", 4).status == 0
    return yaml.safe_load(Path("site.yaml").read_text())


def written(site):
    Path("site.yaml").write_text(yaml.safe_dump(site))
    return "site.yaml"


def test_the_site_that_init_writes_runs_and_is_drawn(site, cli):
    found = cli("locate", "site.yaml", "--count", 3, "--json", "--plot", "plan.svg").results
    assert len({tuple(own["position_m"]) for own in found}) == 3
    for own in found:
        assert (
            math.dist(own["position_m"], PLACE) < 0.03,
            own["radius95_m"] < 0.05,
            own["flags"],
        ) == (True, True, [])
    # From (0, 0, 4), looking down with +x along x, the array's +y is along -y.
    first = found[0]["stations"][0]
    expected = [360 - math.degrees(math.atan2(1.5, 2)), math.degrees(math.atan2(2.5, 3))]
    assert [first["azimuth_deg"], first["polar_deg"]] == pytest.approx(expected, abs=1)
    assert "north-east" in Path("plan.svg").read_text()


def test_it_goes_on_without_stations_that_fail_or_hear_nothing(site, cli, tmp_path, libiio):
    deaf = saved(hil.load_rig("rig.yaml").with_settings(mock={"source_on": False}), "deaf.yaml")
    with hil.Emulator(write_rig(tmp_path, (3, 3), driver="pluto")) as emulator:
        emulator.write_rig("e.yaml")
        site["stations"][0]["rig"], site["stations"][1]["rig"] = str(deaf.path), "e.yaml"
        (found,) = hil.locate(written(site))  # its emulated source is somewhere else
        assert [own.status for own in found.stations] == ["no_signal", "disagrees", "used", "used"]
    (found,) = cli("locate", "site.yaml", "--json").results
    assert [own["status"] for own in found["stations"]] == ["no_signal", "failed", "used", "used"]
    assert math.dist(found["position_m"], PLACE) < 0.1
    del site["stations"][2]
    cli("locate", written(site)).failed(3, "too few bearings", "south-east: radio")


def test_several_users_get_a_position_each(site, cli):
    pilots = [
        {"name": n, "kind": "tone", "offset_hz": hz}
        for n, hz in (("a", 2e5), ("b", -4e5), ("c", 7e5))
    ]
    saved(hil.load_rig("rig.yaml").with_settings(pilot=None, pilots=pilots), "rig.yaml")
    site["mock"] = {"users_m": {"a": PLACE, "b": [4, 3, 0], "c": [2, 2, 9]}}  # above the ceiling
    ran = cli("locate", written(site), "--json")
    assert {own["pilot"]: own["position_m"] for own in ran.results} == {
        "a": pytest.approx(PLACE, abs=0.05),
        "b": pytest.approx([4, 3, 0], abs=0.05),
    }
    assert "c: no position" in ran.err


def test_recordings_go_together_by_time_or_else_by_name(site, cli):
    places, loaded = [[1, 1, 1], [4, 2, 0], [2, 3, 1]], hil.load_site("site.yaml")
    for index, (own, station) in enumerate(zip(site["stations"], loaded.stations, strict=True)):
        own["recordings"] = own["name"]
        with hil.Testbed(station.rig) as testbed:
            for number, place in enumerate(places):
                testbed.scene.source = station.direction_of(np.array(place))
                file = testbed.record(testbed.acquire(), own["name"])
                stamp = f"2026-01-01T00:0{number}:0{index}Z"
                file.write_text(re.sub(r'(?<="core:datetime": ")[^"]+', stamp, file.read_text()))
    assert (
        cli("estimate", "rig.yaml", file, "--json").results[0]["time"]
        == "2026-01-01T00:02:03+00:00"
    )

    def positions():
        found = cli("locate", written(site), "--replay", "--json").results
        assert np.abs(np.array([own["position_m"] for own in found]) - places).max() < 0.1
        return found

    missing = sorted(Path("south-west").glob("*-meta"))[1]
    kept = missing.rename("aside")
    assert positions()[1]["time"] == "2026-01-01T00:01:01+00:00"
    for file in Path().glob("*/*-meta"):
        content = json.loads(file.read_text())
        content["captures"] = [
            {k: v for k, v in c.items() if k != "core:datetime"} for c in content["captures"]
        ]
        file.write_text(json.dumps(content))
    cli("locate", "site.yaml", "--replay").failed(2, "unequal", "south-west has 2")
    kept.rename(missing)
    assert len(positions()) == 3


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"x_axis": [1, 0, -1]}, "right angles"),
        ({"boresight": [0, 0, 0]}, "neither may be zero"),
        ({"name": "north-east"}, "is taken"),
        ({"position_m": [1, 2]}, "position_m"),
        ({"rig": "nowhere.yaml"}, "nowhere.yaml"),
    ],
)
def test_a_wrong_site_is_named(site, cli, keys, words):
    site["stations"][0] |= keys
    cli("locate", written(site)).failed(2, words)


def test_four_real_arrays_place_the_tags(cli):
    found = cli("locate", shared("measured/site.yaml"), "--replay", "--json").results
    truths = np.loadtxt(shared("measured/tags.csv"), delimiter=",", skiprows=1)[:, 1:]
    errors = np.linalg.norm([own["position_m"] for own in found] - truths, axis=1)
    assert np.median(errors) < 0.4
    assert (errors < [own["radius95_m"] for own in found]).sum() >= 8
