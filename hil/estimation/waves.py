"""The fit of several waves to the same paths, be they sources or reflections.

Each wave has a direction, and a free amplitude in every sample of every snapshot. With A their
responses and R a snapshot's covariance, the amplitudes are S = (AᴴA + ridge)⁻¹ Aᴴ times the
samples, which leaves Π = I - A S of them. The directions minimise Σ tr(Π R Π), by Gauss-Newton
steps:

    gradient = Re diag(S R Π Π D)          curvature = Re (Dᴴ Π Π D) ∘ (S R Sᴴ)ᵀ

where D has the responses' derivatives. This is deterministic maximum likelihood, as in P. Stoica
and A. Nehorai, "MUSIC, maximum likelihood, and Cramer-Rao bound", IEEE Trans. ASSP 37(5), 1989.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from drivers.array.response import Response
from drivers.support.numpy_types import Complexes, Floats
from hil.estimation.aperture import Aperture

_LONGEST_STEP_RAD = 0.5  # RMS over the paths: beyond it a phasor is not its tangent
_ROUNDING = 1e-12


class Waves:
    """In one snapshot. `points` has each wave's cosines as a row. `ridge` is a share of AᴴA."""

    def __init__(
        self, response: Response, covariance: Complexes, points: Floats, ridge: float = _ROUNDING
    ) -> None:
        self.response, self.covariance, self.points = response, covariance, points
        self.steering: Complexes = response.at(points).T
        adjoint = self.steering.conj().T
        gram = adjoint @ self.steering + ridge * len(covariance) * np.eye(len(points))
        self.solver: Complexes = np.linalg.solve(gram, adjoint)
        self.outside: Complexes = np.eye(len(covariance)) - self.steering @ self.solver

    @cached_property
    def _slopes(self) -> Complexes:
        """Columns for u and v of the first wave, then of the second, and so on: Π D."""
        return self.outside @ self.response.slopes(self.points).reshape(self.points.size, -1).T

    def gradient(self) -> Floats:
        pulls = self.solver @ self.covariance @ (self.outside @ self._slopes)
        return np.asarray(np.einsum("kkc->kc", pulls.reshape(len(pulls), -1, 2)).real.ravel())

    def curvature(self, powers: Complexes | None = None) -> Floats:
        """For waves of this covariance, or else of that which the samples show."""
        if powers is None:
            powers = self.solver @ self.covariance @ self.solver.conj().T
        across = self._slopes.conj().T @ self._slopes
        return np.real(across * np.kron(powers.T, np.ones((2, 2))))


def inverted(aperture: Aperture, points: Floats, curvature: Floats) -> Floats:
    """Within the ways in which the search lets each wave move."""
    free = block_diag(*(aperture.freedom((u, v)) for u, v in points))
    return np.asarray(free.T @ np.linalg.pinv(free @ curvature @ free.T, hermitian=True) @ free)


def step(aperture: Aperture, snapshots: Sequence[Waves]) -> Floats:
    """One Gauss-Newton step for the directions that they share."""
    curvature = np.sum([own.curvature() for own in snapshots], axis=0)
    gradient = np.sum([own.gradient() for own in snapshots], axis=0)
    moves = (inverted(aperture, snapshots[0].points, curvature) @ gradient).reshape(-1, 2)
    lengths = np.hypot(*moves.T) * aperture.spread_rad
    return np.asarray(moves / np.maximum(1.0, lengths / _LONGEST_STEP_RAD)[:, None])


def confined(aperture: Aperture, points: Floats) -> Floats:
    return np.array([aperture.confined(u, v) for u, v in points]).reshape(-1, 2)
