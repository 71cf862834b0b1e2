"""Calibrations and campaigns on the mock's and the emulator's positioners."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
import yaml

import hil
from calibration.look_storage import look_from_json, look_to_json
from tests.support import saved, write_rig

TURNTABLE = {"driver": "mock", "mount": "turntable", "source": [10, 60]}
TWO_AXES = {
    "driver": "mock",
    "mount": "azimuth_elevation",
    "source": [0, 0],
    "limits_deg": [[-80, 80], [-60, 60]],
}


def turning(folder, positioner=TURNTABLE, layout=None, size=(3, 3), **mock):
    return write_rig(
        folder, size, layout, positioner=positioner, mock={"random_phases": True, **mock}
    )


def sweep(cli, rig, count=8):
    return cli("calibrate", rig.path, "--sweep", count, "--samples", 1024, "-o", "t.json", "--json")


def campaign(rig, sweep, **keys):
    keys = {"rig": str(rig.path), "backend": "hardware", "sweep": sweep, **keys}
    Path("c.yaml").write_text(yaml.safe_dump(keys))
    with hil.run_campaign("c.yaml").csv.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_two_axes_calibrate_and_a_campaign_maps_the_error(tmp_path, cli):
    rig = turning(tmp_path, TWO_AXES)
    assert sweep(cli, rig).results[0]["warnings"] == []
    rows = campaign(rig, {"source": [[200, 40], [20, 30], [100, 50]]}, calibration="t.json")
    assert max(float(row["error_deg"]) for row in rows) < 0.7
    assert Path("c-results/figures/direction.pdf").exists()
    with pytest.raises(hil.InputError, match=r"cannot put the source at azimuth 90.00°, polar 70"):
        campaign(rig, {"source": [[90, 70]]}, calibration="t.json")


@pytest.mark.parametrize(
    ("positioner", "gearing", "words"),
    [
        (TURNTABLE, -1, "the array turns the other way"),
        (TURNTABLE, 0, "the array never turned"),
        (TURNTABLE, 0.5, "half as far"),
        (TWO_AXES, [1, -1], "its second axis turns the other way"),
        (TWO_AXES, [0, 1], "its first axis never turned"),
    ],
)
def test_an_array_that_does_not_turn_as_it_reads_is_refused(
    tmp_path, cli, positioner, gearing, words
):
    rig = turning(tmp_path, positioner, rotator={"gearing": gearing}, coupling_db=-15)
    sweep(cli, rig).failed(3, words)
    assert not Path("t.json").exists()
    mended = saved(rig.with_settings(mock={"rotator": {"gearing": 1}}))
    assert sweep(cli, mended).results[0]["resumed"] == 0


class ByHand:
    """A user's own driver. After `slips_at` degrees, the array no longer follows."""

    def __init__(self, slips_at=999):
        self.moves, self.scene, self.slips_at, self.is_stopped = [0.0], None, slips_at, False

    def open(self):
        pass

    close = open

    def limits_deg(self):
        return [(0, 360)]

    def move_to(self, readings_deg):
        self.moves += readings_deg
        self.scene.source = hil.Direction(10 + min(readings_deg[0], self.slips_at), 60)

    def readings_deg(self):
        return self.moves[-1:]

    def stop(self):
        self.is_stopped = True


def test_a_clamp_that_slips_late_in_a_sweep_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr("drivers.positioners.drive._STILL_S", 0)
    rig, own = turning(tmp_path, TURNTABLE | {"driver": "custom", "settle_s": 0}), ByHand(300)
    with hil.Testbed(rig, positioner=own) as testbed:
        own.scene = testbed.scene
        with pytest.raises(hil.HardwareError, match=r"did not turn from 300.0° to 330.0°"):
            hil.take_sweep(testbed, 12, samples=1024)
    assert (own.moves[1:], own.is_stopped) == ([*range(0, 360, 30), 0], True)


@pytest.mark.parametrize("stated_deg", [0, 3])
def test_backlash_is_taken_up_where_the_rig_states_it(tmp_path, stated_deg):
    rig = turning(tmp_path, TURNTABLE | {"backlash_deg": stated_deg}, rotator={"backlash_deg": 3})
    errors_deg = []
    with hil.Testbed(rig) as testbed:
        for azimuth_deg in (100, 50, 52, 200, 199):
            told = testbed.turn_to(hil.Direction(azimuth_deg, 60))
            errors_deg.append(testbed.scene.source.azimuth_deg - told.azimuth_deg)
    assert errors_deg == pytest.approx([0] * 5 if stated_deg else [0, 3, 1, 0, 1], abs=1e-6)


@pytest.mark.parametrize("layout", ["reference", "single"])
def test_a_kill_loses_one_direction_and_drift_is_reported(tmp_path, layout):
    rig, file = turning(tmp_path, layout=layout), Path("s.jsonl")

    def interrupt(done, _):
        if done == 3:
            raise KeyboardInterrupt

    with hil.Testbed(rig) as testbed, pytest.raises(KeyboardInterrupt):
        hil.take_sweep(testbed, 5, file, 1024, interrupt)
    file.write_bytes(file.read_bytes()[:-100])
    with hil.Testbed(rig) as testbed:
        with pytest.raises(hil.InputError, match="another rig, count"):
            hil.take_sweep(testbed, 6, file, 1024)
        resumed, whole = (hil.take_sweep(testbed, 5, own, 1024) for own in (file, None))
        assert (resumed.resumed, resumed.warnings) == (2, [])
        tables = [hil.calibrate(rig, own.looks).points[0].gains for own in (resumed, whole)]
        assert [own.gain for own in tables[0].values()] == pytest.approx(
            [own.gain for own in tables[1].values()], abs=0.02
        )
        look = resumed.looks[0]
        assert look_to_json(look_from_json(look_to_json(look))) == look_to_json(look)
        if layout == "reference":
            warming = lambda done, _: testbed.scene.receiver_phase_rad.put(1, np.radians(3 * done))  # noqa: E731
            drifted = hil.take_sweep(testbed, 5, None, 1024, warming)
            # The reference is 15° from the other eight, and so 13.3° from the mean.
            assert (drifted.drift_max_deg, len(drifted.warnings)) == (pytest.approx(13.3, abs=1), 1)


def test_a_protractor_prompts_and_takes_the_reading_that_is_typed(tmp_path, cli, monkeypatch):
    rig = turning(tmp_path, TURNTABLE | {"driver": "manual"})
    monkeypatch.setattr("sys.stdin", io.StringIO("\nabout 90\n93.5\n\n\n\n"))
    ran = sweep(cli, rig, 4)
    assert ("Turn the positioner to 270°" in ran.err, "That is no reading" in ran.err) == (
        True,
        True,
    )
    assert [own["azimuth_deg"] for own in ran.results[0]["held_out"]] == [10, 103.5, 190, 280]


@pytest.mark.usefixtures("libiio")
def test_the_emulator_serves_one_that_hamlibs_own_client_moves(tmp_path):
    from tests.support import run_process, wait_until

    with hil.Emulator(turning(tmp_path)) as emulator:
        address = emulator.rig.settings.positioner.port.removeprefix("socket://")
        assert run_process("rotctl", "-m", 2, "-r", address, "P", 100, 0).status == 0
        wait_until(lambda: emulator.rotator.readings_deg() == [100, 0])
        assert emulator.scene.source == hil.Direction(110, 60)
        with hil.Testbed(emulator.rig.with_settings(positioner={"settle_s": 0})) as testbed:
            assert testbed.turn_to(hil.Direction(200, 60)) == emulator.scene.source


def test_a_line_on_a_pan_has_a_campaign(cli):
    assert cli("init", "--radio", "mock", "--size", "6x1", "--positioner", "mock").status == 0
    assert cli("calibrate", "rig.yaml", "--sweep", 7, "--samples", 2048).status == 0
    rows = campaign(
        hil.load_rig("rig.yaml"),
        {"source": [{"line_angle_deg": a} for a in (-40, 5)], "repeats": 12},
    )
    errors = np.array(
        [float(r["line_angle_deg"]) - float(r["source_line_angle_deg"]) for r in rows]
    )
    assert {round(float(row["source_line_angle_deg"])) for row in rows} == {-40, 5}
    assert abs(errors).max() < 0.5
    assert errors[12:].std() == pytest.approx(float(rows[-1]["bound_deg"]), rel=0.6)
    assert "line angle" in Path("c-results/report.html").read_text("utf-8")
