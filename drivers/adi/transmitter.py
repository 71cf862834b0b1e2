"""The pilot transmitter, which must be silent after every exit."""

import atexit
import math
from contextlib import suppress
from typing import Any

import numpy as np

from drivers.adi import known_state
from drivers.adi.link import Link
from drivers.adi.radio import (
    CARRIER_TOLERANCE_HZ,
    RATE_TOLERANCE,
    apply_sample_rate,
    default_bandwidth_hz,
)
from drivers.adi.settings import RadioSettings, TransmitterSettings
from drivers.pilot.waveform import Pilot, zadoff_chu
from drivers.support.errors import HardwareError
from drivers.support.interrupts import uninterrupted
from drivers.support.numpy_types import Complexes

_SCALE = 0.5  # of the DAC's full scale
_GAIN_TOLERANCE_DB = 0.26
_LEAST_BUFFER_CHIPS = 4096
_MUTE_TRIES = 2
_WIDEST_HZ = 40_000_000  # an AD936x's transmit filter


class AdiTransmitter:
    """With `shared`, the link is the receiving radio's, which sets the rate and closes it."""

    def __init__(
        self,
        settings: TransmitterSettings,
        radio: RadioSettings,
        pilot: Pilot,
        link: Link,
        shared: bool,
    ) -> None:
        self._settings = settings
        self._radio = radio
        self._pilot = pilot
        self._link = link
        self._shared = shared
        self._may_be_sounding = self._is_keyed = self._has_hopped = False

    def open(self) -> None:
        link, settings = self._link, self._settings
        link.connect()
        channels = self._channels()
        if not channels:
            raise link.fault(
                "it has no DAC, so it cannot send the pilot. Use another source, or name a second "
                "radio in transmitter.uri."
            )
        if settings.channel >= len(channels):
            raise link.fault(
                f"it has no transmit channel {settings.channel}. Change transmitter.channel."
            )
        if not self._may_be_sounding:
            self._may_be_sounding = True
            atexit.register(self.close)
        self._mute()
        if link.model.rate_range_hz is not None:
            rate_hz = self._radio.sample_rate_hz
            if not self._shared:
                known_state.prepare_chips(link)
                apply_sample_rate(link, rate_hz)
            rate_hz = float(link.confirm(link.model.rate, rate_hz, RATE_TOLERANCE * rate_hz))
            bandwidth_hz = min(default_bandwidth_hz(link, self._radio), _WIDEST_HZ)
            known_state.prepare_transmitter(link, settings.rf_port, rate_hz, bandwidth_hz)
        if not self._shared or link.model.tx_lo != link.model.rx_lo:
            link.set(link.model.tx_lo, round(self._radio.carrier_hz), CARRIER_TOLERANCE_HZ)
        self.key(True)

    def key(self, on: bool) -> None:
        self._is_keyed = on
        if not on:
            self._mute()
            return
        self._link.call("start the pilot", self._start)
        self._set_gain(self._settings.gain_db)  # last, so that nothing radiates off frequency

    def tune(self, carrier_hz: float) -> None:
        """Attenuated meanwhile, since a synthesiser sweeps the band as it locks."""
        with uninterrupted():  # after a fault it stays so until the reconnection opens it again
            self._set_gain(self._link.model.muted_gain_db)
            self._has_hopped = True
            self._link.set(self._link.model.tx_lo, round(carrier_hz), CARRIER_TOLERANCE_HZ)
            if self._is_keyed:
                self._set_gain(self._settings.gain_db)

    def _set_gain(self, gain_db: float) -> None:
        channel = self._link.model.channels[self._settings.channel]
        self._link.set(f"tx_hardwaregain_{channel}", gain_db, _GAIN_TOLERANCE_DB)

    def close(self) -> None:
        with uninterrupted():
            try:
                if self._may_be_sounding:
                    self._silence()
            finally:
                if not self._shared:
                    self._link.drop()

    def _silence(self) -> None:
        atexit.unregister(self.close)
        for _ in range(_MUTE_TRIES):
            # A failure drops the link, so the next try is on a new connection.
            with suppress(HardwareError):
                self._link.connect()
                self._mute()
                self._may_be_sounding = self._is_keyed = False
                if self._has_hopped:
                    self.tune(self._radio.carrier_hz)
                    self._has_hopped = False
                return
        if not self._may_be_sounding:
            return
        raise self._link.fault(
            "it cannot be reached to mute the pilot and MAY STILL BE TRANSMITTING. Power it off."
        )

    def _channels(self) -> list[str]:
        """A one-channel Pluto serves well as a transmitter."""

        def present(device: Any) -> list[str]:
            return [
                name
                for index, name in enumerate(self._link.model.channels)
                if 2 * index < len(device._tx_channel_names)
            ]

        return self._link.call("list its transmit channels", present)

    def _mute(self) -> None:
        link = self._link
        for channel in self._channels():
            link.set(f"tx_hardwaregain_{channel}", link.model.muted_gain_db, _GAIN_TOLERANCE_DB)

        def stop(device: Any) -> None:
            # Closing the buffer hands the DAC back to the tone generator, so zero that first.
            device.dds_scales = [0] * len(device.dds_scales or ())
            device.tx_destroy_buffer()

        link.call("stop the pilot", stop)

    def _start(self, device: Any) -> None:
        channel = self._settings.channel
        if self._pilot.kind == "tone":
            device.dds_single_tone(round(self._pilot.offset_hz), _SCALE, channel)
            return
        rate_hz = float(getattr(device, self._link.model.tx_rate))
        device.tx_enabled_channels = [channel]
        device.tx_cyclic_buffer = True
        device.tx(_cyclic_buffer(self._pilot, self._radio.sample_rate_hz, rate_hz))


def _cyclic_buffer(pilot: Pilot, chip_rate_hz: float, dac_rate_hz: float) -> Complexes:
    """Whole periods of the sequence and of its offset, in DAC codes."""
    from scipy.signal import resample

    periods = 8 * math.ceil(_LEAST_BUFFER_CHIPS / (8 * pilot.length))
    chips = np.tile(zadoff_chu(pilot.length, pilot.root), periods)
    length = round(len(chips) * round(dac_rate_hz / chip_rate_hz, 3))
    turns = round(pilot.offset_hz * length / dac_rate_hz)
    wave = resample(chips, length) * np.exp(1j * math.tau * turns * np.arange(length) / length)
    # Interpolation overshoots, and pyadi wraps a code that is too large.
    return np.asarray(np.round(wave * 32767 * min(_SCALE, 1.0 / np.abs(wave).max())))
