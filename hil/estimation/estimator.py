"""A direction from any collection of dwells of one rig."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from calibration.correction import Correction
from drivers.array.geometry import Grid, wavenumber_rad_m
from drivers.array.wiring import PathGroup, SignalPath
from drivers.dwell import Dwell, RadioState
from drivers.pilot.matched_filter import MatchedFilter
from drivers.pilot.reading import Reading
from drivers.pilot.waveform import Pilot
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

    def read(self, dwells: Sequence[Dwell]) -> list[Reading]:
        return self._filter.read(dwells)

    def estimate(
        self,
        readings: Sequence[Reading],
        near: Bearing | None = None,
        decisive_nats: float = DECISIVE_NATS,
    ) -> Bearing:
        """A trustworthy earlier bearing, given as `near`, says where to start looking."""
        self._filter.require_signal(readings)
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
