"""A source's direction, as files state it."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from drivers.array.geometry import Direction
from drivers.support.quantities import Degrees, Metres, Section


class SourceSettings(Section):
    azimuth_deg: Degrees
    polar_deg: Annotated[Degrees, Field(ge=0, le=90)]
    range_m: Annotated[Metres, Field(gt=0, le=1e6)] | None = None

    @property
    def direction(self) -> Direction:
        return Direction(self.azimuth_deg, self.polar_deg, self.range_m)


def _named(value: object) -> object:
    """[azimuth, polar] or [azimuth, polar, range] as a mapping."""
    if isinstance(value, list | tuple) and len(value) in (2, 3):
        return dict(zip(SourceSettings.model_fields, value, strict=False))
    return value


AsDirection = BeforeValidator(_named)
