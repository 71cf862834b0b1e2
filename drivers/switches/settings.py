"""The `switch` section of a rig file."""

from collections.abc import Collection
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drivers.array.wiring import PORTS_PER_SWITCH
from drivers.support.quantities import AnyCase, Integer, Milliseconds, Seconds, Section, Timeout
from drivers.switches.patterns import COMMAND_FIELDS, STATE_FIELDS, fields_of

Dialect = Literal["scpi", "dowkey", "jfw", "numato", "template"]
Text = Annotated[str, Field(pattern=r"^[ -~]+$")]
Natural = Annotated[Integer, Field(ge=0)]

_TERMINATORS = {"lf": b"\n", "cr": b"\r", "crlf": b"\r\n"}
_LINE_DEFAULTS = {"dowkey": (9600, "crlf"), "jfw": (9600, "cr"), "numato": (19200, "cr")}


class ScpiSettings(Section):
    readback: Annotated[Literal["auto", "flags", "list"], AnyCase] = "auto"
    close: Text = "ROUT:CLOS"
    open: Text = "ROUT:OPEN"
    open_all: Text = "ROUT:OPEN:ALL"
    query: Text = "ROUT:CLOS?"
    # For RF cards on which closing a channel releases its bank's last one, and nothing opens.
    self_releasing: bool = False


class GpioSwitch(Section):
    """`pins` are least significant first, and `codes[0]` selects port 1."""

    pins: Annotated[tuple[Natural, ...], Field(min_length=1, max_length=8)]
    codes: tuple[Natural, ...] | None = None
    off_code: Natural | None = None

    @property
    def port_codes(self) -> tuple[int, ...]:
        every = range(1 << len(self.pins))
        return self.codes or tuple(code for code in every if code != self.off_code)

    @model_validator(mode="after")
    def _codes_fit(self) -> Self:
        codes = [*self.port_codes, *([] if self.off_code is None else [self.off_code])]
        if len(set(codes)) < len(codes) or max(codes) >= 1 << len(self.pins):
            raise ValueError(f"the codes must all differ and fit in {len(self.pins)} pins")
        return self


class NumatoSettings(Section):
    width: Integer = 32
    switches: Annotated[dict[Natural, GpioSwitch], Field(min_length=1)]

    @model_validator(mode="after")
    def _pins_fit(self) -> Self:
        if self.width not in (8, 16, 32, 64):
            raise ValueError("width is the board's number of pins: 8, 16, 32 or 64")
        if max(pin for switch in self.switches.values() for pin in switch.pins) >= self.width:
            raise ValueError(f"a pin is beyond the board's {self.width}")
        return self


class TemplateSettings(Section):
    close: Text
    open: Text | None = None
    open_all: Text | None = None
    ack: Text | None = None
    error: Text | None = None
    query: Text | None = None
    state: Text | None = None
    one_port_per_switch: bool = True
    boot_delay_s: Annotated[Seconds, Field(ge=0, le=60)] = 0.0
    banner: Text | None = None

    @model_validator(mode="after")
    def _fields_are_known(self) -> Self:
        for key in ("close", "open", "open_all", "ack", "query", "state"):
            known = {"open_all": frozenset(), "state": COMMAND_FIELDS | STATE_FIELDS}.get(
                key, COMMAND_FIELDS
            )
            if unknown := fields_of(getattr(self, key) or "") - known:
                raise ValueError(
                    f"{key} has the field {{{min(unknown)}}}; it may use {sorted(known)}"
                )
        if not fields_of(self.close) & {"channel", "port"}:
            raise ValueError("close must use {channel} or {port}")
        if (self.query is None) != (self.state is None):
            raise ValueError("give query and state together")
        if self.state is not None and not fields_of(self.state) & STATE_FIELDS:
            raise ValueError("state must use {port}, {closed} or {channels}")
        if self.open is None and not self.one_port_per_switch:
            raise ValueError("independent relays need an open command")
        return self


class SwitchSettings(Section):
    driver: Annotated[Literal["mock", "custom", Dialect], AnyCase]
    port: str | None = None
    baud: Annotated[Integer, Field(ge=50, le=20_000_000)] | None = None
    terminator: Annotated[Literal["lf", "cr", "crlf"], AnyCase] | None = None
    xonxoff: bool = False
    settle_ms: Annotated[Milliseconds, Field(ge=0, le=60_000)] = 1.0
    timeout_s: Timeout = 1.0
    verify: bool = True
    scpi: ScpiSettings = ScpiSettings()
    numato: NumatoSettings | None = None
    template: TemplateSettings | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.driver not in ("mock", "custom") and not self.port:
            raise ValueError(
                "port is missing: a device such as /dev/ttyUSB0 or COM3, or a pyserial URL"
            )
        if self.driver in ("numato", "template") and getattr(self, self.driver) is None:
            raise ValueError(f"the {self.driver} driver needs a `{self.driver}` section")
        return self

    @property
    def line_baud(self) -> int:
        return self.baud or _LINE_DEFAULTS.get(self.driver, (9600, "lf"))[0]

    @property
    def line_end(self) -> bytes:
        return _TERMINATORS[self.terminator or _LINE_DEFAULTS.get(self.driver, (9600, "lf"))[1]]

    @property
    def channels_per_switch(self) -> int | None:
        """How channels group into poles that hold one at a time; None for independent relays."""
        if self.driver == "scpi":
            return 10 if self.scpi.self_releasing else None
        if self.driver == "template" and self.template and not self.template.one_port_per_switch:
            return None
        return None if self.driver in ("mock", "custom") else PORTS_PER_SWITCH

    def cannot_drive(self, channels: Collection[int]) -> str | None:
        """Why one of the wiring's channels is beyond this switch, or None."""
        for channel in sorted(channels):
            number, port = divmod(channel, PORTS_PER_SWITCH)
            if self.driver in ("dowkey", "jfw", "numato") and not (number and port):
                return (
                    f"channel {channel} must be 100 times a switch number plus a port, both from 1"
                )
            if self.driver == "numato" and self.numato is not None:
                switch = self.numato.switches.get(number)
                if switch is None or port > len(switch.port_codes):
                    return f"channel {channel} needs port {port} of switch {number} under numato"
        return None
