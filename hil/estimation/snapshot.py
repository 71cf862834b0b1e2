"""Dwells joined into one view of the array.

Each dwell has an unknown complex gain of its own, so it shows only the differences between its
paths' phases. With w the inverse variances of its channels' phases, that is the information

    diag(w) - w wᵀ / Σw

Dwells that share a path add up to a *snapshot*, whose information L is the Laplacian of a graph
with a node per path. An error that stays with a path, of variance T, is counted once however many
dwells the path is in: it turns L into (I + L T)⁻¹ L.

Where paths took turns on one receiver, an error in the tone's frequency moves their phases along
their lags s. That takes q qᵀ from the dwell's information M, with q = M s / √(sᵀ M s + mean w).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from drivers.array.wiring import PathGroup
from drivers.pilot.cfar import SILENCE
from drivers.pilot.reading import Reading
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats, Indices

Method = Literal["ml", "music"]
_RANDOM_PHASE_INFORMATION = 3.0 / math.pi**2  # a phase cannot be more unknown than uniform
# A path's level says how far reflections have faded it. Beyond these limits it says more of a
# fault.
_LEVEL_RANGE = (0.01, 10.0)


def require_method(method: str) -> None:
    if method not in ("ml", "music"):
        raise InputError(f"the estimator must be ml or music, not {method!r}")


@dataclass(slots=True, kw_only=True)
class Snapshot:
    """Vectors have an entry per path, and matrices a row and a column.

    `phasors` are the calibrated wave, up to a common factor. `correlations` are the pairs' terms in
    the likelihood when paths have no errors; a perfect wave would give the products of the dwells'
    `strengths`, a row each. `information` is L, which not knowing the waveform has made `loss`
    times less than the bound counts. `uncertainty` is the variance in rad² that the calibration
    leaves, if any. Dwells that close a loop in the graph must agree with each other; `misclosure`
    is their chi-squared, with `loops` degrees of freedom.
    """

    phasors: Complexes
    correlations: Complexes
    strengths: Floats
    information: Floats
    loss: float
    uncertainty: Floats | None = None
    misclosure: float = 0.0
    loops: int = 0
    paths: PathGroup = ()

    def levels(self) -> Floats:
        """The paths' amplitudes, about 1."""
        magnitudes = np.abs(self.phasors)
        middle = np.sort(magnitudes)[len(magnitudes) // 2] + SILENCE
        return np.asarray((magnitudes / middle).clip(*_LEVEL_RANGE))

    def allowing(self, path_variance: float) -> tuple[Complexes, Floats]:
        """The correlations and the information when each path's phase has this error as well.

        A faded path's phase is the less sure. With large errors every pair then counts by its
        amplitudes, which is a beamformer over the distinct paths. One dwell is that already.
        """
        if not path_variance and self.uncertainty is None:
            return self.correlations, self.information
        errors = path_variance / self.levels()
        if self.uncertainty is not None:
            errors = errors + self.uncertainty
        weights = self.strengths.T @ self.strengths
        both = np.array([np.diag(weights.sum(axis=1)) - weights, self.information])
        curvature, information = np.linalg.solve(np.eye(len(errors)) + both * errors, both)
        # A pair that was sampled together has its own coherence; the others go by way of the rest.
        turns = np.exp(1j * np.angle(self.phasors))
        pairs = np.where(
            weights > 0.0, self.correlations / (weights + SILENCE), np.outer(turns, turns.conj())
        )
        return -curvature * pairs, information


def join(
    readings: Sequence[Reading],
    nodes: Sequence[Indices],
    count: int,
    method: Method,
    gains: Sequence[Complexes] | None = None,
) -> Snapshot:
    """`nodes` numbers each reading's paths, of `count`, and `gains` are its channels' own.

    The readings must all be linked by shared paths. A pair's correlation is 2 R g* g / (N Σ|g|²)
    for ML, with R the covariance and N the noise. MUSIC keeps only R's leading eigenvector: with
    one source, the noise subspace is all the rest.
    """
    values = np.zeros((len(readings), count), complex)
    weights, strengths = np.zeros((2, len(readings), count))
    correlations = np.zeros((count, count), complex)
    ideal = actual = 0.0
    for row, (reading, own) in enumerate(zip(readings, nodes, strict=True)):
        energy, signature, pairs = reading.energy, reading.signature, reading.covariance
        # Noise times noise adds to a correlation's error when each of many outputs is weak.
        noise = reading.noise * (1.0 + reading.snapshots * reading.noise / energy)
        noise += 2.0 * reading.wander_rad2 * energy / len(own)
        ideal, actual = ideal + energy / reading.noise, actual + energy / noise
        if method == "music":
            pairs = signature[:, None] * (signature.conj() * energy)
        magnitudes, power = np.abs(signature), float(len(own))
        weights[row, own] = magnitudes**2 * (2.0 * energy / noise) + _RANDOM_PHASE_INFORMATION
        if gains is not None:
            gain = gains[row]
            signature, pairs = signature / gain, pairs * gain * gain.conj()[:, None]
            magnitudes, power = magnitudes * np.abs(gain), float(np.vdot(gain, gain).real)
        values[row, own] = signature
        strengths[row, own] = magnitudes * math.sqrt(2.0 * energy / (power * noise))
        correlations[own[:, None], own] += pairs * (2.0 / (power * noise))
    slips = _slips(readings, nodes, weights)
    snapshot = Snapshot(
        phasors=_walk(values, weights),
        correlations=correlations,
        strengths=strengths,
        information=_laplacian(weights) - slips.T.dot(slips),
        loss=ideal / actual,
        loops=sum(map(len, nodes)) - len(readings) - (count - 1),
    )
    if snapshot.loops:
        _close_loops(snapshot, values, weights, slips)
    return snapshot


def _laplacian(weights: Floats) -> Floats:
    """The sum of the dwells' information, from a row of weights for each."""
    matrix: Floats = weights.T.dot(weights / -weights.sum(axis=1, keepdims=True))
    matrix.ravel()[:: len(matrix) + 1] -= matrix.sum(axis=0)  # a common phase tells nothing
    return matrix


def _slips(readings: Sequence[Reading], nodes: Sequence[Indices], weights: Floats) -> Floats:
    """q, a row for each dwell."""
    slips = np.zeros(weights.shape)
    for row, (reading, own) in enumerate(zip(readings, nodes, strict=True)):
        if reading.lags is not None:
            lags, own_weights = (
                np.array([reading.lags[p] for p in reading.paths]),
                weights[row, own],
            )
            total = own_weights.sum()
            pulls = own_weights * (lags - own_weights.dot(lags) / total)
            slips[row, own] = pulls / math.sqrt(pulls.dot(lags) + total / len(own))
    return slips


def _walk(values: Complexes, weights: Floats) -> Complexes:
    """Start from the first dwell, and scale each next one to agree on the paths already reached."""
    phasors, totals = values[0], weights[0]
    while np.count_nonzero(totals) < len(totals):
        reached = totals > 0.0
        shared = weights * reached
        scales = (
            (shared * values.conj()) @ phasors / ((shared * np.abs(values) ** 2).sum(1) + SILENCE)
        )
        votes = weights * shared.any(axis=1)[:, None]
        totals = votes.sum(axis=0)
        phasors = np.where(reached, phasors, scales @ (votes * values) / (totals + SILENCE))
    return np.asarray(phasors)


def _close_loops(snapshot: Snapshot, values: Complexes, weights: Floats, slips: Floats) -> None:
    """Least squares on the logarithms, over the dwells that the walk had no need of as well."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    ratios = values / (snapshot.phasors + SILENCE)
    ratios *= (shares * ratios).sum(axis=1, keepdims=True).conj()
    logs = np.log(ratios + SILENCE)
    logs -= (shares * logs).sum(axis=1, keepdims=True)
    slipped = (slips * logs).sum(axis=1)
    pulls = (weights * logs).sum(axis=0) - slipped.dot(slips)
    # Adding a constant to every entry fixes the common factor, which nothing measures.
    information = snapshot.information
    steps = np.linalg.solve(information + information.trace() / information.size, pulls)
    snapshot.phasors = snapshot.phasors * np.exp(np.clip(steps.real, -1.0, 1.0) + 1j * steps.imag)
    explained = slipped.imag.dot(slipped.imag) + pulls.imag.dot(steps.imag)
    snapshot.misclosure = float((weights * logs.imag**2).sum() - explained)
