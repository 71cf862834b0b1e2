"""Reflections: a box by the image method, and dense multipath as a statistical model.

Coordinates are the array's. It hangs before the wall at the least z, with y pointing up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from drivers.array.geometry import SPEED_OF_LIGHT_M_S, Direction, wavenumber_rad_m
from drivers.mock.settings import RoomSettings
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats

_WALL_AMPLITUDES = {"mild": (0.1, 0.25), "lively": (0.25, 0.6)}
_SIZES_M = ((6.0, 2.8, 6.0), (12.0, 4.5, 12.0))
_SOURCE_RANGES_M = (2.5, 7.0)
_CLEARANCE = 0.95  # a source with no stated range stays this far short of the wall
_BEHIND = 0.1  # an element's amplitude towards its back; in front it is √cos(polar)
_BOUNCES = 3
_ORDERS = np.array(
    [n for n in product(range(-_BOUNCES, _BOUNCES + 1), repeat=3) if sum(map(abs, n)) <= _BOUNCES]
)
_DENSE_WAVES = 64
_DENSE_DELAY_S = 20e-9  # the mean excess delay of an office


@dataclass(frozen=True, eq=False)
class Room:
    """`corners_m` and `walls` have a row for the low sides of x, y and z, and one for the high."""

    corners_m: Floats
    walls: Floats
    range_m: float

    @classmethod
    def drawn(cls, settings: RoomSettings, seed: int) -> "Room":
        """What the settings leave open is drawn from the seed."""
        random = np.random.default_rng([2, seed])
        size_m = random.uniform(*_SIZES_M)
        size_m = size_m if settings.size_m is None else np.array(settings.size_m)
        place_m = np.array(
            [*(random.uniform(0.25, 0.75, 2) * size_m[:2]), random.uniform(0.3, 1.0)]
        )
        place_m = place_m if settings.array_m is None else np.array(settings.array_m)
        if not ((place_m > 0.0) & (place_m < size_m)).all():
            raise InputError("mock.room: array_m must lie inside size_m")
        walls = random.uniform(*_WALL_AMPLITUDES[settings.preset], (2, 3))
        walls = walls if settings.walls is None else np.full((2, 3), settings.walls)
        return cls(np.array([-place_m, size_m - place_m]), walls, random.uniform(*_SOURCE_RANGES_M))

    def reach_m(self, source: Direction) -> float:
        """How far it is to the wall in this direction."""
        towards = np.array(source.unit_vector)
        walls_m = np.where(towards > 0.0, self.corners_m[1], -self.corners_m[0])
        return float((walls_m / np.maximum(np.abs(towards), 1e-12)).min())

    def wave(
        self,
        source: Direction,
        antennas_m: Floats,
        carrier_hz: float,
        patterns: Callable[[Floats], Complexes] | None = None,
    ) -> Complexes:
        """The sum over the source's images, with the direct wave at 1 at the origin.

        `patterns` gives each antenna's own factor for the direction of each image.
        """
        range_m = source.range_m or min(self.range_m, _CLEARANCE * self.reach_m(source))
        if range_m > self.reach_m(source):
            raise InputError(f"the source at {source} is outside mock.room. Bring it nearer.")
        low_m, size_m = self.corners_m[0], self.corners_m[1] - self.corners_m[0]
        inside_m = range_m * np.array(source.unit_vector) - low_m
        images_m = low_m + _ORDERS * size_m + np.where(_ORDERS % 2, size_m - inside_m, inside_m)
        # Image n of an axis has met the high wall ceil(n/2) times and the low one floor(n/2).
        high, low = np.abs(-(-_ORDERS // 2)), np.abs(_ORDERS // 2)
        strengths = ((-self.walls[0]) ** low * (-self.walls[1]) ** high).prod(axis=1)
        rays_m = images_m - antennas_m[:, None]
        distances_m = np.linalg.norm(rays_m, axis=2)
        phases = np.exp(-1j * wavenumber_rad_m(carrier_hz) * (distances_m - range_m))
        waves = strengths * _pattern(rays_m[:, :, 2] / distances_m) * phases / distances_m
        waves = waves if patterns is None else waves * patterns(images_m)
        return np.asarray(waves.sum(axis=1) * range_m / _pattern(np.array(source.unit_vector[2])))


def _pattern(cosines: Floats) -> Floats:
    return np.asarray(np.sqrt(np.maximum(cosines, _BEHIND**2)))


def dense_multipath(antennas_m: Floats, carrier_hz: float, seed: int) -> Complexes:
    """Unit power, from many weak waves with random directions, delays and Gaussian amplitudes."""
    random = np.random.default_rng([3, seed])
    towards = random.standard_normal((3, _DENSE_WAVES))
    delays_s = random.exponential(_DENSE_DELAY_S, _DENSE_WAVES)
    delays_s = (
        delays_s - antennas_m @ (towards / np.linalg.norm(towards, axis=0)) / SPEED_OF_LIGHT_M_S
    )
    amplitudes = random.standard_normal(2 * _DENSE_WAVES).view(complex) / math.sqrt(
        2 * _DENSE_WAVES
    )
    return np.asarray(np.exp(-1j * math.tau * carrier_hz * delays_s) @ amplitudes)
