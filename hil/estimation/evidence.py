"""Weight the readings of several dwells into one likelihood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from drivers.pilot.reading import Reading
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats
from hil.estimation.aperture import Aperture

Method = Literal["ml", "music"]


def require_method(method: str) -> None:
    if method not in ("ml", "music"):
        raise InputError(f"the estimator must be ml or music, not {method!r}")


@dataclass(slots=True)
class Evidence:
    """Per channel, except `correlations`, which is per pair.

    `phasors` are the calibrated signatures, scaled so that a squared magnitude is the channel's
    weight. `snr` is its integrated signal-to-noise ratio, and `uncertainty` the variance in rad²
    that the calibration leaves in its phase. `ideal_snr` is what the bound counts: the same
    without the loss from not knowing the waveform.
    """

    correlations: Complexes
    phasors: Complexes
    snr: Floats
    ideal_snr: Floats
    uncertainty: Floats | None


def weigh(
    aperture: Aperture,
    readings: Sequence[Reading],
    method: Method,
    gains: Complexes | None = None,
    uncertainty_rad: Floats | None = None,
) -> Evidence:
    """Each dwell has an unknown complex gain of its own, so only its pairs carry direction."""
    rows = []
    for reading in readings:
        energy, noise, size = reading.energy, reading.noise, len(reading.signature)
        # Noise times noise adds to a correlation's error when each snapshot is weak.
        effective_noise = noise * (1.0 + reading.snapshots * noise / energy)
        scale = math.sqrt(energy / (effective_noise * size))
        rows.append((energy, effective_noise, energy / effective_noise, energy / noise, scale))
    energies, noises, snr, ideal_snr, weights = np.array(rows)[aperture.dwell_of].T
    signatures = np.concatenate([reading.signature for reading in readings])
    covariances = np.concatenate([reading.covariance.ravel() for reading in readings])
    shares = np.abs(signatures) ** 2
    uncertainty = None
    if gains is not None and uncertainty_rad is not None:
        uncertainty = uncertainty_rad**2
        powers = np.abs(gains) ** 2
        source = energies / aperture.dwell_sums(powers)
        # An uncertain gain acts as noise in proportion to the signal.
        variances = noises + 2.0 * uncertainty * powers * source
        norms = aperture.dwell_sums(powers / variances)
        weights = gains.conj() / variances * np.sqrt(energies / norms)
    phasors = signatures * weights
    if method == "music":
        # With one source the noise subspace is everything off the leading eigenvector.
        correlations = (2.0 * phasors)[aperture.first] * phasors.conj()[aperture.second]
    else:
        pairs = (2.0 * weights / energies)[aperture.first] * weights.conj()[aperture.second]
        correlations = covariances.take(aperture.covariance_index) * pairs
    return Evidence(correlations, phasors, shares * snr, shares * ideal_snr, uncertainty)
