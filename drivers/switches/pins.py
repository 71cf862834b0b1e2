"""Solid-state switches on general-purpose pins, whoever drives those."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from drivers.array.wiring import PORTS_PER_SWITCH, Wiring
from drivers.support.errors import InputError
from drivers.switches.codec import Codec, Move
from drivers.switches.settings import SEQUENCER_PINS, GpioSwitch, SwitchSettings

PinTable = Mapping[int, GpioSwitch]
PIN_NAMES = (*(f"D{n}" for n in range(2, 14)), *(f"A{n}" for n in range(4)))  # on a sequencer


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
    codes = {
        n: sum((word >> pin & 1) << bit for bit, pin in enumerate(s.pins)) for n, s in table.items()
    }
    return {
        number * PORTS_PER_SWITCH + ports.index(codes[number]) + 1
        for number, switch in table.items()
        if codes[number] in (ports := switch.port_codes)
    }


def word_after(table: PinTable, word: int, move: Move) -> int:
    for channel in (*move.opening, *move.closing):
        switch = table[channel // PORTS_PER_SWITCH]
        closing = channel in move.closing
        code = switch.port_codes[channel % PORTS_PER_SWITCH - 1] if closing else switch.off_code
        if code is not None:
            word = word & ~spread(switch, -1) | spread(switch, code)
    return word


def default_pins(wiring: Wiring, least_pins: int = 1) -> dict[int, GpioSwitch]:
    """Only one switch per level of a tree is ever in use, so each level shares its pins."""
    levels: dict[tuple[int, int], set[int]] = {}
    for path in wiring.paths + wiring.spare:
        for depth, channel in enumerate(path.channels):
            levels.setdefault((path.receiver, depth), set()).add(channel)
    table: dict[int, GpioSwitch] = {}
    first = 0
    for _, channels in sorted(levels.items()):
        count = max(
            least_pins, (max(channel % PORTS_PER_SWITCH for channel in channels) - 1).bit_length()
        )
        own = GpioSwitch(pins=tuple(range(first, first + count)))
        table |= dict.fromkeys((channel // PORTS_PER_SWITCH for channel in channels), own)
        first += count
    return dict(sorted(table.items()))


def pin_table(settings: SwitchSettings, wiring: Wiring) -> PinTable:
    """A sequencer's."""
    table = settings.pins or default_pins(wiring)
    if max((pin for switch in table.values() for pin in switch.pins), default=0) >= SEQUENCER_PINS:
        raise InputError(f"the wiring needs more than the sequencer's {SEQUENCER_PINS} pins")
    return table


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
