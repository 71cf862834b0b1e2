"""Solid-state switches on general-purpose pins, whoever drives those."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from drivers.array.wiring import PORTS_PER_SWITCH
from drivers.switches.codec import Codec, Move
from drivers.switches.settings import GpioSwitch

PinTable = Mapping[int, GpioSwitch]


class PinPort(Protocol):
    def drive(self, mask: int, word: int) -> bool:
        """Make these pins outputs, at these levels. True if a write and a read can go together."""

    def update(self, word: int | None, read: bool) -> int | None:
        """Set the levels, if given, and then read them back, if asked."""


def spread(switch: GpioSwitch, code: int) -> int:
    """A switch's code, placed on its pins."""
    return sum(1 << pin for bit, pin in enumerate(switch.pins) if code >> bit & 1)


def pin_mask(table: PinTable) -> int:
    return sum(1 << pin for pin in {pin for switch in table.values() for pin in switch.pins})


def ports_selected(table: PinTable, word: int) -> set[int]:
    """The channels that a word on the pins closes."""
    return {
        number * PORTS_PER_SWITCH + port
        for number, switch in table.items()
        for port, code in enumerate(switch.port_codes, start=1)
        if word & spread(switch, -1) == spread(switch, code)
    }


def word_after(table: PinTable, word: int, move: Move) -> int:
    for channel in (*move.opening, *move.closing):
        switch = table[channel // PORTS_PER_SWITCH]
        closing = channel in move.closing
        code = switch.port_codes[channel % PORTS_PER_SWITCH - 1] if closing else switch.off_code
        if code is not None:
            word = word & ~spread(switch, -1) | spread(switch, code)
    return word


def idle_word(table: PinTable) -> int:
    """Every switch off, or else at code 0."""
    return word_after(table, 0, Move([number * PORTS_PER_SWITCH for number in table]))


class Pins(Codec):
    """Switches may share pins, as the leaves of a tree often do. Pins stay driven after closing."""

    def __init__(self, port: PinPort, table: PinTable) -> None:
        self._port = port
        self._table = table
        self._word = 0

    def start(self, channels: Sequence[int]) -> set[int]:
        self._word = idle_word(self._table)
        self.compound = self._port.drive(pin_mask(self._table), self._word)
        return ports_selected(self._table, self._word)

    def can_open(self, channel: int) -> bool:
        return self._table[channel // PORTS_PER_SWITCH].off_code is not None

    def outcome(
        self, closed: frozenset[int], move: Move, pole_of: Callable[[int], int]
    ) -> frozenset[int]:
        return frozenset(ports_selected(self._table, word_after(self._table, self._word, move)))

    def carry_out(self, move: Move) -> set[int] | None:
        word = word_after(self._table, self._word, move)
        found = self._port.update(None if word == self._word else word, bool(move.asking))
        self._word = word
        return None if found is None else ports_selected(self._table, found)
