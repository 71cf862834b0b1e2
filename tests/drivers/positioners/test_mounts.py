"""Each mount's signs, worked out by hand, and the routes of sweeps."""

import math
from itertools import permutations

import numpy as np
import pytest

import hil
from drivers.positioners.mounts import readings_for, source_direction
from drivers.positioners.route import one_turn, short_route, spread
from drivers.positioners.settings import PositionerSettings

AHEAD = hil.Direction(0, 0)


@pytest.mark.parametrize(
    ("mount", "at_zero", "readings", "expected"),
    [
        # Turned clockwise under a source on its +x, the array has it a quarter turn on, at +y.
        ("turntable", hil.Direction(0, 60), [90], (90, 60)),
        # It stands with +y up and swings to its right, so the source is on its left, which is +x.
        ("pan", AHEAD, [30], (0, 30)),
        ("pan", hil.Direction(0, 20), [-50], (180, 30)),
        # It looks up by 20°, so a source on the horizon is below it, towards -y.
        ("azimuth_elevation", AHEAD, [0, 20], (270, 20)),
        # Swung by 45° and then pointed straight up, it has the source on its rim, left and down.
        ("azimuth_elevation", AHEAD, [45, 90], (315, 90)),
        ("azimuth_elevation", hil.Direction(90, 40), [0, 40], (0, 0)),
        # The swing is the polar angle, and the roll is the azimuth.
        ("roll_over_azimuth", AHEAD, [35, 120], (120, 35)),
        ("roll_over_azimuth", AHEAD, [-35, 120], (300, 35)),
    ],
)
def test_signs(mount, at_zero, readings, expected):
    expected = hil.Direction(*expected)
    assert source_direction(mount, at_zero, readings).separation_deg(expected) < 1e-6
    assert any(np.allclose(own, readings) for own in readings_for(mount, at_zero, expected))


def test_what_one_axis_cannot_reach_has_no_readings():
    assert readings_for("turntable", hil.Direction(0, 60), hil.Direction(10, 50)) == []
    assert readings_for("pan", AHEAD, hil.Direction(90, 30)) == []


def swept(mount, source, limits, count):
    settings = PositionerSettings(driver="mock", mount=mount, source=source)
    return spread(settings, limits, count)


def test_one_axis_is_swept_evenly_and_in_order():
    assert swept("turntable", [0, 90], one_turn(((-180, 450),)), 6) == [(60 * n,) for n in range(6)]
    assert swept("turntable", [0, 90], ((-90, 90),), 4) == [(-90,), (-30,), (30,), (90,)]
    assert swept("pan", [0, 0], ((-180, 180),), 3) == [(-70,), (0,), (70,)]
    assert swept("pan", [0, 0], ((0, 360),), 5) == [(0,), (35,), (70,), (290,), (325,)]
    with pytest.raises(hil.InputError, match="no room"):
        swept("pan", [0, 0], ((100, 170),), 5)


@pytest.mark.parametrize(
    ("mount", "limits"),
    [("azimuth_elevation", ((-180, 180), (0, 90))), ("roll_over_azimuth", ((-90, 90), (0, 180)))],
)
def test_two_axes_stay_within_their_limits_and_leave_no_hole(mount, limits):
    route = np.array(swept(mount, [0, 0], limits, 60))
    assert (np.clip(route, *np.transpose(limits)) == route).all()
    sources = [source_direction(mount, AHEAD, own) for own in route]
    assert len(set(sources)) == 60
    assert max(own.polar_deg for own in sources) < 71
    probes = [
        hil.Direction(azimuth, polar) for azimuth in range(190, 360, 20) for polar in (10, 35, 60)
    ]
    assert max(min(probe.separation_deg(own) for own in sources) for probe in probes) < 15


def test_the_route_is_near_the_shortest():
    def length(route):
        return np.abs(np.diff(route, axis=0)).max(axis=1).sum()

    for places in np.random.default_rng(0).uniform(0, 180, (5, 7, 2)):
        first, *rest = short_route([tuple(own) for own in places])
        best = min(length(places[[first, *order]]) for order in permutations(rest))
        assert length(places[[first, *rest]]) < 1.15 * best
        assert math.isclose(places[first].sum(), places.sum(axis=1).min())
