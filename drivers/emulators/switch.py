"""The relays of an emulated rig, and each controller's share of them."""

import time
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

from drivers.array.wiring import Wiring
from drivers.emulators.faults import RELAY_FAULTS, Faults
from drivers.mock.scene import Timeline, cycling, settling
from drivers.mock.settings import SceneSettings

_REMEMBERED_STATES = 1024  # checking a whole cycle afresh takes longer than its reply does


class EmulatedSwitch:
    """`reported` is what the controllers believe, and `closed` what the RF goes through.

    `clashes` counts the moments at which two paths fed one receiver, or two throws one pole. The RF
    follows a move only after `settle_s`.
    """

    def __init__(self, wiring: Wiring, faults: Faults, scene: SceneSettings) -> None:
        self.reported: frozenset[int] = frozenset()
        self.clashes = 0
        self.settle_s = scene.settle_ms / 1e3
        self._scene = scene
        self._playing: tuple[Sequence[frozenset[int]], int, float] | None = None
        self.wiring = wiring
        self._conflict = lru_cache(_REMEMBERED_STATES)(wiring.conflict)
        self._faults = faults
        self._closed = self._leaving = self.reported
        self._arrives = 0.0

    @property
    def closed(self) -> frozenset[int]:
        return self._closed if time.monotonic() >= self._arrives else self._leaving & self._closed

    def timeline(self, samples: int, rate_hz: float) -> Timeline:
        """Of a buffer that starts now."""
        if self._playing is not None:
            cycle, slot_us, started = self._playing
            place = (time.monotonic() - started) * 1e6 / slot_us % len(cycle)
            return cycling(cycle, slot_us, place, self._scene, samples, rate_hz)
        return settling(self._leaving, self._closed, (self._arrives - time.monotonic()) * rate_hz)

    def play(self, cycle: Sequence[frozenset[int]], slot_us: int) -> bool:
        """As a sequencer does. One that lies goes on with its last cycle."""
        if (fault := self._faults.draw(RELAY_FAULTS)) is None:
            self._playing = (cycle, slot_us, time.monotonic())
            self.clashes += any(map(self._conflict, cycle))
        return fault != "switch_disobedient"

    def change(self, off: Collection[int], on: Collection[int], moving_s: float = 0.0) -> bool:
        """False if the relays refused, and admit it."""
        state = self.reported.difference(off).union(on)
        if state == self.reported:
            return True
        fault = self._faults.draw(RELAY_FAULTS)
        if fault == "switch_disobedient":
            return False
        self.reported = state
        if fault is None:
            self._leaving, self._closed = self.closed, self._closed.difference(off).union(on)
            self._arrives = time.monotonic() + max(moving_s, self.settle_s)
            self.clashes += self._conflict(self._closed) is not None
        return True


class Panel:
    """One controller's relays, by its own numbers."""

    def __init__(self, relays: EmulatedSwitch, offset: int, wired: Collection[int]) -> None:
        self.wired = frozenset(wired)
        self.closed: frozenset[int] = frozenset()
        self.relays = relays
        self._offset = offset

    def become(self, state: Iterable[int], moving_s: float = 0.0) -> bool:
        state = frozenset(state)
        off, on = ({c + self._offset for c in own} for own in (self.closed, state))
        if obeyed := self.relays.change(off - on, on, moving_s):
            self.closed = state
        return obeyed

    def select(self, channel: int, pole: Collection[int], moving_s: float = 0.0) -> bool:
        """Close a channel in place of the others of its pole; 0 opens them all."""
        return self.become(self.closed.difference(pole) | ({channel} - {0}), moving_s)
