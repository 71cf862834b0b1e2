"""The `switch` section of a rig file."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from drivers.array.wiring import PORTS_PER_SWITCH
from drivers.support.quantities import (
    AnyCase,
    Integer,
    Milliseconds,
    NoneIsNothing,
    Number,
    Seconds,
    Section,
    Timeout,
)
from drivers.switches.patterns import COMMAND_FIELDS, PORT_FIELDS, STATE_FIELDS, fields_of
from drivers.switches.presets import Preset, preset_for

Dialect = Literal["scpi", "dowkey", "jfw", "numato", "template", "pluto_gpo", "sequencer"]
Text = Annotated[str, Field(pattern=r"^[ -~]+$")]
Lines = Annotated[str, Field(pattern=r"^[ -~][ -~\n]*$")]
Natural = Annotated[Integer, Field(ge=0)]

GPO_PINS, SEQUENCER_PINS = 4, 16
_TERMINATORS = {"lf": b"\n", "cr": b"\r", "crlf": b"\r\n"}
_LINE_DEFAULTS = {
    "dowkey": (9600, "crlf"),
    "jfw": (9600, "cr"),
    "numato": (19200, "cr"),
    "sequencer": (115_200, "lf"),
}


class ScpiSettings(Section):
    readback: Annotated[Literal["auto", "flags", "list"], AnyCase] = "auto"
    close: Text = "ROUT:CLOS"
    open: Text = "ROUT:OPEN"
    open_all: Annotated[Text | None, NoneIsNothing] = "ROUT:OPEN:ALL"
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
        if self.width not in (8, 16, 32, 64, 128):
            raise ValueError("width is the board's number of pins: 8, 16, 32, 64 or 128")
        if max(pin for switch in self.switches.values() for pin in switch.pins) >= self.width:
            raise ValueError(f"a pin is beyond the board's {self.width}")
        return self


class GpoSettings(Section):
    switches: Annotated[dict[Natural, GpioSwitch], Field(min_length=1)]

    @model_validator(mode="after")
    def _pins_fit(self) -> Self:
        if max(pin for switch in self.switches.values() for pin in switch.pins) >= GPO_PINS:
            raise ValueError(f"the radio's GPO pins are 0 to {GPO_PINS - 1}")
        return self


class SequencerSettings(Section):
    """With no `switches`, each level of the wiring's trees takes the next pins that it needs."""

    switches: dict[Natural, GpioSwitch] = {}  # noqa: RUF012 (pydantic copies it)
    slot_us: Annotated[Number, Field(ge=20, le=10_000)] = 200.0
    settle_us: Annotated[Number, Field(ge=0, le=2000)] = 5.0
    # Opening the port resets an Arduino. An old Nano's boot loader then waits 1.2 s for an upload,
    # and starts that wait again at every byte that it hears.
    boot_delay_s: Annotated[Seconds, Field(ge=0, le=60)] = 2.0


class TemplateSettings(Section):
    close: Text
    open: Text | None = None
    open_all: Text | None = None
    ack: Lines | None = None
    error: Text | None = None
    query: Text | None = None
    state: Lines | None = None
    one_port_per_switch: bool = True
    boot_delay_s: Annotated[Seconds, Field(ge=0, le=60)] = 0.0
    banner: Text | None = None
    prompt: Text | None = None
    bit_per: Annotated[Literal["port", "switch"], AnyCase] = "port"
    self_releasing: bool = False

    @property
    def latches(self) -> bool:
        """Whether each port has a command of its own to release it."""
        return self.one_port_per_switch and bool(fields_of(self.open or "") & PORT_FIELDS)

    @model_validator(mode="after")
    def _fields_are_known(self) -> Self:
        for key in ("close", "open", "open_all", "ack", "query", "state"):
            extra = {"state": STATE_FIELDS, "ack": frozenset({"remark"})}.get(key, frozenset())
            known = frozenset() if key == "open_all" else COMMAND_FIELDS | extra
            if unknown := fields_of(getattr(self, key) or "") - known:
                raise ValueError(
                    f"{key} has the field {{{min(unknown)}}}; it may use {sorted(known)}"
                )
        if not fields_of(self.close) & (PORT_FIELDS | {"bits"}):
            raise ValueError("close must use {channel}, {port}, {index} or {bits}")
        if (self.query is None) != (self.state is None):
            raise ValueError("give query and state together")
        if self.state is not None and not fields_of(self.state) & STATE_FIELDS:
            raise ValueError("state must use {port}, {index}, {closed}, {channels} or {bits}")
        if self.open is None and not self.one_port_per_switch:
            raise ValueError("independent relays need an open command")
        return self


class SwitchSettings(Section):
    """A `model` fills in the keys that the section leaves out."""

    driver: Annotated[Literal["mock", "custom", Dialect], AnyCase]
    model: str | None = None
    port: str | None = None
    channel_offset: Natural = 0
    baud: Annotated[Integer, Field(ge=50, le=20_000_000)] | None = None
    data_bits: Annotated[Integer, Field(ge=5, le=8)] = 8
    parity: Annotated[Literal["none", "even", "odd"], AnyCase] = "none"
    stop_bits: Annotated[Number, Field(ge=1, le=2, multiple_of=0.5)] = 1
    terminator: Annotated[Literal["lf", "cr", "crlf"], AnyCase] | None = None
    xonxoff: bool = False
    rtscts: bool = False
    dsrdtr: bool = False
    dtr: bool = True
    rts: bool = True
    visa_library: str = ""
    settle_ms: Annotated[Milliseconds, Field(ge=0, le=60_000)] = 1.0
    timeout_s: Timeout = 1.0
    verify: bool = True
    confirm_break: bool = False
    scpi: ScpiSettings = ScpiSettings()
    numato: NumatoSettings | None = None
    pluto_gpo: GpoSettings | None = None
    sequencer: SequencerSettings | None = None
    template: TemplateSettings | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or keys.get("model") is None:
            return keys
        preset = preset_for(str(keys["model"])).settings
        both = {
            k: v | keys[k]
            for k, v in preset.items()
            if isinstance(v, dict) and isinstance(keys.get(k), dict)
        }
        return preset | keys | both

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.driver not in ("mock", "custom", "pluto_gpo", "sequencer") and not self.port:
            raise ValueError(
                "port is missing: a device such as /dev/ttyUSB0 or COM3, a pyserial URL, "
                "telnet://HOST, hid:SERIAL or visa:RESOURCE"
            )
        if (
            self.driver in ("numato", "template", "pluto_gpo")
            and getattr(self, self.driver) is None
        ):
            raise ValueError(f"the {self.driver} driver needs a `{self.driver}` section")
        address = str(self.port).partition(":")[2]
        if self.transport != "serial" and (not address.strip("/") or set("*?") & set(address)):
            raise ValueError(f"port {self.port} must name one device in full; hil never searches")
        return self

    @property
    def title(self) -> str:
        return f"switch {self.model or self.driver} on {self.port or 'the radio'}"

    @property
    def transport(self) -> str:
        port = str(self.port)
        scheme = port.partition(":")[0]
        is_visa = re.match(r"(?i)(GPIB|USB|TCPIP|ASRL)[^:]*::", port)
        return "visa" if is_visa else scheme if scheme in ("visa", "hid", "telnet") else "serial"

    @property
    def line_baud(self) -> int:
        return self.baud or _LINE_DEFAULTS.get(self.driver, (9600, "lf"))[0]

    @property
    def byte_s(self) -> float:
        """How long a byte takes on the wire. A socket has a baud rate only if one is stated."""
        if self.baud is None and (
            self.transport != "serial" or str(self.port).startswith("socket")
        ):
            return 0.0
        return (1 + self.data_bits + (self.parity != "none") + self.stop_bits) / self.line_baud

    @property
    def line_end(self) -> bytes:
        return _TERMINATORS[self.terminator or _LINE_DEFAULTS.get(self.driver, (9600, "lf"))[1]]

    @property
    def preset(self) -> Preset | None:
        return None if self.model is None else preset_for(self.model)

    @property
    def pins(self) -> Mapping[int, GpioSwitch] | None:
        sections = {"numato": self.numato, "pluto_gpo": self.pluto_gpo, "sequencer": self.sequencer}
        section = sections.get(self.driver)
        return (section.switches or None) if section else None

    @property
    def sequencing(self) -> SequencerSettings | None:
        """A mock or custom switch is a sequencer if it has that section."""
        if self.driver == "sequencer":
            return self.sequencer or SequencerSettings()
        return self.sequencer if self.driver in ("mock", "custom") else None

    @property
    def self_releasing(self) -> bool:
        """Whether closing a channel opens the rest of its pole, so that nothing else need."""
        if self.driver == "template" and self.template is not None:
            return self.template.self_releasing or self.template.open is None
        return self.driver != "scpi" or self.scpi.self_releasing

    @property
    def needs_confirmed_break(self) -> bool:
        return self.confirm_break or bool(self.template and self.template.latches)

    @property
    def confirms_moves(self) -> bool:
        words = self.template if self.driver == "template" else None
        return words is None or bool(words.ack or words.prompt or (words.query and self.verify))

    def pole_of(self, channel: int) -> int:
        """A number shared by the channels of which only one may be closed at a time."""
        if (preset := self.preset) is not None:
            return preset.pole_of.get(channel, -channel) if preset.poles else -channel
        if self.driver == "scpi" and self.scpi.self_releasing:
            return channel // 10
        independent = self.driver in ("mock", "custom", "scpi") or (
            self.driver == "template" and self.template and not self.template.one_port_per_switch
        )
        return -channel if independent else channel // PORTS_PER_SWITCH

    def with_siblings(self, channels: Sequence[int]) -> list[int]:
        """With the unwired throws of the same poles, which another program may have left closed."""
        poles = set(map(self.pole_of, channels))
        known = self.preset.pole_of if self.preset else ()
        return sorted(
            {*channels, *(channel for channel in known if self.pole_of(channel) in poles)}
        )

    def cannot_drive(self, channels: Collection[int]) -> str | None:
        """Why one of its own channels is beyond this switch, or None."""
        preset, pins = self.preset, self.pins
        for channel in sorted(channels):
            number, port = divmod(channel, PORTS_PER_SWITCH)
            if preset and preset.poles and channel not in (*preset.pole_of, *preset.loose_channels):
                first, *_, last = preset.pole_of
                return f"a {self.model} has no channel {channel}; they run from {first} to {last}"
            if (pins or self.driver in ("dowkey", "jfw", "sequencer")) and not (number and port):
                return (
                    f"channel {channel} must be 100 times a switch number plus a port, both from 1"
                )
            if pins and (number not in pins or port > len(pins[number].port_codes)):
                return f"channel {channel} needs port {port} of switch {number} under {self.driver}"
        return None


def own_channels(
    controllers: Sequence[SwitchSettings], channels: Collection[int]
) -> list[frozenset[int]]:
    """The rig's channels, each given to the controller with the highest offset not above it."""
    offsets = [own.channel_offset for own in controllers]
    owners = {c: max((offset for offset in offsets if offset <= c), default=None) for c in channels}
    return [frozenset(c - offset for c in channels if owners[c] == offset) for offset in offsets]


def poles_of(controllers: Sequence[SwitchSettings], channels: Collection[int]) -> list[list[int]]:
    """The groups of the rig's channels of which only one may be closed at a time."""
    poles: dict[tuple[int, int], list[int]] = {}
    for own, numbers in zip(controllers, own_channels(controllers, channels), strict=True):
        for channel in sorted(numbers):
            poles.setdefault((own.channel_offset, own.pole_of(channel)), []).append(
                channel + own.channel_offset
            )
    return [pole for pole in poles.values() if len(pole) > 1]
