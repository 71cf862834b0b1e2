"""What the checks share, and what each returns."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Literal

from drivers.capture.protocols import Device
from drivers.dwell import RadioState
from hil.bench.calibrating.survey import Survey, Surveyor, identity_for
from hil.bench.devices import Devices, front_end_for
from hil.rig.rig import Rig

Status = Literal["ok", "warning", "failed"]
DWELL_SAMPLES = 8192


@dataclass(frozen=True)
class Check:
    """`detail` gives the remedy for anything that is not ok."""

    name: str
    status: Status
    detail: str
    exit_status: int = 0
    facts: dict[str, Any] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        return {"check": self.name, "status": self.status, "detail": self.detail, **self.facts}


class Exam:
    """Each check leaves here what later ones build on. Devices stay open until `opened` closes."""

    survey: Survey

    def __init__(self, rig: Rig, devices: Devices, opened: ExitStack) -> None:
        self.rig = rig
        self.settings, self.wiring = rig.live()
        self.devices = devices
        self.state = RadioState(self.settings.carrier_hz)
        front_end = self.front_end = front_end_for(rig, devices)
        self.surveyor = Surveyor(rig.settings.every_pilot, front_end, identity_for(front_end))
        self.opened = opened

    def open(self, device: Device | None) -> None:
        if device is not None:
            self.opened.callback(device.close)
            device.open()
