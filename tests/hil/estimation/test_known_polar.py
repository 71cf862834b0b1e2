"""A source whose polar angle is known, as on the ground."""

import json
from itertools import combinations, islice
from pathlib import Path

import numpy as np
import pytest

import hil
from tests.support import (
    WAVELENGTH_M,
    arriving,
    directions,
    noise,
    rms,
    trials,
    write_rig,
    write_sigmf,
)

ANGLES = 2 * np.pi * np.arange(5) / 5
RING_M = 0.04 * np.c_[np.cos(ANGLES), np.sin(ANGLES)]


def ring_file(known):
    Path("r.yaml").write_text(
        "array: {circle: {count: 5, radius_mm: 40}}\npilot: {kind: unknown}\ncalibration: none\n"
        + "acquisition: {polar_deg: 90}\n" * known
    )
    return hil.load_rig("r.yaml")


def recorded(random, *azimuths_deg, error_deg=1.0):
    errors = np.exp(1j * np.radians(error_deg) * random.standard_normal(5))
    iq = sum(
        np.outer(arriving(RING_M, own, 90) * errors, noise(random, 2000)) for own in azimuths_deg
    )
    return write_sigmf("s", 0.1 * iq + 0.01 * noise(random, 5, 2000))


def test_on_the_ground_the_azimuth_is_unflagged_and_its_radius_covers():
    rig, random, shares = ring_file(True), np.random.default_rng(0), []
    for source in directions(40, 90):
        found = hil.estimate_recording(rig, recorded(random, source.azimuth_deg)).bearing
        assert (found.flags, found.polar_deg, found.polar_sigma_deg) == ((), 90, 0)
        assert found.radius95_deg == pytest.approx(1.96 * found.sigma_deg, rel=0.01)
        shares.append(found.error_deg(source) / found.radius95_deg)
    assert 0.5 < np.percentile(shares, 92) < 1.2


def test_without_it_the_remedy_is_named(cli):
    command = ("estimate", ring_file(False).path, recorded(np.random.default_rng(0), 77))
    (result,) = cli(*command, "--json").results
    assert (result["flags"], "acquisition.polar_deg" in result["remedy"]) == (
        ["near_horizon"],
        True,
    )
    assert "set acquisition.polar_deg to 90" in cli(*command).out


def test_two_sources_on_the_ground(cli):
    file = recorded(np.random.default_rng(0), 20, 140, error_deg=0)
    results = cli("estimate", ring_file(True).path, file, "--sources", 2, "--json").results
    assert sorted(r["azimuth_deg"] for r in results) == pytest.approx([20, 140], abs=0.3)
    assert [(r["polar_deg"], r["flags"]) for r in results] == [(90, [])] * 2


@pytest.mark.parametrize("polar_deg", [35, 70])
def test_it_reaches_its_own_bound(tmp_path, polar_deg):
    rig = write_rig(tmp_path, (4, 4), mock={"snr_db": 0}, acquisition={"polar_deg": polar_deg})
    found, bounds = trials(rig, directions(80, polar_deg)), []
    for one in found:
        turn = np.radians(one.source.azimuth_deg)
        across = (
            2
            * np.pi
            / WAVELENGTH_M
            * np.sin(np.radians(polar_deg))
            * np.array([-np.sin(turn), np.cos(turn)])
        )
        leads = [np.ptp(rig.grid.positions_m(dwell.elements) @ across) for dwell in one.dwells]
        lengths = [dwell.samples.shape[1] for dwell in one.dwells]
        bounds.append(np.degrees(np.dot(lengths, np.square(leads)) ** -0.5))
    assert rms(one.bearing.bound_deg for one in found) == pytest.approx(rms(bounds), rel=0.05)
    assert rms(one.error_deg for one in found) == pytest.approx(rms(bounds), rel=0.2)


@pytest.mark.parametrize("method", ["greedy", "optimal"])
def test_selection_against_brute_force(tmp_path, method):
    rig = write_rig(tmp_path, (4, 4), acquisition={"polar_deg": 90})
    others = [element for element in rig.grid.elements if element != (0, 0)]
    for azimuth in np.radians([10, 50, 125]):
        leads = (
            rig.grid.positions_m(others)
            @ [-np.sin(azimuth), np.cos(azimuth)]
            * 2
            * np.pi
            / WAVELENGTH_M
        )
        best = max(map(sum, combinations(leads**2, 4))) * 8192 / 4
        chosen = hil.select_for_rig(rig, 5, np.degrees(azimuth), method)
        assert chosen.crlb_rad2 == pytest.approx(1 / best)


def test_init_tracking_and_a_campaign(cli):
    assert "acquisition.polar_deg" in cli("init", "plain", "--radio", "mock", "--circle", 8).out
    assert cli("init", "--radio", "mock", "--circle", 8, "--polar", 90).status == 0
    with hil.Testbed(
        hil.load_rig("rig.yaml").with_settings(mock={"azimuth_rate_deg_s": 90})
    ) as testbed:
        fixes = list(islice(testbed.track(), 8))
    assert {(fix.smoothed.polar_deg, fix.acquisition.bearing.flags) for fix in fixes} == {(90, ())}
    assert {fix.state for fix in fixes[1:]} == {"tracking"}
    Path("c.yaml").write_text("rig: rig.yaml\nbackend: mock\nsweep: {source: {random: 5}}\n")
    rows = hil.run_campaign("c.yaml").csv.with_name("trials.jsonl").read_text().splitlines()[1:]
    for row in map(json.loads, rows):
        assert row["error_deg"] == abs(row["azimuth_error_deg"]) < 1
