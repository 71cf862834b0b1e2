"""The `positioner` section of a rig file."""

import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from drivers.array.placement import AsDirection, SourceSettings
from drivers.positioners.mounts import AXES, Mount
from drivers.support.quantities import AnyCase, Degrees, Seconds, Section, Timeout

Limits = tuple[tuple[float, float], ...]
ADDRESS = re.compile(r"socket://\[?([^\s/\[\]]+)\]?:(\d{1,5})")
_Reading = Annotated[Degrees, Field(ge=-3600, le=3600)]


def _one_or_each(value: object) -> object:
    """One axis's [least, most] needs no second pair of brackets."""
    is_bare = isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple)
    return [value] if is_bare else value


class PositionerSettings(Section):
    """`source` is the source's direction when every axis reads 0."""

    driver: Annotated[Literal["rotctld", "manual", "mock", "custom"], AnyCase]
    port: str | None = None
    mount: Annotated[Mount, AnyCase]
    source: Annotated[SourceSettings, AsDirection]
    limits_deg: Annotated[tuple[tuple[_Reading, _Reading], ...], BeforeValidator(_one_or_each)] = ()
    most_polar_deg: Annotated[Degrees, Field(gt=0, le=90)] = 70.0
    backlash_deg: Annotated[Degrees, Field(ge=0, le=20)] = 0.0
    tolerance_deg: Annotated[Degrees, Field(gt=0, le=20)] = 2.0
    settle_s: Annotated[Seconds, Field(ge=0, le=600)] = 0.5
    stall_s: Timeout = 5.0
    timeout_s: Timeout = 5.0

    @property
    def axes(self) -> int:
        return len(AXES[self.mount])

    @property
    def title(self) -> str:
        return f"positioner {self.driver}" + (
            f" at {self.port}" if self.driver == "rotctld" else ""
        )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        address = ADDRESS.fullmatch(self.port or "")
        if self.driver == "rotctld" and not (address and 0 < int(address[2]) < 1 << 16):
            raise ValueError("port must be rotctld's address, such as socket://127.0.0.1:4533")
        if len(self.limits_deg) not in (0, self.axes) or any(a >= b for a, b in self.limits_deg):
            raise ValueError(
                f"limits_deg takes [least, most] for each of the mount's {self.axes} axes"
            )
        if self.mount == "turntable" and not self.source.polar_deg:
            raise ValueError(
                "a turntable does not move a source at boresight; place it off the axis"
            )
        return self
