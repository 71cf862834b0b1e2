"""The result of an estimate."""

import math
from dataclasses import dataclass
from typing import Any

from drivers.array.geometry import Direction, wrap_deg

KNOWN_POLAR_REMEDY = (
    "If the source is in the array's plane, as on the ground, set acquisition.polar_deg to 90."
)


@dataclass(frozen=True)
class Bearing:
    """A direction and how far to trust it.

    The true direction lies within the great-circle angle `radius95_deg` 95 times in 100. That
    counts noise, the calibration's uncertainty and whatever the fit leaves unexplained; `sigma_deg`
    and `polar_sigma_deg` are the same error in each angle, and `cosine_sigma` about this peak in
    direction cosines. `bound_deg` is the square root of the azimuth's Cramér-Rao bound, which
    counts noise alone and is not the accuracy. `misfit_deg` is the phase error per path that noise
    and the calibration do not explain. A doubtful result has `flags`, and perhaps `rivals`.

    A mounted array adds `compass_deg` and `elevation_deg`. Elements in a line, along the azimuth
    `line_azimuth_deg`, give only `line_angle_deg`. The direction is then the one nearest boresight
    that has this angle, and the polar sigma, the bound and the radius are of this angle alone.

    If `polar_known`, that angle is the rig's own, and the radius and the error are of azimuth.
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
    compass_deg: float | None = None
    elevation_deg: float | None = None
    line_azimuth_deg: float | None = None
    polar_known: bool = False

    @property
    def line_angle_deg(self) -> float | None:
        """From broadside, and positive towards the line's azimuth."""
        return None if self.line_azimuth_deg is None else self.line_angle_of_deg(self.direction)

    def error_deg(self, source: Direction) -> float:
        """How far off it is: on a great circle, or in the one angle that the rig estimates."""
        if self.polar_known:
            return abs(wrap_deg(self.azimuth_deg - source.azimuth_deg))
        if self.line_angle_deg is None:
            return self.direction.separation_deg(source)
        return abs(self.line_angle_deg - self.line_angle_of_deg(source))

    def line_angle_of_deg(self, direction: Direction) -> float:
        """The angle from broadside that this line would give for a direction."""
        turn = math.radians(direction.azimuth_deg - (self.line_azimuth_deg or 0.0))
        return math.degrees(math.asin(math.cos(turn) * math.sin(math.radians(direction.polar_deg))))

    @property
    def direction(self) -> Direction:
        """Its two angles."""
        return Direction(self.azimuth_deg, self.polar_deg)

    @property
    def on_doubtful_peak(self) -> bool:
        """Whether the source could be somewhere else altogether."""
        return "ambiguous" in self.flags or "poor_fit" in self.flags

    @property
    def remedy(self) -> str | None:
        """What would clear a flag, where the rig file can."""
        is_low = "near_horizon" in self.flags and self.line_azimuth_deg is None
        return KNOWN_POLAR_REMEDY if is_low else None

    def to_json(self) -> dict[str, Any]:
        """As `--json` prints it."""
        result: dict[str, Any] = {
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
        if self.polar_known:
            result["polar_known"] = True
        if (remedy := self.remedy) is not None:
            result["remedy"] = remedy
        if self.compass_deg is not None:
            result |= {"compass_deg": self.compass_deg, "elevation_deg": self.elevation_deg}
        if self.line_angle_deg is not None:
            result |= dict.fromkeys(
                ("azimuth_deg", "polar_deg", "sigma_deg", "polar_sigma_deg", "bound_deg")
            )
            result["line_angle_deg"] = self.line_angle_deg
            result["rivals"] = [{"line_angle_deg": self.line_angle_of_deg(r)} for r in self.rivals]
        return result
