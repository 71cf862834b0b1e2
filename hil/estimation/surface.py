"""The log-likelihood over direction cosines (u, v), up to a constant.

ML and MUSIC share one form: Re Σ c exp(-j Δψ) over pairs of channels, where Δψ is the pair's phase
difference for that direction. They differ only in the correlations c.
"""

from typing import Protocol

import numpy as np

from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats
from hil.estimation.aperture import Aperture, moments_of

Point = tuple[float, float]
_CHUNK_TERMS = 1 << 20


class Surface(Protocol):
    aperture: Aperture
    # Σ|c| times (1, x, y, xx, xy, yy): bounds on the height and on the curvature.
    envelope: list[float]

    def grid(self, u: Floats, v: Floats) -> Floats:
        """Values at every pairing of these cosines."""

    def search_grid(self, rows: slice, columns: slice) -> Floats:
        """Values on a part of the aperture's own grid."""

    def probe(self, points: list[Point]) -> list[list[complex]]:
        """Σ c exp(-j Δψ) times the six moments of Δψ's gradient, at each point."""

    def phases(self, point: Point) -> tuple[Floats, Floats]:
        """Each channel's phase lead, and its gradient as a (2, channels) array."""


class PlaneWave:
    def __init__(self, aperture: Aperture, correlations: Complexes) -> None:
        self.aperture = aperture
        self._terms = np.add.reduceat(correlations, aperture.baseline_starts)
        self.envelope: list[float] = aperture.baseline_moments.dot(np.abs(self._terms)).tolist()

    def grid(self, u: Floats, v: Floats) -> Floats:
        along_u, along_v = self.aperture.baseline_exponents
        values = (np.exp(np.outer(u, along_u)) * self._terms) @ np.exp(np.outer(along_v, v))
        return np.asarray(values.real)

    def search_grid(self, rows: slice, columns: slice) -> Floats:
        along_u, along_v = self.aperture.grid_factors
        weighted = along_u[rows] * self._terms.astype(np.complex64)
        values: Floats = weighted.view(np.float32).dot(along_v[:, columns])
        return values

    def probe(self, points: list[Point]) -> list[list[complex]]:
        exponents, moments = (
            self.aperture.baseline_exponents,
            self.aperture.complex_baseline_moments,
        )
        if len(points) == 1:  # the usual case, and much cheaper without broadcasting
            turns = np.exp(np.array(points[0], dtype=complex).dot(exponents))
            return [(turns * self._terms).dot(moments).tolist()]
        turns = np.exp(np.array(points, dtype=complex).dot(exponents))
        sums: list[list[complex]] = (turns * self._terms).dot(moments).tolist()
        return sums

    def phases(self, point: Point) -> tuple[Floats, Floats]:
        positions = self.aperture.positions
        return np.array(point).dot(positions), positions


class SphericalWave:
    """For a source at a known range, given in radians of carrier phase."""

    def __init__(self, aperture: Aperture, correlations: Complexes, range_rad: float) -> None:
        self.aperture = aperture
        self._terms = correlations
        self._range = range_rad
        self._radii_squared = (aperture.positions**2).sum(axis=0)
        magnitudes = np.add.reduceat(np.abs(correlations), aperture.baseline_starts)
        self.envelope: list[float] = aperture.baseline_moments.dot(magnitudes).tolist()

    def _leads(self, points: Floats) -> tuple[Floats, Floats]:
        shortfall = 2.0 * self._range * (points @ self.aperture.positions) - self._radii_squared
        distances = np.sqrt(np.maximum(self._range**2 - shortfall, 1e-12))
        # range - distance, written so that a long range loses no digits
        return shortfall / (self._range + distances), distances

    def grid(self, u: Floats, v: Floats) -> Floats:
        points = np.stack(np.meshgrid(u, v, indexing="ij"), axis=-1).reshape(-1, 2)
        values = []
        for chunk in np.array_split(points, 1 + len(points) * len(self._terms) // _CHUNK_TERMS):
            steering = np.exp(1j * self._leads(chunk)[0])
            pairs = steering[:, self.aperture.first].conj() * steering[:, self.aperture.second]
            values.append((pairs @ self._terms).real)
        return np.concatenate(values).reshape(len(u), len(v))

    def search_grid(self, rows: slice, columns: slice) -> Floats:
        return self.grid(self.aperture.u_axis[rows], self.aperture.v_axis[columns])

    def probe(self, points: list[Point]) -> list[list[complex]]:
        first, second = self.aperture.first, self.aperture.second
        sums = []
        for point in points:
            leads, slopes = self.phases(point)
            terms = self._terms * np.exp(-1j * (leads[first] - leads[second]))
            sums.append((moments_of(*(slopes[:, first] - slopes[:, second])) @ terms).tolist())
        return sums

    def phases(self, point: Point) -> tuple[Floats, Floats]:
        leads, distances = self._leads(np.array(point))
        return leads, self.aperture.positions * (self._range / distances)


def surface_for(
    aperture: Aperture, correlations: Complexes, wavenumber_rad_m: float, range_m: float | None
) -> Surface:
    if range_m is None:
        return PlaneWave(aperture, correlations)
    reach_m = float(np.hypot(*aperture.positions).max()) / wavenumber_rad_m
    if not reach_m < range_m < np.inf:
        raise InputError(
            f"a range of {range_m:g} m is not beyond the array, which reaches {reach_m:.2f} m "
            "from its origin. Give the range in metres."
        )
    return SphericalWave(aperture, correlations, range_m * wavenumber_rad_m)
