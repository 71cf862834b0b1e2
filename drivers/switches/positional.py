"""Dialects in which each switch is told a position, and position 0 is open."""

from abc import abstractmethod
from collections.abc import Sequence

from drivers.array.wiring import PORTS_PER_SWITCH
from drivers.switches.codec import Codec, Move
from drivers.switches.line import Line


class Positional(Codec):
    def __init__(self, line: Line) -> None:
        self._line = line
        self._never_open: set[int] = set()

    @abstractmethod
    def _synchronise(self, switch: int) -> None:
        """Get into step, and find out whether commands can go together. `switch` exists."""

    @abstractmethod
    def _set(self, positions: Sequence[tuple[int, int]], asking: Sequence[int]) -> dict[int, int]:
        """Move switches in this order. Once they have arrived, say where those asked about are."""

    def start(self, channels: Sequence[int]) -> set[int]:
        switches = sorted({channel // PORTS_PER_SWITCH for channel in channels})
        self._synchronise(min(switches, default=1))
        # Positions survive a power cycle. Only switches found closed are moved, to spare them.
        found = [switch for switch, port in self._set([], switches).items() if port]
        left = self._set([(switch, 0) for switch in found], found) if found else {}
        # A transfer switch has no open position, and goes to 1 when told 0.
        self._never_open = {switch for switch, port in left.items() if port == 1}
        return {switch * PORTS_PER_SWITCH + port for switch, port in left.items() if port}

    def can_open(self, channel: int) -> bool:
        return channel // PORTS_PER_SWITCH not in self._never_open

    def carry_out(self, move: Move) -> set[int]:
        positions = [(channel // PORTS_PER_SWITCH, 0) for channel in move.opening]
        positions += [divmod(channel, PORTS_PER_SWITCH) for channel in move.closing]
        found = self._set(
            positions, sorted({channel // PORTS_PER_SWITCH for channel in move.asking})
        )
        return {switch * PORTS_PER_SWITCH + port for switch, port in found.items()}
