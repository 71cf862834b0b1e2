"""A dwell reduced to what direction finding and calibration need."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from drivers.array.wiring import PathGroup, SignalPath
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats, Indices

# Noise passes a detection test less than once in exp(18), about 1e-8, tries.
FALSE_ALARM_NATS = 18.0
NOISE_FLOOR = 1e-13  # of the total power: below this a subtraction leaves rounding error
SILENCE = 1e-70  # a total power under this, or over its inverse, would overflow when squared
_LEAST_SNR = 1e-3  # keeps the weight of a dwell of pure noise above zero
# The largest of many white eigenvalues scatters about its mean. This many more channels' worth of
# spread keeps that from passing for a second source.
_SPREAD_MARGIN_CHANNELS = 20
_POOLED_NOISE_DOF = 200  # receivers differ by about as much as an estimate this good scatters
_AGREEING_SIGMAS = 5.0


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

    @property
    def energy(self) -> float:
        """The signal's energy over all channels and samples."""
        return max(self.leading - self.snapshots * self.noise, _LEAST_SNR * self.noise)


def noise_ceiling(dof: Any, nats: Any = FALSE_ALARM_NATS) -> Any:
    """A sum of `dof` unit exponentials exceeds this with probability below exp(-nats).

    This is Laurent and Massart's bound on the tail of chi-squared. It takes numbers or arrays.
    """
    return dof + (2.0 * dof * nats) ** 0.5 + nats


def detected(readings: Sequence[Reading]) -> bool:
    """Whether a signal reaches more than one channel of these dwells."""
    evidence = sum(reading.evidence for reading in readings)
    return bool(evidence > noise_ceiling(sum(reading.evidence_dof for reading in readings)))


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
        evidence=0.0,
        evidence_dof=1.0,
        samples=samples,
    )


def merged(pieces: Sequence[Reading]) -> Reading:
    """Consecutive parts of one dwell as the whole, each weighted by the inverse of its noise."""
    if len(pieces) == 1:
        return pieces[0]
    noise = min(piece.noise for piece in pieces)
    weights = [noise / piece.noise for piece in pieces]
    covariance = np.tensordot(weights, [piece.covariance for piece in pieces], 1)
    leading, signature = leading_eigenpair(covariance)
    return replace(
        pieces[0],
        covariance=covariance,
        snapshots=sum(piece.snapshots for piece in pieces),
        signature=signature,
        leading=leading,
        noise=noise,
        evidence=sum(piece.evidence for piece in pieces),
        evidence_dof=sum(piece.evidence_dof for piece in pieces),
        samples=round(np.dot(weights, [piece.samples for piece in pieces])),
    )


def pooled_noise(noises: Floats, dof: Floats | Indices) -> Floats:
    """Estimates with few degrees of freedom, pulled towards the common one where they agree."""
    if not dof.any():
        return noises
    # The geometric mean keeps one burst from swamping the rest. Each logarithm is low by 1/(2 dof).
    logs = np.log(noises)
    pooled = (dof @ logs + 0.5 * np.count_nonzero(dof)) / dof.sum()
    agrees = np.abs(logs - pooled) * np.sqrt(dof) < _AGREEING_SIGMAS
    own = np.where(agrees, dof / (dof + _POOLED_NOISE_DOF), 1.0)
    return np.asarray(own * noises + (1.0 - own) * math.exp(pooled))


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
        evidence=evidence,
        evidence_dof=channels * (channels - 1) / 2,
        samples=samples.shape[1],
        second_source=math.sqrt(max(0.0, squares.sum() - leading**2 - white)) / leading,
    )
