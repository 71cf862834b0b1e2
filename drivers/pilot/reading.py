"""A dwell reduced to what direction finding and calibration need."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.linalg import blas, lapack

from drivers.array.wiring import PathGroup, SignalPath
from drivers.dwell import Dwell
from drivers.pilot.cfar import SILENCE, TEST_RARITY, noise_ceiling
from drivers.pilot.channel import channel_of
from drivers.pilot.waveform import Pilot
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats, Indices, Mask

NOISE_FLOOR = 1e-13  # of the total power: below this a subtraction leaves rounding error
_LEAST_SNR = 1e-3  # keeps the weight of a dwell of pure noise above zero
# The largest of many white eigenvalues scatters about its mean. This many more channels' worth of
# spread keeps that from passing for a second source.
_SPREAD_MARGIN_CHANNELS = 20
_SQUARINGS = 3  # give the eighth power: enough for an eigenvalue six times the next
_IMPURITY = 1e-6  # the vector is then right to about this
_POOLED_NOISE_DOF = 200  # receivers differ by about as much as an estimate this good scatters


@dataclass(slots=True, eq=False, kw_only=True)
class Reading:
    """`covariance` is summed over `snapshots` outputs of the pilot's filter, each of unit gain.

    `signature` is its leading unit eigenvector and `leading` that eigenvalue. `noise` is the power
    per channel and sample of all that disturbs the signature, interference included. On noise
    alone, `evidence` is a sum of about `evidence_dof` unit exponentials. `second_source` is the
    strength of what else is coherent, relative to the first source. A reading is not `usable` if
    the pilot missed it, or if something else may have passed for the pilot.
    """

    covariance: Complexes
    snapshots: int
    signature: Complexes
    leading: float
    noise: float
    evidence: float
    evidence_dof: float
    samples: int
    second_source: float = 0.0
    usable: bool = True
    paths: PathGroup = ()
    flags: tuple[str, ...] = ()
    carrier_hz: float | None = None
    offsets: Mapping[int, complex] | None = None
    lags: Mapping[SignalPath, float] | None = None
    wander_rad2: float = 0.0

    @property
    def energy(self) -> float:
        """The signal's energy over all channels and samples."""
        return max(self.leading - self.snapshots * self.noise, _LEAST_SNR * self.noise)

    def label(self, dwell: Dwell) -> Self:
        """Note what it keeps of its dwell."""
        self.paths, self.flags, self.carrier_hz = dwell.paths, dwell.flags, dwell.carrier_hz
        self.offsets, self.lags, self.wander_rad2 = dwell.offsets, dwell.lags, dwell.wander_rad2
        return self


def detected(readings: Sequence[Reading]) -> bool:
    """Whether a signal reaches more than one channel of these dwells."""
    evidence = dof = 0.0
    for reading in readings:
        evidence, dof = evidence + reading.evidence, dof + reading.evidence_dof
    return bool(evidence > noise_ceiling(dof))


def gram(rows: Complexes) -> Complexes:
    """rows @ rows^H. BLAS works out one triangle, which is half the cost of a general product."""
    upper = blas.zherk(1.0, rows.T, trans=2)
    full: Complexes = np.where(_upper_triangle(len(upper)), upper.conj(), upper.T)
    return full


@lru_cache(maxsize=32)
def _upper_triangle(size: int) -> Mask:
    return np.tri(size, dtype=bool).T.copy()


def leading_eigenpair(matrix: Complexes) -> tuple[float, Complexes]:
    """If one source stands clear, a high power of the matrix has rank one, and shows it at once."""
    size = blas.dznrm2(matrix.ravel()) + SILENCE
    power = matrix * (1.0 / size)
    for _ in range(_SQUARINGS):
        power = power.dot(power)
    diagonal = power.diagonal().real.tolist()
    trace, column = sum(diagonal), power[:, diagonal.index(top := max(diagonal))]
    length = blas.dznrm2(column)
    if length**2 > (1.0 - _IMPURITY) * top * trace:  # only rank one reaches equality
        return size * (length**2 / top) ** (0.5**_SQUARINGS), column * (1.0 / length)
    values, vectors, *_ = lapack.zheevr(matrix, range="I", il=len(matrix), iu=len(matrix))
    return values.item(0), vectors[:, 0]


def silent_reading(channels: int, samples: int) -> Reading:
    return Reading(
        covariance=np.zeros((channels, channels), complex),
        snapshots=1,
        signature=np.full(channels, channels**-0.5, dtype=complex),
        leading=0.0,
        noise=1.0,
        evidence=0.0,
        evidence_dof=1.0,
        samples=samples,
    )


def merged(parts: Sequence[Reading]) -> Reading:
    """Consecutive parts of one dwell as the whole, each weighted by the inverse of its noise."""
    if len(parts) == 1:
        return parts[0]
    noise = min(part.noise for part in parts)
    weights = [noise / part.noise for part in parts]
    covariance = np.tensordot(weights, [part.covariance for part in parts], 1)
    leading, signature = leading_eigenpair(covariance)
    return replace(
        parts[0],
        covariance=covariance,
        snapshots=sum(part.snapshots for part in parts),
        signature=signature,
        leading=leading,
        noise=noise,
        evidence=sum(part.evidence for part in parts),
        evidence_dof=sum(part.evidence_dof for part in parts),
        samples=round(np.dot(weights, [part.samples for part in parts])),
    )


def pooled_noise(noises: Floats, dof: Floats | Indices) -> Floats:
    """Estimates with few degrees of freedom, pulled towards the common one where they agree."""
    if not (measured := np.count_nonzero(dof)):
        return noises
    # The geometric mean keeps one burst from swamping the rest. Each logarithm is low by 1/(2 dof).
    logs = np.log(noises)
    common = (logs.dot(dof) + 0.5 * measured) / sum(dof.tolist())
    agrees = np.square(logs - common) * dof < 2.0 * TEST_RARITY
    own = np.where(agrees, dof / (dof + _POOLED_NOISE_DOF), 1.0)
    return np.asarray(own * noises + (1.0 - own) * math.exp(common))


def pooled(readings: Sequence[Reading]) -> list[Reading]:
    """Readings of an unknown waveform, with their noise estimates pooled."""
    dof = np.array([(len(r.paths) - 1) * (r.snapshots - 1) for r in readings])
    noises = pooled_noise(np.array([reading.noise for reading in readings]), dof)
    return [replace(r, noise=noise) for r, noise in zip(readings, noises.tolist(), strict=True)]


def read_dwell(dwell: Dwell, pilot: Pilot | None = None, rate_hz: float | None = None) -> Reading:
    """As an unknown waveform."""
    values, snapshots, samples = channel_of(dwell, pilot, rate_hz)
    return read_covariance(gram(values), snapshots, samples).label(dwell)


def read_unknown_waveform(samples: Complexes, snapshots: int) -> Reading:
    """Reduce (channels, samples) of any waveform, of which `snapshots` are independent.

    The source is the covariance's leading eigenvector, and the other eigenvalues are noise.
    """
    return read_covariance(gram(samples), snapshots, samples.shape[1])


def read_covariance(covariance: Complexes, snapshots: int, samples: int) -> Reading:
    """The same, from the sum of the samples' outer products."""
    channels = len(covariance)
    powers = covariance.diagonal().real
    total = sum(powers.tolist())
    if not total < 1.0 / SILENCE:
        raise InputError("the samples hold NaN, infinite or absurdly large values")
    if total < SILENCE:
        return silent_reading(channels, samples)
    leading, signature = leading_eigenpair(covariance)
    rest = max(total - leading, NOISE_FLOOR * total)
    noise_dof = (channels - 1) * (snapshots - 1)
    magnitudes = np.abs(covariance.ravel())
    if snapshots == 1:
        # One snapshot always has rank one. Only the scatter of its magnitudes shows the noise.
        noise, evidence = max(2.0 * float(np.sqrt(powers).var(ddof=1)), rest), math.inf
    else:
        # On noise alone, whatever the gains, -(snapshots - 1) log(1 - coherence) of each pair is
        # a unit exponential.
        inverse = np.reciprocal(powers + SILENCE**2)
        # An outer product, a shade under full size so that no coherence rounds to 1.
        less_coherence = blas.dger(2.0 * NOISE_FLOOR - 1.0, inverse, inverse).ravel("K")
        less_coherence *= np.square(magnitudes)
        less_coherence[:: channels + 1] = 0.0
        noise = rest / noise_dof
        evidence = (snapshots - 1) * blas.dasum(np.log1p(less_coherence)) / 2
    # The squares of the lesser eigenvalues add up to this on white noise. More is another source.
    white = rest**2 / (channels - 1) * (1.0 + (2 * channels + _SPREAD_MARGIN_CHANNELS) / snapshots)
    beyond_white = blas.ddot(magnitudes, magnitudes) - leading**2 - white
    return Reading(
        covariance=covariance,
        snapshots=snapshots,
        signature=signature,
        leading=leading,
        noise=noise,
        evidence=evidence,
        evidence_dof=channels * (channels - 1) / 2,
        samples=samples,
        second_source=math.sqrt(max(0.0, beyond_white)) / leading,
    )
