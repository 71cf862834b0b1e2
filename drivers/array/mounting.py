"""How an array stands on the earth."""

import math
from typing import Annotated

from pydantic import Field

from drivers.support.quantities import Degrees, Section


class Mounting(Section):
    """+x is level and points along the compass `heading_deg`. `tilt_deg` raises the +y edge."""

    heading_deg: Degrees
    tilt_deg: Annotated[Degrees, Field(ge=-180, le=180)] = 0.0

    def compass_and_elevation_deg(self, unit: tuple[float, float, float]) -> tuple[float, float]:
        ahead, y, z = unit
        tilt = math.radians(self.tilt_deg)
        left, up = y * math.cos(tilt) - z * math.sin(tilt), y * math.sin(tilt) + z * math.cos(tilt)
        compass_deg = (self.heading_deg - math.degrees(math.atan2(left, ahead))) % 360.0 % 360.0
        return compass_deg, math.degrees(math.atan2(up, math.hypot(left, ahead)))
