"""A position for each pilot, from what each station acquired."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from drivers.support.errors import HardwareError, HilError, NoSignalError
from drivers.support.numpy_types import Floats
from hil.bench.estimators import detection_of, estimator_of
from hil.control.acquisition import Acquisition
from hil.estimation.bearing import Bearing
from hil.site.fit import Fit, fit_position
from hil.site.rays import Ray
from hil.site.site import Site, Station

Heard = Mapping[Station, Acquisition | HilError]
_ROUGH_DEG = 3.0  # what 15 cm is at 3 m
_OF_THE_FIT = {"ambiguous", "poor_fit", "near_boresight", "near_horizon", "low_snr"}


@dataclass(frozen=True)
class StationResult:
    """What one station gave. `miss_deg` is by how much its bearing passes the position."""

    name: str
    status: Literal["used", "disagrees", "no_signal", "failed"]
    bearing: Bearing | None = None
    miss_deg: float | None = None
    error: HilError | None = None
    recording: Path | None = None

    def to_json(self) -> dict[str, Any]:
        """As `--json` prints it."""
        result = {"name": self.name, "status": self.status, "miss_deg": self.miss_deg}
        texts = {"error": self.error, "recording": self.recording}
        result |= {key: str(value) for key, value in texts.items() if value is not None}
        return result | (self.bearing.to_json() if self.bearing else {})


@dataclass(frozen=True)
class Position:
    """Where a source is, in the site's frame. It lies within `radius95_m` 95 times in 100.

    A doubtful one has `flags`. If the bearings fix no place, `position_m` is None and `refusal`
    says why.
    """

    position_m: tuple[float, ...] | None
    radius95_m: float | None
    flags: tuple[str, ...]
    stations: tuple[StationResult, ...]
    pilot: str | None = None
    time: str | None = None
    refusal: HilError | None = None
    covariance_m2: Floats | None = field(default=None, compare=False)

    def to_json(self) -> dict[str, Any]:
        """As `--json` prints it."""
        return {
            **({} if self.pilot is None else {"pilot": self.pilot}),
            "position_m": self.position_m and list(self.position_m),
            "radius95_m": self.radius95_m,
            "flags": list(self.flags),
            "time": self.time,
            "stations": [station.to_json() for station in self.stations],
        }


def positions_from(site: Site, heard: Heard, files: Mapping[Station, Path]) -> list[Position]:
    names = dict.fromkeys(n for own in site.stations for n in own.rig.settings.pilot_names)
    return [_position(site, name, heard, files) for name in names]


def _position(
    site: Site, pilot: str | None, heard: Heard, files: Mapping[Station, Path]
) -> Position:
    found = {
        station: own
        for station, result in heard.items()
        if isinstance(result, Acquisition) and (own := result.each().get(pilot))
    }
    rays, fit, refusal = [Ray(station, own.bearing) for station, own in found.items()], None, None
    try:
        rays, fit = _fitted(rays, list(found.values()), site.settings.height_m)
    except NoSignalError as error:
        refusal = error
    ray_of = {ray.station: ray for ray in rays}
    results = [
        replace(
            _used(ray_of[own], found[own].bearing, fit)
            if own in found
            else _unused(own, heard.get(own)),
            recording=files.get(own),
        )
        for own in site.stations
    ]
    time = min(filter(None, (own.time for own in found.values())), default=None)
    if fit is None:
        return Position(
            None,
            None,
            ("no_position",),
            tuple(results),
            pilot,
            time,
            _with_causes(refusal, results),
        )
    place_m = tuple(fit.position_m.tolist())
    return Position(
        place_m, fit.radius95_m, fit.flags, tuple(results), pilot, time, None, fit.covariance_m2
    )


def _used(ray: Ray, bearing: Bearing, fit: Fit | None) -> StationResult:
    if fit is None:
        return StationResult(ray.station.name, "used", bearing)
    miss_deg = math.degrees(np.linalg.norm(ray.miss_rad(fit.position_m[None])))
    return StationResult(
        ray.station.name, "disagrees" if ray in fit.disagreeing else "used", bearing, miss_deg
    )


def _unused(station: Station, result: Acquisition | HilError | None) -> StationResult:
    error = result if isinstance(result, HilError) else None
    is_silent = error is None or isinstance(error, NoSignalError)
    return StationResult(station.name, "no_signal" if is_silent else "failed", error=error)


def _fitted(
    rays: list[Ray], acquisitions: Sequence[Acquisition], height_m: float | None
) -> tuple[list[Ray], Fit]:
    """A first fit gives each station its range, and the second counts the wavefront's curvature.

    The first is lenient, since a plane wave fitted to a near source points from the middle of
    whichever elements were used, and not from the array's origin.
    """
    rough = [
        replace(own.bearing, radius95_deg=max(own.bearing.radius95_deg, _ROUGH_DEG)) for own in rays
    ]
    first = fit_position(
        [Ray(ray.station, own) for ray, own in zip(rays, rough, strict=True)], height_m
    )
    rays = [
        _at_range(ray, own, first.position_m) for ray, own in zip(rays, acquisitions, strict=True)
    ]
    return rays, fit_position(rays, height_m)


def _at_range(ray: Ray, acquisition: Acquisition, place_m: Floats) -> Ray:
    rig, range_m = ray.station.rig, math.dist(place_m, ray.station.position_m)
    with suppress(HilError):  # the place is within the array
        estimator = estimator_of(rig, replace(acquisition, range_m=range_m))
        bearing = estimator.estimate(detection_of(rig, acquisition, acquisition.dwells))
        kept = (flag for flag in ray.bearing.flags if flag not in _OF_THE_FIT)
        return Ray(
            ray.station, replace(bearing, flags=tuple(dict.fromkeys([*bearing.flags, *kept])))
        )
    return ray


def _with_causes(refusal: HilError | None, results: Sequence[StationResult]) -> HilError:
    causes = [f"{own.name}: {own.error}" for own in results if own.error]
    is_broken = any(isinstance(own.error, HardwareError) for own in results)
    kind = HardwareError if is_broken else NoSignalError
    return kind("\n  ".join([str(refusal), *causes]))
