"""An in-process radio and switch."""

from collections.abc import Callable, Collection
from dataclasses import replace

from drivers.adi.settings import RadioSettings
from drivers.dwell import RadioState
from drivers.mock.scene import Scene
from drivers.support.errors import HardwareError
from drivers.support.numpy_types import Complexes


class MockSwitch:
    def __init__(self) -> None:
        self.closed: frozenset[int] = frozenset()

    def open(self) -> None:
        self.closed = frozenset()

    def close(self) -> None:
        self.closed = frozenset()

    def select(self, channels: frozenset[int]) -> int:
        moved = len(self.closed ^ channels)
        self.closed = channels
        return moved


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
    """Samples the scene through whatever channels `closed` reports, with 12-bit converters."""

    def __init__(
        self, settings: RadioSettings, scene: Scene, closed: Callable[[], Collection[int]]
    ) -> None:
        self._scene = scene
        self._closed = closed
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
        return self._scene.sample(self._closed(), samples, self._state) / 2048.0
