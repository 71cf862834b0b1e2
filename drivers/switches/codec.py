"""What a dialect must be able to say."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

CHANNELS_PER_COMMAND = 16  # keeps a long list within a small input buffer


class Move(NamedTuple):
    """Open some channels, then close some, then ask about some."""

    opening: Sequence[int] = ()
    closing: Sequence[int] = ()
    asking: Sequence[int] = ()


class Codec(ABC):
    """Each method returns once the device has acted, and raises HardwareError otherwise.

    With `compound`, which `start` finds out, a whole move takes one exchange.
    """

    compound = False

    @abstractmethod
    def start(self, channels: Sequence[int]) -> set[int]:
        """Get into step and open what can be opened. Return the channels known to stay closed."""

    @abstractmethod
    def carry_out(self, move: Move) -> set[int] | None:
        """Which of the channels asked about are closed, or None if the device cannot say."""

    def can_open(self, channel: int) -> bool:
        return True

    def outcome(
        self, closed: frozenset[int], move: Move, pole_of: Callable[[int], int]
    ) -> frozenset[int]:
        """What would be closed after a move. A pole holds one channel at a time."""
        moved = {pole_of(channel) for channel in move.closing}
        kept = {c for c in closed.difference(move.opening) if pole_of(c) not in moved}
        return frozenset(kept.union(move.closing))


def in_batches(channels: Sequence[int]) -> list[Sequence[int]]:
    return [
        channels[n : n + CHANNELS_PER_COMMAND]
        for n in range(0, len(channels), CHANNELS_PER_COMMAND)
    ]
