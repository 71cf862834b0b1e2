"""What the checks share, and what each returns."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Literal

from drivers.capture.protocols import Device
from drivers.capture.refusal import RefusedError
from drivers.dwell import RadioState
from drivers.positioners.protocol import Positioner
from hil.bench.calibrating.survey import Survey, Surveyor, identity_for
from hil.bench.devices import Devices, front_end_for
from hil.bench.turning import Turning
from hil.rig.rig import Rig

Status = Literal["ok", "warning", "failed"]
DWELL_SAMPLES = 8192


@dataclass(frozen=True)
class Check:
    """One finding of the doctor. `detail` gives the remedy for anything that is not ok."""

    name: str
    status: Status
    detail: str
    exit_status: int = 0
    facts: dict[str, Any] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        """As `--json` prints it."""
        return {"check": self.name, "status": self.status, "detail": self.detail, **self.facts}


@dataclass
class Measured:
    """What a measurement adds to a check: JSON keys, plain remarks, and warnings."""

    facts: dict[str, Any] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Live:
    """The devices under examination. They stay open until `held` closes."""

    def __init__(
        self, rig: Rig, devices: Devices, held: ExitStack, positioner: Positioner | None = None
    ) -> None:
        self.devices = devices
        front_end = self.front_end = front_end_for(rig, devices)
        self.surveyor = Surveyor(rig.settings.every_pilot, front_end, identity_for(front_end))
        self.turning = Turning(rig, devices, positioner)
        self.held = held

    def open(self, device: Device | None) -> None:
        if device is not None:
            self.held.callback(device.close)
            device.open()


class Exam:
    """Each check leaves here what later ones build on. Nothing is `live` when a scan is replayed.

    `scan` is the survey of every path, or the refusal that came in its place. `opened` says which
    doubted switches fell silent when opened.
    """

    def __init__(self, rig: Rig, live: Live | None = None) -> None:
        self.rig = rig
        self.live = live
        self.settings, self.wiring = rig.live()
        self.state = RadioState(self.settings.carrier_hz)
        self.scan: Survey | RefusedError | None = None
        self.pilot = rig.settings.first_pilot  # the first that is heard
        self.opened: dict[int, bool | None] = {}

    @property
    def survey(self) -> Survey:
        assert isinstance(self.scan, Survey)
        return self.scan

    @property
    def bench(self) -> Live:
        assert self.live is not None
        return self.live
