"""Users with their own pilots, served by the same dwells."""

import csv
from itertools import combinations, islice
from pathlib import Path

import numpy as np
import pytest

import hil
from drivers.dwell import DwellPlan
from hil.selection.bound import crlb_rad2
from tests.support import saved, write_rig

PLACES = {"a": (30, 60), "b": (140, 35), "c": (265, 50)}


def tones(*offsets_khz, **keys):
    return [{"kind": "tone", "offset_hz": 1e3 * khz, **keys} for khz in offsets_khz]


def codes(*roots, **keys):
    return [{"kind": "zadoff_chu", "root": root, **keys} for root in roots]


def shared_by(folder, pilots=None, changes=None, size=(5, 5), **sections):
    named = [
        {"name": name, **own}
        for name, own in zip(PLACES, pilots or tones(150, 220, -400), strict=False)
    ]
    users = {
        own["name"]: dict(zip(("azimuth_deg", "polar_deg"), PLACES[own["name"]], strict=True))
        | (changes or {}).get(own["name"], {})
        for own in named
    }
    mock = {"users": users, "level_dbfs": -40, "snr_db": 0}
    return write_rig(folder, size, pilot=None, pilots=named, mock=mock, **sections)


def assert_each_found(results, names="abc"):
    assert [result["pilot"] for result in results] == list(names)
    for result in results:
        found = hil.Direction(result["azimuth_deg"], result["polar_deg"])
        assert found.separation_deg(hil.Direction(*PLACES[result["pilot"]])) < 1
        assert result["flags"] == []


@pytest.mark.parametrize("loud_db", [0, 20])
@pytest.mark.parametrize("pilots", [None, codes(25, 34, 101), codes(25, 60) + tones(300)])
def test_each_gets_its_own_bearing_and_none_is_interference(tmp_path, cli, pilots, loud_db):
    rig = shared_by(tmp_path, pilots, {"b": {"level_db": loud_db}})
    results = cli("run", rig.path, "--count", "4", "--json").results
    assert_each_found(results, "abc" * 4)
    assert results[0]["main"] == results[2]["main"]


@pytest.mark.parametrize("pilots", [None, codes(25, 34, 101)])
@pytest.mark.parametrize("absent", "ab")
def test_an_absent_user_does_not_stop_the_rest(tmp_path, cli, pilots, absent):
    rig = shared_by(tmp_path, pilots, {absent: {"source_on": False}, "c": {"level_db": 20}})
    results = {result["pilot"]: result for result in cli("run", rig.path, "--json").results}
    missing = results.pop(absent)
    assert (missing["azimuth_deg"], missing["flags"]) == (None, ["no_pilot"])
    assert_each_found(list(results.values()), results)
    cli("run", saved(rig.with_settings(mock={"source_on": False})).path).failed(4)


def test_a_stranger_is_still_interference(tmp_path):
    stranger = {"kind": "carrier", "offset_hz": -340e3, "level_db": 6}
    with hil.Testbed(
        shared_by(tmp_path).with_settings(mock={"interferers": [stranger]})
    ) as testbed:
        found = testbed.acquire().users["c"]
    assert (found.error_deg < 1, found.bearing.flags) == (True, ("interference",))


@pytest.mark.parametrize(
    ("pilots", "cause"),
    [
        (tones(150, 160), "10 kHz apart"),
        (tones(150, 250, search_hz=60e3), "search bands overlap"),
        (codes(25, 25), "roots"),
        (codes(1, 4, length=63), "roots"),
        ([*tones(150), {"kind": "unknown"}], "unknown waveform"),
    ],
)
def test_pilots_that_cannot_be_separated_are_refused(tmp_path, pilots, cause):
    with pytest.raises(hil.InputError, match=f"a and b cannot be separated.*{cause}"):
        shared_by(tmp_path, pilots)


def test_tracks_keep_their_names_through_a_crossing(tmp_path):
    changes = {
        "a": {"azimuth_deg": 80, "azimuth_rate_deg_s": 50},
        "b": {"azimuth_deg": 100, "polar_deg": 60, "azimuth_rate_deg_s": -50},
    }
    with hil.Testbed(shared_by(tmp_path, tones(150, 300), changes)) as testbed:
        fixes = list(islice(testbed.track(), 44))
    assert [fix.pilot for fix in fixes] == ["a", "b"] * 22
    assert {fix.state for fix in fixes[2:]} == {"tracking"}
    assert max(fix.acquisition.error_deg for fix in fixes) < 2
    assert fixes[-2].smoothed.azimuth_deg > 95 > 85 > fixes[-1].smoothed.azimuth_deg


@pytest.mark.parametrize("dialect", ["scpi", "sequencer"])
def test_the_emulator_calibration_recording_and_replay(tmp_path, libiio, cli, dialect):
    rig = shared_by(tmp_path, driver="pluto", dialect=dialect)
    with hil.Emulator(rig.with_settings(mock={"random_phases": True})) as emulator:
        emulator.write_rig("e.yaml")
        assert cli("calibrate", "e.yaml", "--source", "30,60", "-o", "c.json").status == 0
        live = cli("run", "e.yaml", "--calibration", "c.json", "--record", "r", "--json").results
    again = cli("run", "e.yaml", "--replay", "r", "--json").results
    assert_each_found(live)
    assert [r["azimuth_deg"] for r in again] == pytest.approx([r["azimuth_deg"] for r in live])


@pytest.mark.parametrize(("sharing", "combine"), [("sum", sum), ("worst", max)])
def test_the_shared_set_against_brute_force(tmp_path, cli, sharing, combine):
    rig = shared_by(tmp_path, size=(4, 4), acquisition={"main": {"count": 4, "sharing": sharing}})
    hub, *others = sorted(rig.wiring.paths, key=lambda path: path.receiver)
    plans = [[DwellPlan((hub, path), 8192 / 3) for path in own] for own in combinations(others, 3)]
    for azimuths in ([10, 50], [0, 70, 100]):
        best = min(
            combine(crlb_rad2(rig.grid, plan, 2.4e9, az) for az in azimuths) for plan in plans
        )
        words = [word for azimuth in azimuths for word in ("--azimuth", azimuth)]
        (chosen,) = cli("select", rig.path, *words, "--json").results
        assert chosen["crlb_rad2"] == pytest.approx(best, rel=0.03)


def test_a_campaign_has_a_row_for_each(tmp_path):
    rig = shared_by(tmp_path)
    Path("c.yaml").write_text(
        f"rig: {rig.path}\nbackend: mock\nsweep: {{source: [[70, 40]], repeats: 2}}\n"
    )
    with hil.run_campaign("c.yaml").csv.open() as file:
        rows = list(csv.DictReader(file))
    assert [row["pilot"] for row in rows] == list("abcabc")
    assert np.array([row["azimuth_deg"] for row in rows], float) == pytest.approx(
        [70, 140, 265] * 2, abs=1.5
    )
    assert max(float(row["error_deg"]) for row in rows) < 1
    assert hil.run_campaign("c.yaml").resumed == 6
