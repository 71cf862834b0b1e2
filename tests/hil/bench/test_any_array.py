"""Circles, irregular arrays, lines and mountings."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.experiments.simulation import IDEAL_PARTS
from hil.selection.bound import crlb_rad2
from tests.support import arriving, directions, noise, saved, trials, write_sigmf

IRREGULAR_MM = {
    1: (0, 0),
    2: (48, 7),
    3: (-31, 40),
    4: (12, -52),
    7: (-55, -21),
    8: (30, 58),
    9: (77, -38),
}
SHAPES = pytest.mark.parametrize("shape", [("--circle", "8"), ("--positions", "given.csv")])


@pytest.fixture(autouse=True)
def given(in_scratch_folder):
    rows = "".join(f"{n},{x},{y}\n" for n, (x, y) in IRREGULAR_MM.items())
    Path("given.csv").write_text("element,x_mm,y_mm\n" + rows)


def recorded(array, positions_m, azimuth_deg, polar_deg):
    """A three-line rig, and a wave worked out from distances on its channels in order."""
    Path("r.yaml").write_text(f"array: {array}\npilot: {{kind: unknown}}\ncalibration: none\n")
    random = np.random.default_rng(0)
    wave = np.outer(arriving(np.array(positions_m), azimuth_deg, polar_deg), noise(random, 4000))
    return write_sigmf("r", 0.1 * (wave + 0.1 * noise(random, *wave.shape)))


@SHAPES
def test_the_first_day(libiio, cli, shape):
    assert cli("init", *shape).status == 0
    with hil.Emulator(hil.load_rig("rig.yaml")) as emulator:
        emulator.write_rig("elsewhere/e.yaml")
        assert cli("doctor", "elsewhere/e.yaml").status == 0
        assert cli("calibrate", "elsewhere/e.yaml", "--source", "30,60").status == 0
        emulator.scene.source = hil.Direction(200, 40)
        (live,) = cli("run", "elsewhere/e.yaml", "--record", "kept", "--json").results
        assert cli("track", "elsewhere/e.yaml", "--count", "3").status == 0
    (again,) = cli("run", "rig.yaml", "--replay", "kept", "--json").results
    for result in (live, again):
        # The switches' leakage sets this error, since one direction cannot calibrate it.
        found = hil.Direction(result["azimuth_deg"], result["polar_deg"])
        assert found.separation_deg(emulator.scene.source) < min(1, 2 * result["radius95_deg"])
        assert result["flags"] == []
    assert json.loads(Path("calibration.json").read_text())["version"] == 2
    assert cli("calibrate", "--show", "calibration.json", "--plot", "gains.png").status == 0
    text = Path("campaign.yaml").read_text().replace("random: 50", "random: 3")
    Path("campaign.yaml").write_text(text)
    assert (ran := cli("campaign", "campaign.yaml", "--workers", "1")).status == 0, ran.err


@pytest.mark.parametrize("method", ["greedy", "optimal", "robust", "expected", "random"])
@pytest.mark.parametrize("layout", ["reference", "banks", "matrix", "direct", "single"])
def test_every_method_on_every_wiring(layout, method):
    rig = hil.load_rig(hil.init_rig(radio="mock", layout=layout, positions="given.csv")[0])
    rig = rig.with_settings(acquisition={"main": {"method": method}}, mock=IDEAL_PARTS)
    assert max(one.error_deg for one in trials(rig, directions(4, 45))) < 1


def test_the_optimal_set_on_a_circle_is_that_of_brute_force():
    from itertools import combinations

    from drivers.dwell import DwellPlan

    rig = hil.load_rig(hil.init_rig(radio="mock", circle=9)[0])
    hub, *others = rig.wiring.paths
    for azimuth_deg in (0, 33, 100):
        bounds = [
            crlb_rad2(rig.grid, [DwellPlan((hub, path), 2048) for path in own], 2.4e9, azimuth_deg)
            for own in combinations(others, 4)
        ]
        assert hil.select_for_rig(rig, 5, azimuth_deg, "optimal").crlb_rad2 == pytest.approx(
            min(bounds)
        )


def test_the_wiring_check_names_swapped_cables_by_number(cli):
    rig = saved(
        hil.load_rig(hil.init_rig(radio="mock", circle=8)[0]).with_settings(
            mock={"swapped": [[2, 5]]}
        )
    )
    ran = cli(
        "calibrate",
        rig.path,
        "--check-wiring",
        "--source",
        "30,40",
        "--source",
        "150,40",
        "--source",
        "240,30",
    )
    assert (ran.status, ran.out.splitlines()[0]) == (3, "The cables of (2) and (5) are swapped.")


def test_channel_n_is_the_nth_element(cli):
    ring = [
        (0.05 * math.cos(math.tau * n / 5), 0.05 * math.sin(math.tau * n / 5)) for n in range(5)
    ]
    irregular = np.array(list(IRREGULAR_MM.values())) / 1e3
    for array, positions_m in (
        ("{circle: {count: 5, radius_mm: 50}}", ring),
        ("{circle: {count: 5, radius_mm: 50}, disabled: [0]}", ring),
        ("{positions: given.csv}", irregular),
    ):
        (found,) = cli(
            "estimate", "r.yaml", recorded(array, positions_m, 123, 55), "--json"
        ).results
        assert (found["azimuth_deg"], found["polar_deg"]) == pytest.approx((123, 55), abs=0.3)


@pytest.mark.parametrize(
    ("mounting", "source", "wanted"),
    [
        ("{heading_deg: 0}", (90, 60), (270, 30)),  # flat, +x north: +y is west
        ("{heading_deg: 100}", (30, 45), (70, 45)),
        ("{heading_deg: 270, tilt_deg: 90}", (90, 20), (0, 20)),  # on a wall, facing north
        ("{heading_deg: 270, tilt_deg: 90}", (0, 25), (335, 0)),
    ],
)
def test_a_mounting_gives_compass_and_elevation(cli, mounting, source, wanted):
    positions_m = np.array(list(IRREGULAR_MM.values())) / 1e3
    file = recorded(f"{{positions: given.csv, mounting: {mounting}}}", positions_m, *source)
    (found,) = cli("estimate", "r.yaml", file, "--json").results
    assert (found["compass_deg"] - wanted[0] + 180) % 360 == pytest.approx(180, abs=0.3)
    assert found["elevation_deg"] == pytest.approx(wanted[1], abs=0.3)


@pytest.mark.parametrize(("count", "along_deg"), [(2, 0), (4, 0), (4, 90), (5, 35)])
def test_a_line_gives_its_one_angle_where_the_rig_asks(cli, count, along_deg):
    axis = np.array([math.cos(math.radians(along_deg)), math.sin(math.radians(along_deg))])
    positions_m = np.outer(np.arange(count) * 0.055, axis).round(4) + np.array([0.01, 0.02])
    rows = "".join(f"{n},{1e3 * x:.1f},{1e3 * y:.1f}\n" for n, (x, y) in enumerate(positions_m))
    Path("line.csv").write_text("element,x_mm,y_mm\n" + rows)
    cli("estimate", "r.yaml", recorded("{positions: line.csv}", positions_m, 0, 0)).failed(
        2, "linear: true"
    )
    file = recorded("{positions: line.csv, linear: true}", positions_m, 200, 50)
    (found,) = cli("estimate", "r.yaml", file, "--json").results
    wanted = math.asin(math.cos(math.radians(200 - along_deg)) * math.sin(math.radians(50)))
    assert found["line_angle_deg"] == pytest.approx(math.degrees(wanted), abs=0.3)
    assert (found["azimuth_deg"], found["polar_deg"]) == (None, None)
    assert "azimuth" not in cli("estimate", "r.yaml", file).out


def test_a_switched_line_is_calibrated_and_its_radius_covers(cli):
    Path("w.csv").write_text(
        "x,y,receiver,channels\n0,0,0,\n-2,0,1,101\n-1,0,1,102\n1,0,1,103\n2,0,1,104\n"
    )
    rig = hil.load_rig(hil.init_rig(radio="mock", size=(2, 2))[0]).with_settings(
        array={"size": [5, 1], "linear": True}, wiring="w.csv", mock={"random_phases": True}
    )
    assert cli("calibrate", saved(rig).path, "--source", "30,40", "-o", "c.json").status == 0
    found = trials(rig.with_calibration("c.json"), directions(60, 40))
    assert not any(one.bearing.flags for one in found)
    assert np.mean([one.error_deg < one.bearing.radius95_deg < 1 for one in found]) > 0.85


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("element,x_mm,y_mm\n0,0,0\n0,1,1\n", "line 3: each element needs its own number"),
        ("element,x_mm,y_mm\n0,0,0\n1,0,0.01\n2,50,9\n", "within 0.1 mm"),
        ("element,x_mm,y_mm,z_mm\n0,0,0,4\n", "one plane"),
        ("element,x,y\n0,0,0\n", "'x' where 'x_mm' is needed"),
    ],
)
def test_bad_positions_are_named(cli, table, cause):
    Path("bad.csv").write_text(table)
    cli("init", "--positions", "bad.csv").failed(2, "bad.csv", cause)


def test_the_largest_matrix_accepts_its_own_channel_numbers():
    rig = hil.load_rig(hil.init_rig(radio="mock", size=(64, 64), layout="matrix")[0])
    assert max(rig.wiring.channels) > 100_000


def test_running_out_of_memory_is_an_error_with_a_cause(rig, cli, monkeypatch):
    monkeypatch.setattr(hil.Testbed, "acquire", lambda self: np.empty(1 << 58, np.uint8))
    cli("run", rig.path).failed(2, "out of memory", "fewer samples")


def test_a_long_selection_says_how_far_it_is(rig, cli, monkeypatch):
    monkeypatch.setattr("hil.selection.planner._QUIET_S", -1.0)
    monkeypatch.setenv("HIL_CACHE_DIR", "empty")
    ran = cli("run", saved(rig.with_settings(acquisition={"main": {"count": 23}})).path)
    assert "choosing main sets, once for this rig: 90/180" in ran.err
