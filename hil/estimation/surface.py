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

from drivers.array.response import Response
from drivers.support.numpy_types import Complexes, Floats
from hil.estimation.aperture import Aperture, moments_of
from hil.estimation.symmetric import Point, Symmetric

_CHUNK_TERMS = 1 << 20
_NULL = 1e-12  # keeps a pattern's null from dividing by zero


class Surface(ABC):
    """`correlations` has a matrix for each snapshot. Σ|c| bounds the height and the curvature.

    If it `counts_levels`, the paths' amplitudes say something of the direction too.
    """

    counts_levels = False

    def __init__(self, aperture: Aperture, correlations: Sequence[Complexes]) -> None:
        self.aperture = aperture
        pairs = np.concatenate([own.ravel() for own in correlations])[aperture.pairs]
        self._terms = np.add.reduceat(pairs, aperture.baseline_starts)
        magnitudes = np.add.reduceat(np.abs(pairs), aperture.baseline_starts)
        total, _, _, xx, xy, yy = aperture.baseline_moments.dot(magnitudes).real.tolist()
        self.greatest_height: float = total
        self.greatest_curvature = Symmetric(xx, xy, yy)

    def probe(self, point: Point) -> tuple[float, Point, tuple[float, float, float]]:
        """The height, gradient and curvature at a point."""
        total, x, y, xx, xy, yy = self._moments_at(point).tolist()
        return total.real, (x.imag, y.imag), (xx.real, xy.real, yy.real)

    def search_grid(self) -> Floats:
        """Heights on the aperture's own grid."""
        return self.grid(self.aperture.u_axis, self.aperture.v_axis)

    def grid(self, u: Floats, v: Floats) -> Floats:
        """Heights at every pairing of these cosines."""
        points = np.stack(np.meshgrid(u, v, indexing="ij"), axis=-1).reshape(-1, 2)
        return self.heights(points).reshape(len(u), len(v))

    def levels(self, point: Point) -> tuple[Floats, Floats]:
        """The logarithm of each path's amplitude, and its gradient."""
        return np.zeros(len(self.aperture.wavenumbers)), np.zeros_like(self.aperture.positions)

    @abstractmethod
    def heights(self, points: Floats) -> Floats:
        """At each row of cosines."""

    @abstractmethod
    def phases(self, point: Point) -> tuple[Floats, Floats]:
        """Each path's phase lead, and its gradient as a (2, paths) array."""

    @abstractmethod
    def _moments_at(self, point: Point) -> Complexes:
        """Σ c exp(-j Δψ), times each of the six moments of b."""


class PlaneWave(Surface):
    """Δψ = b·(u, v) for a baseline b, so pairs with equal baselines are added up beforehand.

    This is the plane `Response`, written so that a search is tens of times faster.
    """

    def heights(self, points: Floats) -> Floats:
        return np.asarray((np.exp(points @ self.aperture.exponents.T) @ self._terms).real)

    def grid(self, u: Floats, v: Floats) -> Floats:
        return self._product(*self.aperture.turns(u, v))

    def search_grid(self) -> Floats:
        return self._product(*self.aperture.grid_turns)

    def phases(self, point: Point) -> tuple[Floats, Floats]:
        positions = self.aperture.positions
        return positions.T.dot(point), positions

    def _product(self, along_u: Complexes, along_v: Floats) -> Floats:
        """The exponential separates in u and v, which makes a grid one matrix product.

        Re(a conj(b)) is the dot product of a and b as pairs of reals.
        """
        turned = along_u * self._terms.astype(along_u.dtype)
        heights: Floats = turned.view(along_v.dtype).dot(along_v)
        return heights

    def _moments_at(self, point: Point) -> Complexes:
        turns = np.exp(self.aperture.exponents.dot(point))
        moments: Complexes = self.aperture.baseline_moments.dot(turns * self._terms)
        return moments


class ShapedWave(Surface):
    """Any other response, of which there is one for each snapshot."""

    def __init__(
        self, aperture: Aperture, correlations: Sequence[Complexes], responses: Sequence[Response]
    ) -> None:
        super().__init__(aperture, correlations)
        # Every pair is in these twice, once each way round.
        self._halves = [(matrix - np.diag(matrix.diagonal())) / 2.0 for matrix in correlations]
        self._responses = responses
        self.counts_levels = any(response.is_measured for response in responses)

    def heights(self, points: Floats) -> Floats:
        chunks = 1 + len(points) * len(self.aperture.wavenumbers) // _CHUNK_TERMS
        heights = []
        for chunk in np.array_split(points, chunks):
            values = (response.at(chunk) for response in self._responses)
            turns = (own / (np.abs(own) + _NULL) for own in values)
            pairs = zip(turns, self._halves, strict=True)
            heights.append(sum(np.vecdot(own, own @ half.T).real for own, half in pairs))
        return np.hstack(heights)

    def phases(self, point: Point) -> tuple[Floats, Floats]:
        logs, slopes = self._logarithms(point)
        return logs.imag, slopes.imag

    def levels(self, point: Point) -> tuple[Floats, Floats]:
        logs, slopes = self._logarithms(point)
        return logs.real, slopes.real

    def _logarithms(self, point: Point) -> tuple[Complexes, Complexes]:
        cosines = np.array([point])
        values = np.hstack([own.at(cosines)[0] for own in self._responses]) + _NULL
        slopes = np.hstack([own.slopes(cosines)[0] for own in self._responses])
        return np.log(values), slopes / values

    def _moments_at(self, point: Point) -> Complexes:
        leads, slopes = self.phases(point)
        moments = np.zeros(6, complex)
        for part, half in zip(self.aperture.parts, self._halves, strict=True):
            steering, own = np.exp(1j * leads[part]), slopes[:, part]
            x, y = (own[:, :, None] - own[:, None]).reshape(2, -1)
            moments += moments_of(x, y) @ (half * np.outer(steering.conj(), steering)).ravel()
        return moments


def surface_for(
    aperture: Aperture, responses: Sequence[Response], correlations: Sequence[Complexes]
) -> Surface:
    for response in responses:
        if not response.is_plane:
            return ShapedWave(aperture, correlations, responses)
    return PlaneWave(aperture, correlations)
