"""A site file: where each station stands, and which way it faces."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from drivers.array.geometry import Direction
from drivers.support.errors import InputError
from drivers.support.numpy_types import Floats
from drivers.support.quantities import Metres, Number, OneOrMany, Seconds, Section
from hil.rig.rig import Rig, beside, load_rig
from hil.rig.yaml_file import Document, read_document

MAX_STATIONS = 64
_MOST_SKEW_DEG = 5.0  # more is a mistake, and not a survey's rounding
_Length = Annotated[Metres, Field(ge=-1e8, le=1e8)]
_Part = Annotated[Number, Field(ge=-1e8, le=1e8)]
Place = tuple[_Length, _Length, _Length]


class StationSettings(Section):
    name: Annotated[str, Field(min_length=1, max_length=80)]
    rig: str
    position_m: Place
    x_axis: tuple[_Part, _Part, _Part]
    boresight: tuple[_Part, _Part, _Part]
    recordings: Annotated[tuple[str, ...], OneOrMany] = ()


class MockSite(Section):
    """Where mock stations see the source, and each named user."""

    source_m: Place | None = None
    users_m: dict[str, Place] = {}  # noqa: RUF012 (pydantic copies it)


class SiteSettings(Section):
    stations: Annotated[tuple[StationSettings, ...], Field(min_length=1, max_length=MAX_STATIONS)]
    height_m: _Length | None = None
    within_s: Annotated[Seconds, Field(gt=0)] | None = None
    mock: MockSite = MockSite()


@dataclass(frozen=True, eq=False)
class Station:
    """A rig in its place. The rows of `axes` are the array's x, y and z in the site's frame."""

    name: str
    rig: Rig
    position_m: Floats
    axes: Floats
    recordings: tuple[str, ...] = ()

    def direction_of(self, place_m: Floats) -> Direction | None:
        """With its range; None if it is behind the array."""
        x, y, z = (self.axes @ (place_m - self.position_m)).tolist()
        if z < 0.0 and self.rig.grid.polar_deg is None:  # a ring on a mast still hears the ground
            return None
        polar_deg = math.degrees(math.atan2(math.hypot(x, y), abs(z)))
        return Direction(
            math.degrees(math.atan2(y, x)) % 360.0, polar_deg, math.hypot(x, y, z) or None
        )


@dataclass(frozen=True)
class Site:
    """A site file, with each station's rig loaded."""

    path: Path
    settings: SiteSettings
    stations: tuple[Station, ...]


def load_site(path: str | Path) -> Site:
    """Read and check a site file and its stations' rigs. Nothing is opened."""
    document = read_document(path := Path(path))
    settings = document.parse(SiteSettings)
    stations: dict[str, Station] = {}
    for number, own in enumerate(settings.stations):
        if own.name in stations:
            raise InputError(f"{document.where('stations', number, 'name')}: {own.name} is taken")
        axes, rig = _axes(document, number, own), load_rig(beside(path, own.rig))
        stations[own.name] = Station(own.name, rig, np.array(own.position_m), axes, own.recordings)
    return Site(path, settings, tuple(stations.values()))


def _axes(document: Document, number: int, station: StationSettings) -> Floats:
    x, z = np.array(station.x_axis), np.array(station.boresight)
    lengths = float(np.linalg.norm(x) * np.linalg.norm(z))
    if lengths < 1e-12 or abs(x @ z) > lengths * math.sin(math.radians(_MOST_SKEW_DEG)):
        raise InputError(
            f"{document.where('stations', number, 'x_axis')}: must be at right angles to "
            f"boresight, within {_MOST_SKEW_DEG:g}°, and neither may be zero"
        )
    y = np.cross(z, x)
    axes = np.array([np.cross(y, z), y, z])
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))
