"""How the channels' phase errors carry into the estimate, and into its residual."""

from typing import NamedTuple

import numpy as np

from drivers.support.numpy_types import Floats
from hil.estimation.aperture import Aperture
from hil.estimation.evidence import Evidence
from hil.estimation.surface import Point

Symmetric = tuple[float, float, float]  # xx, xy, yy


class Propagation(NamedTuple):
    """Variances are in direction cosines, across (azimuth) and along (polar angle) the direction.

    `variance` and `residual` are what the noise and the stated uncertainty give. `leverage` is the
    variance per rad² of error on every path, and `exposure` the residual per rad² on each.
    """

    across_bound: float
    variance: list[float]
    residual: float
    leverage: list[float]
    exposure: Floats


def through_dwells(
    aperture: Aperture,
    evidence: Evidence,
    magnitudes: Floats,
    totals: Floats,
    noise: Floats,
    slopes: Floats,
    along: Point,
) -> Propagation:
    """Noise is new in every dwell, while a path's error repeats whenever the path is used."""
    dwell_sums, across = aperture.dwell_sums, (-along[1], along[0])
    # The bound counts each channel at its own SNR, whatever weight the estimate gave it.
    ideal = evidence.ideal_snr
    centred = slopes - dwell_sums(slopes * (ideal / dwell_sums(ideal)))
    (xx, xy), (_, yy) = (centred * ideal).dot(centred.T).tolist()
    across_bound = _quadratic(_inverse(xx, xy, yy), *across) / 2

    weights = magnitudes * totals
    centred = np.array((across, along)).dot(slopes)
    centred -= dwell_sums(centred * (magnitudes / totals))
    pulls = centred * weights
    (xx, xy), (_, yy) = pulls.dot(centred.T).tolist()
    xx, xy, yy = _inverse(xx, xy, yy)
    inverse = np.array(((xx, xy), (xy, yy)))
    own = weights - magnitudes * magnitudes
    leverage, exposure = _response(inverse, pulls, own)
    variance, residual = leverage.dot(noise), float(exposure.dot(noise))
    stated = evidence.uncertainty
    if (ids := aperture.path_ids) is not None:
        pulls = np.array([np.bincount(ids, pull) for pull in pulls])
        leverage, exposure = _response(inverse, pulls, np.asarray(np.bincount(ids, own), float))
        stated = None if stated is None else np.bincount(ids, stated) / np.bincount(ids)
    if stated is not None:
        variance, residual = variance + leverage.dot(stated), residual + exposure.dot(stated)
    return Propagation(
        across_bound, variance.tolist(), residual, list(map(sum, leverage.tolist())), exposure
    )


def _response(inverse: Floats, pulls: Floats, own: Floats) -> tuple[Floats, Floats]:
    """Per rad² of each error: the variance it adds to the estimate, and to the residual."""
    influence = inverse.dot(pulls)
    return influence * influence, own - (influence * pulls).sum(axis=0)


def _quadratic(matrix: Symmetric, x: float, y: float) -> float:
    xx, xy, yy = matrix
    return xx * x * x + 2.0 * xy * x * y + yy * y * y


def _inverse(xx: float, xy: float, yy: float) -> Symmetric:
    determinant = max(xx * yy - xy * xy, 1e-14 * (xx + yy) ** 2, 1e-200)
    return yy / determinant, -xy / determinant, xx / determinant
