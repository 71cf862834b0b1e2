"""A solution as a bearing, with every reason to doubt it."""

import math
from collections.abc import Sequence
from itertools import compress, count
from typing import Any

import numpy as np

from drivers.array.geometry import Direction, angles_deg
from drivers.pilot.reading import Reading
from hil.estimation.bearing import Bearing
from hil.estimation.error_bar import error_bar, noise_radius_deg
from hil.estimation.solver import Solution

TOLERANCE_DEG = 5.0
NEAR_BORESIGHT_DEG = 5.0
# Up to here an error bar that reaches boresight leaves the azimuth, not the direction, in doubt.
_AROUND_BORESIGHT_DEG = 15.0
_AZIMUTH_SIGMAS = 4.0
# Beyond these the error bar means nothing: what is not the direct wave is about as strong as it is.
_TRUSTED_MISFIT_RAD = math.radians(35.0)
_TRUSTED_SECOND_SOURCE = 0.35
_TRUSTED_UNSTEADINESS_RAD = math.radians(8.0)
_WEAK_PATH = 0.1  # in amplitude
_NOISE_RADII = 2.0  # noise passes twice its 95% radius at most once in 10,000 bearings


def verdict(
    solution: Solution,
    readings: Sequence[Reading],
    tolerance_deg: float = TOLERANCE_DEG,
    floor_deg: float = 0.0,
) -> Bearing:
    fit, (azimuth_deg, polar_deg) = solution.fit, angles_deg(*solution.point)
    second_source = snr = samples = 0.0
    heard: tuple[str, ...] = ()
    for reading in readings:
        second_source += reading.second_source / len(readings)
        snr += reading.energy / reading.noise
        samples += reading.samples * len(reading.signature)
        heard += reading.flags
    bar = error_bar(solution, floor_deg, second_source)
    misfit_rad = math.sqrt(fit.path_rad2 + fit.unsteady_rad2)
    is_misfit = bool(fit.assumed_rad2 or fit.unsteady_rad2)
    untrusted = (
        (is_misfit and misfit_rad > _TRUSTED_MISFIT_RAD)
        or second_source > _TRUSTED_SECOND_SOURCE
        or fit.unsteady_rad2 > _TRUSTED_UNSTEADINESS_RAD**2
    )
    explained = not is_misfit and (solution.rivals or bar.reaches_horizon)
    explained = explained or (bar.reaches_horizon and bar.azimuth_radius_deg <= tolerance_deg)
    sine = math.sin(math.radians(polar_deg))
    is_central = polar_deg < NEAR_BORESIGHT_DEG or (
        polar_deg < _AROUND_BORESIGHT_DEG and sine < _AZIMUTH_SIGMAS * bar.across
    )
    doubts = {
        "ambiguous": bool(solution.rivals),
        **dict.fromkeys(heard, True),
        "poor_fit": untrusted or (bar.radius95_deg > tolerance_deg and not explained),
        "near_boresight": is_central and not solution.surface.aperture.is_line,
        "near_horizon": bar.reaches_horizon,
        # One receiver cannot flag a wideband interferer, which it takes for its own noise.
        "low_snr": readings[0].lags is not None
        and _NOISE_RADII * noise_radius_deg(solution) > tolerance_deg,
        "weak_path": _has_weak_path(solution, readings),
        "no_redundancy": fit.dof <= 0,
    }
    return Bearing(
        azimuth_deg=azimuth_deg,
        polar_deg=polar_deg,
        sigma_deg=bar.sigma_deg,
        polar_sigma_deg=bar.polar_sigma_deg,
        bound_deg=bar.bound_deg,
        cosine_sigma=math.hypot(bar.across, bar.along),
        snr_db=10.0 * math.log10(snr / samples),
        misfit_deg=math.degrees(misfit_rad),
        flags=tuple(compress(doubts, doubts.values())),
        rivals=tuple([Direction.from_cosines(*point) for point, _ in solution.rivals]),
        radius95_deg=bar.radius95_deg,
        polar_known=solution.surface.aperture.sine is not None,
    )


def _has_weak_path(solution: Solution, readings: Sequence[Reading]) -> bool:
    """A path 20 dB under the strongest on every carrier, in dwells too long for noise to do it.

    A path is not weak where its antenna's pattern says that it should be.
    """
    levels: dict[Any, float] = {}
    for reading in readings:
        scale = math.sqrt(reading.energy / reading.samples)
        least = math.sqrt(0.5 * reading.noise / reading.samples)
        sizes = map(abs, reading.signature.tolist())
        for path, size in zip(reading.paths or count(), sizes, strict=False):
            if scale * size > levels.setdefault(path, least):
                levels[path] = scale * size
    if solution.surface.counts_levels:
        paths = (p for own in solution.snapshots for p in own.paths or range(len(own.phasors)))
        expected = dict(zip(paths, np.exp(solution.surface.levels(solution.point)[0]), strict=True))
        levels = {path: float(level / expected.get(path, 1.0)) for path, level in levels.items()}
    return min(levels.values()) < _WEAK_PATH * max(levels.values())
