"""The radio and transmitter sections of a rig file."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from drivers.adi.models import MODELS
from drivers.support.quantities import (
    AnyCase,
    CarrierHertz,
    Decibels,
    Integer,
    OneOrMany,
    RateHertz,
    Seconds,
    Section,
    Timeout,
)

AdiDriver = Literal[
    "pluto", "fmcomms2", "fmcomms3", "fmcomms4", "fmcomms5", "ad9361", "ad9364", "adrv9009"
]


def _explicit_address(uri: str) -> str:
    # libiio takes an empty address as an order to scan and connect to whatever answers.
    if not re.fullmatch(r"(ip|usb|serial):[\w\[/][!-~]*|local:", uri, re.ASCII):
        raise ValueError(
            f"{uri!r} is not a full libiio address. Write ip:HOST, ip:HOST:PORT, "
            "usb:BUS.DEVICE.INTERFACE or local:; hil never scans for a radio"
        )
    return uri


Uri = Annotated[str, AfterValidator(_explicit_address)]


class RadioSettings(Section):
    """The `radio` section of a rig file."""

    driver: Annotated[Literal["mock", "custom", AdiDriver], AnyCase]
    carrier_hz: CarrierHertz
    sample_rate_hz: Annotated[RateHertz, Field(le=1e10)] = 2.5e6
    bandwidth_hz: RateHertz | None = None
    gain_db: Annotated[
        tuple[Annotated[Decibels, Field(ge=-100, le=100)], ...], OneOrMany, Field(min_length=1)
    ] = (30.0,)
    uri: Uri | None = None
    serial: str | None = None
    rf_port: str = "A_BALANCED"
    timeout_s: Timeout = 2.0
    recheck_s: Annotated[Seconds, Field(ge=0, le=60)] = 0.5
    reconnects: Annotated[Integer, Field(ge=0, le=20)] = 2

    @model_validator(mode="after")
    def _within_the_radio(self) -> Self:
        if self.driver in MODELS:
            if self.uri is None:
                raise ValueError("uri is missing. There is no default address and no scanning")
            MODELS[self.driver].check(self.carrier_hz, self.sample_rate_hz, self.gain_db)
        return self

    def gains_db(self, receivers: int) -> tuple[float, ...]:
        """One gain per receiver; the last one given stands for the rest."""
        return (self.gain_db + self.gain_db[-1:] * receivers)[:receivers]


class TransmitterSettings(Section):
    """Without a `uri`, the pilot is sent by the receiving radio."""

    gain_db: Annotated[Decibels, Field(ge=-89.75, le=0)]
    channel: Annotated[Integer, Field(ge=0, le=1)] = 0
    rf_port: str = "A"
    driver: Annotated[AdiDriver, AnyCase] | None = None
    uri: Uri | None = None

    @model_validator(mode="after")
    def _second_radio_is_named(self) -> Self:
        if self.driver is not None and self.uri is None:
            raise ValueError("a second radio needs its uri as well as its driver")
        return self
