"""How an ADI radio behaves behind iiod: its settings, its buffer queue and its transmitter."""

import errno
import math
import re
from collections import deque
from collections.abc import Callable

import numpy as np

from drivers.adi.models import MODELS, gain_band
from drivers.dwell import RadioState
from drivers.emulators.iio_tree import Board, IioDevice
from drivers.mock.scene import Scene, Timeline
from drivers.support.numpy_types import Complexes

BOOT_BUFFER_COUNT = 4
_PHASE_PER_GAIN_DB_RAD = math.radians(0.5)
_TRACKING_STEP_RAD = math.radians(5.0)
_DIVIDER, _DIVIDER_PHASE_RAD = 8, 1.0  # its filter delays the first channel alone
# A quadrature correction from another band leaves an image. These two sizes are assumed.
_CORRECTION_REACH_HZ, _STALE_IMAGE = 200e6, 0.05
_GPO_REGISTERS = (0x26, 0x27)


def refuse(code: int) -> OSError:
    return OSError(code, errno.errorcode[code])


class EmulatedRadio:
    """Methods raise OSError with the errno that iiod would send."""

    def __init__(
        self,
        driver: str,
        scene: Scene,
        timeline: Callable[[int, float], Timeline],
        serial: str,
        board: Board,
    ) -> None:
        self.board = board
        self.buffer_count = BOOT_BUFFER_COUNT
        self.on_pins: Callable[[int], object] = lambda levels: None
        self._model = MODELS[driver]
        self._scene = scene
        self._timeline = timeline
        self._registers = dict.fromkeys(_GPO_REGISTERS, 0)
        self._register = 0
        self._block_samples = 0
        self._xml = self.board.xml(
            {"hw_model": f"Emulated {self._model.title}", "hw_serial": serial}
        )
        self._devices = self.board.devices
        self._boot_phases_rad = scene.receiver_phase_rad.copy()
        self._chip_phases_rad = [0.0] * len(self.board.chips)
        self._corrected_at_hz = [0.0] * len(self.board.chips)  # where tracking last ran
        self._readers = 0
        self._queue: deque[tuple[Timeline, RadioState]] = deque()  # as each block was filled
        self._holding = False
        self._cyclic: Complexes | None = None

    def describe(self) -> bytes:
        return self._xml

    def device(self, identity: str) -> IioDevice:
        if identity not in self._devices:
            raise refuse(errno.ENODEV)
        return self._devices[identity]

    def read(self, identity: str, address: list[str]) -> str:
        value = self._attributes(self.device(identity), address)[address[-1]]
        if value == "ERROR":  # as it was on the captured board
            raise refuse(errno.EINVAL)
        if address[-1] == "direct_reg_access":
            return hex(self._registers.get(self._register, 0))
        return value

    def write(self, identity: str, address: list[str], text: str) -> None:
        device, name = self.device(identity), address[-1]
        attributes = self._attributes(device, address)
        try:
            if any(device is chip for chip in self.board.chips):
                self._write_chip(device, address, attributes, text)
            elif name == "scale" and not 0.0 <= float(text) <= 1.0:
                raise refuse(errno.EINVAL)
            elif name == "sampling_frequency":
                self._set_divider(device, float(text))
            else:
                attributes[name] = text
        except (ValueError, OverflowError) as error:
            raise refuse(errno.EINVAL) from error

    def set_buffer_count(self, device: IioDevice, count: int) -> None:
        """iiod 0.23 to 0.26 retries while the device is busy, then gives up and reports success."""
        if count < 1:
            raise refuse(errno.EINVAL)
        if device is self.board.adc and not self._readers:
            self.buffer_count = count

    def open_buffer(self, device: IioDevice, samples: int) -> None:
        """Every kernel block fills at once. A stream that another client shares is rebuilt."""
        if device is self.board.adc:
            self._readers, self._block_samples, self._holding = self._readers + 1, samples, False
            self._queue = deque([self._filled()] * self.buffer_count)
        elif device is not self.board.dac:
            raise refuse(errno.ENOSYS)

    def close_buffer(self, device: IioDevice) -> None:
        if device is self.board.adc:
            self._readers -= 1
        else:
            self._cyclic = None

    def refill(self, samples: int, mask: int) -> bytes:
        """Hand back the block held, which fills again now, and take the oldest."""
        if self.board.chips[0].attributes.get("ensm_mode", "fdd") not in ("fdd", "rx"):
            raise refuse(errno.ETIMEDOUT)
        if self._holding:
            self._queue.append(self._filled())
        (timeline, state), self._holding = self._queue.popleft(), True
        if (
            len(self.board.chips) > 1
            and self._setting(1, "INPUT", "voltage0", "quadrature_tracking_en") == "1"
        ):
            self._chip_phases_rad[1] += self._scene.random.normal(0.0, _TRACKING_STEP_RAD)
        for receiver, gain_db in enumerate((state.gains_db or ())[: len(self._boot_phases_rad)]):
            self._scene.receiver_phase_rad[receiver] = (
                self._boot_phases_rad[receiver]
                + self._chip_phases_rad[receiver // 2]
                + _PHASE_PER_GAIN_DB_RAD * (gain_db - 30.0)
            )
        codes = np.zeros((samples, self.board.channels), dtype=complex)
        sampled = self._scene.sample(timeline, samples, state, self.board.bits)
        for receiver, row in enumerate(sampled[: self.board.channels]):
            codes[:, receiver] = self._as_left(receiver, row)
        wanted = [index for index in range(2 * self.board.channels) if mask >> index & 1]
        return codes.view(np.float64)[:, wanted].astype("<i2").tobytes()

    def _filled(self) -> tuple[Timeline, RadioState]:
        state = self.state()
        return self._timeline(self._block_samples, state.sample_rate_hz or 1.0), state

    def _setting(self, chip: int, direction: str, channel: str, name: str) -> str | None:
        return self.board.chips[chip].of(direction, channel).get(name)

    def _as_left(self, receiver: int, row: Complexes) -> Complexes:
        """What the settings that outlast a program do to one receiver's samples."""
        chip, debug = receiver // 2, self.board.chips[receiver // 2].debug
        if debug.get("bist_tone", "0") != "0" or debug.get("bist_prbs", "0") != "0":
            return np.asarray(np.rint(1000 * np.exp(1j * math.tau / 32 * np.arange(len(row)))))
        if (
            debug.get("loopback", "0") != "0"
            or self._setting(chip, "OUTPUT", "altvoltage0", "powerdown") == "1"
            or self._setting(chip, "INPUT", "voltage0", "rf_port_select")
            not in (None, "A_BALANCED")
        ):
            return np.asarray(
                np.rint(self._scene.random.standard_normal(2 * len(row))).view(complex)
            )
        is_held = self._setting(chip, "INPUT", "voltage0", "quadrature_tracking_en") == "0"
        if (
            is_held
            and abs(self._carrier_hz(chip) - self._corrected_at_hz[chip]) > _CORRECTION_REACH_HZ
        ):
            row = np.rint(row + _STALE_IMAGE * row.conj())
        core = self.board.adc.channels.get(("INPUT", f"voltage{2 * receiver}"))
        turn_rad = math.asin(float(core.attributes.get("calibphase", 0))) if core else 0.0
        turn_rad += _DIVIDER_PHASE_RAD * (receiver == 0 and self._divides(self.board.adc))
        return np.asarray(np.rint(row * np.exp(1j * turn_rad))) if turn_rad else row

    def _carrier_hz(self, chip: int) -> float:
        return float(self._setting(chip, "OUTPUT", "altvoltage0", "frequency") or 0.0)

    def _chip_rate_hz(self) -> float:
        return float(self.board.chips[0].of("INPUT", "voltage0")["sampling_frequency"])

    def _divides(self, core: IioDevice) -> bool:
        rates = (own.attributes.get("sampling_frequency") for own in core.channels.values())
        return float(next(filter(None, rates), "inf")) < self._chip_rate_hz() / 2

    def _set_divider(self, core: IioDevice, rate_hz: float) -> None:
        chip_hz = self._chip_rate_hz()
        rate_hz = chip_hz // _DIVIDER if rate_hz < chip_hz / 2 else chip_hz
        for channel in core.channels.values():
            if "sampling_frequency" in channel.attributes:
                channel.attributes["sampling_frequency"] = str(round(rate_hz))

    def _access_register(self, words: list[str]) -> None:
        """An address alone selects it for reading. The pins follow 0x27 once 0x26 allows it."""
        self._register = int(words[0], 0)
        if len(words) > 1:
            self._registers[self._register] = int(words[1], 0)
            mode, levels = (self._registers[address] for address in _GPO_REGISTERS)
            if mode & 0x10 and self.on_pins(levels >> 4) is False:
                self._registers[0x27] ^= 0xF0  # pins that do not obey read back otherwise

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
            sample_rate_hz=self._chip_rate_hz()
            / (_DIVIDER if self._divides(self.board.adc) else 1),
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
        if (
            abs(offset_hz) > rate_hz / 2
            or first.of("OUTPUT", self.board.tx_lo).get("powerdown") == "1"
        ):
            return np.zeros(count, dtype=complex)
        return np.asarray(wave * np.exp(1j * math.tau * offset_hz / rate_hz * np.arange(count)))

    def _tone(self) -> tuple[float, float] | None:
        """The scale and signed frequency of the tone generator. I leads Q above the carrier."""
        for (_, identity), channel in self.board.dac.channels.items() if self.board.dac else ():
            tone = channel.attributes
            if identity.startswith("altvoltage") and tone["raw"] == "1" and float(tone["scale"]):
                return float(tone["scale"]), float(tone["frequency"]) * (
                    1 if float(tone["phase"]) else -1
                )
        return None

    def _attributes(self, device: IioDevice, address: list[str]) -> dict[str, str]:
        attributes = device.attributes if len(address) == 1 else {}
        if address[:1] == ["DEBUG"]:
            attributes = device.debug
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
            listed = re.findall(r"\d+", attributes.get("frequency_available", ""))
            limits = (float(listed[0]), float(listed[-1])) if listed else model.carrier_range_hz
            attributes[name] = str(int(_within(text, limits)) // 2 * 2 - 2)
            self._retuned(chip)
        elif name == "sampling_frequency":
            rate_hz = int(_within(text, model.rate_range_hz or (0.0, 0.0))) - 1
            cores = [
                (core, self._divides(core)) for core in (self.board.adc, self.board.dac) if core
            ]
            for channel in chip.channels.values():
                if name in channel.attributes:
                    channel.attributes[name] = str(rate_hz)
            for core, divides in cores:
                self._set_divider(core, 0.0 if divides else math.inf)
            self._retuned(chip)
        elif name == "rf_bandwidth":
            attributes[name] = str(int(min(max(float(text), 200e3), model.max_bandwidth_hz)))
        elif name == "direct_reg_access":
            self._access_register(text.split())
        elif name == "quadrature_tracking_en":
            number = next(n for n, own in enumerate(self.board.chips) if own is chip)
            if attributes[name] == "1":  # turning it off leaves its last correction applied
                self._corrected_at_hz[number] = self._carrier_hz(number)
            attributes[name] = text
        elif name == "bist_tone":
            attributes[name], _, _, _ = text.split()
        elif name != "filter_fir_config":
            attributes[name] = text

    def _retuned(self, chip: IioDevice) -> None:
        if chip is not self.board.chips[0]:
            self._chip_phases_rad[1] = self._scene.random.uniform(0.0, math.tau)


def _within(text: str, limits: tuple[float, float]) -> float:
    if not limits[0] <= float(text) <= limits[1]:
        raise refuse(errno.EINVAL)
    return float(text)
