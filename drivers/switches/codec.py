"""What a dialect must be able to say."""

from collections.abc import Sequence
from typing import Protocol

CHANNELS_PER_COMMAND = 16  # keeps a long list within a small input buffer


class Codec(Protocol):
    """Each method returns once the device has acted, and raises HardwareError otherwise."""

    def start(self, channels: Sequence[int]) -> set[int]:
        """Get into step and open what can be opened. Return the channels known to stay closed."""

    def open(self, channels: Sequence[int]) -> set[int]:
        """Open these where the device can, and return those that it could."""

    def close(self, channels: Sequence[int]) -> None:
        """Close these."""

    def read_back(self, channels: Sequence[int]) -> set[int] | None:
        """Which of these are closed, or None if the device cannot say."""
