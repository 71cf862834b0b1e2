from itertools import islice, pairwise

import numpy as np
import pytest

import hil
from hil.cli.track import live_view
from tests.support import WAVELENGTH_M, arriving, rms, saved, write_rig


def test_follows_a_source_across_north_without_a_preliminary_stage(rig):
    moving = rig.with_settings(
        mock={
            "source": {"azimuth_deg": 340, "polar_deg": 55},
            "azimuth_rate_deg_s": 15,
            "snr_db": 0,
        }
    )
    with hil.Testbed(moving) as testbed:
        fixes = list(islice(testbed.track(), 200))
    assert [fix.state for fix in fixes] == ["acquired"] + ["tracking"] * 199
    assert 15 < fixes[-1].smoothed.azimuth_deg < 50
    assert max(fix.smoothed.separation_deg(fix.acquisition.source) for fix in fixes) < 2.5
    assert not any(fix.acquisition.preliminary_elements for fix in fixes[1:])
    assert np.mean([len(fix.acquisition.dwells) for fix in fixes]) < 15
    assert 2 <= len({frozenset(fix.acquisition.main_elements) for fix in fixes}) <= 12


def test_a_still_source_at_north_keeps_its_set_and_is_smoothed(rig):
    still = rig.with_settings(mock={"source": {"azimuth_deg": 0, "polar_deg": 60}, "snr_db": -5})
    with hil.Testbed(still) as testbed:
        fixes = list(islice(testbed.track(), 150))[5:]
    smoothed = [(fix.smoothed.azimuth_deg + 180) % 360 - 180 for fix in fixes]
    assert min(smoothed) < 0 < max(smoothed)
    assert rms(smoothed) < 0.8 * rms(fix.acquisition.azimuth_error_deg for fix in fixes)
    assert all(
        set(a.acquisition.main_elements) == set(b.acquisition.main_elements)
        for a, b in pairwise(fixes)
    )


@pytest.mark.parametrize("layout", ["reference", "matrix", "direct"])
@pytest.mark.parametrize("azimuth_deg", [10, 90, 215])
def test_a_jump_onto_an_exact_alias_is_seen_at_once(tmp_path, layout, azimuth_deg):
    rig = write_rig(tmp_path, layout=layout, acquisition={"main": {"count": 3}})
    start = hil.Direction(azimuth_deg, 50)
    with hil.Testbed(rig) as testbed:
        testbed.scene.source, track = start, testbed.track()
        positions_m = rig.grid.positions_m(list(islice(track, 3))[-1].acquisition.main_elements)
        baselines = (positions_m[1:] - positions_m[0]) / WAVELENGTH_M
        # A whole turn more on one of the two baselines leaves every phase as it was.
        shifts = [np.linalg.solve(baselines, turns) for turns in ((1, 0), (0, 1), (-1, 0), (0, -1))]
        alias = hil.Direction.from_cosines(
            *min((start.unit_vector[:2] + s for s in shifts), key=np.linalg.norm)
        )
        waves = [arriving(positions_m, d.azimuth_deg, d.polar_deg) for d in (start, alias)]
        assert np.allclose(waves[0] / waves[0][0], waves[1] / waves[1][0], atol=1e-4)
        assert alias.separation_deg(start) > 15
        testbed.scene.source = alias
        after = list(islice(track, 3))
    assert [fix.state for fix in after] == ["reacquired", "tracking", "tracking"]
    assert all(fix.smoothed.separation_deg(alias) < 1 for fix in after)


def test_a_dropout_gives_no_angle_and_is_followed_by_reacquisition(rig):
    with hil.Testbed(rig) as testbed:
        track = testbed.track()
        assert next(track).state == "acquired"
        testbed.scene.source_on = False
        for fix in islice(track, 3):
            assert (fix.state, fix.to_json()["azimuth_deg"]) == ("lost", None)
        testbed.scene.source_on, testbed.scene.source = True, hil.Direction(250, 40)
        back = next(track)
        assert (back.state, back.acquisition.error_deg < 1) == ("reacquired", True)
        testbed.scene.source_on = False
        with pytest.raises(hil.NoSignalError):
            list(testbed.track(patience_s=0.05))


def test_the_command_records_what_it_prints(rig, cli):
    fixes = cli("track", rig.path, "--count", 4, "--json", "--record", "out").results
    replayed = cli(
        "run", rig.path, "--json", "--replay", *(fix["recording"] for fix in fixes)
    ).results
    assert [fix["state"] for fix in fixes] == ["acquired", "tracking", "tracking", "tracking"]
    assert [one["azimuth_deg"] for one in replayed] == pytest.approx(
        [fix["azimuth_deg"] for fix in fixes], abs=1e-9
    )
    assert (
        cli("track", saved(rig.with_settings(mock={"source_on": False})).path, "--count", 2).status
        == 4
    )


def test_the_live_view_shows_the_bearing_and_the_elements(rig):
    with hil.Testbed(rig) as testbed:
        fix = next(testbed.track())
    view = live_view(rig.grid, fix, 12.5)
    assert f"{fix.acquisition.bearing.azimuth_deg:.2f}° ±" in view
    assert "12.5 fixes/s" in view
    assert view.count("#") == 1 + 13
