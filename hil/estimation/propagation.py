"""How the channels' phase errors carry into the estimate, and into its residual."""

from typing import NamedTuple

import numpy as np

from drivers.support.numpy_types import Floats
from hil.estimation.aperture import Aperture
from hil.estimation.evidence import Evidence
from hil.estimation.surface import Point

Symmetric = tuple[float, float, float]  # xx, xy, yy
_BOTH_AXES = np.ones(2)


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


def through_one_dwell(
    aperture: Aperture, evidence: Evidence, magnitudes: Floats, noise: Floats, along: Point
) -> Propagation | None:
    """The same for a plane wave on one dwell with exact gains, in half the time.

    Every sum is then a moment of fixed positions, so one product gives them all. Moments lose
    their digits when a few channels carry all the weight, and the result is then None.
    """
    moments, squares = aperture.position_moments, magnitudes * magnitudes
    rows = np.array((evidence.ideal_snr, magnitudes, squares, squares * noise))
    ideal, plain, squared, noisy = rows.dot(moments).tolist()
    xx, xy, yy = _scatter(ideal, ideal[1] / ideal[0], ideal[2] / ideal[0])
    if not xx * yy - xy * xy > 1e-6 * (ideal[3] + ideal[5]) ** 2:
        return None
    cosine, sine = along
    across_bound = _quadratic(_inverse(xx, xy, yy), -sine, cosine) / 2

    total = plain[0]
    x, y = plain[1] / total, plain[2] / total
    xx, xy, yy = inverse = _inverse(*_scatter(plain, x, y))
    across_gain = (xy * cosine - xx * sine, yy * cosine - xy * sine)
    along_gain = (xx * cosine + xy * sine, xy * cosine + yy * sine)
    of_noise, of_paths = _scatter(noisy, x, y), _scatter(squared, x, y)
    # The share of a channel's error that the fit absorbs is a quadratic in its position.
    constant = 1.0 / total + _quadratic(inverse, x, y)
    absorbed = (constant, -2.0 * (xx * x + xy * y), -2.0 * (xy * x + yy * y), xx, 2.0 * xy, yy)
    exposure = (magnitudes - squares * moments.dot(absorbed)) * total
    return Propagation(
        across_bound,
        [_quadratic(of_noise, *across_gain), _quadratic(of_noise, *along_gain)],
        float(exposure.dot(noise)),
        [_quadratic(of_paths, *across_gain), _quadratic(of_paths, *along_gain)],
        exposure,
    )


def _response(inverse: Floats, pulls: Floats, own: Floats) -> tuple[Floats, Floats]:
    """Per rad² of each error: the variance it adds to the estimate, and to the residual."""
    influence = inverse.dot(pulls)
    return influence * influence, own - _BOTH_AXES.dot(influence * pulls)


def _scatter(moments: list[float], about_x: float, about_y: float) -> Symmetric:
    total, x, y, xx, xy, yy = moments
    offset_x, offset_y = x - total * about_x, y - total * about_y
    return (
        xx - about_x * (x + offset_x),
        xy - about_x * y - about_y * offset_x,
        yy - about_y * (y + offset_y),
    )


def _quadratic(matrix: Symmetric, x: float, y: float) -> float:
    xx, xy, yy = matrix
    return xx * x * x + 2.0 * xy * x * y + yy * y * y


def _inverse(xx: float, xy: float, yy: float) -> Symmetric:
    determinant = max(xx * yy - xy * xy, 1e-14 * (xx + yy) ** 2, 1e-200)
    return yy / determinant, -xy / determinant, xx / determinant
