"""Positions from bearings that are worked out here, from the geometry alone."""

import math
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.site.fit import fit_position
from hil.site.matching import _by_time
from hil.site.rays import Ray
from hil.site.site import Station

DOWN, UP = np.diag([1.0, -1.0, -1.0]), np.eye(3)
CORNERS = [(0, 0, 3), (6, 0, 3), (6, 5, 3), (0, 5, 3)]
PLACE = np.array([2.0, 1.5, 1.0])


def ray(origin, place=PLACE, axes=DOWN, kind="both", off_deg=(0, 0), sigma_deg=1.0, flags=()):
    x, y, z = axes @ (np.array(place) - origin)
    polar = math.degrees(math.atan2(math.hypot(x, y), z))
    sine = math.sin(math.radians(polar))
    azimuth = math.degrees(math.atan2(y, x)) + off_deg[0] / (sine if kind == "both" else 1)
    keys = {"radius95_deg": (2.448 if kind == "both" else 1.96) * sigma_deg, "flags": flags}
    polar += off_deg[1]
    if kind == "azimuth":
        polar, keys["polar_known"] = 90.0, True
    elif kind == "line":
        angle = math.degrees(math.asin(x / math.hypot(x, y, z))) + off_deg[1]
        azimuth, polar, keys["line_azimuth_deg"] = 180.0 * (angle < 0), abs(angle), 0.0
    bearing = hil.Bearing(azimuth, polar, sigma_deg / sine, sigma_deg, 0, 0, 0, 0, **keys)
    return Ray(Station(str(origin), None, np.array(origin, float), axes), bearing)


@pytest.mark.parametrize(
    ("kind", "height_m"), [("both", None), ("both", 1.0), ("azimuth", 1.0), ("line", 1.0)]
)
def test_the_radius_covers_nineteen_in_twenty(kind, height_m):
    random, inside = np.random.default_rng(0), []
    turned = [DOWN, np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]])]
    for _ in range(60):
        rays = [
            ray(own, kind=kind, axes=turned[n % 2], off_deg=random.normal(0, 1, 2))
            for n, own in enumerate(CORNERS)
        ]
        fit = fit_position(rays, height_m)
        inside.append(math.dist(fit.position_m, PLACE) / fit.radius95_m)
    assert np.mean(np.array(inside) < 1) > 0.89
    assert np.median(inside) > 0.3


def test_a_sharp_bearing_outweighs_a_blunt_one():
    rays = [ray(CORNERS[0], sigma_deg=0.1), ray(CORNERS[1], off_deg=(8, 0), sigma_deg=10)]
    assert math.dist(fit_position(rays, 1.0).position_m, PLACE) < 0.002


def test_a_station_that_disagrees_is_named_and_moves_nothing():
    rays = [ray(own, off_deg=(20 * (own == CORNERS[2]), 0)) for own in CORNERS]
    fit = fit_position(rays, None)
    assert (fit.disagreeing, fit.flags) == ((rays[2],), ("station_disagrees",))
    assert fit.position_m == pytest.approx(PLACE, abs=1e-3)


def test_level_rings_on_the_ground_need_no_height():
    masts = [(0, 0, 3), (900, 0, 5), (400, 1200, 4)]
    rays = [ray(own, (300, 500, 1), UP, "azimuth") for own in masts]
    fit = fit_position(rays, None)
    assert (fit.position_m, fit.flags) == (pytest.approx([300, 500, 4], abs=0.05), ())
    assert fit_position(rays[:2], None).flags == ("no_redundancy",)


@pytest.mark.parametrize(
    "rays",
    [
        [],
        [ray(CORNERS[0])],
        [ray(own, np.add(own, (1, 1, -2))) for own in CORNERS],
        [ray(own, np.multiply(own, 2) - (3, 2.5, 6)) for own in CORNERS],
        [ray(own, np.multiply(own, 2) - (3, 2.5, 6)) for own in CORNERS[:2]],
        [ray(own, (0, 0, -5)) for own in [(0.01, 0, 3), (0.02, 0, 6)]],
        [ray(own, (3, 4000, 3), UP, "azimuth") for own in CORNERS],
        [ray(own, kind="line") for own in CORNERS[:2]],
        [ray(own, kind="line") for own in [(0, 0, 3), (3, 0, 3), (6, 0, 3), (9, 0, 3)]],
        [ray(own, kind="azimuth", off_deg=(30 * (own[0] + own[1] == 0), 0)) for own in CORNERS[:3]],
        [ray(own, flags=("interference",)) for own in CORNERS],
    ],
    ids=[
        "none",
        "one",
        "parallel",
        "meeting behind",
        "two apart",
        "in line",
        "far",
        "two cones",
        "cones on an axis",
        "no majority",
        "flagged",
    ],
)
def test_rays_that_fix_no_place_give_no_confident_one(rays):
    try:
        assert fit_position(rays, None).flags
    except hil.NoSignalError as error:
        assert "bearings" in str(error)


def test_recordings_go_together_by_time_though_one_is_missing():
    times = {"a": [0.0, 1.0, 2.0, 3.0], "b": [0.2, 2.1, 3.3], "c": [0.9, 2.2, 60.0]}
    known = {
        name: {t: Path(f"{name}{n}") for n, t in enumerate(own)} for name, own in times.items()
    }
    groups = ["".join(sorted(map(str, own.values()))) for own in _by_time(known, None)]
    assert groups == ["a0b0", "a1c0", "a2b1c1", "a3b2", "c2"]
