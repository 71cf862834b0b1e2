"""A dwell reduced to what direction finding and calibration need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack

from drivers.array.wiring import PathGroup
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes

# Noise passes a detection test less than once in exp(18), about 1e-8, tries.
FALSE_ALARM_NATS = 18.0
NOISE_FLOOR = 1e-13  # of the total power: below this a subtraction leaves rounding error
SILENCE = 1e-70  # a total power under this, or over its inverse, would overflow when squared
_LEAST_SNR = 1e-3  # keeps the weight of a dwell of pure noise above zero
# The largest of many white eigenvalues scatters about its mean. This many more channels' worth of
# spread keeps that from passing for a second source.
_SPREAD_MARGIN_CHANNELS = 20


@dataclass(slots=True, eq=False, kw_only=True)
class Reading:
    """`covariance` is summed over `snapshots` outputs of the pilot's filter, each of unit gain.

    `signature` is its leading unit eigenvector and `leading` that eigenvalue. `noise` is the power
    per channel and sample, known with `noise_dof` complex degrees of freedom. On noise alone,
    `evidence` is a sum of about `evidence_dof` unit exponentials. `second_source` is the strength
    of what else is coherent, relative to the first source.
    """

    covariance: Complexes
    snapshots: int
    signature: Complexes
    leading: float
    noise: float
    noise_dof: int
    evidence: float
    evidence_dof: float
    samples: int
    second_source: float = 0.0
    offset_hz: float | None = None
    paths: PathGroup = ()
    flags: tuple[str, ...] = ()

    @property
    def energy(self) -> float:
        """The signal's energy over all channels and samples."""
        return max(self.leading - self.snapshots * self.noise, _LEAST_SNR * self.noise)


def noise_ceiling(dof: float, nats: float = FALSE_ALARM_NATS) -> float:
    """A sum of `dof` unit exponentials exceeds this with probability below exp(-nats).

    This is Laurent and Massart's bound on the tail of chi-squared.
    """
    return dof + math.sqrt(2.0 * dof * nats) + nats


def detected(readings: Sequence[Reading]) -> bool:
    """Whether a signal reaches more than one channel of these dwells."""
    evidence = sum(reading.evidence for reading in readings)
    return evidence > noise_ceiling(sum(reading.evidence_dof for reading in readings))


def gram(rows: Complexes) -> Complexes:
    """rows @ rows^H. BLAS works out one triangle, which is half the cost of a general product."""
    upper = blas.zherk(1.0, rows.T, trans=2)
    full: Complexes = upper.T + upper.conj()
    np.fill_diagonal(full, upper.diagonal())
    return full


def leading_eigenpair(matrix: Complexes) -> tuple[float, Complexes]:
    values, vectors, *_ = lapack.zheevr(matrix, range="I", il=len(matrix), iu=len(matrix))
    return values.item(0), vectors[:, 0]


def silent_reading(channels: int, samples: int) -> Reading:
    return Reading(
        covariance=np.zeros((channels, channels), complex),
        snapshots=1,
        signature=np.full(channels, channels**-0.5, dtype=complex),
        leading=0.0,
        noise=1.0,
        noise_dof=0,
        evidence=0.0,
        evidence_dof=1.0,
        samples=samples,
    )


def merged(pieces: Sequence[Reading]) -> Reading:
    """Consecutive parts of one dwell, as the whole."""
    heard = [piece for piece in pieces if piece.leading]
    if len(pieces) == 1 or not heard:
        return pieces[0]
    covariance = np.sum([piece.covariance for piece in heard], axis=0)
    leading, signature = leading_eigenpair(covariance)
    typical = sorted(heard, key=lambda piece: piece.offset_hz or 0.0)[len(heard) // 2]
    return replace(
        typical,
        covariance=covariance,
        snapshots=sum(piece.snapshots for piece in heard),
        signature=signature,
        leading=leading,
        noise=sum(piece.noise for piece in heard) / len(heard),
        noise_dof=sum(piece.noise_dof for piece in heard),
        evidence=sum(piece.evidence for piece in heard),
        evidence_dof=sum(piece.evidence_dof for piece in heard),
        samples=sum(piece.samples for piece in pieces),
    )


def read_unknown_waveform(samples: Complexes, snapshots: int) -> Reading:
    """Reduce (channels, samples) of any waveform, of which `snapshots` are independent.

    The source is the covariance's leading eigenvector, and the other eigenvalues are noise.
    """
    channels, covariance = len(samples), gram(samples)
    powers = covariance.diagonal().real
    total = sum(powers.tolist())
    if not total < 1.0 / SILENCE:
        raise InputError("the samples hold NaN, infinite or absurdly large values")
    if total < SILENCE:
        return silent_reading(channels, samples.shape[1])
    leading, signature = leading_eigenpair(covariance)
    rest = max(total - leading, NOISE_FLOOR * total)
    noise_dof = (channels - 1) * (snapshots - 1)
    squares = np.abs(covariance) ** 2
    if snapshots == 1:
        # One snapshot always has rank one. Only the scatter of its magnitudes shows the noise.
        noise, evidence = max(2.0 * float(np.sqrt(powers).var(ddof=1)), rest), math.inf
    else:
        # On noise alone, whatever the gains, -(snapshots - 1) log(1 - coherence) of each pair is
        # a unit exponential.
        inverse = (1.0 - NOISE_FLOOR) / (powers + SILENCE**2)
        coherence = squares * inverse * inverse[:, None]
        np.fill_diagonal(coherence, 0.0)
        noise, evidence = rest / noise_dof, (1 - snapshots) * float(np.log1p(-coherence).sum()) / 2
    # The squares of the lesser eigenvalues add up to this on white noise. More is another source.
    white = rest**2 / (channels - 1) * (1.0 + (2 * channels + _SPREAD_MARGIN_CHANNELS) / snapshots)
    return Reading(
        covariance=covariance,
        snapshots=snapshots,
        signature=signature,
        leading=leading,
        noise=noise,
        noise_dof=noise_dof,
        evidence=evidence,
        evidence_dof=channels * (channels - 1) / 2,
        samples=samples.shape[1],
        second_source=math.sqrt(max(0.0, squares.sum() - leading**2 - white)) / leading,
    )
