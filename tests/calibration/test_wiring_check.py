import json
from itertools import combinations

import pytest

import hil
from drivers.array.geometry import MOUNTINGS
from tests.support import saved, write_rig

# Their direction cosines differ by 2/5 and 2/25, which spreads 5x5 elements evenly round a turn.
TWO = [hil.Direction.from_cosines(0.3, 0.4), hil.Direction.from_cosines(-0.1, 0.32)]
THREE = [hil.Direction(20, 45), hil.Direction(140, 30), hil.Direction(265, 55)]


@pytest.fixture
def rough(tmp_path):
    return write_rig(tmp_path, (5, 5), mock={"random_phases": True, "gain_error_db": 3})


def check(rig, sources, samples=512, **mock):
    rig, looks = rig.with_settings(mock=mock), []
    with hil.Testbed(rig) as testbed:
        for testbed.scene.source in sources:
            looks.append(hil.take_look(testbed, testbed.scene.source, samples))
    return hil.verify_wiring(rig, looks)


def test_a_swapped_pair_is_named_at_every_distance(rough):
    """What a swap does to the phases depends only on the step from one element to the other."""
    every = combinations(sorted(rough.grid.elements), 2)
    pairs = list({(b[0] - a[0], b[1] - a[1]): (a, b) for a, b in every}.values())
    assert len(pairs) == 40
    for seed, pair in enumerate(pairs):
        report = check(rough, TWO, swapped=[pair], seed=seed)
        assert (report.swapped, len(report.faults)) == ((pair,), 1)


@pytest.mark.parametrize("sources", [TWO, THREE])
def test_a_correct_array_raises_no_alarm(rough, sources):
    echo = {"azimuth_deg": 200, "polar_deg": 70, "level_db": -18}
    for seed in range(16):
        report = check(rough, sources, seed=seed, reflection=echo if seed % 2 else None)
        assert report.faults == []


@pytest.mark.parametrize("mounting", [name for name in MOUNTINGS if name != "normal"])
def test_a_turned_or_mirrored_array_is_named(rough, mounting):
    assert check(rough, THREE, mounting=mounting).mountings == (mounting,)


def test_what_the_mountings_mean(rough):
    assert rough.grid.mounted_positions_m([(2, 1)], "rotated_90")[0] / 0.0624 == pytest.approx(
        [-1, 2]
    )
    assert rough.grid.mounted_positions_m([(2, 1)], "mirrored_x")[0] / 0.0624 == pytest.approx(
        [-2, 1]
    )


@pytest.mark.parametrize("pilot", ["tone", "zadoff_chu", "unknown"])
def test_conjugated_iq_is_named(rough, pilot):
    report = check(rough.with_settings(pilot={"kind": pilot}), THREE, conjugate_iq=True)
    assert (report.conjugated_iq, report.mountings) == (
        (False, ("rotated_180",)) if pilot == "unknown" else (True, ())
    )
    assert "onjugated" in report.faults[0]


@pytest.mark.parametrize("layout", ["banks", "matrix", "direct"])
def test_two_swaps_on_other_wirings(tmp_path, layout):
    pairs = (((-2, 0), (1, 1)), ((0, -2), (0, -1)))
    assert (
        check(
            write_rig(tmp_path, (5, 5), layout, mock={"random_phases": True}), THREE, swapped=pairs
        ).swapped
        == pairs
    )


def test_directions_that_cannot_show_a_swap_say_so(rough):
    report = check(rough, [hil.Direction(0, 20), hil.Direction(0, 50)], swapped=[((1, 0), (1, 2))])
    assert report.faults == []
    assert ((1, 0), (1, 2)) in report.unchecked_pairs
    assert report.unchecked_mountings == ("mirrored_y",)


def test_the_command(rough, cli):
    sources = ["--source", "20,45", "--source", "140,30", "--source", "265,55", "--samples", 1024]
    assert cli("calibrate", rough.path, "--check-wiring", *sources, "--json").results[0]["ok"]
    crossed = saved(rough.with_settings(mock={"swapped": [[[1, 1], [-2, 0]]]}))
    ran = cli("calibrate", crossed.path, "--check-wiring", *sources, "--json")
    assert (ran.status, json.loads(ran.out)["swapped"]) == (3, [[[-2, 0], [1, 1]]])
    cli("calibrate", rough.path, "--check-wiring", "--source", "20,45").failed(2, "two or more")
