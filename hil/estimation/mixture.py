"""Several plane waves in one covariance R, whose waveforms are unknown and may be coherent.

With A the waves' steering vectors and Π the projection onto what they do not span, maximum
likelihood minimises tr(Π R). The waves' own covariance and the noise then follow:

    σ² = tr(Π R) / (M - K)          P = A⁺ (R - σ² I) A⁺ᴴ

for M channels and K waves. MUSIC instead minimises each wave's part in R's noise subspace.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drivers.support.numpy_types import Complexes, Floats
from hil.estimation.aperture import Aperture

_MOST_STEPS = 40
_SETTLED_RAD = 1e-5
_LONGEST_STEP_RAD = 0.5
_SPLIT_RAD = 0.3  # two waves that began as one are set this far from it, in RMS phase
_SPANNED = 1e-3  # a steering vector with less than this outside the others' span is one of them
_CHUNK_TERMS = 1 << 21
_GRID_LOSS = 0.7  # a peak between grid points shows at least this share of its height
_MOST_PEAKS = 3
_FLOOR = 1e-12


class Response:
    """Each channel's signal for a direction. `weights` mixes antennas into channels."""

    def __init__(self, aperture: Aperture, positions_rad: Floats, weights: Complexes) -> None:
        self._positions, self._weights = positions_rad, weights
        self.spread_rad = float(np.sqrt(positions_rad.var(axis=0).mean()))
        inside = aperture.sky_mask == 0.0
        grid = np.stack(np.meshgrid(aperture.u_axis, aperture.v_axis, indexing="ij"), axis=-1)
        self.sky: Floats = grid[inside]

    def at(self, points: Floats) -> Complexes:
        """A column per direction."""
        return np.asarray(self._weights @ np.exp(1j * self._positions @ points.T))

    def slopes(self, points: Floats) -> Complexes:
        """Columns for u and v of the first direction, then of the second, and so on."""
        waves = np.exp(1j * self._positions @ points.T)
        each = 1j * waves[:, :, None] * self._positions[:, None]
        return np.asarray(self._weights @ each.reshape(len(waves), -1))

    def additions(self, covariance: Complexes, points: Floats) -> list[Floats]:
        """The peaks on the sky's grid that could take most from what these directions leave."""
        outside, parts = _outside(self.at(points)), []
        noise = np.vdot(outside, covariance).real / (len(outside) - len(points))
        for chunk in np.array_split(self.sky, 1 + len(self.sky) * len(outside) // _CHUNK_TERMS):
            left = (outside @ self.at(chunk)).T
            norms = np.maximum(np.vecdot(left, left).real, _SPANNED * len(outside))
            parts.append(np.vecdot(left, left @ covariance.T).real / norms - noise)
        gains, peaks = np.concatenate(parts), list[Floats]()
        least = _GRID_LOSS * gains.max()
        while not peaks or (len(peaks) < _MOST_PEAKS and gains.max() > least):
            peaks.append(self.sky[gains.argmax()])
            gains[np.hypot(*(self.sky - peaks[-1]).T) * self.spread_rad < 1.0] = -np.inf
        return peaks


@dataclass(frozen=True)
class Mixture:
    """`points` has the direction cosines of each wave as a row."""

    response: Response
    covariance: Complexes
    points: Floats

    @cached_property
    def steering(self) -> Complexes:
        return self.response.at(self.points)

    @cached_property
    def outside(self) -> Complexes:
        return _outside(self.steering)

    @cached_property
    def noise(self) -> float:
        left = np.vdot(self.outside, self.covariance).real / (len(self.outside) - len(self.points))
        return max(float(left), _FLOOR)

    @cached_property
    def waves(self) -> Complexes:
        """P."""
        solver = np.linalg.pinv(self.steering)
        signal = self.covariance - self.noise * np.eye(len(self.outside))
        return np.asarray(solver @ signal @ solver.conj().T)

    @cached_property
    def model(self) -> Complexes:
        """The covariance that these waves and white noise would have, kept above the noise."""
        values, vectors = np.linalg.eigh(self.steering @ self.waves @ self.steering.conj().T)
        return np.asarray((vectors * (values.clip(0.0) + self.noise)) @ vectors.conj().T)

    @cached_property
    def nats(self) -> float:
        """The log-likelihood per snapshot."""
        whitened = np.linalg.solve(self.model, self.covariance)
        return -float(np.linalg.slogdet(self.model)[1] + whitened.trace().real)

    def dispersion(self, snapshots: int) -> float:
        """What the model leaves, over what chance would: about 1 where it is right."""
        channels, count = len(self.outside), len(self.points)
        left = np.linalg.solve(self.model, self.covariance) - np.eye(channels)
        dof = max(1, channels**2 - count**2 - 2 * count - 1)
        return snapshots * float((left @ left).trace().real) / dof

    def information(self, snapshots: int) -> Floats:
        """Of the cosines, in the order of `slopes`: the inverse of the stochastic bound."""
        shown = self.steering @ self.waves
        seen = shown.conj().T @ np.linalg.solve(self.model, shown)
        return 2.0 * snapshots / self.noise * self._curvature(seen)

    def _curvature(self, powers: Complexes) -> Floats:
        slopes = self.response.slopes(self.points)
        return np.real(slopes.conj().T @ self.outside @ slopes * np.kron(powers.T, np.ones((2, 2))))

    def moved(self, points: Floats) -> "Mixture":
        inside = points / np.maximum(1.0, np.hypot(*points.T))[:, None]
        return Mixture(self.response, self.covariance, inside)

    def refined(self) -> "Mixture":
        """Gauss-Newton steps on tr(Π R), halved until they help."""
        best, spread_rad = self, self.response.spread_rad
        for _ in range(_MOST_STEPS if len(self.points) else 0):
            solver = np.linalg.pinv(best.steering)
            pulls = solver @ best.covariance @ best.outside @ best.response.slopes(best.points)
            gradient = np.einsum("kkc->kc", pulls.reshape(len(solver), -1, 2)).real
            curvature = best._curvature(solver @ best.covariance @ solver.conj().T)
            step = np.linalg.lstsq(curvature, gradient.ravel())[0].reshape(-1, 2)
            step /= max(1.0, np.abs(step).max() * spread_rad / _LONGEST_STEP_RAD)
            while np.abs(step).max() * spread_rad > _SETTLED_RAD:
                trial = best.moved(best.points + step)
                if trial.noise < best.noise and trial.is_distinct:
                    break
                step /= 2.0
            else:
                break
            best, gain = trial, 1.0 - trial.noise / best.noise
            if gain < _SETTLED_RAD**1.5:
                break
        return best

    @property
    def is_distinct(self) -> bool:
        values = np.linalg.svd(self.steering, compute_uv=False)
        return bool(values[-1] > _SPANNED * values[0])

    def grown(self) -> "Mixture":
        """With one more wave: a new one, or the strongest split in two, whichever fits better."""
        response, points = self.response, self.points
        peaks = response.additions(self.covariance, points)
        options = [self.moved(np.vstack([points, peak])).refined() for peak in peaks]
        if len(points):
            strongest = int(self.waves.diagonal().real.argmax())
            for half in np.eye(2) * _SPLIT_RAD / response.spread_rad:
                pair = points[strongest] + np.array([half, -half])
                options.append(
                    self.moved(np.vstack([np.delete(points, strongest, 0), pair])).refined()
                )
        best = min(options, key=lambda option: option.noise)
        # An early wave may have been put between two that are now both seen.
        for _ in range(len(points) and len(best.points)):
            rest = best.points[1:]
            again = best.moved(np.vstack([rest, response.additions(self.covariance, rest)[0]]))
            best = min(
                again.refined(), best.moved(np.roll(best.points, -1, 0)), key=lambda m: m.noise
            )
        return best

    def by_music(self) -> "Mixture":
        """Each wave moved to the nearest minimum of its part in the noise subspace."""
        signal = np.linalg.eigh(self.covariance)[1][:, -len(self.points) :]
        projector = signal @ signal.conj().T
        alone = (Mixture(self.response, projector, point[None]) for point in self.points)
        return self.moved(np.vstack([one.refined().points for one in alone]))

    def aliases(self, index: int, likeness: float) -> Floats:
        """Distant directions that the array can hardly tell from this wave's."""
        own = self.steering[:, index]
        alone = Mixture(self.response, np.outer(own, own.conj()), self.points[[index]])
        steering = self.response.at(self.response.sky)
        scores = np.abs(own.conj() @ steering) / np.linalg.norm(steering, axis=0)
        apart_rad = np.hypot(*(self.response.sky - self.points[index]).T) * self.response.spread_rad
        twin = alone.moved(
            self.response.sky[[(scores * (apart_rad > math.pi / 2)).argmax()]]
        ).refined()
        is_far = math.dist(twin.points[0], self.points[index]) * self.response.spread_rad > 1.0
        is_alike = twin.noise * (len(own) - 1) < (1.0 - likeness) * np.vdot(own, own).real
        return twin.points[: int(is_far and is_alike)]


def _outside(steering: Complexes) -> Complexes:
    basis = np.linalg.qr(steering)[0]
    return np.asarray(np.eye(len(steering)) - basis @ basis.conj().T)
