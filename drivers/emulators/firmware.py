"""The firmware of each switch dialect: a command in, a reply out."""

import re
import time
from collections import deque
from functools import cache, partial
from typing import Protocol

from drivers.array.wiring import PORTS_PER_SWITCH
from drivers.emulators.scpi import Keithley2700, KeithleyS46, Keysight, Mainframe
from drivers.emulators.switch import Panel
from drivers.switches import patterns
from drivers.switches.pins import pin_table, ports_selected
from drivers.switches.sequencer import crc8
from drivers.switches.settings import SwitchSettings

_DOWKEY_MOVE_S = 0.004
_DOWKEY_MOST_JOINED = 8


class Firmware(Protocol):
    greeting: str

    def answer(self, line: str, unread: bool = False) -> str: ...


def firmware_for(settings: SwitchSettings, panel: Panel) -> Firmware:
    kinds: dict[str, type] = {
        "34970A": Keysight,
        "34980A": Keysight,
        "2700": Keithley2700,
        "S46": KeithleyS46,
        "RC": MiniCircuits,
        "ZTM": MiniCircuits,
        "scpi": Mainframe,
        "dowkey": DowKey,
        "jfw": Jfw,
        "numato": Numato,
        "template": Sketch,
        "sequencer": SequencerSketch,
    }
    firmware: Firmware = kinds[settings.preset.family if settings.preset else settings.driver](
        settings, panel
    )
    return firmware


class _Switches:
    """Numbered switches, each at one port or at 0."""

    greeting = ""

    def __init__(self, settings: SwitchSettings, panel: Panel) -> None:
        self._settings = settings
        self._panel = panel

    def _move(self, switch: int, port: int, moving_s: float = 0.0) -> bool:
        first = switch * PORTS_PER_SWITCH
        return self._panel.select(
            port and first + port, range(first, first + PORTS_PER_SWITCH), moving_s
        )

    def _ports(self, switch: int) -> list[int]:
        return sorted(
            c % PORTS_PER_SWITCH for c in self._panel.closed if c // PORTS_PER_SWITCH == switch
        )

    def _port(self, switch: int) -> int:
        return next(iter(self._ports(switch)), 0)

    def _has(self, switch: int) -> bool:
        return any(channel // PORTS_PER_SWITCH == switch for channel in self._panel.wired)


class DowKey(_Switches):
    def __init__(self, settings: SwitchSettings, panel: Panel) -> None:
        super().__init__(settings, panel)
        self._errors: deque[str] = deque(maxlen=10)
        self._arrives = 0.0

    def answer(self, line: str, unread: bool = False) -> str:
        commands = line.split(";")
        replies = [
            *filter(
                None, map(self._one, commands if len(commands) <= _DOWKEY_MOST_JOINED else [line])
            )
        ]
        return ";".join(replies) + "\r\n" * bool(replies)

    def _one(self, command: str) -> str:
        if command == "*OPC?":
            return str(int(time.monotonic() >= self._arrives))
        if command.lstrip(":") == "SYST:ERR?":
            return self._errors.popleft() if self._errors else "0,NO ERROR"
        match = re.fullmatch(r"(?:ROUT)?:SWIT(\d{1,3})(?:\?| (\d{1,2}))", command)
        if match is None or not self._has(int(match[1])):
            self._errors.append("-4,SYNTAX ERROR")
        elif match[2] is None:
            return str(self._port(int(match[1])))
        else:
            self._move(int(match[1]), int(match[2]), _DOWKEY_MOVE_S)
            self._arrives = time.monotonic() + _DOWKEY_MOVE_S
        return ""


class Jfw(_Switches):
    greeting = "Connection Open 50MS-287\r\n"

    def answer(self, line: str, unread: bool = False) -> str:
        match = re.fullmatch(r"RO(\d{1,3})|SOR(\d{1,3}) (\d{1,2})", line)
        if match is None or not self._has(output := int(match[1] or match[2])):
            return "Syntax Error\r\n"
        if match[3] is not None:
            self._move(output, int(match[3]))
        return f"Output #{output} set to Input #{self._port(output)}\r\n"


class Numato(_Switches):
    def __init__(self, settings: SwitchSettings, panel: Panel) -> None:
        super().__init__(settings, panel)
        self._gpio = {"iomask": 0, "iodir": -1, "writeall": 0}

    def answer(self, line: str, unread: bool = False) -> str:
        board, gpio, result = self._settings.numato, self._gpio, ""
        assert board is not None
        if line == "gpio readall":
            result = f"{gpio['writeall'] & ~gpio['iodir']:0{board.width // 4}X}\n\r"
        elif line == "gpio notify off":
            result = "gpio notify disabled\n\r"
        elif match := re.fullmatch(r"gpio (iomask|iodir|writeall) ([0-9a-fA-F]+)", line):
            mask = -1 if match[1] == "iomask" else gpio["iomask"]
            changed = {**gpio, match[1]: gpio[match[1]] & ~mask | int(match[2], 16) & mask}
            state = ports_selected(board.switches, changed["writeall"] & ~changed["iodir"])
            if self._panel.become(state) or match[1] != "writeall":
                self._gpio = changed
        return f"{line}\n\r{result}>"


class MiniCircuits(_Switches):
    """RC and USB boxes name switches by letter, and ZTM racks by number. Replies end LF, CR."""

    greeting = "\n"

    def __init__(self, settings: SwitchSettings, panel: Panel) -> None:
        super().__init__(settings, panel)
        assert settings.preset is not None
        self._count, self._throws = settings.preset.switches, settings.preset.throws
        self._is_rack = settings.preset.family == "ZTM"
        self._is_usb = "USB" in str(settings.model).upper()
        self._least_port = int(self._throws == 2 or self._is_usb)
        for switch in range(1, self._count + 1):
            self._move(switch, self._least_port)

    def answer(self, line: str, unread: bool = False) -> str:
        result = self._result(line.lstrip(":").upper())
        words = (" - Failed", " - Success")[bool(result)] * (self._is_rack and "?" not in line)
        return f"{result}{words}\n\r"

    def _result(self, command: str) -> int:
        two_way = self._throws == 2
        if two_way and not self._is_rack:
            if command == "SWPORT?":
                return sum((self._port(n + 1) == 2) << n for n in range(self._count))
            match = re.fullmatch(r"SET([A-H])=([01])", command)
            return int(bool(match) and self._set(ord(command[3]) - ord("@"), int(command[5]) + 1))
        address = r":(\d+)" if self._is_rack else "(?::([A-H]))?" if self._is_usb else "([A-H])"
        match = re.fullmatch(
            rf"SP{'D' if two_way else self._throws}T{address}:STATE(?:\?|:(\d+))", command
        )
        if match is None:
            return 0
        switch = int(match[1]) if self._is_rack else ord(match[1] or "A") - ord("@")
        return self._port(switch) if match[2] is None else int(self._set(switch, int(match[2])))

    def _set(self, switch: int, port: int) -> bool:
        valid = 1 <= switch <= self._count and self._least_port <= port <= self._throws
        return valid and self._move(switch, port)


class Sketch(_Switches):
    """A lab's own firmware, which does what the rig's template says it does."""

    def __init__(self, settings: SwitchSettings, panel: Panel) -> None:
        super().__init__(settings, panel)
        assert settings.template is not None
        self._words = words = settings.template
        self.greeting = f"{words.banner}\r\n" if words.banner else ""

    def answer(self, line: str, unread: bool = False) -> str:
        reply = self._reply(line)
        return "".join(f"{own}\r\n" for own in reply.splitlines()) + (self._words.prompt or "")

    def _reply(self, line: str) -> str:
        words, panel = self._words, self._panel
        for verb in ("open_all", "query", "open", "close"):
            template = getattr(words, verb)
            if template is not None and (fields := patterns.parse(template, line)) is not None:
                break
        else:
            return words.error or ""
        letter = str(
            fields.get("letter", chr(ord("@") + min(panel.wired, default=0) // PORTS_PER_SWITCH))
        )
        switch = int(fields.get("switch", ord(letter) - ord("@")))
        port = int(fields.get("port", int(fields.get("index", -1)) + 1))
        channel = int(fields.get("channel", switch * PORTS_PER_SWITCH + port))
        names_a_port = bool(fields.keys() & patterns.PORT_FIELDS)
        if verb == "query":
            ports = self._ports(switch) if words.latches else [self._port(switch)]
            return "\n".join(
                map(self._state, [channel] if names_a_port else [channel + p for p in ports])
            )
        if "bits" in fields:
            panel.become(self._from_bits(int(fields["bits"]), switch))
        elif verb == "close" and (words.latches or not words.one_port_per_switch):
            panel.become(panel.closed | {channel})
        elif verb == "open" and names_a_port:
            panel.become(panel.closed - {channel})
        elif verb == "open_all":
            panel.become(())
        else:
            self._move(*divmod(channel, PORTS_PER_SWITCH))
        return patterns.fill(words.ack, channel, bits=fields.get("bits", 0)) if words.ack else ""

    def _from_bits(self, bits: int, switch: int) -> set[int]:
        wired, closed = self._panel.wired, self._panel.closed
        if self._words.bit_per == "switch":
            return {
                c
                for c in wired
                if bool(bits & patterns.bit_of(c, True)) == (c % PORTS_PER_SWITCH == 2)
            }
        own = {c for c in wired if c // PORTS_PER_SWITCH == switch}
        return {*(closed - own), *(c for c in own if bits & patterns.bit_of(c, False))}

    def _state(self, channel: int) -> str:
        closed = self._panel.closed
        return patterns.fill(
            str(self._words.state),
            channel,
            closed=int(channel in closed),
            channels=" ".join(map(str, sorted(closed))),
            bits=patterns.bits_for(closed, channel, self._words.bit_per == "switch"),
        )


class SequencerSketch(_Switches):
    """`sequencer.ino`, with its pins wired to switches by a table."""

    def __init__(self, settings: SwitchSettings, panel: Panel) -> None:
        super().__init__(settings, panel)
        self._selected = cache(partial(ports_selected, pin_table(settings, panel.relays.wiring)))

    def answer(self, line: str, unread: bool = False) -> str:
        if line == "?":
            return "hil-sequencer 2\n"
        match = re.fullmatch(r"S([0-o]{3})([1-3])([0-o]+)([0-o]{2})", line)
        if match is None or _base64(match[4]) != crc8(line[:-2]) or len(match[3]) % int(match[2]):
            return "E\n"
        words = [_base64(word) for word in re.findall(f".{{{match[2]}}}", match[3])]
        played = [words[len(words) // 2], *words, *words[::-1]]
        cycle = [frozenset(self._selected(word)) for word in played]
        return f"K{match[4]}\n" if self._panel.relays.play(cycle, _base64(match[1])) else "E\n"


def _base64(digits: str) -> int:
    return sum((ord(digit) - ord("0")) * 64**place for place, digit in enumerate(digits[::-1]))
