"""The Cramér-Rao bound on azimuth, for any rig.

A set's information is a symmetric 2x2 matrix A, kept as its moments (xx, xy, yy). What is to be
minimised is a weighting W, and the cost is tr(W A) / det A: with W = w wᵀ for w = (cos, sin) of the
azimuth, that is the paper's cost. Where the polar angle is known, only the information across w
counts, and the cost is one over that. A fourth entry in the weighting says so.
"""

import math
from collections.abc import Sequence

import numpy as np

from drivers.array.geometry import Element, Grid, wavenumber_rad_m
from drivers.array.wiring import time_shares
from drivers.dwell import DwellPlan
from drivers.support.numpy_types import Floats

PAPER_POLAR_DEG = 60.0


def azimuth_weighting(
    azimuth_deg: float, spread_deg: float = 0.0, grid: Grid | None = None
) -> Floats:
    """For an azimuth spread evenly over a sector of this full width."""
    twice, spread = math.radians(2.0 * azimuth_deg), math.radians(spread_deg)
    focus = math.sin(spread) / spread if spread else 1.0
    cosine, sine = focus * math.cos(twice), focus * math.sin(twice)
    is_known = grid is not None and grid.polar_deg is not None
    return np.array([(1.0 + cosine) / 2.0, sine, (1.0 - cosine) / 2.0, *[1.0] * is_known])


# No azimuth preferred. Its cost is also half the summed variance of both direction cosines.
ANY_AZIMUTH = np.array([0.5, 0.0, 0.5])


def weighting_for(azimuth_deg: float | None, grid: Grid | None = None) -> Floats:
    return ANY_AZIMUTH if azimuth_deg is None else azimuth_weighting(azimuth_deg, 0.0, grid)


def point_moments(points: Floats) -> Floats:
    x, y = points[..., 0], points[..., 1]
    return np.stack([x * x, x * y, y * y], axis=-1)


def scatter(points: Floats) -> Floats:
    """The information in one sample of one dwell: the moments about its own centre."""
    moments: Floats = point_moments(points - points.mean(axis=-2, keepdims=True)).sum(axis=-2)
    return moments


def cost(moments: Floats, weighting: Floats) -> Floats:
    """Infinite for elements in a line."""
    xx, xy, yy = moments[..., 0], moments[..., 1], moments[..., 2]
    determinant = xx * yy - xy * xy
    spans = determinant > 1e-11 * (xx + yy) ** 2
    if len(weighting) > len(ANY_AZIMUTH):
        across = moments @ (weighting[2::-1] * (1.0, -1.0, 1.0))
        return np.where(spans, weighting[3] ** 2 / np.where(spans, across, 1.0), np.inf)
    return np.where(spans, (moments @ weighting) / np.where(spans, determinant, 1.0), np.inf)


def crlb_rad2(
    grid: Grid,
    plan: Sequence[DwellPlan],
    carrier_hz: float,
    azimuth_deg: float | None,
    polar_deg: float = PAPER_POLAR_DEG,
    snr_db: float = 0.0,
) -> float:
    """The bound for these dwells, at an SNR per sample and element; for no azimuth, its mean."""
    moments = np.zeros(3)
    for dwell in plan:
        moments += (
            dwell.samples
            / time_shares(dwell.paths)
            * scatter(grid.positions_m([path.element for path in dwell.paths]))
        )
    moments *= wavenumber_rad_m(carrier_hz) ** 2
    if grid.polar_deg is not None and azimuth_deg is None:
        # The mean of one over the information across is one over the root of its determinant.
        moments = np.array([1.0, 0.0, 1.0]) * math.sqrt(
            abs(moments[0] * moments[2] - moments[1] ** 2)
        )
    return _bound(moments, weighting_for(azimuth_deg, grid), grid.polar_deg or polar_deg, snr_db)


def paper_crlb_rad2(
    elements: Sequence[Element],
    azimuth_deg: float | None,
    polar_deg: float = PAPER_POLAR_DEG,
    snr_db: float = 0.0,
) -> float:
    """The paper's model: half a wavelength apart, one snapshot, channel gain known at (0, 0)."""
    moments = point_moments(math.pi * np.array(elements)).sum(axis=0)
    return _bound(moments, weighting_for(azimuth_deg), polar_deg, snr_db)


def _bound(moments_rad2: Floats, weighting: Floats, polar_deg: float, snr_db: float) -> float:
    strength = 2.0 * math.pow(10.0, snr_db / 10.0) * math.sin(math.radians(polar_deg)) ** 2
    return float(cost(moments_rad2, weighting)) / strength if strength else math.inf
