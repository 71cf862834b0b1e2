"""The lines that choose a switch's port, and which path is reached when they are miswired."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, permutations

from drivers.array.wiring import PORTS_PER_SWITCH, SignalPath, Wiring
from drivers.switches.codec import Move
from drivers.switches.pins import (
    PIN_NAMES,
    PinTable,
    default_pins,
    idle_word,
    pin_table,
    ports_selected,
    word_after,
)
from drivers.switches.settings import GpioSwitch, SwitchSettings

_MOST_SHUFFLED_LINES = 4  # more have too many orders to try: those are tried reversed, or in pairs


@dataclass(frozen=True)
class LineFault:
    """These `switches` get `seen(word)` where the controller sends `word`."""

    switches: tuple[int, ...]
    pins: tuple[int, ...]
    seen: Callable[[int], int] = field(compare=False)

    @property
    def is_bridge(self) -> bool:
        return len(self.pins) > 1


@dataclass(frozen=True)
class Miswiring:
    """On these `switches`, each pin's line is driven by pin `drivers[pin]`, or is `inverted`."""

    switches: tuple[int, ...]
    drivers: Mapping[int, int]
    inverted: frozenset[int]

    def seen(self, word: int) -> int:
        for pin, level in [(pin, word >> by & 1) for pin, by in self.drivers.items()]:
            word = word & ~(1 << pin) | (level ^ (pin in self.inverted)) << pin
        return word

    def fitting(self, listed: GpioSwitch) -> GpioSwitch:
        """What the rig file would have to say of one of the switches."""
        flipped = sum(1 << bit for bit, pin in enumerate(listed.pins) if pin in self.inverted)
        return GpioSwitch(
            pins=tuple(self.drivers[pin] for pin in listed.pins),
            codes=tuple(code ^ flipped for code in listed.port_codes),
            off_code=None if listed.off_code is None else listed.off_code ^ flipped,
        )


@dataclass(frozen=True)
class ControlLines:
    """One controller's, whose channels are the wiring's less `offset`.

    Where the rig names no pins there is no `pin_names`, and port n is taken to be code n - 1.
    """

    wiring: Wiring
    table: PinTable
    offset: int = 0
    pin_names: Callable[[int], str] | None = None

    def reached(self, path: SignalPath, fault: LineFault | Miswiring) -> SignalPath | None:
        """The path that is connected when this one is asked for; None if there is none."""
        own = [c - self.offset for c in path.channels if self._switch_of(c) in self.table]
        if not any(channel // PORTS_PER_SWITCH in fault.switches for channel in own):
            return path
        word = word_after(self.table, idle_word(self.table), Move(closing=own))
        seen = fault.seen(word)
        closed = {c for c in path.channels if self._switch_of(c) not in self.table} | {
            channel + self.offset
            for number, switch in self.table.items()
            for channel in ports_selected(
                {number: switch}, seen if number in fault.switches else word
            )
        }
        return next((p for p in self.wiring.connected(closed) if p.receiver == path.receiver), None)

    def faults(self) -> Iterator[LineFault]:
        """Each line held low or high, and each pair joined. The widest reach comes first."""
        for switches, pins in self._harnesses():
            for pin in pins:
                for held in (0, 1 << pin):
                    yield LineFault(switches, (pin,), _held(1 << pin, held))
            for pair in combinations(pins, 2):
                for high_wins in (False, True):
                    yield LineFault(switches, pair, _bridged(sum(1 << p for p in pair), high_wins))

    def miswirings(self) -> Iterator[Miswiring]:
        """Lines in another order, inverted, or both."""
        for switches, pins in self._harnesses():
            levels = sorted({self.table[number].pins for number in switches})
            orders = [dict(zip(pins, order, strict=True)) for order in _orders(pins)]
            orders.append({p: by for own in levels for p, by in zip(own, own[::-1], strict=True)})
            for drivers in orders:
                for inverted in _inversions(pins):
                    yield Miswiring(switches, drivers, frozenset(inverted))

    def common_miswirings(self) -> Iterator[Miswiring]:
        """On each level of a tree: the lines reversed, all of them inverted, or one."""
        for pins, switches in self._levels().items():
            yield Miswiring(switches, dict(zip(pins, pins[::-1], strict=True)), frozenset())
            for inverted in _inversions(pins):
                yield Miswiring(switches, {pin: pin for pin in pins}, frozenset(inverted))

    def name(self, pin: int, switches: Sequence[int]) -> str:
        users = [number for number in switches if pin in self.table[number].pins]
        bit = f"control bit {self.table[users[0]].pins.index(pin)} of {self.named(users)}"
        return bit if self.pin_names is None else f"{self.pin_names(pin)} ({bit})"

    def named(self, switches: Sequence[int]) -> str:
        return name_switches([number + self.offset // PORTS_PER_SWITCH for number in switches])

    def _switch_of(self, channel: int) -> int:
        return (channel - self.offset) // PORTS_PER_SWITCH

    def _levels(self) -> dict[tuple[int, ...], tuple[int, ...]]:
        """The switches on each set of pins."""
        levels: dict[tuple[int, ...], tuple[int, ...]] = {}
        for number, switch in self.table.items():
            levels[switch.pins] = (*levels.get(switch.pins, ()), number)
        return levels

    def _harnesses(self) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """Switches and their pins: all of them, each level of a tree, and each switch alone."""
        levels = self._levels()
        everything = (tuple(self.table), tuple(sorted({pin for own in levels for pin in own})))
        found = [everything, *((numbers, pins) for pins, numbers in levels.items())]
        found += [((number,), switch.pins) for number, switch in self.table.items()]
        return list(dict.fromkeys(found))


def control_lines(controllers: Sequence[SwitchSettings], wiring: Wiring) -> list[ControlLines]:
    """Of each controller that may be a multiplexer on wires. A maker's boxed unit is not."""
    found, offsets = [], sorted(own.channel_offset for own in controllers)
    for own in controllers:
        first = own.channel_offset
        end = next(
            (offset for offset in offsets if offset > first), max(wiring.channels, default=0) + 1
        )
        paths = [
            path._replace(channels=tuple(c - first for c in path.channels if first <= c < end))
            for path in wiring.paths + wiring.spare
        ]
        share = replace(wiring, paths=tuple(paths), spare=())
        if own.sequencing:
            found.append(ControlLines(wiring, pin_table(own, share), first, PIN_NAMES.__getitem__))
        elif own.pins:
            found.append(ControlLines(wiring, own.pins, first, "pin {}".format))
        elif own.preset is None and all(all(divmod(c, PORTS_PER_SWITCH)) for c in share.channels):
            found.append(ControlLines(wiring, default_pins(share), first))
    return [lines for lines in found if lines.table]


def name_switches(numbers: Sequence[int]) -> str:
    return f"switch{'es' * (len(numbers) > 1)} {', '.join(map(str, sorted(numbers)))}"


def _held(mask: int, levels: int) -> Callable[[int], int]:
    return lambda word: word & ~mask | levels


def _bridged(mask: int, high_wins: bool) -> Callable[[int], int]:
    return lambda word: word if word & mask in (0, mask) else word & ~mask | mask * high_wins


def _orders(pins: tuple[int, ...]) -> list[tuple[int, ...]]:
    if len(pins) <= _MOST_SHUFFLED_LINES:
        return list(permutations(pins))
    swaps = ({a: b, b: a} for a, b in combinations(pins, 2))
    return [pins, pins[::-1], *(tuple(swap.get(pin, pin) for pin in pins) for swap in swaps)]


def _inversions(pins: tuple[int, ...]) -> list[tuple[int, ...]]:
    """None, one line, or all, as behind an inverting buffer."""
    return list(dict.fromkeys([(), pins, *((pin,) for pin in pins)]))
