"""A simulated positioner, whose motion moves the scene's source."""

import threading
import time
from collections.abc import Sequence

import numpy as np

from drivers.mock.scene import Scene
from drivers.positioners.mounts import source_direction
from drivers.positioners.settings import PositionerSettings

_LIMITS_DEG = (-180.0, 360.0)


class MockRotator:
    """Its axes move in real time. While it `is_jammed`, they stay where they are."""

    def __init__(self, settings: PositionerSettings, scene: Scene) -> None:
        self.is_jammed = False
        self._settings, self._scene = settings, scene
        self._readings, self._target, self._shafts = np.zeros((3, 2))
        self._since = time.monotonic()
        self._lock = threading.Lock()
        scene.source, scene.before_sampling = settings.source.direction, self._advance

    def open(self) -> None:
        """There is nothing to connect to."""

    close = open

    def limits_deg(self) -> list[tuple[float, float]]:
        stated = self._settings.limits_deg
        return [*stated, *[_LIMITS_DEG] * (2 - len(stated))]

    def move_to(self, readings_deg: Sequence[float]) -> None:
        self._advance()
        self._target = np.array([*readings_deg, *self._target[len(readings_deg) :]])

    def readings_deg(self) -> list[float]:
        self._advance()
        return list(self._readings.tolist())

    def stop(self) -> None:
        self.move_to(self.readings_deg())

    def _advance(self) -> None:
        own = self._scene.settings.rotator
        with self._lock:
            elapsed_s, self._since = time.monotonic() - self._since, time.monotonic()
            reach_deg = own.speed_deg_s * elapsed_s * (not self.is_jammed)
            if not (step := np.clip(self._target - self._readings, -reach_deg, reach_deg)).any():
                return
            self._readings = self._readings + step
            # The array follows once the slack is taken up, and is true when it has been rising.
            self._shafts = np.clip(self._shafts, self._readings, self._readings + own.backlash_deg)
            turns_deg = (self._shafts * own.gearing)[: self._settings.axes].tolist()
            self._scene.source = source_direction(
                self._settings.mount, self._settings.source.direction, turns_deg
            )
