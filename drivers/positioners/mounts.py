"""Where the source is, as the array sees it, at given readings of a mount's axes.

A positive reading turns the array clockwise about the axis, seen from its positive end. The source
then seems to turn the other way, by the right-hand rule. The first axis carries the second, so

    source = R(second axis, second reading) R(first axis, first reading) source at zero
"""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from drivers.array.geometry import Direction
from drivers.support.numpy_types import Floats

Mount = Literal["turntable", "pan", "azimuth_elevation", "roll_over_azimuth"]
Readings = tuple[float, ...]
_X, _Y, _Z = np.eye(3)
AXES: dict[Mount, tuple[Floats, ...]] = {
    "turntable": (_Z,),
    "pan": (_Y,),
    "azimuth_elevation": (_Y, _X),
    "roll_over_azimuth": (_Y, _Z),
}
_SAME_PLACE = math.radians(0.5)  # a direction this near what an axis sweeps is within its reach


def source_vector(mount: Mount, at_zero: Direction, readings_deg: Sequence[float]) -> Floats:
    vector: Floats = np.array(at_zero.unit_vector)
    for axis, reading_deg in zip(AXES[mount], readings_deg, strict=True):
        vector = _turned(vector, axis, math.radians(reading_deg))
    return vector


def source_direction(mount: Mount, at_zero: Direction, readings_deg: Sequence[float]) -> Direction:
    """One behind the array is given as its mirror image, which has the same phases."""
    u, v, height = source_vector(mount, at_zero, readings_deg).tolist()
    azimuth_deg = round(math.degrees(math.atan2(v, u)), 9) % 360.0
    polar_deg = round(math.degrees(math.atan2(math.hypot(u, v), abs(height))), 9)
    return Direction(azimuth_deg, polar_deg, at_zero.range_m)


def readings_for(mount: Mount, at_zero: Direction, wanted: Direction) -> list[Readings]:
    """Every way to put the source there, each reading within half a turn of 0."""
    start, goal = np.array(at_zero.unit_vector), np.array(wanted.unit_vector)
    first, *rest = AXES[mount]
    options: list[Readings] = [(_angle(start, goal, first),)]
    for second in rest:
        # The second turn keeps the component along its own axis, so the first must make that right.
        reach, options = float(np.linalg.norm(np.cross(first, start))), []
        spread = math.acos(np.clip(goal @ second / max(reach, 1e-12), -1.0, 1.0))
        for turn in (_angle(start, second, first) + side * spread for side in (-1, 1)):
            options.append((turn, _angle(_turned(start, first, turn), goal, second)))
    found = [tuple(math.remainder(math.degrees(own), 360.0) for own in turns) for turns in options]
    return [
        own for own in found if math.dist(source_vector(mount, at_zero, own), goal) < _SAME_PLACE
    ]


def _turned(vector: Floats, axis: Floats, angle_rad: float) -> Floats:
    along = axis * (axis @ vector)
    across = (vector - along) * math.cos(angle_rad) + np.cross(axis, vector) * math.sin(angle_rad)
    return np.asarray(along + across)


def _angle(start: Floats, goal: Floats, axis: Floats) -> float:
    """The turn about the axis that brings one nearest to the other."""
    sine, cosine = axis @ np.cross(start, goal), start @ goal - (axis @ start) * (axis @ goal)
    return math.atan2(sine, cosine) if math.hypot(sine, cosine) > 1e-9 else 0.0
