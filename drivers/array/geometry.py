"""An array's elements, and directions towards a source.

The array lies in the xy-plane and looks along +z. Azimuth runs counter-clockwise from +x, and
the polar angle is measured from +z.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from drivers.array.mounting import Mounting
from drivers.support.errors import InputError
from drivers.support.numpy_types import Floats

SPEED_OF_LIGHT_M_S = 299_792_458.0
MAX_SIDE = 64

Element = tuple[int, ...]  # (x, y) on a grid, and (n,) on any other array
Place = Sequence[float]  # x and y
_PARALLEL_SINE = 1e-4  # under the least angle between two baselines of a grid
_GOLDEN_ANGLE_DEG = 180.0 * (3.0 - math.sqrt(5.0))
_LINE_WIDTH = 0.01  # of its length

# Ways to put an array up wrongly: each matrix takes a listed position to the actual one.
MOUNTINGS = {
    "normal": ((1, 0), (0, 1)),
    "rotated_90": ((0, -1), (1, 0)),
    "rotated_180": ((-1, 0), (0, -1)),
    "rotated_270": ((0, 1), (-1, 0)),
    "mirrored_x": ((-1, 0), (0, 1)),
    "mirrored_y": ((1, 0), (0, -1)),
    "mirrored_diagonal": ((0, 1), (1, 0)),
    "mirrored_antidiagonal": ((0, -1), (-1, 0)),
}


def wavenumber_rad_m(carrier_hz: float) -> float:
    return math.tau * carrier_hz / SPEED_OF_LIGHT_M_S


def wrap_deg(angle_deg: float) -> float:
    """The same angle in [-180, 180)."""
    return (angle_deg + 180.0) % 360.0 - 180.0


def name_elements(elements: Iterable[Element], most: int = 8) -> str:
    names = [f"({', '.join(map(str, element))})" for element in elements]
    return " ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def angles_deg(u: float, v: float) -> tuple[float, float]:
    """The azimuth and polar angle of two direction cosines."""
    # The second modulo catches a tiny negative angle that the first rounds up to 360.
    azimuth_deg = math.degrees(math.atan2(v, u)) % 360.0 % 360.0
    return azimuth_deg, math.degrees(math.asin(min(1.0, math.hypot(u, v))))


@dataclass(frozen=True)
class Direction:
    """Where a source is, seen from the array's origin. Without a range it is far away."""

    azimuth_deg: float
    polar_deg: float
    range_m: float | None = None

    def __post_init__(self) -> None:
        if not math.isfinite(self.azimuth_deg):
            raise InputError(f"the azimuth must be a number of degrees, not {self.azimuth_deg}")
        if not 0.0 <= self.polar_deg <= 90.0:
            raise InputError(
                f"the polar angle must be from 0 (boresight) to 90 degrees, not {self.polar_deg}"
            )
        if self.range_m is not None and not 0.0 < self.range_m < math.inf:
            raise InputError(f"the range must be a positive number of metres, not {self.range_m}")

    @classmethod
    def from_cosines(cls, u: float, v: float) -> "Direction":
        return cls(*angles_deg(u, v))

    @property
    def unit_vector(self) -> tuple[float, float, float]:
        """Towards the source, as (x, y, z)."""
        azimuth, polar = math.radians(self.azimuth_deg), math.radians(self.polar_deg)
        sine = math.sin(polar)
        return sine * math.cos(azimuth), sine * math.sin(azimuth), math.cos(polar)

    def separation_deg(self, other: "Direction") -> float:
        """The great-circle angle to another direction."""
        chord = math.dist(self.unit_vector, other.unit_vector)
        return math.degrees(2.0 * math.asin(min(1.0, chord / 2.0)))

    def to_json(self) -> dict[str, float]:
        """As `--json` prints it."""
        angles = {"azimuth_deg": self.azimuth_deg, "polar_deg": self.polar_deg}
        return angles if self.range_m is None else {**angles, "range_m": self.range_m}

    def __str__(self) -> str:
        at = "" if self.range_m is None else f", {self.range_m:g} m away"
        return f"azimuth {self.azimuth_deg:.2f}°, polar {self.polar_deg:.2f}°{at}"


def spread_directions(count: int, least_polar_deg: float, most_polar_deg: float) -> list[Direction]:
    """Evenly over that belt of the sphere, on a golden spiral, or round it if it is a circle."""
    top, bottom = (math.cos(math.radians(own)) for own in (least_polar_deg, most_polar_deg))
    if top == bottom:
        return [Direction(360.0 * n / count, most_polar_deg) for n in range(count)]
    heights = (top + (bottom - top) * (n + 0.5) / count for n in range(count))
    return [
        Direction(n * _GOLDEN_ANGLE_DEG % 360.0, math.degrees(math.acos(height)))
        for n, height in enumerate(heights)
    ]


def side_coordinates(count: int) -> range:
    """-3..3 for 7 elements, -2..1 for 4."""
    return range(-(count // 2), count - count // 2)


@dataclass(frozen=True)
class Grid:
    """A rectangular array. One that is `linear` lies in a line, and gives a single angle.

    So does one whose sources are all at a known `polar_deg`.
    """

    size: tuple[int, int]
    pitch_m: tuple[float, float]
    reference: Element = (0, 0)
    disabled: frozenset[Element] = frozenset()
    linear: bool = False
    mounting: Mounting | None = None
    polar_deg: float | None = None

    @property
    def xs(self) -> range:
        return side_coordinates(self.size[0])

    @property
    def ys(self) -> range:
        return side_coordinates(self.size[1])

    @cached_property
    def all_elements(self) -> tuple[Element, ...]:
        """Row by row."""
        return tuple((x, y) for y in self.ys for x in self.xs)

    @cached_property
    def elements(self) -> tuple[Element, ...]:
        """The enabled ones."""
        return tuple(element for element in self.all_elements if element not in self.disabled)

    def places(self, elements: Sequence[Element]) -> Sequence[Place]:
        """In pitches."""
        return elements

    @cached_property
    def centre(self) -> Floats:
        """In pitches."""
        return np.asarray(np.mean(self.places(self.all_elements), axis=0))

    @cached_property
    def line_azimuth_deg(self) -> float | None:
        """From 0 up to 180 if the enabled elements lie in a line, and else None."""
        positions_m = self.positions_m(self.elements)
        _, (length, *width), axes = np.linalg.svd(positions_m - positions_m.mean(0), False)
        if sum(width) > _LINE_WIDTH * length:
            return None
        return round(math.degrees(math.atan2(axes[0, 1], axes[0, 0])), 9) % 180.0

    @cached_property
    def axes(self) -> Floats:
        """Rows along which cosines are estimated: x and y, or a line's own direction and none."""
        if not self.linear:
            return np.eye(2)
        return np.array([Direction(self.line_azimuth_deg or 0.0, 90.0).unit_vector[:2], (0.0, 0.0)])

    def cosines_of(self, direction: Direction) -> Floats:
        return np.asarray(self.axes @ direction.unit_vector[:2])

    def gives_direction(self, groups: Iterable[Sequence[Element]]) -> bool:
        """Whether phases compared only inside each group do: two baselines must not be parallel."""
        first = None
        for places in map(self.places, groups):
            for x, y in places[1:]:
                baseline = complex(x - places[0][0], y - places[0][1])
                if baseline and (first := first or baseline):
                    turn = baseline / first
                    if self.linear or abs(turn.imag) > _PARALLEL_SINE * abs(turn):
                        return True
        return False

    def require_on_grid(self, element: Element, where: str) -> None:
        if len(element) != 2 or element[0] not in self.xs or element[1] not in self.ys:
            raise InputError(
                f"{where}: {name_elements([element])} is off the {self.size[0]}x{self.size[1]} "
                f"grid, where x runs from {self.xs[0]} to {self.xs[-1]} and y from "
                f"{self.ys[0]} to {self.ys[-1]}"
            )

    def positions_m(self, elements: Sequence[Element]) -> Floats:
        return np.asarray(
            np.array(self.places(elements), dtype=float).reshape(-1, 2) * self.pitch_m
        )

    def mounted_positions_m(self, elements: Sequence[Element], mounting: str) -> Floats:
        """Where elements are once the array is turned or mirrored about its centre."""
        centre_m = self.centre * self.pitch_m
        turned: Floats = (self.positions_m(elements) - centre_m) @ np.array(MOUNTINGS[mounting]).T
        return np.asarray(turned + centre_m)

    def matches(self, other: "Grid") -> bool:
        """Whether both put their elements in the same places."""
        alike = self.all_elements == other.all_elements
        return alike and bool(np.allclose(self.pitch_m, other.pitch_m, 1e-4, 0))

    def to_json(self) -> dict[str, Any]:
        return {"size": self.size, "pitch_m": self.pitch_m, "reference": self.reference}

    def __str__(self) -> str:
        pitch_x, pitch_y = (1e3 * pitch for pitch in self.pitch_m)
        return f"{self.size[0]}x{self.size[1]} at {pitch_x:.5g} by {pitch_y:.5g} mm"
