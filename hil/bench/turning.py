"""A rig's positioner at work beside its radio."""

from contextlib import ExitStack, nullcontext

from drivers.array.geometry import Direction
from drivers.capture.frontend import keyed_off
from drivers.positioners.drive import Drive
from drivers.positioners.mounts import Readings
from drivers.positioners.protocol import Positioner
from drivers.support.errors import InputError
from drivers.support.interrupts import unwinding_on_termination
from drivers.support.lock import RigLock
from hil.bench.devices import Devices, positioner_for
from hil.rig.rig import Rig


class Turning:
    """It connects at first use, so that a rig still takes bearings with its positioner off."""

    def __init__(self, rig: Rig, devices: Devices, positioner: Positioner | None = None) -> None:
        self._rig, self._devices = rig, devices
        self._positioner = positioner or positioner_for(rig, devices.scene)
        self._drive: Drive | None = None
        self._held = ExitStack()

    @property
    def drive(self) -> Drive:
        if self._drive is not None:
            return self._drive
        if (settings := self._rig.settings.positioner) is None:
            raise InputError(
                f"{self._rig.path}: has no positioner section, so nothing can be turned"
            )
        if self._positioner is None:
            raise InputError(
                f"{self._rig.path}: positioner.driver is {settings.driver}, so pass the driver "
                "from Python: hil.Testbed(rig, positioner=...)"
            )
        drive, lock = Drive(settings, self._positioner), RigLock([*filter(None, [settings.port])])
        with ExitStack() as held:
            held.enter_context(unwinding_on_termination())  # it must not run on after a kill
            for device in (lock, drive):
                held.callback(device.close)
                device.open()
            self._drive, self._held = drive, held.pop_all()
        return drive

    def close(self) -> None:
        self._drive = None
        self._held.close()

    def go_to(self, target: Readings) -> tuple[Readings, Direction]:
        """What it reads there, and where that puts the source."""
        drive, (transmitter, scene) = self.drive, (self._devices.transmitter, self._devices.scene)
        is_manual = drive.settings.driver == "manual"  # someone then stands at the antennas
        with keyed_off(transmitter) if transmitter and is_manual else nullcontext():
            source = drive.source_at(readings := drive.go_to(target))
        if scene is not None and drive.settings.driver in ("manual", "rotctld"):
            scene.source = source  # a rehearsal with the mock radio
        return readings, source
