"""The keys of a rig file."""

import re
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from calibration.correction import Limits
from drivers.adi.settings import RadioSettings, TransmitterSettings
from drivers.array.geometry import MAX_SIDE, SPEED_OF_LIGHT_M_S, Grid
from drivers.mock.settings import SceneSettings
from drivers.pilot.waveform import Pilot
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
from hil.selection.settings import AcquisitionSettings, Samples


def _sides(value: object) -> object:
    if isinstance(value, str) and len(sides := re.split("[xX×]", value)) == 2:
        return sides
    return value


Side = Annotated[Integer, Field(ge=1, le=MAX_SIDE)]
PitchMm = Annotated[Millimetres, Field(ge=0.1, le=1e5)]
PitchWavelengths = Annotated[Number, Field(ge=0.01, le=50)]
Channels = Annotated[tuple[Annotated[Integer, Field(ge=0)], ...], OneOrMany, Field(min_length=1)]


class ArraySettings(Section):
    size: Annotated[tuple[Side, Side], OneOrPair, BeforeValidator(_sides)]
    spacing_mm: Annotated[tuple[PitchMm, PitchMm], OneOrPair] | None = None
    spacing_wavelengths: Annotated[tuple[PitchWavelengths, PitchWavelengths], OneOrPair] | None = (
        None
    )
    reference: Position = (0, 0)
    disabled: tuple[Position, ...] = ()

    @model_validator(mode="after")
    def _one_spacing(self) -> Self:
        if (self.spacing_mm is None) == (self.spacing_wavelengths is None):
            raise ValueError("give exactly one of spacing_mm and spacing_wavelengths")
        return self

    def grid(self, carrier_hz: float) -> Grid:
        """The carrier matters only to a spacing given in wavelengths."""
        unit_m = 1e-3 if self.spacing_mm else SPEED_OF_LIGHT_M_S / carrier_hz
        x, y = self.spacing_mm or self.spacing_wavelengths or (0.0, 0.0)
        return Grid(self.size, (x * unit_m, y * unit_m), self.reference, frozenset(self.disabled))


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
    wiring: str | None = None
    pilot: Pilot
    acquisition: AcquisitionSettings = AcquisitionSettings()
    calibration: str
    calibration_limits: Limits = Limits()
    refresh: RefreshSettings | None = None
    mock: SceneSettings = SceneSettings()

    @property
    def controllers(self) -> tuple[SwitchSettings, ...]:
        return (self.switch,) if self.switch else self.switches
