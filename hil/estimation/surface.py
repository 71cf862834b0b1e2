"""The log-likelihood over direction cosines (u, v), up to a constant.

ML and MUSIC share one form, a sum over pairs of paths:

    height(u, v) = Re Σ c exp(-j Δψ(u, v))

Δψ is the pair's phase difference for that direction. The two differ only in the correlations c.
With b the gradient of Δψ, the height's gradient is Im Σ b c exp(-j Δψ), and its curvature (minus
its Hessian) is Re Σ b bᵀ c exp(-j Δψ).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats
from hil.estimation.aperture import Aperture, moments_of

Point = tuple[float, float]
Curvature = tuple[float, float, float]  # xx, xy, yy
_CHUNK_TERMS = 1 << 20
_FAR_AWAY_M = 1e9


class Surface(ABC):
    """`correlations` has a matrix for each snapshot. Σ|c| bounds the height and the curvature."""

    def __init__(self, aperture: Aperture, correlations: Sequence[Complexes]) -> None:
        self.aperture = aperture
        pairs = np.concatenate([matrix.ravel() for matrix in correlations]).take(aperture.pairs)
        self._terms = np.add.reduceat(pairs, aperture.baseline_starts)
        magnitudes = np.add.reduceat(np.abs(pairs), aperture.baseline_starts)
        total, _, _, xx, xy, yy = aperture.baseline_moments.dot(magnitudes).tolist()
        self.greatest_height: float = total
        self.greatest_curvature: Curvature = (xx, xy, yy)

    def probe(self, point: Point) -> tuple[float, Point, Curvature]:
        """The height, gradient and curvature at a point."""
        total, x, y, xx, xy, yy = self._moments_at(point).tolist()
        return total.real, (x.imag, y.imag), (xx.real, xy.real, yy.real)

    def search_grid(self) -> Floats:
        """Heights on the aperture's own grid."""
        return self.grid(self.aperture.u_axis, self.aperture.v_axis)

    @abstractmethod
    def grid(self, u: Floats, v: Floats) -> Floats:
        """Heights at every pairing of these cosines."""

    @abstractmethod
    def phases(self, point: Point) -> tuple[Floats, Floats]:
        """Each path's phase lead, and its gradient as a (2, paths) array."""

    @abstractmethod
    def _moments_at(self, point: Point) -> Complexes:
        """Σ c exp(-j Δψ), times each of the six moments of b."""


class PlaneWave(Surface):
    """Δψ = b·(u, v) for a baseline b, so pairs with equal baselines are added up beforehand."""

    def grid(self, u: Floats, v: Floats) -> Floats:
        return self._product(*self.aperture.turns(u, v))

    def search_grid(self) -> Floats:
        return self._product(*self.aperture.grid_turns)

    def phases(self, point: Point) -> tuple[Floats, Floats]:
        positions = self.aperture.positions
        return np.dot(point, positions), positions

    def _product(self, along_u: Complexes, along_v: Complexes) -> Floats:
        """The exponential separates in u and v, which makes a grid one matrix product.

        Re(a conj(b)) is the dot product of a and b as pairs of reals.
        """
        heights: Floats = (along_u * self._terms).view(float).dot(along_v.view(float).T)
        return heights

    def _moments_at(self, point: Point) -> Complexes:
        turns = np.exp(self.aperture.baselines.dot(point) * -1j)
        moments: Complexes = self.aperture.baseline_moments.dot(turns * self._terms)
        return moments


class Mixing(NamedTuple):
    """One snapshot's paths as sums over antennas, whose `positions` in radians are columns."""

    positions: Floats
    weights: Complexes


class ShapedWave(Surface):
    """For a source at a range R, an antenna at p leads by R - |R (u, v, w) - p|.

    With coupling, a path's phase is that of its own mix of all the antennas, sampled or not.
    """

    def __init__(
        self,
        aperture: Aperture,
        correlations: Sequence[Complexes],
        range_m: float,
        mixings: Sequence[Mixing] = (),
    ) -> None:
        super().__init__(aperture, correlations)
        # Every pair is in these twice, once each way round.
        self._halves = [(matrix - np.diag(matrix.diagonal())) / 2.0 for matrix in correlations]
        self._positions, self._range = aperture.positions, range_m * aperture.wavenumbers
        self._weights = None
        if mixings:
            antennas = [mixing.positions.shape[1] for mixing in mixings]
            self._range = np.repeat([self._range[part.start] for part in aperture.parts], antennas)
            self._positions = np.hstack([mixing.positions for mixing in mixings])
            self._weights = block_diag(*(mixing.weights for mixing in mixings))
        self._radii_squared = (self._positions**2).sum(axis=0)

    def grid(self, u: Floats, v: Floats) -> Floats:
        points = np.stack(np.meshgrid(u, v, indexing="ij"), axis=-1).reshape(-1, 2)
        heights = []
        for chunk in np.array_split(points, 1 + len(points) * len(self._range) // _CHUNK_TERMS):
            steering = np.exp(1j * self._leads(chunk)[0])
            if self._weights is not None:
                steering = np.exp(1j * np.angle(steering @ self._weights.T))
            own = zip(self.aperture.parts, self._halves, strict=True)
            heights.append(
                sum(np.vecdot(steering[:, p], steering[:, p] @ c.T).real for p, c in own)
            )
        return np.hstack(heights).reshape(len(u), len(v))

    def phases(self, point: Point) -> tuple[Floats, Floats]:
        leads, distances = self._leads(np.array(point))
        slopes = self._positions * (self._range / distances)
        if self._weights is None:
            return leads, slopes
        shares = self._weights * np.exp(1j * leads)
        waves = shares.sum(axis=1)
        return np.angle(waves), np.real(slopes @ shares.T / waves)

    def _leads(self, points: Floats) -> tuple[Floats, Floats]:
        shortfall = 2.0 * self._range * (points @ self._positions) - self._radii_squared
        distances = np.sqrt(np.maximum(self._range**2 - shortfall, 1e-12))
        # range - distance, written so that a long range loses no digits
        return shortfall / (self._range + distances), distances

    def _moments_at(self, point: Point) -> Complexes:
        leads, slopes = self.phases(point)
        moments = np.zeros(6, complex)
        for part, half in zip(self.aperture.parts, self._halves, strict=True):
            steering, own = np.exp(1j * leads[part]), slopes[:, part]
            x, y = (own[:, :, None] - own[:, None]).reshape(2, -1)
            moments += moments_of(x, y) @ (half * np.outer(steering.conj(), steering)).ravel()
        return moments


def surface_for(
    aperture: Aperture,
    correlations: Sequence[Complexes],
    range_m: float | None,
    mixings: Sequence[Mixing] = (),
) -> Surface:
    if range_m is None and not mixings:
        return PlaneWave(aperture, correlations)
    range_m = _FAR_AWAY_M if range_m is None else range_m
    reach_m = float((np.hypot(*aperture.positions) / aperture.wavenumbers).max())
    if not reach_m < range_m < np.inf:
        raise InputError(
            f"a range of {range_m:g} m is not beyond the array, which reaches {reach_m:.2f} m "
            "from its origin. Give the range in metres."
        )
    return ShapedWave(aperture, correlations, range_m, mixings)
