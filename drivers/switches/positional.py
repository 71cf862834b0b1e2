"""Dialects in which each switch is told a position, and position 0 is open."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from drivers.array.wiring import PORTS_PER_SWITCH
from drivers.switches.line import Line


class Positional(ABC):
    def __init__(self, line: Line) -> None:
        self._line = line

    @abstractmethod
    def _synchronise(self, switch: int) -> None:
        """Get into step. `switch` is one that exists."""

    @abstractmethod
    def _move(self, positions: dict[int, int]) -> None:
        """Move these switches, and wait until they have arrived."""

    @abstractmethod
    def _position(self, switch: int) -> int:
        """Ask where a switch is."""

    def start(self, channels: Sequence[int]) -> set[int]:
        switches = sorted({channel // PORTS_PER_SWITCH for channel in channels})
        self._synchronise(min(switches, default=1))
        # Positions survive a power cycle. Only switches found closed are moved, to spare them.
        if found := [switch for switch in switches if self._position(switch)]:
            self._move(dict.fromkeys(found, 0))
        return {s * PORTS_PER_SWITCH + port for s in found if (port := self._position(s))}

    def open(self, channels: Sequence[int]) -> set[int]:
        self._move({channel // PORTS_PER_SWITCH: 0 for channel in channels})
        return set(channels)

    def close(self, channels: Sequence[int]) -> None:
        self._move(dict(divmod(channel, PORTS_PER_SWITCH) for channel in channels))

    def read_back(self, channels: Sequence[int]) -> set[int]:
        return {
            c for c in channels if self._position(c // PORTS_PER_SWITCH) == c % PORTS_PER_SWITCH
        }
