"""A bearing as a constraint on the source's place: a ray, a half plane or a cone."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drivers.support.numpy_types import Floats
from hil.estimation.bearing import Bearing
from hil.site.site import Station

_SIGMAS_ON_A_LINE = 1.96
_LEAST_SIGMA_RAD = 1e-6
_MOST_ELONGATION = 6.0  # near boresight and the horizon, the two angles' sigmas mean little


@dataclass(frozen=True, eq=False)
class Ray:
    """Azimuth alone gives a half plane, and a line's one angle the front half of a cone."""

    station: Station
    bearing: Bearing

    @property
    def angles(self) -> int:
        """How many it measures."""
        return 1 if self.bearing.polar_known or self.bearing.line_azimuth_deg is not None else 2

    @cached_property
    def vector(self) -> Floats:
        """In the site's frame."""
        return np.asarray(self.bearing.direction.unit_vector @ self.station.axes)

    @cached_property
    def sigmas_rad(self) -> Floats:
        """Across and along the meridian. The radius sets their size, and the sigmas their shape."""
        bearing = self.bearing
        sigmas = np.full(2, bearing.radius95_deg / _SIGMAS_ON_A_LINE)
        if self.angles == 2:
            across = bearing.sigma_deg * math.sin(math.radians(bearing.polar_deg))
            shape = np.array([across, bearing.polar_sigma_deg]) + 1e-12
            shape = np.maximum(shape / shape.max(), 1.0 / _MOST_ELONGATION)
            sigmas = bearing.radius95_deg * shape / radius95(np.diag(shape**2))
        return np.asarray(np.maximum(np.radians(sigmas), _LEAST_SIGMA_RAD))

    def miss_rad(self, places_m: Floats) -> Floats:
        """By how much it passes each place, in two parts, as (places, 2)."""
        x, y, z = self.station.axes @ (places_m - self.station.position_m).T
        line_deg = self.bearing.line_azimuth_deg
        azimuth = math.radians(self.bearing.azimuth_deg if line_deg is None else line_deg)
        out, across = (
            x * math.cos(azimuth) + y * math.sin(azimuth),
            y * math.cos(azimuth) - x * math.sin(azimuth),
        )
        if self.bearing.polar_known:
            return np.column_stack([np.arctan2(across, out), np.zeros(len(x))])
        if (line_angle_deg := self.bearing.line_angle_deg) is not None:
            behind = np.arctan2(np.minimum(z, 0.0), np.hypot(x, y))
            return np.column_stack(
                [np.arctan2(out, np.hypot(across, z)) - math.radians(line_angle_deg), behind]
            )
        polar = math.radians(self.bearing.polar_deg)
        ahead, along = (
            out * math.sin(polar) + z * math.cos(polar),
            out * math.cos(polar) - z * math.sin(polar),
        )
        angle, side = np.arctan2(np.hypot(across, along), ahead), np.arctan2(along, across)
        return np.column_stack([angle * np.cos(side), angle * np.sin(side)])


def radius95(covariance: Floats) -> float:
    """Of a Gaussian error, whose squared length is about a scaled chi-squared (Satterthwaite)."""
    from scipy.special import chdtri

    total, squares = float(covariance.trace()), float((covariance**2).sum())
    return math.sqrt(squares / total * chdtri(total**2 / squares, 0.05))
