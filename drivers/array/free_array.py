"""Arrays that are no grid: a circle, or any positions in a plane. Element n is named (n,)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from drivers.array.geometry import MAX_SIDE, Element, Grid, Place, name_elements
from drivers.array.spreadsheet import table_rows
from drivers.support.errors import InputError
from drivers.support.numpy_types import Floats
from drivers.support.quantities import Position, parse_integer, parse_number

MAX_ELEMENTS = MAX_SIDE**2
_LEAST_SPACING_M = 1e-4
_FARTHEST_MM = 1e7
# Selection takes a phase of half a turn per pitch to be an alias. Here the pitch is only a unit, so
# it is made too short for that.
_PITCHES_PER_SPACING = 8


@dataclass(frozen=True)
class FreeArray(Grid):
    """`sites` has each element's number and position in metres."""

    sites: tuple[tuple[int, Place], ...] = ()

    @cached_property
    def _places(self) -> dict[Element, Place]:
        pitch_m = self.pitch_m[0]
        return {(number,): (x / pitch_m, y / pitch_m) for number, (x, y) in self.sites}

    @cached_property
    def all_elements(self) -> tuple[Element, ...]:
        return tuple(self._places)

    def places(self, elements: Sequence[Element]) -> Sequence[Place]:
        return [self._places[element] for element in elements]

    def require_on_grid(self, element: Element, where: str) -> None:
        if element not in self._places:
            raise InputError(
                f"{where}: {name_elements([element])} is not in the array, whose elements are "
                f"numbered {name_elements(self.all_elements)}"
            )

    def matches(self, other: Grid) -> bool:
        if self.all_elements != other.all_elements:
            return False
        own, others = (grid.positions_m(self.all_elements) for grid in (self, other))
        return bool(np.abs(own - others).max() <= 1e-4 * np.abs(own).max())

    def to_json(self) -> dict[str, Any]:
        positions_m = {str(number): list(place) for number, place in self.sites}
        return {"positions_m": positions_m, "reference": self.reference}

    def __str__(self) -> str:
        width_mm, height_mm = 1e3 * np.ptp(self.positions_m(self.all_elements), axis=0)
        return f"{len(self.sites)} elements over {width_mm:.5g} by {height_mm:.5g} mm"


def free_array(sites_m: Mapping[int, Place]) -> FreeArray:
    """With the lowest number as its reference."""
    sites = tuple(sorted(sites_m.items()))
    if not 2 <= len(sites) <= MAX_ELEMENTS:
        raise InputError(f"an array takes from 2 to {MAX_ELEMENTS} elements, not {len(sites)}")
    spacings_m = nearest_neighbours_m(np.array([place for _, place in sites]))
    if spacings_m.min() < _LEAST_SPACING_M:
        crowded = [(sites[n][0],) for n in np.flatnonzero(spacings_m < _LEAST_SPACING_M)]
        raise InputError(f"{name_elements(crowded)} lie within 0.1 mm of another. Check the units.")
    pitch_m = float(spacings_m.min()) / _PITCHES_PER_SPACING
    return FreeArray((len(sites), 1), (pitch_m, pitch_m), (sites[0][0],), sites=sites)


def nearest_neighbours_m(positions_m: Floats) -> Floats:
    from scipy.spatial import KDTree

    return np.asarray(KDTree(positions_m).query(positions_m, 2)[0])[:, 1]


def circle(count: int, radius_m: float, clockwise: bool = False) -> FreeArray:
    """Element 0 is on +x. The sense is as seen from +z."""
    angles = (math.tau * (-number if clockwise else number) / count for number in range(count))
    return free_array(
        {n: (radius_m * math.cos(a), radius_m * math.sin(a)) for n, a in enumerate(angles)}
    )


def read_positions(path: Path) -> FreeArray:
    sites_m: dict[int, Place] = {}
    rows = table_rows(path, ("element", "x_mm", "y_mm"), ("z_mm",), ("x_mm", "y_mm", "z_mm"))
    for line, cells in rows:
        try:
            number = parse_integer(cells["element"])
            x_mm, y_mm = (parse_number(cells[column], {"mm": "1"}) for column in ("x_mm", "y_mm"))
            if parse_number(cells.get("z_mm") or "0", {}):
                raise ValueError("z_mm must be 0, since the elements must lie in one plane")
            if number in sites_m or number < 0 or max(abs(x_mm), abs(y_mm)) > _FARTHEST_MM:
                raise ValueError(
                    "each element needs its own number from 0 up, and to be within 10 km"
                )
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from error
        sites_m[number] = (x_mm / 1e3, y_mm / 1e3)
    try:
        return free_array(sites_m)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


_Side = Annotated[int, Field(ge=1, le=MAX_SIDE)]
_Pitch = Annotated[float, Field(gt=0)]


class StoredGrid(BaseModel):
    """`Grid.to_json`, as tables and recordings hold it."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)
    size: tuple[_Side, _Side] | None = None
    pitch_m: tuple[_Pitch, _Pitch] | None = None
    positions_m: dict[int, tuple[float, float]] | None = None
    reference: Position = (0, 0)

    def grid(self, where: str) -> Grid:
        if self.positions_m:
            found = free_array(self.positions_m)
            return FreeArray(found.size, found.pitch_m, self.reference, sites=found.sites)
        if self.size is None or self.pitch_m is None:
            raise InputError(f"{where}: its geometry needs size and pitch_m, or positions_m")
        return Grid(self.size, self.pitch_m, self.reference)
