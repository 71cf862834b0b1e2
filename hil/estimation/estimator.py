"""A direction from any collection of dwells of one rig."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from calibration.correction import Correction
from drivers.array.geometry import Grid, groups_span_plane, wavenumber_rad_m
from drivers.array.wiring import PathGroup, SignalPath
from drivers.dwell import Dwell, RadioState
from drivers.pilot.hearing import Hearing, Memory
from drivers.pilot.matched_filter import MatchedFilter
from drivers.pilot.reading import Reading
from drivers.pilot.waveform import Pilot
from drivers.support.errors import NoSignalError
from drivers.support.numpy_types import Floats
from hil.estimation.aperture import Aperture
from hil.estimation.bearing import Bearing
from hil.estimation.evidence import Evidence, Method, require_method, weigh
from hil.estimation.search import Window
from hil.estimation.solver import DECISIVE_NATS, solve
from hil.estimation.surface import Surface, surface_for

_WINDOW_SIGMAS = 8.0
_LEAST_WINDOW = 0.03


class Estimator:
    def __init__(
        self,
        grid: Grid,
        pilot: Pilot,
        state: RadioState,
        method: Method = "ml",
        correction: Correction | None = None,
        range_m: float | None = None,
    ) -> None:
        require_method(method)
        self.method = method
        self._grid = grid
        self._filter = MatchedFilter(pilot, state)
        self._wavenumber_rad_m = wavenumber_rad_m(state.carrier_hz)
        self.correction = correction or Correction()
        self.radio = state
        self._range_m = range_m

    def hear(self, dwells: Sequence[Dwell], memory: Memory | None = None) -> Hearing:
        return self._filter.hear(dwells, memory)

    def estimate(
        self, hearing: Hearing, near: Bearing | None = None, decisive_nats: float = DECISIVE_NATS
    ) -> Bearing:
        """The pilot's bearing. A trustworthy earlier one, `near`, says where to look first."""
        readings = hearing.pilot_readings()
        if len(readings) < len(hearing.readings) and not self._spans_plane(readings):
            raise NoSignalError(
                "the pilot was heard on too few elements to give a direction: it missed the other "
                "dwells, or interference spoiled them. Raise acquisition.max_repeats."
            )
        bearing = self.fit(readings, near, decisive_nats)
        others = [self.fit(rival).direction for rival in hearing.rivals if self._spans_plane(rival)]
        return replace(
            bearing, flags=bearing.flags + hearing.flags, rivals=(*bearing.rivals, *others)
        )

    def fit(
        self,
        readings: Sequence[Reading],
        near: Bearing | None = None,
        decisive_nats: float = DECISIVE_NATS,
    ) -> Bearing:
        """The direction of whatever these readings hold."""
        # A fixed order lets the same dwells share an aperture however they were switched.
        readings = sorted(readings, key=lambda reading: reading.paths)
        window = None
        if near is not None and not near.on_doubtful_peak:
            radius = max(_LEAST_WINDOW, _WINDOW_SIGMAS * near.cosine_sigma)
            window = Window(near.direction.unit_vector[:2], radius)
        return solve(*self._likelihood(readings), readings, window, decisive_nats)

    def spectrum(self, readings: Sequence[Reading], cosines: Floats) -> Floats:
        """The fit over a square of direction cosines, as [u, v]; 1 is a perfect match."""
        surface, _ = self._likelihood(readings)
        return surface.grid(cosines, cosines) / surface.greatest_height

    @staticmethod
    def _spans_plane(readings: Sequence[Reading]) -> bool:
        return groups_span_plane([path.element for path in reading.paths] for reading in readings)

    def _likelihood(self, readings: Sequence[Reading]) -> tuple[Surface, Evidence]:
        groups = tuple(reading.paths for reading in readings)
        aperture = _aperture(self._grid, groups, self._wavenumber_rad_m)
        gains = uncertainty_rad = None
        if not self.correction.is_identity:
            known = [self.correction.gain_of(path) for group in groups for path in group]
            gains = np.array([entry.gain for entry in known], dtype=complex)
            uncertainty_rad = np.array([entry.uncertainty_rad for entry in known])
        evidence = weigh(aperture, readings, self.method, gains, uncertainty_rad)
        surface = surface_for(
            aperture, evidence.correlations, self._wavenumber_rad_m, self._range_m
        )
        return surface, evidence


@lru_cache(maxsize=32)
def _aperture(grid: Grid, groups: tuple[PathGroup, ...], wavenumber_rad_m: float) -> Aperture:
    paths = [path for group in groups for path in group]
    ids: dict[SignalPath, int] = {}
    return Aperture(
        grid.positions_m([path.element for path in paths]) * wavenumber_rad_m,
        [len(group) for group in groups],
        [ids.setdefault(path, len(ids)) for path in paths],
    )
