"""How well a direction explains the phases, and so how far it can be off."""

import math

import numpy as np

from drivers.arrays import Complexes, Floats
from hil.estimation.evidence import Evidence
from hil.estimation.surface import Point, Surface

# Even a fresh calibration leaves a few degrees, so a smaller lead over a rival proves nothing.
ASSUMED_PATH_ERROR_RAD = math.radians(3.0)
_RANDOM_PHASE_VARIANCE = math.pi**2 / 3.0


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
        self._leads, slopes = surface.phases(point)
        residuals = self._about_dwell_mean(evidence.phasors * np.exp(-1j * self._leads))
        magnitudes = np.abs(evidence.phasors) + 1e-30
        dwell_sums = self._dwell_sums(magnitudes)
        shares = magnitudes / dwell_sums
        self._weights = weights = magnitudes * dwell_sums
        radius = math.hypot(*point)
        cosine, sine = (point[0] / radius, point[1] / radius) if radius else (1.0, 0.0)
        slopes = np.array(((-sine, cosine), (cosine, sine))).dot(slopes)
        centred = slopes - self._dwell_sums(slopes * shares)
        pulls = centred * weights
        inverse = _inverse(pulls.dot(centred.T))
        influence = inverse.dot(pulls)  # how far a radian on each channel moves the estimate
        own = weights - weights * shares
        absorbed = influence * pulls
        exposure = own - absorbed[0] - absorbed[1]  # how much of its error shows in the residual
        self._noise = noise = 0.5 / (evidence.snr + 0.5 / _RANDOM_PHASE_VARIANCE)
        leverage = influence * influence
        variance, expected = leverage.dot(noise), float(exposure.dot(noise))
        stated = evidence.uncertainty
        if (ids := aperture.path_ids) is not None:
            pulls = np.array([np.bincount(ids, pull) for pull in pulls])
            influence = inverse.dot(pulls)
            exposure = np.bincount(ids, own) - (influence * pulls).sum(axis=0)
            leverage = influence * influence
            stated = None if stated is None else np.bincount(ids, stated) / np.bincount(ids)
        if stated is not None:
            variance, expected = variance + leverage.dot(stated), expected + exposure.dot(stated)
        self.excess_rad2, self.misfit_is_real = 0.0, False
        if (dof := aperture.dof) > 0:
            found = float((weights * residuals).dot(residuals))
            exposed = float(np.add.reduce(exposure)) + 1e-300
            self.excess_rad2 = max(0.0, found - expected) / exposed
            # The 99.99% point of chi-squared over its dof, by Wilson and Hilferty's formula.
            ninth = 2.0 / (9.0 * dof)
            self.misfit_is_real = found > expected * (1.0 - ninth + 3.7 * math.sqrt(ninth)) ** 3
            # An error estimated from few residuals is itself unsure: widen it as Student's t does.
            # A path in every dwell, such as the reference, makes the residuals count for fewer.
            if self.excess_rad2:
                fewness = max(1.0 / dof, math.sqrt(exposure.dot(exposure) / dof) / exposed)
                variance += np.add.reduce(leverage, 1) * (self.excess_rad2 * (1.0 + 4.0 * fewness))
        self.across_variance, self.along_variance = variance.tolist()
        ideal = evidence.ideal_snr + 1e-30
        centred = slopes - self._dwell_sums(slopes * ideal) / self._dwell_sums(ideal)
        self.across_bound = 0.5 * _inverse((centred * ideal).dot(centred.T)).item(0)

    def _dwell_sums(self, values: Floats) -> Floats:
        """Each channel's dwell total, in a shape that broadcasts against the channels."""
        aperture = self._surface.aperture
        sums = np.add.reduceat(values, aperture.starts, -1)
        return sums if len(aperture.starts) == 1 else sums.take(aperture.dwell_of, -1)

    def _about_dwell_mean(self, phasors: Complexes) -> Floats:
        relative = phasors * self._dwell_sums(phasors).conj()  # type: ignore[arg-type]
        return np.arctan2(relative.imag, relative.real)

    def _path_variance(self) -> float:
        return max(self.excess_rad2, ASSUMED_PATH_ERROR_RAD**2)

    def _inflation(self) -> Floats:
        """Each channel's true phase variance over the one that the likelihood assumed."""
        variance = self._noise + self._path_variance()
        if self._evidence.uncertainty is not None:
            variance = variance + self._evidence.uncertainty
        return 2.0 * self._weights * variance

    def greatest_inflation(self) -> float:
        return max(1.0, *self._inflation().tolist())

    def inflation_against(self, rival: Point) -> float:
        """By how much the likelihood overstates its lead over a rival direction."""
        turned = np.exp(1j * (self._surface.phases(rival)[0] - self._leads))
        telling = self._weights * self._about_dwell_mean(turned * self._weights) ** 2
        return max(1.0, float(telling.dot(self._inflation()) / (telling.sum() + 1e-300)))


def _inverse(matrix: Floats) -> Floats:
    (xx, xy), (_, yy) = matrix.tolist()
    determinant = max(xx * yy - xy * xy, 1e-14 * (xx + yy) ** 2, 1e-200)
    return np.array(((yy / determinant, -xy / determinant), (-xy / determinant, xx / determinant)))
