"""The receivers of an ADI radio."""

from dataclasses import replace
from typing import Any

import numpy as np

from drivers.adi.link import Link
from drivers.adi.settings import RadioSettings
from drivers.dwell import RadioState
from drivers.support.numpy_types import Complexes

CARRIER_TOLERANCE_HZ = 1e3
RATE_TOLERANCE = 0.01
_BANDWIDTH_TOLERANCE = 0.1
_GAIN_TOLERANCE_DB = 0.99  # the AD936x steps by whole decibels
_LEAST_BANDWIDTH_HZ = 200e3
_FIFO_SAMPLES = 64  # the FPGA may still hold a few from before the buffer began


def apply_sample_rate(link: Link, rate_hz: float) -> float:
    model, remedy = link.model, ""
    if model.rate_range_hz is None:
        remedy = "Its profile sets the rate: put that rate in radio.sample_rate_hz."
    else:
        link.write(model.rate, round(rate_hz))
    return float(link.confirm(model.rate, round(rate_hz), RATE_TOLERANCE * rate_hz, remedy))


class AdiRadio:
    """The kernel queues buffers ahead of any request, so they may predate a switch change.

    Two measures rule that out: the queue is cut to one buffer, which also fails if another client
    is streaming, and the buffer is destroyed after every capture. `stale_protection=False` drops
    both, and exists to show that they matter.
    """

    def __init__(
        self, settings: RadioSettings, link: Link, receivers: int, stale_protection: bool = True
    ) -> None:
        self._settings = settings
        self._link = link
        self._model = link.model
        self._receivers = receivers
        self._stale_protection = stale_protection
        self._state = RadioState(settings.carrier_hz)
        self._full_scale = 1.0

    def open(self) -> None:
        link, settings, model = self._link, self._settings, self._model
        link.connect()
        try:
            serial = self._identify()
            rate_hz = apply_sample_rate(link, settings.sample_rate_hz)
            carrier_hz = self._apply_carrier(settings.carrier_hz)
            bandwidth_hz, gains_db = self._apply_bandwidth(), self._apply_gains()
            link.call("set up its buffer", self._prepare_buffer)
        except BaseException:
            link.drop()
            raise
        chips = 1 + (self._receivers - 1) * len(model.chips) // len(model.channels)
        self._state = RadioState(carrier_hz, rate_hz, bandwidth_hz, gains_db, serial, None, chips)

    def close(self) -> None:
        self._link.drop()

    def tune(self, carrier_hz: float) -> None:
        self._link.connect()  # to go home even after a fault
        self._state = replace(self._state, carrier_hz=self._apply_carrier(carrier_hz))

    def state(self) -> RadioState:
        """Read afresh, since another client could have changed what a calibration rests on."""
        link, state = self._link, self._state
        link.confirm(self._model.rx_lo, state.carrier_hz, CARRIER_TOLERANCE_HZ)
        for channel, gain_db in zip(self._model.channels, state.gains_db or (), strict=False):
            link.confirm(f"rx_hardwaregain_{channel}", gain_db, 0.1)
        return replace(state, temperature_c=link.call("read its temperature", _temperature_c))

    def capture(self, samples: int) -> Complexes:
        length = -(-(samples + _FIFO_SAMPLES) // 8) * 8  # DMA moves whole words
        # iiod is given half the client's timeout, and must be able to fill the buffer in that.
        filling_s = 2.0 * length / (self._state.sample_rate_hz or 1.0)

        def receive(device: Any) -> Any:
            if filling_s > self._link.timeout_s / 10:
                device.ctx.set_timeout(round(1e3 * (self._link.timeout_s + 4.0 * filling_s)))
            if self._stale_protection or device.rx_buffer_size != length:
                device.rx_destroy_buffer()  # until then pyadi ignores a new size
                device.rx_buffer_size = length
            rows = device.rx()
            if self._stale_protection:
                device.rx_destroy_buffer()
            return rows

        rows = self._link.call("capture", receive)
        shortest = min(len(row) for row in rows)
        if shortest != length:
            self._link.drop()
            raise self._link.fault(
                f"a capture was {'short' if shortest else 'empty'}: {shortest} of {length} samples "
                "arrived. Check its cable, and stop other programs using it."
            )
        block: Complexes = np.array(rows)[:, _FIFO_SAMPLES : _FIFO_SAMPLES + samples]
        return block / self._full_scale

    def _identify(self) -> str | None:
        def inspect(device: Any) -> tuple[str | None, int]:
            found = [device._rxadc.find_channel(name) for name in device.rx_channel_names]
            if found[0] is not None:
                self._full_scale = float(1 << (found[0].data_format.bits - 1))
            return device.ctx.attrs.get("hw_serial") or None, sum(c is not None for c in found) // 2

        serial, channels = self._link.call("identify itself", inspect)
        expected = self._settings.serial
        if expected is not None and serial != expected:
            raise self._link.fault(
                f"its serial is {serial or 'not reported'}, but the rig file expects {expected}. "
                "Check radio.uri, or change radio.serial."
            )
        if channels < len(self._model.channels):
            raise self._link.fault(
                f"it has {channels} of its {len(self._model.channels)} receivers enabled. "
                + self._model.one_channel_remedy
            )
        return serial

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
        default_hz = min(max(settings.sample_rate_hz, _LEAST_BANDWIDTH_HZ), model.max_bandwidth_hz)
        wanted_hz = round(settings.bandwidth_hz or default_hz)
        apply = self._link.confirm if model.rate_range_hz is None else self._link.set
        found_hz = [
            apply(f"rx_rf_bandwidth{chip}", wanted_hz, _BANDWIDTH_TOLERANCE * wanted_hz)
            for chip in model.chips
        ]
        return float(found_hz[0])

    def _apply_gains(self) -> tuple[float, ...]:
        channels, found_db = self._model.channels, []
        for channel, gain_db in zip(channels, self._settings.gains_db(len(channels)), strict=True):
            # First, because a gain written under AGC is dropped without an error.
            self._link.set(f"gain_control_mode_{channel}", "manual")
            found_db.append(
                float(self._link.set(f"rx_hardwaregain_{channel}", gain_db, _GAIN_TOLERANCE_DB))
            )
        return tuple(found_db[: self._receivers])

    def _prepare_buffer(self, device: Any) -> None:
        device.rx_enabled_channels = list(range(len(self._model.channels)))
        if self._stale_protection:
            device._rxadc.set_kernel_buffers_count(1)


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
