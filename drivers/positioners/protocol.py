"""What a positioner's driver implements. A fault raises HardwareError, naming the device."""

from collections.abc import Sequence
from typing import Protocol

from drivers.capture.protocols import Device


class Positioner(Device, Protocol):
    """A turntable or a rotator. Angles are in degrees, one for each axis of the rig's mount."""

    def limits_deg(self) -> Sequence[tuple[float, float]]:
        """Each axis's least and greatest reading."""

    def move_to(self, readings_deg: Sequence[float]) -> None:
        """Start towards these readings. It need not wait for them."""

    def readings_deg(self) -> Sequence[float]:
        """Where the axes are now."""

    def stop(self) -> None:
        """Halt every axis."""
