"""The result of an estimate."""

from dataclasses import dataclass
from typing import Any

from drivers.array.geometry import Direction


@dataclass(frozen=True)
class Bearing:
    """A direction and how far to trust it.

    The true direction lies within the great-circle angle `radius95_deg` 95 times in 100. That
    counts noise, the calibration's uncertainty and whatever the fit leaves unexplained; `sigma_deg`
    and `polar_sigma_deg` are the same error in each angle, and `cosine_sigma` about this peak in
    direction cosines. `bound_deg` is the square root of the azimuth's Cramér-Rao bound, which
    counts noise alone and is not the accuracy. `misfit_deg` is the phase error per path that noise
    and the calibration do not explain. A doubtful result has `flags`, and perhaps `rivals`.
    """

    azimuth_deg: float
    polar_deg: float
    sigma_deg: float
    polar_sigma_deg: float
    bound_deg: float
    cosine_sigma: float
    snr_db: float
    misfit_deg: float
    flags: tuple[str, ...] = ()
    rivals: tuple[Direction, ...] = ()
    radius95_deg: float = 180.0

    @property
    def direction(self) -> Direction:
        return Direction(self.azimuth_deg, self.polar_deg)

    @property
    def on_doubtful_peak(self) -> bool:
        """Whether the source could be somewhere else altogether."""
        return "ambiguous" in self.flags or "poor_fit" in self.flags

    def to_json(self) -> dict[str, Any]:
        return {
            "azimuth_deg": self.azimuth_deg,
            "polar_deg": self.polar_deg,
            "sigma_deg": self.sigma_deg,
            "polar_sigma_deg": self.polar_sigma_deg,
            "radius95_deg": self.radius95_deg,
            "bound_deg": self.bound_deg,
            "snr_db": self.snr_db,
            "misfit_deg": self.misfit_deg,
            "flags": list(self.flags),
            "rivals": [rival.to_json() for rival in self.rivals],
        }
