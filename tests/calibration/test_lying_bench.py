"""A stuck switch, and a table made from a wrongly stated direction."""

import json
from pathlib import Path

import pytest

import hil
from tests.support import saved, write_rig

BORESIGHT = {"source": {"azimuth_deg": 0, "polar_deg": 0}}
QUICK = ["--samples", 2048, "-o", "cal.json"]


def checks(cli, path):
    ran = cli("doctor", path, "--json")
    return ran.status, {line["check"]: line for line in map(json.loads, ran.out.splitlines())}


@pytest.mark.parametrize("source", ["30,60", "0,0"])
@pytest.mark.parametrize("layout", ["reference", "banks", "matrix"])
def test_a_stuck_switch_fails_the_doctor_and_the_calibration(tmp_path, cli, layout, source):
    rig = write_rig(tmp_path, (5, 5), layout, mock={"stuck_switch": True, "random_phases": True})
    status, found = checks(cli, rig.path)
    assert (status, "switch is stuck" in found["elements"]["detail"]) == (3, True)
    cli("calibrate", rig.path, "--source", source, *QUICK).failed(3, "switch is stuck")
    assert not Path("cal.json").exists()


@pytest.mark.parametrize("layout", ["reference", "banks", "matrix"])
def test_matched_cables_with_the_source_at_boresight_pass(tmp_path, cli, layout):
    rig = write_rig(tmp_path, (5, 5), layout, mock=BORESIGHT)
    assert {check["status"] for check in cli("doctor", rig.path, "--json").results} == {"ok"}
    assert (
        cli("calibrate", rig.path, "--source", "0,0", *QUICK, "--json").results[0]["warnings"] == []
    )


def test_a_switch_with_no_open_state_says_what_cannot_be_told(tmp_path, cli, libiio):
    rig = write_rig(tmp_path, (3, 3), driver="pluto", dialect="numato", mock=BORESIGHT)
    with hil.Emulator(rig) as emulator:
        emulator.write_rig("e.yaml")
        status, found = checks(cli, "e.yaml")
        assert (status, found["elements"]["status"]) == (0, "warning")
        assert "cannot be told apart" in found["elements"]["detail"]
        assert "cannot be told apart" in cli("calibrate", "e.yaml", "--source", "0,0", *QUICK).err
        emulator.scene.source, emulator.scene.stuck_switch = hil.Direction(30, 40), True
        cli("calibrate", "e.yaml", "--source", "30,40", *QUICK).failed(3, "switch is stuck")


def test_a_recording_of_a_stuck_switch_makes_no_table(tmp_path, cli):
    rig = write_rig(tmp_path, (3, 3), mock={"stuck_switch": True})
    (scan,) = cli("run", rig.path, "--full-scan", "--record", "scans", "--json").results
    cli("calibrate", rig.path, "--from", scan["recording"], "-o", "c.json").failed(3, "stuck")


@pytest.mark.parametrize("stated", [(200, 40), (30, 50), (36, 40), (120, 70)])
@pytest.mark.parametrize("size", [(3, 3), (5, 5)])
def test_a_new_table_from_a_wrong_direction_says_by_how_much(tmp_path, cli, size, stated):
    rig = write_rig(tmp_path, size, mock={"random_phases": True})
    truth = hil.Direction(30, 40)

    def calibrate_as(direction):
        rig_there = saved(rig.with_settings(mock={"source": truth.to_json()}))
        (scan,) = cli("run", rig_there.path, "--full-scan", "--record", "s", "--json").results
        meta = json.loads(Path(scan["recording"]).read_text())
        meta["global"]["hil:source"] = direction.to_json()
        Path(scan["recording"]).write_text(json.dumps(meta))
        return cli("calibrate", rig.path, "--from", scan["recording"], "-o", "c.json", "--json")

    for _ in range(2):
        assert calibrate_as(truth).results[0]["direction_change_deg"] is None
    ran = calibrate_as(hil.Direction(*stated))
    expected_deg = truth.separation_deg(hil.Direction(*stated))
    assert ran.results[0]["direction_change_deg"] == pytest.approx(expected_deg, abs=0.3)
    assert "looks like a change of direction" in ran.err
    assert "change of direction" in cli("calibrate", "--compare", "c.previous.json", "c.json").out


def test_new_cables_are_no_change_of_direction(tmp_path, cli):
    rig = write_rig(tmp_path, (3, 3), mock={"random_phases": True})
    for seed in range(8):
        recabled = saved(rig.with_settings(mock={"seed": seed}))
        (report,) = cli("calibrate", recabled.path, "--source", "30,60", *QUICK, "--json").results
        assert report["direction_change_deg"] is None
