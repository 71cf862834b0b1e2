"""Several waves in one covariance R, whose waveforms are unknown and may be coherent.

The directions come from the fit of `waves`, whose S and Π then give the noise and their covariance:

    σ² = tr(Π R) / (M - K)          P = S (R - σ² I) Sᴴ

for M channels and K waves. MUSIC instead minimises each wave's part in R's noise subspace.
"""

from functools import cached_property

import numpy as np

from drivers.array.response import Response
from drivers.support.numpy_types import Complexes, Floats
from hil.estimation.aperture import Aperture
from hil.estimation.waves import Waves, confined, inverted, step

_MOST_STEPS = 40
_SETTLED_RAD = 1e-5
_SPLIT_RAD = 0.3  # two waves that began as one are set this far from it, in RMS phase
_SPANNED = 1e-3  # a steering vector with less than this outside the others' span is one of them
_GRID_LOSS = 0.7  # a peak between grid points shows at least this share of its height
_MOST_PEAKS = 3
_FLOOR = 1e-12


class Sky:
    """Where waves can come from, with the response at each point of the search's grid."""

    def __init__(self, aperture: Aperture, response: Response) -> None:
        self.aperture, self.response = aperture, response
        self.values = response.at(aperture.sky).astype(np.complex64)
        self.norms: Floats = np.vecdot(self.values, self.values).real


class Mixture(Waves):
    def __init__(self, sky: Sky, covariance: Complexes, points: Floats) -> None:
        super().__init__(sky.response, covariance, points)
        self.sky = sky

    @cached_property
    def noise(self) -> float:
        left = np.vdot(self.outside, self.covariance).real / (len(self.outside) - len(self.points))
        return max(float(left), _FLOOR)

    @cached_property
    def signal(self) -> Complexes:
        return np.asarray(self.covariance - self.noise * np.eye(len(self.outside)))

    @cached_property
    def waves(self) -> Complexes:
        """P."""
        return np.asarray(self.solver @ self.signal @ self.solver.conj().T)

    @cached_property
    def model(self) -> Complexes:
        """The covariance that these waves and white noise would have, kept above the noise."""
        values, vectors = np.linalg.eigh(self.steering @ self.waves @ self.steering.conj().T)
        return np.asarray((vectors * (values.clip(0.0) + self.noise)) @ vectors.conj().T)

    @cached_property
    def log_likelihood(self) -> float:
        """Per snapshot."""
        whitened = np.linalg.solve(self.model, self.covariance)
        return -float(np.linalg.slogdet(self.model)[1] + whitened.trace().real)

    def dispersion(self, snapshots: int) -> float:
        """What the model leaves, over what chance would: about 1 where it is right."""
        channels, count = len(self.outside), len(self.points)
        left = np.linalg.solve(self.model, self.covariance) - np.eye(channels)
        dof = max(1, channels**2 - count**2 - 2 * count - 1)
        return snapshots * float((left @ left).trace().real) / dof

    def alone(self, index: int) -> Complexes:
        """The covariance with every other wave taken out, and the noise left as it is."""
        keep = self.outside + np.outer(self.steering[:, index], self.solver[index])
        values, vectors = np.linalg.eigh(keep @ self.signal @ keep.conj().T)
        return np.asarray((vectors * (values + self.noise).clip(0.0)) @ vectors.conj().T)

    def crowding(self, index: int) -> Floats:
        """What the others multiply this wave's error by: G, with G B Gᵀ its bound among them."""
        lone = Mixture(self.sky, self.alone(index), self.points[[index]])._bound()
        own = slice(2 * index, 2 * index + 2)
        square = self._bound()[own, own] @ np.linalg.pinv(lone, rtol=1e-9)
        root = np.sqrt(abs(np.linalg.det(square)))  # a 2x2 matrix has its root in closed form
        return np.asarray(
            (square + root * np.eye(2)) / np.sqrt(abs(square.trace()) + 2.0 * root + _FLOOR)
        )

    def _bound(self) -> Floats:
        """The stochastic Cramér-Rao bound of the cosines, up to a factor."""
        shown = self.steering @ self.waves
        seen = shown.conj().T @ np.linalg.solve(self.model, shown)
        information = self.curvature(seen) + _FLOOR * np.eye(self.points.size)
        return inverted(self.sky.aperture, self.points, information)

    def moved(self, points: Floats) -> "Mixture":
        return Mixture(self.sky, self.covariance, confined(self.sky.aperture, points))

    def without(self, indices: int | list[int]) -> "Mixture":
        return self.moved(np.delete(self.points, indices, 0))

    def refined(self) -> "Mixture":
        """By steps that are halved until they help."""
        best, aperture = self, self.sky.aperture
        for _ in range(_MOST_STEPS if len(self.points) else 0):
            moves = step(aperture, [best])
            while np.abs(moves).max() * aperture.spread_rad > _SETTLED_RAD:
                trial = best.moved(best.points + moves)
                if trial.noise < best.noise and trial.is_distinct:
                    break
                moves /= 2.0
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

    def additions(self) -> list[Floats]:
        """The peaks on the sky's grid that could take most from what these waves leave."""
        sky, places = self.sky, self.sky.aperture.sky
        left = self.outside @ self.covariance @ self.outside
        taken = np.vecdot(sky.values, sky.values @ left.T.astype(np.complex64)).real
        spanned = np.abs(sky.values @ np.linalg.qr(self.steering)[0].conj().astype(np.complex64))
        norms = np.maximum(sky.norms - (spanned**2).sum(axis=1), _SPANNED * len(left))
        gains, peaks = taken / norms - self.noise, list[Floats]()
        least = _GRID_LOSS * gains.max()
        while not peaks or (len(peaks) < _MOST_PEAKS and gains.max() > least):
            peaks.append(places[gains.argmax()])
            gains[np.hypot(*(places - peaks[-1]).T) * sky.aperture.spread_rad < 1.0] = -np.inf
        return peaks

    def grown(self) -> "Mixture":
        """With one more wave: a new one, or the strongest split in two, whichever fits better."""
        aperture, points = self.sky.aperture, self.points
        options = [self.moved(np.vstack([points, peak])).refined() for peak in self.additions()]
        if len(points):
            strongest = int(self.waves.diagonal().real.argmax())
            u, v = points[strongest]
            for half in np.array(aperture.freedom((u, v))) * _SPLIT_RAD / aperture.spread_rad:
                pair = points[strongest] + np.array([half, -half])
                options.append(
                    self.moved(np.vstack([np.delete(points, strongest, 0), pair])).refined()
                )
        best = min(options, key=lambda option: option.noise)
        # An early wave may have been put between two that are now both seen.
        for _ in range(len(points) and len(best.points)):
            rest = best.without(0)
            again = best.moved(np.vstack([rest.points, rest.additions()[0]]))
            best = min(
                again.refined(), best.moved(np.roll(best.points, -1, 0)), key=lambda m: m.noise
            )
        return best

    def by_music(self) -> "Mixture":
        """Each wave moved to the nearest minimum of its part in the noise subspace."""
        signal = np.linalg.eigh(self.covariance)[1][:, -len(self.points) :]
        projector = signal @ signal.conj().T
        alone = (Mixture(self.sky, projector, point[None]) for point in self.points)
        return self.moved(np.vstack([one.refined().points for one in alone]))
