"""Solid-state switches on the pins of a Numato USB GPIO board."""

import re
from collections.abc import Sequence

from drivers.array.wiring import PORTS_PER_SWITCH
from drivers.switches.line import Line
from drivers.switches.settings import GpioSwitch, NumatoSettings

_PROMPT = re.compile(rb">")


def spread(switch: GpioSwitch, code: int) -> int:
    """A switch's code, placed on its pins."""
    return sum(1 << pin for bit, pin in enumerate(switch.pins) if code >> bit & 1)


def pin_mask(switch: GpioSwitch) -> int:
    return spread(switch, -1)


def ports_selected(settings: NumatoSettings, word: int) -> set[int]:
    """The channels that a word on the pins closes."""
    return {
        number * PORTS_PER_SWITCH + port
        for number, switch in settings.switches.items()
        for port, code in enumerate(switch.port_codes, start=1)
        if word & pin_mask(switch) == spread(switch, code)
    }


class Numato:
    """Switches may share pins, as the leaves of a tree often do. Pins stay driven after closing."""

    def __init__(self, line: Line, settings: NumatoSettings) -> None:
        self._line = line
        self._settings = settings
        self._word = 0

    def start(self, channels: Sequence[int]) -> set[int]:
        self._line.synchronise("gpio readall", r"readall[0-9A-Fa-f]+$", _PROMPT)
        mask = self._word = 0
        for switch in self._settings.switches.values():
            mask |= pin_mask(switch)
            self._word |= spread(switch, switch.off_code or 0)
        self._write("iomask", mask)
        self._write("iodir", ~mask & ((1 << self._settings.width) - 1))
        self._write("writeall", self._word)
        return ports_selected(self._settings, self._word)

    def open(self, channels: Sequence[int]) -> set[int]:
        switches = {c: self._settings.switches[c // PORTS_PER_SWITCH] for c in channels}
        codes = {c: (s, s.off_code) for c, s in switches.items() if s.off_code is not None}
        self._apply(list(codes.values()))
        return set(codes)

    def closed_after(self, channels: Sequence[int]) -> set[int]:
        """What closing these would leave closed, counting switches that share their pins."""
        return ports_selected(self._settings, self._with(self._port_codes(channels)))

    def close(self, channels: Sequence[int]) -> None:
        self._apply(self._port_codes(channels))

    def _port_codes(self, channels: Sequence[int]) -> list[tuple[GpioSwitch, int]]:
        codes = []
        for channel in channels:
            switch = self._settings.switches[channel // PORTS_PER_SWITCH]
            codes.append((switch, switch.port_codes[channel % PORTS_PER_SWITCH - 1]))
        return codes

    def read_back(self, channels: Sequence[int]) -> set[int]:
        digits = self._settings.width // 4
        reply = self._line.query(
            "gpio readall", rf"gpio readall\s*([0-9A-Fa-f]{{{digits}}})", _PROMPT
        )
        return ports_selected(self._settings, int(reply[1], 16)) & set(channels)

    def _with(self, codes: Sequence[tuple[GpioSwitch, int]]) -> int:
        word = self._word
        for switch, code in codes:
            word = word & ~pin_mask(switch) | spread(switch, code)
        return word

    def _apply(self, codes: Sequence[tuple[GpioSwitch, int]]) -> None:
        if (word := self._with(codes)) != self._word:
            self._write("writeall", word)
            self._word = word

    def _write(self, command: str, word: int) -> None:
        text = f"gpio {command} {word:0{self._settings.width // 4}x}"
        self._line.query(text, re.escape(text), _PROMPT)
