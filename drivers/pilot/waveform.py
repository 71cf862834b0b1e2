"""The signal that the source sends."""

import math
from functools import lru_cache
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from drivers.dwell import RadioState
from drivers.pilot.tones import Band
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes
from drivers.support.quantities import AnyCase, Hertz, Integer, Section

# The AD936x's DC correction misbehaves within about 7.5 kHz of zero.
DC_GUARD_HZ = 10e3
CRYSTAL_ERROR = 60e-6  # two uncorrected crystals


class Pilot(Section):
    kind: Annotated[Literal["tone", "zadoff_chu", "unknown"], AnyCase]
    offset_hz: Hertz = 0.0
    search_hz: Annotated[Hertz, Field(gt=0)] | None = None
    length: Annotated[Integer, Field(ge=11, le=65_537)] = 139
    root: Annotated[Integer, Field(ge=1)] = 25
    keep_dc: bool = False
    bandwidth_hz: Annotated[Hertz, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.kind == "tone" and abs(self.offset_hz) < DC_GUARD_HZ:
            raise ValueError(
                f"offset_hz of {self.offset_hz:g} Hz puts the tone too near DC, where the radio's "
                f"own offset and its correction spoil the phase. Keep it at least "
                f"{DC_GUARD_HZ:g} Hz away; a sixteenth of the sample rate is a good choice"
            )
        if self.kind == "zadoff_chu" and math.gcd(self.root, self.length) != 1:
            raise ValueError(f"root {self.root} and length {self.length} must share no factor")
        if (self.keep_dc or self.bandwidth_hz) and self.kind != "unknown":
            raise ValueError("keep_dc and bandwidth_hz apply only to a pilot of kind unknown")
        return self

    def search_band_hz(self, carrier_hz: float) -> tuple[float, float]:
        """Where a tone is looked for.

        By default the band stops at DC. Beyond it lies the pilot of a rig with conjugated IQ,
        whose azimuth would come out half a turn wrong.
        """
        if self.search_hz is not None:
            return self.offset_hz - self.search_hz, self.offset_hz + self.search_hz
        reach_hz, away_hz = CRYSTAL_ERROR * carrier_hz, abs(self.offset_hz)
        near_hz, far_hz = away_hz - reach_hz, away_hz + reach_hz
        if near_hz < 2.0 * DC_GUARD_HZ:  # so that a pilot pulled onto DC is named, and not missed
            near_hz = 0.0
        return (near_hz, far_hz) if self.offset_hz > 0 else (-far_hz, -near_hz)

    def band(self, radio: RadioState) -> Band:
        """The search band in cycles per sample. With no stated rate, it is the whole spectrum."""
        if not (rate_hz := radio.sample_rate_hz):
            return Band(-0.5, 0.5, 0.0)
        low_hz, high_hz = self.search_band_hz(radio.carrier_hz)
        stated = self.offset_hz / rate_hz
        return Band(
            max(stated - 0.5, low_hz / rate_hz), min(stated + 0.5, high_hz / rate_hz), stated
        )

    def require_in_band(self, sample_rate_hz: float) -> None:
        if abs(self.offset_hz) > sample_rate_hz / 2:
            raise InputError(
                f"pilot.offset_hz of {self.offset_hz:g} Hz is outside the band of "
                f"±{sample_rate_hz / 2:g} Hz. Lower it or raise the sample rate."
            )


class NamedPilot(Pilot):
    name: Annotated[str, Field(pattern=r"^\S(.{0,38}\S)?$", coerce_numbers_to_str=True)]


class ListedPilot(NamedPilot):
    """One of several. A tone's default search stays within `room_hz` of its offset."""

    room_hz: float = math.inf

    def search_band_hz(self, carrier_hz: float) -> tuple[float, float]:
        low_hz, high_hz = super().search_band_hz(carrier_hz)
        room_hz = self.search_hz or self.room_hz
        return max(low_hz, self.offset_hz - room_hz), min(high_hz, self.offset_hz + room_hz)


@lru_cache(maxsize=8)
def zadoff_chu(length: int, root: int) -> Complexes:
    """One period, at one chip per sample."""
    index = np.arange(length)
    half_turns = (root % (2 * length)) * index * (index + length % 2) % (2 * length)
    return np.exp(-1j * np.pi * half_turns / length)
