"""The keys of a rig file."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from calibration.correction import Limits
from drivers.adi.settings import RadioSettings, TransmitterSettings
from drivers.array.free_array import MAX_ELEMENTS, circle, read_positions
from drivers.array.geometry import MAX_SIDE, SPEED_OF_LIGHT_M_S, Grid
from drivers.array.mounting import Mounting
from drivers.mock.settings import SceneSettings
from drivers.pilot.waveform import NamedPilot, Pilot
from drivers.positioners.settings import PositionerSettings
from drivers.support.quantities import (
    Integer,
    Millimetres,
    NoneIsNothing,
    Number,
    OneOrMany,
    OneOrPair,
    Position,
    Section,
)
from drivers.switches.settings import SwitchSettings
from hil.rig.pilots import listed
from hil.selection.settings import AcquisitionSettings, Samples

MAX_PILOTS = 16


def _sides(value: object) -> object:
    if isinstance(value, str) and len(sides := re.split("[xX×]", value)) == 2:
        return sides
    return value


Side = Annotated[Integer, Field(ge=1, le=MAX_SIDE)]
PitchMm = Annotated[Millimetres, Field(ge=0.1, le=1e5)]
PitchWavelengths = Annotated[Number, Field(ge=0.01, le=50)]
Channels = Annotated[tuple[Annotated[Integer, Field(ge=0)], ...], OneOrMany, Field(min_length=1)]


class CircleSettings(Section):
    count: Annotated[Integer, Field(ge=2, le=MAX_ELEMENTS)]
    radius_mm: PitchMm
    clockwise: bool = False


class ArraySettings(Section):
    size: Annotated[tuple[Side, Side], OneOrPair, BeforeValidator(_sides)] | None = None
    spacing_mm: Annotated[tuple[PitchMm, PitchMm], OneOrPair] | None = None
    spacing_wavelengths: Annotated[tuple[PitchWavelengths, PitchWavelengths], OneOrPair] | None = (
        None
    )
    circle: CircleSettings | None = None
    positions: str | None = None
    reference: Position = (0, 0)
    disabled: tuple[Position, ...] = ()
    linear: bool = False
    mounting: Mounting | None = None

    @model_validator(mode="after")
    def _one_geometry(self) -> Self:
        if sum(given is not None for given in (self.size, self.circle, self.positions)) != 1:
            raise ValueError("give exactly one of size, circle and positions")
        if self.size and (self.spacing_mm is None) == (self.spacing_wavelengths is None):
            raise ValueError("give exactly one of spacing_mm and spacing_wavelengths")
        if not self.size and (self.spacing_mm or self.spacing_wavelengths):
            raise ValueError("a spacing goes only with size")
        if self.linear and self.mounting:
            raise ValueError("a line's one angle gives no compass bearing, so leave out mounting")
        return self

    def grid(self, carrier_hz: float, positions_file: Path | None = None) -> Grid:
        """The carrier matters only to a spacing given in wavelengths."""
        grid: Grid
        if self.circle is not None:
            grid = circle(self.circle.count, self.circle.radius_mm / 1e3, self.circle.clockwise)
        elif self.size is None:
            grid = read_positions(positions_file or Path(self.positions or ""))
        else:
            unit_m = 1e-3 if self.spacing_mm else SPEED_OF_LIGHT_M_S / carrier_hz
            x, y = self.spacing_mm or self.spacing_wavelengths or (0.0, 0.0)
            grid = Grid(self.size, (x * unit_m, y * unit_m))
        disabled, reference = frozenset(self.disabled), self.reference
        if self.size is None and reference == (0, 0):
            reference = min(set(grid.all_elements) - disabled, default=grid.reference)
        return replace(
            grid, reference=reference, disabled=disabled, linear=self.linear, mounting=self.mounting
        )


class RefreshSettings(Section):
    """For each receiver in turn, the switch channels that connect it to a common signal."""

    channels: tuple[Channels, ...]
    samples: Samples = 16_384


class RigSettings(Section):
    array: ArraySettings
    radio: RadioSettings | None = None
    switch: Annotated[SwitchSettings | None, NoneIsNothing] = None
    switches: tuple[SwitchSettings, ...] = ()
    transmitter: Annotated[TransmitterSettings | None, NoneIsNothing] = None
    positioner: Annotated[PositionerSettings | None, NoneIsNothing] = None
    wiring: str | None = None
    pilot: Pilot | None = None
    pilots: Annotated[tuple[NamedPilot, ...], Field(max_length=MAX_PILOTS)] = ()
    acquisition: AcquisitionSettings = AcquisitionSettings()
    calibration: str
    calibration_limits: Limits = Limits()
    refresh: RefreshSettings | None = None
    mock: SceneSettings = SceneSettings()

    @model_validator(mode="after")
    def _some_pilot(self) -> Self:
        if (self.pilot is None) == (not self.pilots):
            raise ValueError(
                "pilot is missing" if self.pilot is None else "give pilot or pilots, not both"
            )
        return self

    @property
    def every_pilot(self) -> tuple[Pilot, ...]:
        return (self.pilot,) if self.pilot else listed(self.pilots)

    @property
    def pilot_names(self) -> tuple[str | None, ...]:
        """A rig's only pilot has none."""
        return tuple(own.name for own in self.pilots) or (None,)

    @property
    def first_pilot(self) -> Pilot:
        """The one that calibration and the doctor use."""
        return self.every_pilot[0]

    @property
    def controllers(self) -> tuple[SwitchSettings, ...]:
        return (self.switch,) if self.switch else self.switches
