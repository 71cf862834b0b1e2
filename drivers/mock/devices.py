"""An in-process radio and switch."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from drivers.adi.settings import RadioSettings
from drivers.capture.slots import cycle_of
from drivers.dwell import RadioState
from drivers.mock.scene import Scene, Timeline, cycling, settling
from drivers.support.errors import HardwareError
from drivers.support.numpy_types import Complexes


class MockSwitch:
    """It takes no time. The RF follows `settle_s` after a move, of which `waited_s` have passed."""

    def __init__(self, settle_s: float = 0.0, waited_s: float = 0.0) -> None:
        self.closed: frozenset[int] = frozenset()
        self.waits_to_settle = True
        self._left = self.closed
        self._settle_s, self._waited_s = settle_s, waited_s

    def open(self) -> None:
        self.closed = frozenset()

    def close(self) -> None:
        self.closed = frozenset()

    def select(self, channels: frozenset[int]) -> int:
        self._left, self.closed = self.closed, channels
        return len(self._left ^ channels)

    def timeline(self, samples: int, rate_hz: float) -> Timeline:
        left, self._left = self._left, self.closed
        return settling(
            left, self.closed, (self._settle_s - self._waited_s * self.waits_to_settle) * rate_hz
        )


class MockTransmitter:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene

    def open(self) -> None:
        self.key(True)

    def close(self) -> None:
        self.key(False)

    def tune(self, carrier_hz: float) -> None:
        """The scene's source is always on the receiver's carrier."""

    def key(self, on: bool) -> None:
        self._scene.keyed = on


class MockRadio:
    """Samples the scene through whatever the switch's `timeline` closes, with 12-bit converters."""

    def __init__(
        self, settings: RadioSettings, scene: Scene, timeline: Callable[[int, float], Timeline]
    ) -> None:
        self._scene = scene
        self._timeline = timeline
        self._is_open = False
        self._state = RadioState(
            carrier_hz=settings.carrier_hz,
            sample_rate_hz=settings.sample_rate_hz,
            bandwidth_hz=settings.bandwidth_hz or settings.sample_rate_hz,
            gains_db=settings.gains_db(scene.wiring.receiver_count),
            serial=settings.serial or "mock",
        )

    def open(self) -> None:
        self._is_open = True

    def close(self) -> None:
        self._is_open = False

    def tune(self, carrier_hz: float) -> None:
        self._state = replace(self._state, carrier_hz=carrier_hz)

    def state(self) -> RadioState:
        return self._state

    def capture(self, samples: int) -> Complexes:
        if not self._is_open:
            raise HardwareError("the mock radio is not open")
        return (
            self._scene.sample(
                self._timeline(samples, self._state.sample_rate_hz or 1.0), samples, self._state
            )
            / 2048.0
        )


class MockSequencer(MockSwitch):
    def __init__(self, scene: Scene) -> None:
        super().__init__()
        self._scene = scene
        self._states: Sequence[frozenset[int]] = [self.closed]
        self._slot_us = 0

    def select(self, channels: frozenset[int]) -> int:
        self._states = [channels]
        return super().select(channels)

    def expect(self, states: Sequence[frozenset[int]], slot_us: int) -> None:
        """It has no line whose time could be saved."""

    def cycle(self, states: Sequence[frozenset[int]], slot_us: int) -> None:
        self._states, self._slot_us = [states[n] for n in cycle_of(len(states))], slot_us
        self.closed = frozenset().union(*states)

    def timeline(self, samples: int, rate_hz: float) -> Timeline:
        if len(self._states) == 1:
            return [(0, self.closed)]
        place = self._scene.random.uniform(0.0, len(self._states))
        return cycling(self._states, self._slot_us, place, self._scene.settings, samples, rate_hz)
