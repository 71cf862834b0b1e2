"""A rig's mock scene, served over the real wire protocols."""

import os
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from drivers.adi.models import MODELS
from drivers.dwell import RadioState
from drivers.emulators.faults import Faults
from drivers.emulators.firmware import firmware_for
from drivers.emulators.iio_tree import build_board, captured_board
from drivers.emulators.iiod import IiodServer
from drivers.emulators.pace import Traffic
from drivers.emulators.radio import EmulatedRadio
from drivers.emulators.rotctld import RotctldServer
from drivers.emulators.switch import EmulatedSwitch, Panel
from drivers.emulators.switch_port import SwitchPort
from drivers.mock.rotator import MockRotator
from drivers.mock.scene import Timeline
from drivers.support.errors import InputError
from drivers.support.files import read_text, write_atomically
from drivers.support.numpy_types import Complexes
from drivers.switches.pins import ports_selected
from drivers.switches.settings import SwitchSettings, own_channels
from hil.bench.devices import scene_for
from hil.rig.portable import rig_as_yaml
from hil.rig.rig import Rig
from hil.rig.yaml_file import MAX_BYTES

_HEADER = "# Written by `hil emulate`, and valid only while that runs.\n"


class Emulator:
    """Use it in a `with` block; `rig` is then the same rig, pointed at the emulated devices.

    A mock radio is served as the smallest ADI radio with enough receivers, a mock switch as
    SCPI, and any positioner as rotctld. `description` is a real board's IIO context XML, to serve
    in its place. Change `scene` to move the source, and use `faults` to break things. With `paced`,
    the links take their real time.
    """

    def __init__(
        self,
        rig: Rig,
        *,
        port: int = 0,
        switch_socket: bool = False,
        one_channel: bool = False,
        description: str | Path | None = None,
        paced: bool = False,
    ) -> None:
        self.rig = rig
        self.scene = scene_for(rig)
        self.faults = Faults(rig.settings.mock.seed)
        self.switch = EmulatedSwitch(self.scene.wiring, self.faults, rig.settings.mock)
        self.switch_ports: list[SwitchPort] = []
        positioner = rig.settings.positioner
        self.rotator = MockRotator(positioner, self.scene) if positioner else None
        self.radio_traffic = Traffic()
        self._paced = paced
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
        board = (
            captured_board(Path(description))
            if description
            else build_board(self._driver, one_channel)
        )
        self.radio = self.sender = EmulatedRadio(
            self._driver, self.scene, self._timeline, serial, board
        )

    def __enter__(self) -> Self:
        settings, lock = self.rig.settings, threading.Lock()
        with ExitStack() as servers:

            def serve(radio: EmulatedRadio, port: int, faults: Faults) -> str:
                server = IiodServer(radio, faults, lock, port, self._paced)
                if radio is self.radio:
                    self.radio_traffic = server.traffic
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
                        self._timeline,
                        "sender",
                        build_board(driver, driver == "pluto" and not transmitter.channel),
                    )
                    uri = serve(self.sender, 0, Faults())
                if transmitter.uri is not None:
                    changes["transmitter"] = {"uri": uri}
            controllers = settings.controllers
            shares = own_channels(controllers, self.scene.wiring.channels)
            served = [
                self._serve_switch(*own, servers) for own in zip(controllers, shares, strict=True)
            ]
            changes |= (
                {"switch": served[0]} if settings.switch else {"switches": served} if served else {}
            )
            if self.rotator is not None:
                servers.callback((daemon := RotctldServer(self.rotator)).close)
                changes["positioner"] = {"driver": "rotctld", "port": daemon.port}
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
        folder = path.resolve().parent

        def seen_from_there(_: str, file: Path) -> str:
            file = file.resolve()
            return str(file.relative_to(folder) if file.is_relative_to(folder) else file)

        write_atomically(path, _HEADER + rig_as_yaml(self.rig, seen_from_there))

    def _serve_switch(
        self, settings: SwitchSettings, channels: frozenset[int], servers: ExitStack
    ) -> dict[str, Any]:
        """Returns its section of the rig file."""
        keys, panel = (
            settings.model_dump(exclude_unset=True),
            Panel(self.switch, settings.channel_offset, channels),
        )
        if settings.driver == "pluto_gpo":
            self.radio.on_pins = lambda levels: panel.become(
                ports_selected(settings.pins or {}, levels)
            )
            return keys
        if settings.driver in ("mock", "custom"):
            driver = "sequencer" if settings.sequencing else "scpi"
            settings = settings.model_copy(update={"driver": driver})
        if settings.sequencing and "boot_delay_s" not in settings.sequencing.model_fields_set:
            keys["sequencer"] = (keys.get("sequencer") or {}) | {
                "boot_delay_s": 0
            }  # nothing resets
        port = SwitchPort(
            firmware_for(settings, panel), settings, self.faults, self._switch_socket, self._paced
        )
        servers.callback(port.close)
        self.switch_ports.append(port)
        # Another VISA library might look for instruments elsewhere.
        library = {"visa_library": "@py"} if settings.transport == "visa" else {}
        return keys | library | {"driver": settings.driver, "port": port.port}

    def _timeline(self, samples: int, rate_hz: float) -> Timeline:
        return self.switch.timeline(samples, rate_hz)

    def _transmitted(self, count: int, receiver: RadioState) -> Complexes:
        """The scene's level holds at half scale and the gain that the rig file states."""
        assert self.rig.settings.transmitter is not None
        above_db = self.sender.transmit_gain_db - self.rig.settings.transmitter.gain_db
        return self.sender.emission(count, receiver) * float(2.0 * 10.0 ** (above_db / 20.0))
