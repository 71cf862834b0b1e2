"""A tree or matrix of switches behind one serial line."""

import time
from collections import Counter
from collections.abc import Collection
from contextlib import suppress

from drivers.array.wiring import Wiring
from drivers.support.errors import HardwareError, InputError
from drivers.switches.codec import CHANNELS_PER_COMMAND, Codec
from drivers.switches.dowkey import DowKey
from drivers.switches.jfw import Jfw
from drivers.switches.line import Line
from drivers.switches.numato import Numato
from drivers.switches.scpi import Scpi
from drivers.switches.settings import SwitchSettings
from drivers.switches.template import Template


def _codec(settings: SwitchSettings, line: Line) -> Codec:
    if settings.driver == "numato" and settings.numato:
        return Numato(line, settings.numato)
    if settings.driver == "template" and settings.template:
        return Template(line, settings.template)
    if settings.driver == "scpi":
        return Scpi(line, settings.scpi, settings.verify)
    return DowKey(line) if settings.driver == "dowkey" else Jfw(line)


class SerialSwitch:
    """Breaks before it makes, sends only what changes, and reads back before it trusts.

    `operations` counts how often each channel was opened or closed, since relays wear out.
    """

    def __init__(self, settings: SwitchSettings, wiring: Wiring) -> None:
        self.closed: frozenset[int] = frozenset()
        self.operations: Counter[int] = Counter()
        self._settings = settings
        self._wiring = wiring
        self._line = Line(settings)
        self._codec = _codec(settings, self._line)
        self._selected: frozenset[int] | None = None  # None while the state is in doubt

    def open(self) -> None:
        self._line.open()
        try:
            channels = sorted(self._wiring.channels)
            self.closed = frozenset(self._codec.start(channels))
            if self._settings.channels_per_switch is None:
                # A relay stuck closed would put a second path on its receiver unseen.
                for start in range(0, len(channels), CHANNELS_PER_COMMAND):
                    self._verify(channels[start : start + CHANNELS_PER_COMMAND], closed=False)
            self._selected = frozenset()
        except BaseException:
            self._line.close()
            raise

    def close(self) -> None:
        try:
            if self._selected:
                with suppress(HardwareError):
                    self._codec.open(sorted(self.closed))
        finally:
            self._selected = None
            self._line.close()

    def select(self, channels: frozenset[int]) -> int:
        if self._selected is None:
            raise self._line.fault("it is not connected", "Open it again.")
        if channels == self._selected:
            return 0
        if conflict := self._wiring.conflict(channels):
            raise InputError(f"the switch was not set, because {conflict}")
        self._selected = None
        before = self.closed
        # A pole leaves its old port by itself as it moves, and breaks before it makes.
        poles = {self._pole(channel) for channel in channels}
        if unwanted := sorted(channel for channel in before if self._pole(channel) not in poles):
            opened = self._codec.open(unwanted)
            self._verify(opened, closed=False)
            self.closed -= opened
        closing = channels - self.closed
        after = channels | {channel for channel in self.closed if self._pole(channel) not in poles}
        if isinstance(self._codec, Numato):
            # One word moves every switch that shares its pins.
            closing, after = channels, frozenset(self._codec.closed_after(sorted(channels)))
        if conflict := self._wiring.conflict(after) or (
            "it shares pins" if channels - after else None
        ):
            raise InputError(
                f"channels {sorted(channels)} cannot be closed on their own, because another "
                f"switch is in the way: {conflict}. Give each its own pins and a way to open."
            )
        if closing:
            self._codec.close(sorted(closing))
        self.closed = after
        # All of them, not only the new ones: a controller that restarted has lost the rest.
        self._verify(channels, closed=True)
        self.operations.update(before ^ after)
        time.sleep(self._settings.settle_ms / 1e3)
        self._selected = channels
        return len(before ^ after)

    def _pole(self, channel: int) -> int:
        return channel // (self._settings.channels_per_switch or 1)

    def _verify(self, channels: Collection[int], closed: bool) -> None:
        found = (
            self._codec.read_back(sorted(channels)) if channels and self._settings.verify else None
        )
        if found is not None and (wrong := sorted(c for c in channels if (c in found) != closed)):
            raise self._line.fault(
                f"channel {wrong[0]} did not {'close' if closed else 'open'} when told to",
                "Check that relay and the wiring table's channel numbers.",
            )
