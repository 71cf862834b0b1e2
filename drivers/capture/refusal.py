"""Refusals that keep their samples, so that they can be recorded and looked at."""

from collections.abc import Mapping, Sequence
from typing import Any

from drivers.dwell import Dwell
from drivers.pilot.lock import Lock
from drivers.support.errors import NoSignalError


class RefusedError(NoSignalError):
    """`dwells` are what was on the air, and `locks` each pilot's frequency lock before them.

    If a sequencer's slots could not be placed, they are its buffers, and `cycle` says what it
    played.
    """

    def __init__(
        self,
        message: str,
        dwells: Sequence[Dwell] = (),
        locks: Sequence[Lock] = (),
        cycle: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(message)
        self.dwells, self.locks, self.cycle = dwells, locks, cycle
