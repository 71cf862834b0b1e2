"""The receivers of an ADI radio."""

import math
import time
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import numpy as np

from drivers.adi import known_state
from drivers.adi.buffers import FRESH_S, Buffers
from drivers.adi.link import Link
from drivers.adi.models import gain_band
from drivers.adi.settings import RadioSettings
from drivers.dwell import RadioState
from drivers.support.numpy_types import Complexes

CARRIER_TOLERANCE_HZ = 1e3
RATE_TOLERANCE = 0.01
_BANDWIDTH_TOLERANCE = 0.1
_GAIN_TOLERANCE_DB = 0.99  # the AD936x steps by whole decibels
_LEAST_BANDWIDTH_HZ = 200e3
NO_SERIAL = "none, at"
_FEWER_RECEIVERS = (
    "An AD9364 has only one, and so has an AD9361 under a one-channel FPGA design. One receiver is "
    "enough with `switch.driver: sequencer`."
)
_SECOND_PLUTO_RECEIVER = (
    "One receiver is enough with `switch.driver: sequencer`. Or enable the second on ADI's own "
    "Rev C or D board, where it is a U.FL socket inside the case: log in and run fw_setenv "
    "attr_name compatible; fw_setenv attr_val ad9361; fw_setenv compatible ad9361; fw_setenv "
    "mode 2r2t; reboot. Those steps are reported not to work on a Pluto+, an ANTSDR or tezuka "
    "firmware; there, follow the maker's own for 2r2t."
)


def apply_sample_rate(link: Link, rate_hz: float) -> float:
    model, remedy = link.model, ""
    if model.rate_range_hz is None:
        remedy = "Its profile sets the rate: put that rate in radio.sample_rate_hz."
    else:
        link.write(model.rate, round(rate_hz))
    return float(link.confirm(model.rate, round(rate_hz), RATE_TOLERANCE * rate_hz, remedy))


def default_bandwidth_hz(link: Link, settings: RadioSettings) -> int:
    return round(
        min(max(settings.sample_rate_hz, _LEAST_BANDWIDTH_HZ), link.model.max_bandwidth_hz)
    )


class AdiRadio:
    def __init__(self, settings: RadioSettings, link: Link, receivers: int) -> None:
        self.buffers = Buffers(link, settings.sample_rate_hz)
        self._settings = settings
        self._link = link
        self._model = link.model
        self._receivers = receivers
        self._state = RadioState(settings.carrier_hz)
        self._full_scale = 1.0
        self._ahead: tuple[Future[RadioState], float] | None = None
        self._channels = link.model.channels

    def open(self) -> None:
        link, settings, model = self._link, self._settings, self._model
        link.connect()
        try:
            serial = self._identify()
            known_state.prepare_chips(link)
            rate_hz = apply_sample_rate(link, settings.sample_rate_hz)
            known_state.prepare_receivers(link, settings.rf_port, rate_hz)
            carrier_hz = self._apply_carrier(settings.carrier_hz)
            bandwidth_hz, gains_db = self._apply_bandwidth(), self._apply_gains()
            known_state.hold_quadrature_correction(link)
            link.write("rx_enabled_channels", list(range(len(self._channels))))
            self.buffers = Buffers(link, rate_hz)
            self.buffers.test_queue(self._set_loud)
        except BaseException:
            link.drop()
            raise
        chips = 1 + (self._receivers - 1) * len(model.chips) // len(model.channels)
        self._state = RadioState(carrier_hz, rate_hz, bandwidth_hz, gains_db, serial, None, chips)

    def close(self) -> None:
        self._ahead = None
        self._link.drop()

    def tune(self, carrier_hz: float) -> None:
        self._ahead = None
        self._link.connect()  # to go home even after a fault
        self._state = replace(self._state, carrier_hz=self._apply_carrier(carrier_hz))

    def read_state_ahead(self) -> None:
        self._ahead = (self._link.meanwhile(self._read_state), time.monotonic())

    def state(self) -> RadioState:
        """Read after the last capture: another client could have changed what a table rests on."""
        ahead, self._ahead = self._ahead, None
        if ahead is None or time.monotonic() - ahead[1] > FRESH_S:
            return self._read_state()
        return self._link.result_of(ahead[0])

    def _read_state(self) -> RadioState:
        link, state = self._link, self._state
        for chip in self._model.chips:
            link.confirm(self._model.rx_lo + chip, state.carrier_hz, CARRIER_TOLERANCE_HZ)
        for channel, gain_db in zip(self._channels, state.gains_db or (), strict=False):
            link.confirm(f"rx_hardwaregain_{channel}", gain_db, 0.1)
        rate_hz = known_state.delivered_rate_hz(link)
        if rate_hz and not math.isclose(rate_hz, state.sample_rate_hz or rate_hz, rel_tol=1e-4):
            raise link.fault(
                f"its sample rate has changed to {rate_hz:.0f}. Stop other programs using it."
            )
        return replace(state, temperature_c=link.call("read its temperature", _temperature_c))

    def capture(self, samples: int) -> Complexes:
        return self._scaled(self.buffers.capture(samples))

    def stream(self, samples: int, follows_on: bool, reads_on: bool) -> Complexes:
        return self._scaled(self.buffers.stream(samples, follows_on, reads_on))

    def _scaled(self, block: Complexes) -> Complexes:
        self._ahead = None  # a state from before these samples does not vouch for them
        block.view(np.float32)[:] *= 1.0 / self._full_scale
        return block

    def _set_loud(self, loud: bool) -> None:
        lowest_db = self._model.gain_ranges_db[gain_band(self._settings.carrier_hz)][0]
        gain_db = self._settings.gain_db[0] if loud else lowest_db
        self._link.write(f"rx_hardwaregain_{self._channels[0]}", gain_db)

    def _identify(self) -> str:
        """Its serial. A board with none goes by the rig's name for it, or by its address."""

        def inspect(device: Any) -> tuple[dict[str, str], int]:
            names = device._rx_channel_names
            if names:
                self._full_scale = float(
                    1 << (device._rxadc.find_channel(names[0]).data_format.bits - 1)
                )
            return dict(device.ctx.attrs), len(names) // 2

        facts, present = self._link.call("identify itself", inspect)
        serial, expected = facts.get("hw_serial", "").strip(), self._settings.serial
        if serial and expected not in (None, serial):
            raise self._link.fault(
                f"its serial is {serial}, but the rig file expects {expected}. Check radio.uri, or "
                "change radio.serial."
            )
        if present < self._receivers:
            is_pluto = self._settings.driver == "pluto" and "hw_model" in facts
            raise self._link.fault(
                f"it has {present} of the {self._receivers} receivers that the wiring uses. "
                + (_SECOND_PLUTO_RECEIVER if is_pluto else _FEWER_RECEIVERS)
            )
        self._channels = self._model.channels[:present]
        return serial or expected or f"{NO_SERIAL} {self._link.uri}"

    def _apply_carrier(self, carrier_hz: float) -> float:
        found_hz = [
            self._link.set(self._model.rx_lo + chip, round(carrier_hz), CARRIER_TOLERANCE_HZ)
            for chip in self._model.chips
        ]
        return float(found_hz[0])

    def _apply_bandwidth(self) -> float:
        settings, model = self._settings, self._model
        if model.rate_range_hz is None and settings.bandwidth_hz is None:
            return float(
                self._link.call("read its bandwidth", lambda device: device.rx_rf_bandwidth)
            )
        wanted_hz = round(settings.bandwidth_hz or default_bandwidth_hz(self._link, settings))
        apply = self._link.confirm if model.rate_range_hz is None else self._link.set
        found_hz = [
            apply(f"rx_rf_bandwidth{chip}", wanted_hz, _BANDWIDTH_TOLERANCE * wanted_hz)
            for chip in model.chips
        ]
        return float(found_hz[0])

    def _apply_gains(self) -> tuple[float, ...]:
        channels, found_db = self._channels, []
        for channel, gain_db in zip(channels, self._settings.gains_db(len(channels)), strict=True):
            # First, because a gain written under AGC is dropped without an error.
            self._link.set(f"gain_control_mode_{channel}", "manual")
            found_db.append(
                float(self._link.set(f"rx_hardwaregain_{channel}", gain_db, _GAIN_TOLERANCE_DB))
            )
        return tuple(found_db[: self._receivers])


def _temperature_c(device: Any) -> float | None:
    sensor = device._ctrl.find_channel("temp0")
    if sensor is None or "input" not in sensor.attrs:
        return None
    try:
        return float(sensor.attrs["input"].value) / 1e3
    except OSError as error:
        if isinstance(error, ConnectionError | TimeoutError):
            raise
        return None  # some attributes are listed but cannot be read
