"""The log-likelihood over direction cosines (u, v), up to a constant.

ML and MUSIC share one form, a sum over pairs of paths:

    height(u, v) = Re Σ c exp(-j Δψ(u, v))

Δψ is the pair's phase difference for that direction. The two differ only in the correlations c.
With b the gradient of Δψ, the height's gradient is Im Σ b c exp(-j Δψ), and its curvature (minus
its Hessian) is Re Σ b bᵀ c exp(-j Δψ).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats
from hil.estimation.aperture import Aperture, moments_of

Point = tuple[float, float]
Curvature = tuple[float, float, float]  # xx, xy, yy
_CHUNK_TERMS = 1 << 20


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


class SphericalWave(Surface):
    """For a source at a known range R, a path at p leads by R - |R (u, v, w) - p|."""

    def __init__(
        self, aperture: Aperture, correlations: Sequence[Complexes], range_m: float
    ) -> None:
        super().__init__(aperture, correlations)
        # Every pair is in these twice, once each way round.
        self._halves = [(matrix - np.diag(matrix.diagonal())) / 2.0 for matrix in correlations]
        self._range = range_m * aperture.wavenumbers
        self._radii_squared = (aperture.positions**2).sum(axis=0)

    def grid(self, u: Floats, v: Floats) -> Floats:
        points = np.stack(np.meshgrid(u, v, indexing="ij"), axis=-1).reshape(-1, 2)
        heights = []
        for chunk in np.array_split(points, 1 + len(points) * len(self._range) // _CHUNK_TERMS):
            steering = np.exp(1j * self._leads(chunk)[0])
            own = zip(self.aperture.parts, self._halves, strict=True)
            heights.append(
                sum(np.vecdot(steering[:, p], steering[:, p] @ c.T).real for p, c in own)
            )
        return np.hstack(heights).reshape(len(u), len(v))

    def phases(self, point: Point) -> tuple[Floats, Floats]:
        leads, distances = self._leads(np.array(point))
        return leads, self.aperture.positions * (self._range / distances)

    def _leads(self, points: Floats) -> tuple[Floats, Floats]:
        shortfall = 2.0 * self._range * (points @ self.aperture.positions) - self._radii_squared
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
    aperture: Aperture, correlations: Sequence[Complexes], range_m: float | None
) -> Surface:
    if range_m is None:
        return PlaneWave(aperture, correlations)
    reach_m = float((np.hypot(*aperture.positions) / aperture.wavenumbers).max())
    if not reach_m < range_m < np.inf:
        raise InputError(
            f"a range of {range_m:g} m is not beyond the array, which reaches {reach_m:.2f} m "
            "from its origin. Give the range in metres."
        )
    return SphericalWave(aperture, correlations, range_m)
