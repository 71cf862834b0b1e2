"""How an ADI radio behaves behind iiod: its settings, its buffer queue and its transmitter."""

import errno
import math
from collections import deque
from collections.abc import Callable, Collection

import numpy as np

from drivers.adi.models import MODELS, gain_band
from drivers.dwell import RadioState
from drivers.emulators.iio_tree import IioDevice, build_board
from drivers.mock.scene import Scene
from drivers.support.numpy_types import Complexes

BOOT_BUFFER_COUNT = 4
_PHASE_PER_GAIN_DB_RAD = math.radians(0.5)


def refuse(code: int) -> OSError:
    return OSError(code, errno.errorcode[code])


class EmulatedRadio:
    """Methods raise OSError with the errno that iiod would send."""

    def __init__(
        self,
        driver: str,
        scene: Scene,
        closed: Callable[[], Collection[int]],
        serial: str,
        one_channel: bool = False,
    ) -> None:
        self.board = build_board(driver, one_channel)
        self.buffer_count = BOOT_BUFFER_COUNT
        self._model = MODELS[driver]
        self._scene = scene
        self._closed = closed
        self._xml = self.board.xml(
            {"hw_model": f"Emulated {self._model.title}", "hw_serial": serial}
        )
        self._devices = self.board.devices
        self._boot_phases_rad = scene.receiver_phase_rad.copy()
        self._chip_phases_rad = [0.0] * len(self.board.chips)
        self._readers = 0
        self._queue: deque[frozenset[int]] = deque()  # the switch state when each block was filled
        self._holding = False
        self._cyclic: Complexes | None = None

    def describe(self) -> bytes:
        return self._xml

    def device(self, identity: str) -> IioDevice:
        if identity not in self._devices:
            raise refuse(errno.ENODEV)
        return self._devices[identity]

    def read(self, identity: str, address: list[str]) -> str:
        return self._attributes(self.device(identity), address)[address[-1]]

    def write(self, identity: str, address: list[str], text: str) -> None:
        device, name = self.device(identity), address[-1]
        attributes = self._attributes(device, address)
        try:
            if any(device is chip for chip in self.board.chips):
                self._write_chip(device, address, attributes, text)
            elif name == "scale" and not 0.0 <= float(text) <= 1.0:
                raise refuse(errno.EINVAL)
            else:
                attributes[name] = text
        except (ValueError, OverflowError) as error:
            raise refuse(errno.EINVAL) from error

    def set_buffer_count(self, device: IioDevice, count: int) -> None:
        if count < 1:
            raise refuse(errno.EINVAL)
        if device is self.board.adc:
            if self._readers:
                raise refuse(errno.EBUSY)
            self.buffer_count = count

    def open_buffer(self, device: IioDevice) -> None:
        if device is self.board.adc:
            self._readers += 1
            # Every kernel block fills at once, long before anyone asks for it.
            self._queue, self._holding = (
                deque([frozenset(self._closed())] * self.buffer_count),
                False,
            )
        elif device is not self.board.dac:
            raise refuse(errno.ENOSYS)

    def close_buffer(self, device: IioDevice) -> None:
        if device is self.board.adc:
            self._readers -= 1
        else:
            self._cyclic = None

    def refill(self, samples: int, mask: int) -> bytes:
        """Hand back the block held, which fills again now, and take the oldest."""
        if self._holding:
            self._queue.append(frozenset(self._closed()))
        closed, self._holding = self._queue.popleft(), True
        state = self.state()
        for receiver, gain_db in enumerate((state.gains_db or ())[: len(self._boot_phases_rad)]):
            self._scene.receiver_phase_rad[receiver] = (
                self._boot_phases_rad[receiver]
                + self._chip_phases_rad[receiver // 2]
                + _PHASE_PER_GAIN_DB_RAD * (gain_db - 30.0)
            )
        codes = np.zeros((samples, self.board.channels), dtype=complex)
        sampled = self._scene.sample(closed, samples, state, self.board.bits)[: self.board.channels]
        codes[:, : len(sampled)] = sampled.T
        wanted = [index for index in range(2 * self.board.channels) if mask >> index & 1]
        return codes.view(np.float64)[:, wanted].astype("<i2").tobytes()

    def push(self, payload: bytes, mask: int) -> None:
        parts = np.frombuffer(payload, "<i2").reshape(-1, mask.bit_count())[:, :2] / 32767.0
        self._cyclic = parts[:, 0] + 1j * parts[:, 1]

    def state(self) -> RadioState:
        first = self.board.chips[0]
        gains_db = []
        for receiver in range(self.board.channels):
            settings = self.board.chips[receiver // 2].of("INPUT", f"voltage{receiver % 2}")
            if settings["gain_control_mode"] != "manual":
                settings["hardwaregain"] = f"{self._scene.random.integers(10, 30):.6f} dB"
            gains_db.append(float(settings["hardwaregain"].split()[0]))
        return RadioState(
            carrier_hz=float(first.of("OUTPUT", "altvoltage0")["frequency"]),
            sample_rate_hz=float(first.of("INPUT", "voltage0")["sampling_frequency"]),
            gains_db=tuple(gains_db),
        )

    @property
    def transmit_gain_db(self) -> float:
        """Of the loudest channel."""
        return max(
            float(channel.attributes["hardwaregain"].split()[0])
            for chip in self.board.chips
            for (direction, _), channel in chip.channels.items()
            if direction == "OUTPUT" and "hardwaregain" in channel.attributes
        )

    @property
    def is_sounding(self) -> bool:
        """Whether the DAC has anything to play, however much it is attenuated."""
        return self._cyclic is not None or self._tone() is not None

    def emission(self, count: int, receiver: RadioState) -> Complexes:
        """What the DAC plays, at the receiver's baseband and with full scale at 1."""
        first, rate_hz = self.board.chips[0], receiver.sample_rate_hz or 1.0
        offset_hz = float(first.of("OUTPUT", self.board.tx_lo)["frequency"]) - receiver.carrier_hz
        wave: Complexes = np.zeros(count, dtype=complex)
        if self._cyclic is not None:
            step = float(first.of("OUTPUT", "voltage0")["sampling_frequency"]) / rate_hz
            start = self._scene.random.integers(len(self._cyclic))
            wave = self._cyclic[
                (start + np.rint(step * np.arange(count)).astype(int)) % len(self._cyclic)
            ]
        elif (tone := self._tone()) is not None:
            wave, offset_hz = wave + tone[0], offset_hz + tone[1]
        if abs(offset_hz) > rate_hz / 2:
            return np.zeros(count, dtype=complex)
        return np.asarray(wave * np.exp(1j * math.tau * offset_hz / rate_hz * np.arange(count)))

    def _tone(self) -> tuple[float, float] | None:
        """The scale and signed frequency of the tone generator. I leads Q above the carrier."""
        for (_, identity), channel in self.board.dac.channels.items():
            tone = channel.attributes
            if identity.startswith("altvoltage") and tone["raw"] == "1" and float(tone["scale"]):
                return float(tone["scale"]), float(tone["frequency"]) * (
                    1 if float(tone["phase"]) else -1
                )
        return None

    def _attributes(self, device: IioDevice, address: list[str]) -> dict[str, str]:
        attributes = device.attributes if len(address) == 1 else {}
        if len(address) == 3 and (address[0], address[1]) in device.channels:
            attributes = device.of(address[0], address[1])
        if not address or address[-1] not in attributes:
            raise refuse(errno.ENOENT)
        return attributes

    def _write_chip(
        self, chip: IioDevice, address: list[str], attributes: dict[str, str], text: str
    ) -> None:
        name, model = address[-1], self._model
        if name == "hardwaregain":
            if address[0] == "OUTPUT":
                gain_db = round(_within(text, (model.muted_gain_db, 0.0)) * 20) / 20
            elif attributes["gain_control_mode"] != "manual":
                return  # dropped without an error
            else:
                band = gain_band(float(chip.of("OUTPUT", "altvoltage0")["frequency"]))
                gain_db = math.floor(_within(text, model.gain_ranges_db[band]))
            attributes[name] = f"{gain_db:.6f} dB"
        elif name == "frequency":
            attributes[name] = str(int(_within(text, model.carrier_range_hz)) // 2 * 2 - 2)
            self._retuned(chip)
        elif name == "sampling_frequency":
            rate_hz = int(_within(text, model.rate_range_hz or (0.0, 0.0))) - 1
            for channel in chip.channels.values():
                if name in channel.attributes:
                    channel.attributes[name] = str(rate_hz)
            self._retuned(chip)
        elif name == "rf_bandwidth":
            attributes[name] = str(int(min(max(float(text), 200e3), model.max_bandwidth_hz)))
        elif name != "filter_fir_config":
            attributes[name] = text

    def _retuned(self, chip: IioDevice) -> None:
        if chip is not self.board.chips[0]:
            self._chip_phases_rad[1] = self._scene.random.uniform(0.0, math.tau)


def _within(text: str, limits: tuple[float, float]) -> float:
    if not limits[0] <= float(text) <= limits[1]:
        raise refuse(errno.EINVAL)
    return float(text)
