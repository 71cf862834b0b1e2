"""Whole acquisitions among other transmitters."""

import json
import sys
from contextlib import suppress
from itertools import islice

import numpy as np
import pytest

import hil
from drivers.mock.settings import InterfererSettings
from tests.support import directions, run_process, saved, shared, trials, write_rig

TONE_HZ = 156_250
ELSEWHERE = hil.Direction(250, 35)
CODE = {"kind": "zadoff_chu", "offset_hz": 0}


def carrier(apart_hz, level_db=6):
    return {"kind": "carrier", "offset_hz": TONE_HZ + apart_hz, "level_db": level_db}


def among(rig, *interferers, **mock):
    return rig.with_settings(mock={"interferers": interferers, "level_dbfs": -45, **mock})


def test_the_shared_cases():
    script = (
        "import json, strangers as s\nprint(json.dumps([a.tally(8, on) for a, on in "
        "s.CASES.values()]))"
    )
    (tallies,) = run_process(sys.executable, "-B", "-c", script, cwd=shared("cases")).results
    assert [tally["confident"] for tally in tallies] == [0] * 11
    assert [tallies[n]["right"] for n in (0, 1, 2, 4, 10)] == [8] * 5
    assert [tallies[n]["flagged"] for n in (0, 1, 2, 10)] == [0, 8, 8, 8]
    assert [tallies[n]["refused"] for n in (5, 6, 7, 8)] == [8] * 4


@pytest.mark.parametrize("layout", ["reference", "banks", "matrix", "direct"])
def test_the_tone_nearest_the_stated_offset_wins_and_the_other_is_a_rival(tmp_path, layout):
    for found in trials(
        among(write_rig(tmp_path, (5, 5), layout), carrier(-60e3, 20)), directions(4)
    ):
        assert (found.error_deg < 1, found.bearing.flags) == (True, ("interference",))
        assert [rival.separation_deg(ELSEWHERE) < 1 for rival in found.bearing.rivals] == [True]


@pytest.mark.parametrize("pilot", [{}, CODE], ids=["tone", "code"])
@pytest.mark.parametrize(
    "other",
    [
        {"kind": "bursts", "level_db": 25},
        {"kind": "bluetooth", "level_db": 22, "duty": 0.3},
        {"kind": "bluetooth", "level_db": 6, "offset_hz": 200e3},
        {"kind": "sweep", "level_db": 6, "offset_hz": TONE_HZ},
    ],
    ids=lambda other: other["kind"],
)
def test_any_flag_names_the_interference(rig, other, pilot):
    found = trials(among(rig.with_settings(pilot=pilot), other), directions(8))
    assert max(one.error_deg for one in found) < 3
    assert {one.bearing.flags for one in found} - {()} == {("interference",)}


def test_bursts_and_missed_packets_are_repeated_within_the_budget(rig):
    for scene in (among(rig, {"kind": "bursts", "level_db": 25}), among(rig, pilot_duty=0.5)):
        found = trials(scene, directions(20))
        assert all(len(one.dwells) == 16 + one.repeats for one in found)
        assert 4 < np.mean([one.repeats for one in found]) < 25
        assert np.mean([one.bearing.sigma_deg for one in found]) < 0.03
    assert {one.bearing.flags for one in found} == {()}
    sparing = among(rig, pilot_duty=0.85).with_settings(acquisition={"max_repeats": 1})
    found = []
    with hil.Testbed(sparing) as testbed:
        for _ in range(20):
            with suppress(hil.NoSignalError):  # half of the preliminary dwells were missed
                found.append(testbed.acquire())
    assert max(one.repeats for one in found) == 1
    flags = {flag for one in found for flag in one.bearing.flags}
    assert flags - {"ambiguous"} == {"pilot_missed"}  # a set with a hole may have aliases


@pytest.mark.parametrize("kind", ["bluetooth", "bursts", "sweep"])
@pytest.mark.parametrize("layout", ["reference", "direct"])
def test_with_the_pilot_off_the_command_says_what_it_heard(tmp_path, cli, kind, layout):
    other = {"kind": kind, "level_db": 10, "offset_hz": TONE_HZ, "duty": 1, "span_hz": 250e3}
    rig = saved(among(write_rig(tmp_path, (5, 5), layout), other, source_on=False))
    cli("run", rig.path).failed(4, "Heard: a")


def test_tracking_keeps_its_pilot_and_is_lost_without_it(rig):
    with hil.Testbed(among(rig, carrier_offset_hz=30e3)) as testbed:
        track, scene = testbed.track(), testbed.scene
        assert next(track).acquisition.bearing.flags == ()
        scene.interferers.append(InterfererSettings(**carrier(0, 15)))
        for fix in islice(track, 5):
            assert (fix.state, fix.acquisition.bearing.flags) == ("tracking", ("interference",))
            assert fix.acquisition.error_deg < 1
        recording = testbed.record(fix.acquisition, "out")
        scene.source_on = False
        assert [fix.state for fix in islice(track, 3)] == ["lost"] * 3
        scene.source_on = True
        assert next(track).acquisition.error_deg < 1
    assert hil.replay(rig, recording).bearing == fix.acquisition.bearing


def test_a_carrier_does_not_take_the_place_of_a_pilot_once_heard(rig):
    with hil.Testbed(among(rig)) as testbed:
        testbed.acquire()
        testbed.scene.source_on = False
        testbed.scene.interferers.append(InterfererSettings(**carrier(80e3)))
        with pytest.raises(hil.NoSignalError, match=r"a tone at \+236.*The pilot was at \+15"):
            testbed.acquire()


@pytest.mark.parametrize("driver", ["mock", "pluto"])
def test_our_own_transmitter_is_keyed_to_make_sure(tmp_path, driver, libiio):
    rig = write_rig(
        tmp_path, (5, 5), driver=driver, transmitter={"gain_db": -20}, pilot={"offset_hz": TONE_HZ}
    )
    impostor = InterfererSettings(**carrier(-30e3))
    with hil.Emulator(among(rig)) as emulator:
        testbed = hil.Testbed(emulator.rig if driver == "pluto" else among(rig))
        scene = testbed.scene or emulator.scene
        scene.interferers.append(impostor)
        scene.source_on = False  # as if its cable were off
        with testbed, pytest.raises(hil.NoSignalError, match="while our own transmitter is off"):
            testbed.acquire()
        scene.source_on = True
        with testbed:
            found = testbed.acquire().bearing
    assert (round(found.azimuth_deg), found.flags) == (30, ("interference",))


def test_keying_overrules_a_carrier_that_fits_the_stated_offset_better(rig):
    rig = among(rig, carrier(0), carrier_offset_hz=40e3)
    assert trials(rig, directions(1))[0].bearing.direction.separation_deg(ELSEWHERE) < 1
    assert trials(rig.with_settings(transmitter={"gain_db": -20}), directions(1))[0].error_deg < 1


@pytest.mark.parametrize("size", [(3, 3), (3, 4), (4, 4), (5, 5)])
def test_an_inverted_receiver_never_passes_for_another_direction(tmp_path, size):
    rig = write_rig(tmp_path, size, mock={"receiver_phase_deg": [0, 180]})
    for found in trials(rig, directions(20, 55) + directions(20, 25)):
        assert found.bearing.flags or found.error_deg < 5


def test_repeats_are_recorded_and_replayed(rig, cli):
    rig = saved(among(rig, {"kind": "bursts", "level_db": 25}))
    (live,) = cli("run", rig.path, "--json", "--record", "out").results
    (again,) = cli("estimate", rig.path, live["recording"], "--json").results
    assert live["repeats"] > 0
    assert json.dumps(again["azimuth_deg"]) == json.dumps(live["azimuth_deg"])
