"""How well a direction explains the phases, and so how far it can be off."""

import math

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from drivers.support.numpy_types import Complexes, Floats
from hil.estimation.evidence import Evidence
from hil.estimation.propagation import through_dwells
from hil.estimation.surface import Point, Surface

# Even a fresh calibration leaves a few degrees, so a smaller lead over a rival proves nothing.
ASSUMED_PATH_ERROR_RAD = math.radians(3.0)
_RANDOM_PHASE_VARIANCE = math.pi**2 / 3.0
_MISFIT_CHANCE = 1e-4  # how often noise alone leaves a residual that counts as real
_UPPER_95 = 0.975  # the quantile at the top of a two-sided 95% interval


class Fit:
    """The estimate, linearised about a peak.

    Whatever residual the noise and the stated uncertainty leave over is put down to the paths.
    Variances are in direction cosines, across (azimuth) and along (polar angle) the direction.
    """

    def __init__(self, surface: Surface, evidence: Evidence, point: Point) -> None:
        self._surface = surface
        self._evidence = evidence
        aperture = surface.aperture
        self._leads, slopes = surface.phases(point)
        magnitudes = np.abs(evidence.phasors)
        totals = aperture.dwell_sums(magnitudes)
        self._weights = weights = magnitudes * totals
        self._noise = noise = 0.5 / (evidence.snr + 0.5 / _RANDOM_PHASE_VARIANCE)
        radius = math.hypot(*point)
        axis = (point[0] / radius, point[1] / radius) if radius else (1.0, 0.0)
        carried = through_dwells(aperture, evidence, magnitudes, totals, noise, slopes, axis)
        self.across_bound, (across, along), expected, leverage, exposure = carried

        self.excess_rad2, self.misfit_is_real, unexplained = 0.0, False, 0.0
        residuals = self._about_dwell_mean(evidence.phasors * np.exp(self._leads * -1j))
        found = float((weights * residuals).dot(residuals))
        if (dof := aperture.dof) > 0 and found > expected:
            exposures = exposure.tolist()
            exposed = max(sum(exposures), 1e-300)
            self.excess_rad2 = (found - expected) / exposed
            self.misfit_is_real = found > expected * chdtri(dof, _MISFIT_CHANCE) / dof
            # An error estimated from few residuals is itself unsure: widen it as Student's t does.
            # A path in every dwell, such as the reference, makes the residuals count for fewer.
            fewness = max(
                1.0 / max(1, aperture.path_dof), math.hypot(*exposures) / math.sqrt(dof) / exposed
            )
            unexplained = (
                self.excess_rad2 * (stdtrit(1.0 / fewness, _UPPER_95) / ndtri(_UPPER_95)) ** 2
            )
        across_leverage, self.along_leverage = leverage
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
            variance += self._evidence.uncertainty
        return 2.0 * variance * self._weights

    def greatest_inflation(self) -> float:
        return max(1.0, float(self._inflation().max()))

    def inflation_against(self, rival: Point) -> float:
        """By how much the likelihood overstates its lead over a rival direction."""
        turned = np.exp(1j * (self._surface.phases(rival)[0] - self._leads))
        telling = self._weights * self._about_dwell_mean(turned * self._weights) ** 2
        return max(1.0, float(telling.dot(self._inflation()) / (telling.sum() + 1e-300)))
