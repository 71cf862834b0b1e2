"""The firmware of each switch dialect: a command in, a reply out."""

import re
import time
from collections import deque
from collections.abc import Callable

from drivers.array.wiring import PORTS_PER_SWITCH, Wiring
from drivers.emulators.faults import RELAY_FAULTS, Faults
from drivers.switches.numato import ports_selected
from drivers.switches.patterns import fill, pattern_for
from drivers.switches.scpi import format_list, parse_list
from drivers.switches.settings import SwitchSettings

_DOWKEY_MOVE_S = 0.004


class EmulatedSwitch:
    """`reported` is what the controller believes, and `closed` what the RF goes through.

    `clashes` counts the moments at which two paths fed one receiver.
    """

    def __init__(self, settings: SwitchSettings, wiring: Wiring, faults: Faults) -> None:
        self.reported: frozenset[int] = frozenset()
        self.clashes = 0
        self._closed = self._leaving = self.reported
        self._arrives = 0.0
        self._settings = settings
        self._wiring = wiring
        self._faults = faults
        self._errors: deque[str] = deque(maxlen=10)
        self._gpio = {"iomask": 0, "iodir": -1, "writeall": 0}
        self.answer: Callable[[str], str] = getattr(self, f"_{settings.driver}")

    @property
    def closed(self) -> frozenset[int]:
        return self._closed if time.monotonic() >= self._arrives else self._leaving & self._closed

    @property
    def boot_delay_s(self) -> float:
        template = self._settings.template if self._settings.driver == "template" else None
        return 0.8 * template.boot_delay_s if template else 0.0

    def greeting(self) -> str:
        """What a new connection is sent."""
        if self._settings.driver == "jfw":
            return "Connection Open 50MS-287\r\n"
        template = self._settings.template if self._settings.driver == "template" else None
        return f"{template.banner}\r\n" if template and template.banner else ""

    def _become(self, state: frozenset[int]) -> bool:
        fault = self._faults.draw(RELAY_FAULTS) if state != self.reported else None
        if fault == "switch_disobedient":
            return False
        self.reported = state
        if fault is None:
            self._leaving, self._closed = self.closed, state
            self.clashes += self._wiring.conflict(state) is not None
        return True

    def _close(self, channel: int) -> None:
        size = self._settings.channels_per_switch or 1
        self._become(
            frozenset(c for c in self.reported if c // size != channel // size) | {channel}
        )

    def _move(self, switch: int, port: int) -> None:
        if port:
            self._close(switch * PORTS_PER_SWITCH + port)
        else:
            self._become(frozenset(c for c in self.reported if c // PORTS_PER_SWITCH != switch))

    def _port(self, switch: int) -> int:
        ports = (c % PORTS_PER_SWITCH for c in self.reported if c // PORTS_PER_SWITCH == switch)
        return next(ports, 0)

    def _has(self, switch: int) -> bool:
        return any(channel // PORTS_PER_SWITCH == switch for channel in self._wiring.channels)

    def _scpi(self, command: str) -> str:
        words = self._settings.scpi
        verb, _, argument = command.partition(" ")
        channels = parse_list(argument)
        if verb == "*IDN?":
            return "hil,emulated switch,0,1\n"
        if verb == "*OPC?":
            return "1\n"
        if verb == "SYST:ERR?":
            return (self._errors.popleft() if self._errors else '+0,"No error"') + "\n"
        if verb == words.query and words.readback != "flags" and not argument:
            return format_list(sorted(self.reported)) + "\n"
        if command == words.open_all and not words.self_releasing:
            self._become(frozenset())
        elif channels is None:
            self._errors.append('-113,"Undefined header"')
        elif not self._wiring.channels.issuperset(channels):
            self._errors.append('-222,"Data out of range"')
        elif verb == words.query and words.readback != "list":
            return ",".join(str(int(channel in self.reported)) for channel in channels) + "\n"
        elif verb == words.open and not words.self_releasing:
            self._become(self.reported.difference(channels))
        elif verb == words.close:
            for channel in channels:
                self._close(channel)
        else:
            self._errors.append('-113,"Undefined header"')
        return ""

    def _dowkey(self, command: str) -> str:
        if command == "*OPC?":
            return f"{int(time.monotonic() >= self._arrives)}\r\n"
        if command == "SYST:ERR?":
            return (self._errors.popleft() if self._errors else "0,NO ERROR") + "\r\n"
        match = re.fullmatch(r"(?:ROUT)?:SWIT(\d{1,3})(?:\?| (\d{1,2}))", command)
        if match is None or not self._has(int(match[1])):
            self._errors.append("-4,SYNTAX ERROR")
        elif match[2] is None:
            return f"{self._port(int(match[1]))}\r\n"
        else:
            self._move(int(match[1]), int(match[2]))
            self._arrives = time.monotonic() + _DOWKEY_MOVE_S
        return ""

    def _jfw(self, command: str) -> str:
        match = re.fullmatch(r"RO(\d{1,3})|SOR(\d{1,3}) (\d{1,2})", command)
        if match is None or not self._has(output := int(match[1] or match[2])):
            return "Syntax Error\r\n"
        if match[3] is not None:
            self._move(output, int(match[3]))
        return f"Output #{output} set to Input #{self._port(output)}\r\n"

    def _numato(self, command: str) -> str:
        board, gpio, result = self._settings.numato, self._gpio, ""
        assert board is not None
        if command == "gpio readall":
            result = f"{gpio['writeall'] & ~gpio['iodir']:0{board.width // 4}X}\n\r"
        elif match := re.fullmatch(r"gpio (iomask|iodir|writeall) ([0-9a-fA-F]+)", command):
            mask = -1 if match[1] == "iomask" else gpio["iomask"]
            changed = {**gpio, match[1]: gpio[match[1]] & ~mask | int(match[2], 16) & mask}
            state = frozenset(ports_selected(board, changed["writeall"] & ~changed["iodir"]))
            if self._become(state) or match[1] != "writeall":
                self._gpio = changed
        return f"{command}\n\r{result}>"

    def _template(self, command: str) -> str:
        words = self._settings.template
        assert words is not None
        for verb in ("open_all", "query", "open", "close"):
            template = getattr(words, verb)
            if template is not None and (match := pattern_for(template).fullmatch(command)):
                break
        else:
            return f"{words.error}\r\n" if words.error else ""
        fields = {name: int(value) for name, value in match.groupdict().items()}
        switch = fields.get("switch", min(self._wiring.channels, default=0) // PORTS_PER_SWITCH)
        channel = fields.get("channel", switch * PORTS_PER_SWITCH + fields.get("port", 0))
        if verb == "query":
            if not fields.keys() & {"channel", "port"}:
                channel += self._port(switch)
            listed = " ".join(map(str, sorted(self.reported)))
            return (
                fill(
                    str(words.state), channel, closed=int(channel in self.reported), channels=listed
                )
                + "\r\n"
            )
        if verb == "close":
            self._close(channel)
        elif verb == "open_all":
            self._become(frozenset())
        elif fields.keys() & {"channel", "port"}:
            self._become(self.reported - {channel})
        else:
            self._move(switch, 0)
        return fill(words.ack, channel) + "\r\n" if words.ack else ""
