"""How well a direction explains the phases, and so how far it can be off."""

import math

import numpy as np

from drivers.arrays import Complexes, Floats
from hil.estimation.evidence import Evidence
from hil.estimation.surface import Point, Surface

# Even a fresh calibration leaves a few degrees, so a smaller lead over a rival proves nothing.
ASSUMED_PATH_ERROR_RAD = math.radians(3.0)
_RANDOM_PHASE_VARIANCE = math.pi**2 / 3.0
_BOTH_AXES = np.ones(2)


class Fit:
    """The estimate, linearised about a peak.

    A channel's phase error is noise, new in every dwell, plus an error of its path, which repeats
    whenever the path is used. Whatever residual the noise and the stated uncertainty leave over
    is put down to the paths. Variances are in direction cosines, across (azimuth) and along
    (polar angle) the direction.
    """

    def __init__(self, surface: Surface, evidence: Evidence, point: Point) -> None:
        self._surface = surface
        self._evidence = evidence
        aperture = surface.aperture
        dwell_sums = aperture.dwell_sums
        self._leads, slopes = surface.phases(point)
        magnitudes = np.abs(evidence.phasors)
        totals = dwell_sums(magnitudes)
        self._weights = weights = magnitudes * totals
        self._noise = noise = 0.5 / (evidence.snr + 0.5 / _RANDOM_PHASE_VARIANCE)
        radius = math.hypot(*point)
        axis = (point[0] / radius, point[1] / radius) if radius else (1.0, 0.0)

        # The bound counts each channel at its own SNR, whatever weight the estimate gave it.
        ideal = evidence.ideal_snr
        centred = slopes - dwell_sums(slopes * (ideal / dwell_sums(ideal)))
        (xx, xy), (_, yy) = _inverse((centred * ideal).dot(centred.T))
        self.across_bound = (xx * axis[1] ** 2 + yy * axis[0] ** 2) / 2 - xy * axis[0] * axis[1]

        centred = np.array(((-axis[1], axis[0]), axis)).dot(slopes)
        centred -= dwell_sums(centred * (magnitudes / totals))
        pulls = centred * weights
        inverse = np.array(_inverse(pulls.dot(centred.T)))
        own = weights - magnitudes * magnitudes
        leverage, exposure = _response(inverse, pulls, own)
        variance, expected = leverage.dot(noise), float(exposure.dot(noise))
        stated = evidence.uncertainty
        if (ids := aperture.path_ids) is not None:
            pulls = np.array([np.bincount(ids, pull) for pull in pulls])
            leverage, exposure = _response(inverse, pulls, np.asarray(np.bincount(ids, own), float))
            stated = None if stated is None else np.bincount(ids, stated) / np.bincount(ids)
        if stated is not None:
            variance, expected = variance + leverage.dot(stated), expected + exposure.dot(stated)

        self.excess_rad2, self.misfit_is_real, unexplained = 0.0, False, 0.0
        residuals = self._about_dwell_mean(evidence.phasors * np.exp(self._leads * -1j))
        found = float((weights * residuals).dot(residuals))
        if (dof := aperture.dof) > 0 and found > expected:
            exposures = exposure.tolist()
            exposed = max(sum(exposures), 1e-300)
            self.excess_rad2 = (found - expected) / exposed
            # The 99.99% point of chi-squared over its dof, by Wilson and Hilferty's formula.
            ninth = 2.0 / (9.0 * dof)
            self.misfit_is_real = found > expected * (1.0 - ninth + 3.7 * math.sqrt(ninth)) ** 3
            # An error estimated from few residuals is itself unsure: widen it as Student's t does.
            # A path in every dwell, such as the reference, makes the residuals count for fewer.
            fewness = max(
                1.0 / max(1, aperture.path_dof), math.hypot(*exposures) / math.sqrt(dof) / exposed
            )
            unexplained = self.excess_rad2 * (1.0 + 4.0 * fewness + 37.0 * fewness**4)
        across, along = variance.tolist()
        across_leverage, self.along_leverage = map(sum, leverage.tolist())
        self.across_variance = across + unexplained * across_leverage
        self.along_variance = along + unexplained * self.along_leverage

    def _about_dwell_mean(self, phasors: Complexes) -> Floats:
        relative = phasors * self._surface.aperture.dwell_sums(phasors).conj()
        residuals: Floats = np.arctan2(relative.imag, relative.real)
        return residuals

    def _path_variance(self) -> float:
        return max(self.excess_rad2, ASSUMED_PATH_ERROR_RAD**2)

    def _inflation(self) -> Floats:
        """Each channel's true phase variance over the one that the likelihood assumed."""
        variance = self._noise + self._path_variance()
        if self._evidence.uncertainty is not None:
            variance = variance + self._evidence.uncertainty
        inflation: Floats = 2.0 * self._weights * variance
        return inflation

    def greatest_inflation(self) -> float:
        return max(1.0, *self._inflation().tolist())

    def inflation_against(self, rival: Point) -> float:
        """By how much the likelihood overstates its lead over a rival direction."""
        turned = np.exp(1j * (self._surface.phases(rival)[0] - self._leads))
        telling = self._weights * self._about_dwell_mean(turned * self._weights) ** 2
        return max(1.0, float(telling.dot(self._inflation()) / (telling.sum() + 1e-300)))


def _response(inverse: Floats, pulls: Floats, own: Floats) -> tuple[Floats, Floats]:
    """Per rad² of each error: the variance it adds to the estimate, and to the residual."""
    influence = inverse.dot(pulls)
    return influence * influence, own - _BOTH_AXES.dot(influence * pulls)


def _inverse(matrix: Floats) -> tuple[Point, Point]:
    (xx, xy), (_, yy) = matrix.tolist()
    determinant = max(xx * yy - xy * xy, 1e-14 * (xx + yy) ** 2, 1e-200)
    return (yy / determinant, -xy / determinant), (-xy / determinant, xx / determinant)
