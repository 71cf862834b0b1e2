"""One switch controller, and what it is believed to have closed."""

from drivers.support.errors import HardwareError
from drivers.switches.codec import Codec, Move, in_batches
from drivers.switches.dowkey import DowKey
from drivers.switches.jfw import Jfw
from drivers.switches.line import Line
from drivers.switches.numato import NumatoPins
from drivers.switches.pins import PinPort, Pins
from drivers.switches.scpi import Scpi
from drivers.switches.settings import SwitchSettings
from drivers.switches.template import Template


class Controller:
    """Channels here are the device's own numbers. `pins` are a radio's, for a switch on those."""

    def __init__(
        self, settings: SwitchSettings, channels: frozenset[int], pins: PinPort | None = None
    ) -> None:
        self.settings = settings
        self.closed: frozenset[int] = frozenset()
        self._channels = sorted(channels)
        self._line = Line(settings) if pins is None else None
        self._codec = _codec(settings, self._line, pins)

    def open(self) -> None:
        if self._line is not None:
            self._line.open()
        channels = self.settings.with_siblings(self._channels)
        self.closed = frozenset(self._codec.start(channels))
        if not self.settings.self_releasing:
            # A relay stuck closed would put a second path on its receiver unseen.
            for batch in in_batches([c for c in channels if c not in self.closed]):
                self.carry_out(Move(asking=batch))

    def close(self) -> None:
        if self._line is not None:
            self._line.close()

    @property
    def moves_at_once(self) -> bool:
        """Whether a break and a make may share an exchange, the break not yet confirmed."""
        return self._codec.compound and not self.settings.needs_confirmed_break

    def move_to(self, wanted: frozenset[int], break_first: frozenset[int]) -> Move:
        """A pole that releases by itself is not told to, unless its channel is in `break_first`."""
        pole_of = self.settings.pole_of
        moving = {pole_of(channel) for channel in wanted} if self.settings.self_releasing else set()
        opening = [
            channel
            for channel in sorted(self.closed - wanted)
            if self._codec.can_open(channel)
            and (pole_of(channel) not in moving or channel in break_first)
        ]
        closing = sorted(wanted - self.outcome(Move(opening)))
        # All of them, not only the new ones: a controller that restarted has lost the rest.
        return Move(opening, closing, sorted(wanted.union(opening)))

    def outcome(self, move: Move) -> frozenset[int]:
        return self._codec.outcome(self.closed, move, self.settings.pole_of)

    def carry_out(self, move: Move) -> None:
        move = move if self.settings.verify else move._replace(asking=())
        if not any(move):
            return
        expected = self.outcome(move)
        found = self._codec.carry_out(move)
        self.closed = expected
        for channel in move.asking:
            if found is not None and (channel in found) != (channel in expected):
                raise self.fault(
                    f"channel {channel} did not {'close' if channel in expected else 'open'} when "
                    "told to. Check that relay and the wiring table's channel numbers."
                )

    def fault(self, problem: str) -> HardwareError:
        return HardwareError(f"{self.settings.title}: {problem}")


def _codec(settings: SwitchSettings, line: Line | None, pins: PinPort | None) -> Codec:
    if settings.pins is not None:
        if line is not None and settings.numato is not None:
            pins = NumatoPins(line, settings.numato.width)
        assert pins is not None
        return Pins(pins, settings.pins)
    assert line is not None
    if settings.driver == "template" and settings.template:
        return Template(line, settings.template, settings.verify)
    if settings.driver == "scpi":
        return Scpi(line, settings.scpi, settings.verify)
    return DowKey(line) if settings.driver == "dowkey" else Jfw(line)
