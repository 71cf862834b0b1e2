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
from functools import lru_cache
from typing import Literal

import numpy as np

from drivers.array.wiring import PathGroup
from drivers.pilot.cfar import SILENCE, median, power_of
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
    √(`snrs` `shares`), a row each, where `shares` are of the dwell's power gain. `information` is
    L, which not knowing the waveform has made `loss` times less than the bound counts.
    `uncertainty` is the variance in rad² that the calibration leaves, if any. Dwells that close a
    loop in the graph must agree with each other; `misclosure` is their chi-squared, with `loops`
    degrees of freedom.
    """

    phasors: Complexes
    correlations: Complexes
    snrs: Floats
    shares: Floats
    information: Floats
    loss: float
    uncertainty: Floats | None = None
    misclosure: float = 0.0
    loops: int = 0
    paths: PathGroup = ()

    def levels(self) -> Floats:
        """The paths' amplitudes, about 1."""
        magnitudes = np.abs(self.phasors)
        middle = median(magnitudes) + SILENCE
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
        strengths = np.sqrt(self.snrs * self.shares)
        weights = strengths.T @ strengths
        both = np.array([np.diag(weights.sum(axis=1)) - weights, self.information])
        curvature, information = np.linalg.solve(np.eye(len(errors)) + both * errors, both)
        # A pair that was sampled together has its own coherence; the others go by way of the rest.
        turns = np.exp(1j * np.angle(self.phasors))
        pairs = np.where(
            weights > 0.0, self.correlations / (weights + SILENCE), np.outer(turns, turns.conj())
        )
        return -curvature * pairs, information


class Graph:
    """Which paths each dwell has. `nodes` numbers its channels' paths, which are all linked.

    Channels are listed dwell after dwell. A *table* has a row per dwell and a column per path.
    """

    def __init__(self, nodes: Sequence[Indices]) -> None:
        self.nodes, self.count = nodes, 1 + max(int(own.max()) for own in nodes)
        self._places = np.concatenate([row * self.count + own for row, own in enumerate(nodes)])
        self._pairs = np.concatenate([(own[:, None] * self.count + own).ravel() for own in nodes])
        self.ones = np.ones(self.count)
        self.loops = len(self._places) - len(nodes) - (self.count - 1)
        self.members: Floats = self.table([np.ones(len(own)) for own in nodes])
        self.even_shares = self.members / self.members.sum(axis=1, keepdims=True)
        self.least_weights = self.members * _RANDOM_PHASE_INFORMATION

    def table(self, rows: Sequence[np.ndarray]) -> np.ndarray:
        """From each dwell's value for each of its channels."""
        values = np.concatenate(rows)
        table = np.zeros((len(rows), self.count), values.dtype)
        table.put(self._places, values)
        return table

    def sum_of(self, matrices: Sequence[Complexes]) -> Complexes:
        """From each dwell's value for each pair of its channels, one for each pair of paths."""
        total = np.zeros(self.count**2, complex)
        np.add.at(total, self._pairs, np.concatenate(matrices, axis=None))
        return total.reshape(self.count, self.count)


class _OneDwell(Graph):
    """Its channels are the paths, in order, so there is nothing to rearrange."""

    def table(self, rows: Sequence[np.ndarray]) -> np.ndarray:
        return rows[0][None]

    def sum_of(self, matrices: Sequence[Complexes]) -> Complexes:
        return matrices[0]


@lru_cache(maxsize=32)
def one_dwell(channels: int) -> Graph:
    return _OneDwell([np.arange(channels)])


def join(
    readings: Sequence[Reading],
    graph: Graph,
    method: Method,
    gains: Sequence[Complexes] | None = None,
) -> Snapshot:
    """`gains` are those of each reading's channels.

    A pair's correlation is 2 R g* g / (N Σ|g|²) for ML, with R the covariance and N the noise.
    MUSIC keeps only R's leading eigenvector: with one source, the noise subspace is all the rest.
    """
    correlations, scales, ideal, actual = [], [], 0.0, 0.0
    for row, reading in enumerate(readings):
        energy, signature, pairs = reading.energy, reading.signature, reading.covariance
        # Noise times noise adds to a correlation's error when each of many outputs is weak.
        noise = reading.noise * (1.0 + reading.snapshots * reading.noise / energy)
        noise += 2.0 * reading.wander_rad2 * energy / len(signature)
        ideal, actual = ideal + energy / reading.noise, actual + energy / noise
        power, scale = float(len(signature)), 2.0 / noise
        if method == "music":
            pairs, scale = signature[:, None] * signature.conj(), scale * energy
        if gains is not None:
            gain = gains[row]
            pairs, power = pairs * gain * gain.conj()[:, None], float(np.vdot(gain, gain).real)
        correlations.append(pairs * (scale / power))
        scales.append([2.0 * energy / noise])
    values, shares = graph.table([reading.signature for reading in readings]), graph.even_shares
    snrs = power_of(values) * np.array(scales)
    weights = snrs + graph.least_weights
    if gains is not None:
        own = graph.table(gains)
        values, shares = values / (own + (1.0 - graph.members)), power_of(own)
        shares /= shares.sum(axis=1, keepdims=True)
    information, slips = _laplacian(weights, graph.ones), _slips(readings, graph, weights)
    for slip in slips.values():
        information -= slip[:, None] * slip
    snapshot = Snapshot(
        phasors=_walk(values, weights),
        correlations=graph.sum_of(correlations),
        snrs=snrs,
        shares=shares,
        information=information,
        loss=ideal / actual,
        loops=graph.loops,
    )
    if snapshot.loops:
        _close_loops(snapshot, values, weights, slips)
    return snapshot


def _laplacian(weights: Floats, ones: Floats) -> Floats:
    """The sum of the dwells' information, from a table of weights."""
    matrix: Floats = (weights.T / -weights.dot(ones)).dot(weights)
    diagonal = matrix.ravel()[:: len(ones) + 1]
    diagonal -= matrix.dot(ones)  # a common phase tells nothing
    return matrix


def _slips(readings: Sequence[Reading], graph: Graph, weights: Floats) -> dict[int, Floats]:
    """q, for each dwell whose paths took turns."""
    slips = {}
    for row, reading in enumerate(readings):
        if reading.lags is not None:
            lags, total = np.zeros(graph.count), weights[row].sum()
            lags[graph.nodes[row]] = [reading.lags[path] for path in reading.paths]
            pulls = weights[row] * (lags - weights[row].dot(lags) / total)
            slips[row] = pulls / math.sqrt(pulls.dot(lags) + total / len(reading.paths))
    return slips


def _walk(values: Complexes, weights: Floats) -> Complexes:
    """Start from the first dwell, and scale each next one to agree on the paths already reached."""
    phasors, totals = values[0], weights[0]
    while np.count_nonzero(totals) < len(totals):
        reached = totals > 0.0
        shared = weights * reached * values
        sizes = np.vecdot(shared, values).real
        scales = np.vecdot(shared, phasors) / (sizes + SILENCE)
        votes = weights * (weights.dot(reached) > 0.0)[:, None]
        totals = votes.sum(axis=0)
        phasors = np.where(reached, phasors, scales.dot(votes * values) / (totals + SILENCE))
    return np.asarray(phasors)


def _close_loops(
    snapshot: Snapshot, values: Complexes, weights: Floats, slips: dict[int, Floats]
) -> None:
    """Least squares on the logarithms, over the dwells that the walk had no need of as well."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    ratios = values / (snapshot.phasors + SILENCE)
    ratios *= np.vecdot(ratios, shares)[:, None]
    logs = np.log(ratios + SILENCE)
    logs -= np.vecdot(shares, logs)[:, None]
    pulls, explained = np.vecdot(weights.T, logs.T), 0.0
    for row, slip in slips.items():
        slipped = slip.dot(logs[row])
        pulls, explained = pulls - slipped * slip, explained + slipped.imag**2
    # Adding a constant to every entry fixes the common factor, which nothing measures.
    information = snapshot.information
    steps = np.linalg.solve(information + information.trace() / information.size, pulls)
    steps.real = np.minimum(np.maximum(steps.real, -1.0), 1.0)
    snapshot.phasors = snapshot.phasors * np.exp(steps)
    explained += pulls.imag.dot(steps.imag)
    snapshot.misclosure = float(np.vdot(weights * logs.imag, logs.imag) - explained)
