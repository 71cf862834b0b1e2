"""The interfaces that hardware, mocks and replay share.

Constructing a driver opens nothing. A fault raises HardwareError, naming the device.
"""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from drivers.dwell import Dwell, DwellPlan, RadioState
from drivers.support.numpy_types import Complexes


class Device(Protocol):
    def open(self) -> None:
        """Connect and apply the settings. It is called again after `close` to reconnect."""

    def close(self) -> None:
        """Undo `open`, also one that failed half way. Closing twice is harmless."""


class Radio(Device, Protocol):
    """What a driver for receivers that sample together implements."""

    def state(self) -> RadioState:
        """The settings in force."""

    def capture(self, samples: int) -> Complexes:
        """A (receivers, samples) array with full scale at 1, all taken after this call began."""


class Switch(Device, Protocol):
    """What a driver for RF switches implements."""

    def select(self, channels: frozenset[int]) -> int:
        """Close these channels and open the rest. Once settled, return how many were moved."""


@runtime_checkable
class Sequencer(Switch, Protocol):
    def cycle(self, states: Sequence[frozenset[int]], slot_us: int) -> None:
        """Return once it is stepping through these n states, `slot_us` each, without end.

        The order is state n // 2, all from first to last, and all from last to first. A state is
        the channels to close. `select` ends the cycle.
        """

    def expect(self, states: Sequence[frozenset[int]], slot_us: int) -> None:
        """Start on the cycle that is likely to be asked for next, without waiting. It may do
        nothing.
        """


@runtime_checkable
class ReadsAhead(Protocol):
    def read_state_ahead(self) -> None:
        """Begin what `state` does, so that the link's time passes while the host computes."""


@runtime_checkable
class Streams(Protocol):
    def stream(self, samples: int, follows_on: bool, reads_on: bool) -> Complexes:
        """As `capture`, for an array that stays as it is from one buffer to the next.

        With `reads_on`, the next buffer starts to fill at once. Only a call that `follows_on` gets
        that buffer; every other call drops it.
        """


@runtime_checkable
class Tunable(Protocol):
    def tune(self, carrier_hz: float) -> None:
        """Return once it has settled there. A radio needs this only to hop."""


class Transmitter(Device, Tunable, Protocol):
    def key(self, on: bool) -> None:
        """Stop the pilot, or send it again. It is on after `open`."""


class FrontEnd(Protocol):
    def capture(self, plan: Sequence[DwellPlan], stage: str) -> list[Dwell]:
        """Take the planned dwells."""
