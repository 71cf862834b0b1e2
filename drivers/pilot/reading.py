"""A dwell reduced to what direction finding and calibration need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import blas, eigh

from drivers.array.wiring import PathGroup
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Indices

# Noise passes a detection test less than once in exp(18), about 1e-8, tries.
FALSE_ALARM_NATS = 18.0
NOISE_FLOOR = 1e-13  # of the total power: below this the subtraction is rounding error
# With many channels the covariance is most of the work. Single precision halves it, and costs
# only the ability to tell SNRs above 60 dB apart.
_SINGLE_PRECISION_CHANNELS = 20
_SINGLE_PRECISION_FLOOR = 1e-6
# BLAS has direct kernels for real products of up to this many terms, and none for Hermitian ones.
_SMALL_PRODUCT_TERMS = 1_000_000
_SUM_AND_DIFFERENCE = np.array([[1.0, 1.0], [1.0, -1.0]])
_POWER_STEPS = 4


@dataclass(slots=True, eq=False)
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
        return max(self.leading - self.snapshots * self.noise, 1e-3 * self.noise)


def noise_ceiling(dof: float, nats: float = FALSE_ALARM_NATS) -> float:
    """A sum of `dof` unit exponentials exceeds this with probability below exp(-nats)."""
    return dof + math.sqrt(2.0 * dof * nats) + nats


def detected(readings: Sequence[Reading]) -> bool:
    """Whether a signal reaches more than one channel of these dwells."""
    evidence = dof = 0.0
    for reading in readings:
        evidence, dof = evidence + reading.evidence, dof + reading.evidence_dof
    return evidence > noise_ceiling(dof)


def gram(rows: Complexes) -> tuple[Complexes, list[float], float]:
    """rows @ rows^H at half the work of a general product, its diagonal, and its noise floor."""
    if 2 * rows.size * len(rows) <= _SMALL_PRODUCT_TERMS:
        return _small_gram(np.ascontiguousarray(rows, complex))
    triangle, floor = None, NOISE_FLOOR
    # The transpose of a C-ordered array is Fortran-ordered, so BLAS takes it without a copy.
    if len(rows) >= _SINGLE_PRECISION_CHANNELS:
        with np.errstate(over="ignore"):
            single = blas.cherk(1.0, rows.astype(np.complex64, copy=False).T, trans=2)
        if 1e-20 < abs(single.item(0)) < 1e20:  # well inside single precision's range
            triangle, floor = single.astype(complex), _SINGLE_PRECISION_FLOOR
    if triangle is None:
        triangle = blas.zherk(1.0, rows.T, trans=2)
    diagonal = triangle.diagonal()
    full = triangle.T + triangle.conj()
    full.ravel("K")[:: len(full) + 1] = diagonal
    return full, diagonal.real.tolist(), floor


@np.errstate(all="ignore")  # the caller refuses what is not finite
def _small_gram(rows: Complexes) -> tuple[Complexes, list[float], float]:
    # One real product holds both parts: the real one is symmetric and the imaginary one skew.
    both = rows.view(float).dot((rows * (0.5 + 0.5j)).view(float).T)
    pairs = both.take(_with_mirror(len(both)))
    full = pairs.dot(_SUM_AND_DIFFERENCE).view(complex).reshape(both.shape)
    return full, full.diagonal().real.tolist(), NOISE_FLOOR


@lru_cache(maxsize=32)
def _with_mirror(size: int) -> Indices:
    """The flat index of each entry of a square matrix, beside that of its mirror image."""
    entries = np.arange(size * size).reshape(size, size)
    return np.column_stack((entries.ravel(), entries.T.ravel()))


def leading_eigenpair(matrix: Complexes) -> tuple[float, Complexes]:
    return _iterate_power(matrix, _square_norm(matrix), int(matrix.diagonal().real.argmax()))


def _square_norm(matrix: Complexes) -> float:
    norm: float = blas.dznrm2(matrix.ravel("K"))
    return norm * norm


def _iterate_power(matrix: Complexes, square_norm: float, start: int) -> tuple[float, Complexes]:
    """Power iteration from one column; LAPACK when no eigenvalue dominates."""
    vector = matrix.dot(matrix[:, start])
    for _ in range(_POWER_STEPS):
        vector = matrix.dot(matrix.dot(matrix.dot(blas.zscal(1.0 / blas.dznrm2(vector), vector))))
        before = blas.dznrm2(vector)
        vector = matrix.dot(vector)
        length = blas.dznrm2(vector)
        value = length / before
        if value - before < 1e-7 * value:
            # Holding most of the Frobenius norm proves that no other eigenvalue comes close.
            if value * value > 0.8 * square_norm:
                return value, blas.zscal(1.0 / length, vector)
            break
    values, vectors = eigh(matrix, subset_by_index=(len(matrix) - 1,) * 2, check_finite=False)
    return float(values[0]), vectors[:, 0]


def silent_reading(channels: int, samples: int) -> Reading:
    flat = np.full(channels, channels**-0.5, dtype=complex)
    return Reading(np.zeros((channels, channels), complex), 1, flat, 0.0, 1.0, 0, 0.0, 1.0, samples)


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
    """Reduce (channels, samples) of any waveform, of which `snapshots` are independent."""
    channels = len(samples)
    covariance, powers, floor = gram(samples)
    total = sum(powers)
    if not total < 1e70:
        raise InputError("the samples hold NaN, infinite or absurdly large values")
    if total < 1e-70:
        return silent_reading(channels, samples.shape[1])
    square_norm = _square_norm(covariance)
    strongest = max(powers)
    leading, signature = _iterate_power(covariance, square_norm, powers.index(strongest))
    rest = max(total - leading, floor * total)
    noise_dof = (channels - 1) * (snapshots - 1)
    pairs = channels * (channels - 1) / 2
    if snapshots == 1:
        # One snapshot always has rank one. Only the scatter of its magnitudes shows the noise.
        noise, evidence = max(2.0 * float(np.sqrt(powers).var(ddof=1)), rest), math.inf
    else:
        noise = rest / noise_dof
        # A quick lower bound on the coherence settles every case but the weak ones.
        cross = (square_norm - math.hypot(*powers) ** 2) / 2.0
        evidence = (snapshots - 1) * cross / (strongest * strongest)
        if evidence < 4.0 * noise_ceiling(pairs):
            evidence = (snapshots - 1) * _incoherence_nats(covariance)
    # White noise spreads the lesser eigenvalues by a known amount; the rest is another source.
    white = rest * rest / (channels - 1) * (1.0 + (2.0 * channels + 20.0) / snapshots)
    second = math.sqrt(max(0.0, square_norm - leading * leading - white)) / leading
    return Reading(
        covariance,
        snapshots,
        signature,
        leading,
        noise,
        noise_dof,
        evidence,
        pairs,
        samples.shape[1],
        second,
    )


def _incoherence_nats(covariance: Complexes) -> float:
    """-log(1 - coherence), summed over pairs. Unequal gains on noise alone do not raise it."""
    powers = np.maximum(covariance.diagonal().real, 1e-140)
    coherence = np.triu(np.abs(covariance) ** 2 / np.outer(powers, powers), 1)
    return float(-np.log1p(-np.minimum(coherence, 1.0 - 1e-15)).sum())
