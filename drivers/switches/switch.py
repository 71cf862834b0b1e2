"""A rig's whole tree or matrix of switches, behind one controller or several."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from drivers.array.wiring import Wiring, channels_of, elements_of
from drivers.support.errors import HardwareError, InputError
from drivers.switches.codec import Move
from drivers.switches.controller import Controller
from drivers.switches.pins import PinPort
from drivers.switches.settings import SwitchSettings, own_channels


class SteppedSwitch:
    """Breaks before it makes, sends only what changes, and reads back before it trusts.

    `operations` counts how often each channel was opened or closed, since relays wear out.
    """

    def __init__(
        self, settings: Sequence[SwitchSettings], wiring: Wiring, pins: PinPort | None = None
    ) -> None:
        self.operations: Counter[int] = Counter()
        self.waits_to_settle = True
        self._settings = settings
        self._wiring = wiring
        self._controllers = [
            Controller(own, channels, pins if own.driver == "pluto_gpo" else None)
            for own, channels in zip(settings, own_channels(settings, wiring.channels), strict=True)
        ]
        self._selected: frozenset[int] | None = None  # None while the state is in doubt

    @property
    def closed(self) -> frozenset[int]:
        return self._in_all([controller.closed for controller in self._controllers])

    def open(self) -> None:
        try:
            for controller in self._controllers:
                controller.open()
            self._selected = frozenset()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        selected, self._selected = self._selected, None
        try:
            for controller in self._controllers if selected else ():
                with suppress(HardwareError):
                    controller.carry_out(Move(controller.move_to(frozenset(), frozenset()).opening))
        finally:
            for controller in self._controllers:
                controller.close()

    def select(self, channels: frozenset[int]) -> int:
        if self._selected is None:
            raise self._controllers[0].fault("it is not connected. Open it again.")
        if channels == self._selected:
            return 0
        before, moves = self.closed, self._moves_to(channels)
        self._selected = None
        (controller, move), *others = moves.items()
        if controller.moves_at_once and not others:
            controller.carry_out(move)
        else:
            for controller, move in moves.items():
                controller.carry_out(Move(opening=move.opening, asking=move.opening))
            for controller, move in moves.items():
                asking = [channel for channel in move.asking if channel not in move.opening]
                controller.carry_out(Move(closing=move.closing, asking=asking))
        self.operations.update(moved := before ^ self.closed)
        if self.waits_to_settle:
            time.sleep(max(controller.settings.settle_ms for controller in moves) / 1e3)
        self._selected = channels
        return len(moved)

    def _moves_to(self, channels: frozenset[int]) -> dict[Controller, Move]:
        """What each controller has to do or to confirm, once that is known to be safe."""
        if conflict := self._wiring.conflict(channels):
            raise InputError(f"the switch was not set, because {conflict}")
        wanted = own_channels(self._settings, channels)
        first = own_channels(self._settings, self._break_first(channels, wanted))
        moves = {
            c: c.move_to(*own) for c, *own in zip(self._controllers, wanted, first, strict=True)
        }
        after = self._in_all([controller.outcome(move) for controller, move in moves.items()])
        if conflict := self._wiring.conflict(after) or (
            "it shares pins" if channels - after else None
        ):
            raise InputError(
                f"channels {sorted(channels)} cannot be closed on their own, because another "
                f"switch is in the way: {conflict}. Give each its own pins and a way to open."
            )
        return {c: move for c, move in moves.items() if any(move)} or dict(
            [next(iter(moves.items()))]
        )

    def _break_first(
        self, channels: frozenset[int], wanted: Sequence[frozenset[int]]
    ) -> frozenset[int]:
        """Channels that must be open before anything closes, even if they release by themselves.

        Controllers do not move together. And a blocking matrix refuses an antenna that another of
        its outputs still holds.
        """
        changing = sum(
            bool(own - c.closed) for c, own in zip(self._controllers, wanted, strict=True)
        )
        if changing > 1:
            return self.closed - channels
        held, coming = self._wiring.connected(self.closed), self._wiring.connected(channels)
        passed_on = elements_of(path for path in coming if path not in held)
        return channels_of(path for path in held if path.element in passed_on) - channels

    def _in_all(self, owns: Sequence[frozenset[int]]) -> frozenset[int]:
        pairs = zip(self._settings, owns, strict=True)
        return frozenset(
            channel + own.channel_offset for own, closed in pairs for channel in closed
        )
