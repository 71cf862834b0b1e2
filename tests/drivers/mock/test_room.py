import numpy as np
import pytest

import hil
from drivers.mock.room import Room, dense_multipath
from drivers.mock.settings import RoomSettings
from tests.support import WAVELENGTH_M, saved

ORIGIN = np.zeros((1, 3))
CORNERS_M = np.array([(-3.0, -1.5, -0.5), (4.0, 2.0, 8.0)])


def ray(length_m, cosine):
    """Against a direct wave from 4 m at boresight."""
    return (
        4
        / length_m
        * max(cosine, 0.01) ** 0.5
        * np.exp(-2j * np.pi * (length_m - 4) / WAVELENGTH_M)
    )


@pytest.mark.parametrize(
    ("side", "axis", "image_m"),
    [
        (0, 1, (0, -3, 4)),
        (1, 1, (0, 4, 4)),
        (0, 0, (-6, 0, 4)),
        (1, 2, (0, 0, 12)),
        (0, 2, (0, 0, -5)),
    ],
)
def test_one_wall_gives_the_image_worked_out_by_hand(side, axis, image_m):
    walls = np.zeros((2, 3))
    walls[side, axis] = 0.5
    length_m = np.linalg.norm(image_m)
    (wave,) = Room(CORNERS_M, walls, 4).wave(hil.Direction(0, 0), ORIGIN, 2.4e9)
    assert wave == pytest.approx(1 - 0.5 * ray(length_m, image_m[2] / length_m))


def test_floor_and_ceiling_bounce_three_times():
    walls = np.array([(0, 0.5, 0), (0, 0.2, 0)])
    heights_m = {-3: -0.5, 4: -0.2, 7: 0.1, -7: 0.1, -10: -0.05, 11: -0.02}
    rays = [g * ray(np.hypot(4, y), 4 / np.hypot(4, y)) for y, g in heights_m.items()]
    assert Room(CORNERS_M, walls, 4).wave(hil.Direction(0, 0), ORIGIN, 2.4e9) == pytest.approx(
        1 + sum(rays)
    )


@pytest.mark.parametrize(("preset", "direct_over_reflected_db"), [("mild", 13), ("lively", 5)])
def test_the_presets_have_their_power_and_change_with_the_carrier(preset, direct_over_reflected_db):
    reflected = np.array(
        [
            [
                Room.drawn(RoomSettings(preset=preset), n).wave(hil.Direction(0, 35), ORIGIN, hz)[0]
                - 1
                for hz in (2.4e9, 2.48e9)
            ]
            for n in range(300)
        ]
    )
    assert -10 * np.log10(np.mean(abs(reflected) ** 2)) == pytest.approx(
        direct_over_reflected_db, abs=1.5
    )
    assert abs(np.corrcoef(reflected.T)[0, 1]) < 0.6


def test_dense_multipath_has_unit_power_and_is_independent_half_a_wavelength_apart():
    antennas_m = np.array([(0, 0, 0), (0.5, 0, 0), (0.25, 0, 0)]) * WAVELENGTH_M
    waves = np.array([dense_multipath(antennas_m, 2.4e9, seed) for seed in range(1500)])
    assert waves[:, 0].conj() @ waves / 1500 == pytest.approx([1, 0, 2 / np.pi], abs=0.07)


def test_a_source_outside_the_room_is_refused(rig, cli):
    boxed = saved(rig.with_settings(mock={"room": "mild"}))
    cli("run", boxed.path, "--source", "90,60,20").failed(2, "outside mock.room")
