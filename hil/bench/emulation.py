"""A rig's mock scene, served over the real wire protocols."""

import os
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import yaml

from drivers.adi.models import MODELS
from drivers.dwell import RadioState
from drivers.emulators.faults import Faults
from drivers.emulators.iiod import IiodServer
from drivers.emulators.radio import EmulatedRadio
from drivers.emulators.switch import EmulatedSwitch
from drivers.emulators.switch_port import SwitchPort
from drivers.support.errors import InputError
from drivers.support.files import read_text, write_atomically
from drivers.support.numpy_types import Complexes
from hil.bench.devices import scene_for
from hil.rig.rig import Rig, beside
from hil.rig.yaml_file import MAX_BYTES

_HEADER = "# Written by `hil emulate`, and valid only while that runs.\n"


class Emulator:
    """Use it in a `with` block; `rig` is then the same rig, pointed at the emulated devices.

    A mock radio is served as the smallest ADI radio with enough receivers, and a mock switch as
    SCPI. Change `scene` to move the source, and use `faults` to break things.
    """

    def __init__(
        self, rig: Rig, *, port: int = 0, switch_socket: bool = False, one_channel: bool = False
    ) -> None:
        self.rig = rig
        self.scene = scene_for(rig)
        self.faults = Faults(rig.settings.mock.seed)
        self.switch: EmulatedSwitch | None = None
        self._port = port
        self._switch_socket = switch_socket or os.name != "posix"
        self._servers = ExitStack()
        settings, wiring = rig.live()
        self._driver: str = settings.driver
        if self._driver not in MODELS:
            self._driver = "pluto" if wiring.receiver_count <= 2 else "fmcomms5"
            if wiring.receiver_count > 4:
                raise InputError(
                    f"{rig.path}: no emulated radio has {wiring.receiver_count} receivers"
                )
        serial = settings.serial or "emulated"
        self.radio = self.sender = EmulatedRadio(
            self._driver, self.scene, self._closed, serial, one_channel
        )

    def __enter__(self) -> Self:
        settings, lock = self.rig.settings, threading.Lock()
        with ExitStack() as servers:

            def serve(radio: EmulatedRadio, port: int, faults: Faults) -> str:
                server = IiodServer(radio, faults, lock, port)
                servers.callback(server.close)
                return server.uri

            uri = serve(self.radio, self._port, self.faults)
            changes: dict[str, Any] = {"radio": {"driver": self._driver, "uri": uri}}
            if (transmitter := settings.transmitter) is not None:
                self.scene.waveform = self._transmitted
                if transmitter.uri not in (None, self.rig.live()[0].uri):
                    driver = transmitter.driver or self._driver
                    self.sender = EmulatedRadio(
                        driver,
                        self.scene,
                        self._closed,
                        "sender",
                        driver == "pluto" and not transmitter.channel,
                    )
                    uri = serve(self.sender, 0, Faults())
                if transmitter.uri is not None:
                    changes["transmitter"] = {"uri": uri}
            if (wanted := settings.switch) is not None:
                if wanted.driver in ("mock", "custom"):
                    wanted = wanted.model_copy(update={"driver": "scpi"})
                self.switch = EmulatedSwitch(wanted, self.scene.wiring, self.faults)
                port = SwitchPort(
                    self.switch, self.faults, 1.5 * wanted.timeout_s, self._switch_socket
                )
                servers.callback(port.close)
                changes["switch"] = {"driver": wanted.driver, "port": port.port}
            self.rig = self.rig.with_settings(**changes)
            self._servers = servers.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._servers.close()

    def write_rig(self, path: str | Path) -> None:
        """Save `rig`. Only a file that an emulator wrote is ever replaced."""
        path = Path(path)
        if path.exists() and (text := read_text(path, MAX_BYTES)) and not text.startswith(_HEADER):
            raise InputError(
                f"{path}: exists and was not written by `hil emulate`. Choose another name."
            )
        content = self.rig.settings.model_dump(mode="json", exclude_unset=True)
        for key in ("wiring", "calibration"):
            if content[key].lower() != "none":
                target, folder = (
                    beside(self.rig.path, content[key]).resolve(),
                    path.resolve().parent,
                )
                content[key] = str(
                    target.relative_to(folder) if target.is_relative_to(folder) else target
                )
        ordered = {
            key: content[key] for key in type(self.rig.settings).model_fields if key in content
        }
        write_atomically(
            path, _HEADER + yaml.safe_dump(ordered, sort_keys=False, allow_unicode=True)
        )

    def _closed(self) -> frozenset[int]:
        return frozenset() if self.switch is None else self.switch.closed

    def _transmitted(self, count: int, receiver: RadioState) -> Complexes:
        """The scene's level holds at half scale and the gain that the rig file states."""
        assert self.rig.settings.transmitter is not None
        above_db = self.sender.transmit_gain_db - self.rig.settings.transmitter.gain_db
        return self.sender.emission(count, receiver) * float(2.0 * 10.0 ** (above_db / 20.0))
