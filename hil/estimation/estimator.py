"""A direction from any collection of dwells of one rig."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from calibration.correction import Correction
from drivers.array.antennas import Antennas
from drivers.array.geometry import Grid, wavenumber_rad_m
from drivers.array.response import Response
from drivers.array.wiring import PathGroup
from drivers.dwell import Dwell, RadioState
from drivers.pilot.detection import Detection
from drivers.pilot.detector import Detector
from drivers.pilot.reading import Reading
from drivers.pilot.waveform import ListedPilot, Pilot
from drivers.support.errors import NoSignalError
from drivers.support.numpy_types import Complexes, Floats, Mask
from hil.estimation.aperture import Aperture
from hil.estimation.bearing import Bearing
from hil.estimation.snapshot import Graph, Method, Snapshot, join, one_dwell, require_method
from hil.estimation.solver import DECISIVE_LOG_RATIO, Solution, solve
from hil.estimation.sources import find_sources
from hil.estimation.verdict import TOLERANCE_DEG, verdict


class Estimator:
    def __init__(
        self,
        grid: Grid,
        pilot: Pilot,
        state: RadioState,
        method: Method = "ml",
        correction: Correction | None = None,
        range_m: float | None = None,
        tolerance_deg: float = TOLERANCE_DEG,
    ) -> None:
        require_method(method)
        self.method = method
        self.correction = correction or Correction()
        self.pilot = pilot
        self.radio = state
        self.range_m = range_m
        self.name = pilot.name if isinstance(pilot, ListedPilot) else None
        self._grid = grid
        self._tolerance_deg = tolerance_deg

    def detect(self, dwells: Sequence[Dwell]) -> Detection:
        """Its pilot, with no lock and no other user."""
        return Detector([self.pilot], self.radio).add(dwells).detections()[0]

    def estimate(self, detection: Detection) -> Bearing:
        """The pilot's bearing, with the directions of tones that could be taken for it."""
        readings = detection.pilot_readings()
        if len(readings) < len(detection.readings) and not self._suffice(readings):
            raise NoSignalError(
                "the pilot was heard on too few elements to give a direction: it missed the other "
                "dwells, or interference spoiled them. Raise acquisition.max_repeats."
            )
        bearing = self.fit(readings)
        others = [self.fit(rival).direction for rival in detection.rivals if self._suffice(rival)]
        flags = tuple(dict.fromkeys(bearing.flags + detection.flags))
        return replace(bearing, flags=flags, rivals=(*bearing.rivals, *others))

    def fit(self, readings: Sequence[Reading]) -> Bearing:
        """The direction of whatever these readings hold."""
        return self._judged(self._solved(readings, DECISIVE_LOG_RATIO), readings)

    def sources(
        self, covariance: Complexes, snapshots: int, like: Dwell, count: int | None
    ) -> list[Bearing]:
        """Several unknown waveforms, in the calibrated covariance of dwells `like` this one."""

        def layout_of(live: Mask) -> tuple[Aperture, Response]:
            paths = tuple(compress(like.paths, live))
            carrier_hz = like.carrier_hz or self.radio.carrier_hz
            group = _Group(carrier_hz, paths, [0], one_dwell(len(paths)))
            return _aperture(self._grid, [group]), self._response(group)

        return find_sources(covariance, snapshots, layout_of, count, self._judged, self.method)

    def is_decisive(self, detection: Detection, log_ratio: float) -> bool:
        """Whether the pilot is in every dwell, and one peak leads by this much."""
        if not detection.proven or detection.gaps:
            return False
        return not self._solved(detection.pilot_readings(), log_ratio).rivals

    def spectrum(self, readings: Sequence[Reading], cosines: Floats) -> Floats:
        """The fit over a square of direction cosines, as [u, v]; 1 is a perfect match."""
        surface = self._solved(readings, DECISIVE_LOG_RATIO).surface
        return surface.grid(cosines, cosines) / surface.greatest_height

    def _solved(self, readings: Sequence[Reading], log_ratio: float) -> Solution:
        # A fixed order lets the same dwells share a layout however they were switched.
        keyed = sorted(
            ((r.carrier_hz or self.radio.carrier_hz, r.paths), n) for n, r in enumerate(readings)
        )
        aperture, groups = _layout(self._grid, tuple(key for key, _ in keyed))
        snapshots = [
            self._snapshot([readings[keyed[n][1]] for n in group.members], group)
            for group in groups
        ]
        return solve(aperture, snapshots, [self._response(group) for group in groups], log_ratio)

    def _suffice(self, readings: Sequence[Reading]) -> bool:
        return self._grid.gives_direction([path.element for path in r.paths] for r in readings)

    def _judged(self, solution: Solution, readings: Sequence[Reading]) -> Bearing:
        cosines = np.array(solution.point) @ self._grid.axes
        floor_deg = self.correction.floor_deg(cosines, solution.surface.aperture.dimensions)
        return _placed(verdict(solution, readings, self._tolerance_deg, floor_deg), self._grid)

    def _response(self, group: "_Group") -> Response:
        antennas = self.correction.antennas_at(group.carrier_hz)
        return _response(self._grid, group.paths, group.carrier_hz, self.range_m, antennas)

    def _snapshot(self, readings: Sequence[Reading], group: "_Group") -> Snapshot:
        if self.correction.is_identity and not any(reading.offsets for reading in readings):
            return join(readings, group.graph, self.method)
        corrections = [self.correction.at(group.carrier_hz, r.offsets) for r in readings]
        gains = [
            np.array([correction.gain_of(path).gain for path in reading.paths], complex)
            for reading, correction in zip(readings, corrections, strict=True)
        ]
        snapshot = join(readings, group.graph, self.method, gains)
        stated_rad = np.array(
            [corrections[0].gain_of(path).uncertainty_rad for path in group.paths]
        )
        snapshot.uncertainty = stated_rad**2 if stated_rad.any() else None
        snapshot.paths = group.paths
        return snapshot


@lru_cache(maxsize=256)
def _response(
    grid: Grid,
    paths: PathGroup,
    carrier_hz: float,
    range_m: float | None,
    antennas: Antennas | None,
) -> Response:
    return Response.of(grid, [path.element for path in paths], carrier_hz, range_m, antennas)


def _placed(bearing: Bearing, grid: Grid) -> Bearing:
    """With a line turned back, or a mounted array's angles on the earth."""
    if grid.linear:
        turn_deg = grid.line_azimuth_deg or 0.0
        own, *rivals = (
            replace(direction, azimuth_deg=(direction.azimuth_deg + turn_deg) % 360.0)
            for direction in (bearing.direction, *bearing.rivals)
        )
        return replace(
            bearing, azimuth_deg=own.azimuth_deg, rivals=tuple(rivals), line_azimuth_deg=turn_deg
        )
    if grid.polar_deg is not None:  # as it was stated, and not as its sine gives it back
        rivals = [replace(rival, polar_deg=grid.polar_deg) for rival in bearing.rivals]
        bearing = replace(bearing, polar_deg=grid.polar_deg, rivals=tuple(rivals))
    if grid.mounting is None:
        return bearing
    compass_deg, elevation_deg = grid.mounting.compass_and_elevation_deg(
        bearing.direction.unit_vector
    )
    return replace(bearing, compass_deg=compass_deg, elevation_deg=elevation_deg)


@dataclass(frozen=True)
class _Group:
    """The dwells of one snapshot, and where each one's channels are among its `paths`."""

    carrier_hz: float
    paths: PathGroup
    members: list[int]
    graph: Graph


@lru_cache(maxsize=256)
def _layout(
    grid: Grid, dwells: tuple[tuple[float, PathGroup], ...]
) -> tuple[Aperture, list[_Group]]:
    """Dwells on one carrier that share a path, directly or through others, make a snapshot."""
    linked = DisjointSet((carrier_hz, path) for carrier_hz, paths in dwells for path in paths)
    for carrier_hz, paths in dwells:
        for path in paths[1:]:
            linked.merge((carrier_hz, paths[0]), (carrier_hz, path))
    members: dict[object, list[int]] = {}
    for number, (carrier_hz, paths) in enumerate(dwells):
        members.setdefault(linked[carrier_hz, paths[0]], []).append(number)
    groups = []
    for own in members.values():
        index = {path: n for n, path in enumerate(sorted({p for m in own for p in dwells[m][1]}))}
        nodes = [np.array([index[path] for path in dwells[member][1]]) for member in own]
        groups.append(_Group(dwells[own[0]][0], tuple(index), own, Graph(nodes)))
    return _aperture(grid, groups), groups


def _aperture(grid: Grid, groups: Sequence[_Group]) -> Aperture:
    return Aperture(
        [grid.positions_m([path.element for path in own.paths]) @ grid.axes.T for own in groups],
        [wavenumber_rad_m(group.carrier_hz) for group in groups],
        grid.linear,
        grid.polar_deg,
    )
