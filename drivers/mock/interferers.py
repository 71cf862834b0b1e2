"""The waveforms of other transmitters, each at unit power while it is on."""

import math

import numpy as np

from drivers.mock.settings import InterfererSettings
from drivers.support.numpy_types import Complexes, Floats

# Bluetooth Low Energy: Gaussian FSK at 1 Mb/s, a modulation index of 0.5 and a BT of 0.5.
_BIT_RATE_HZ = 1e6
_DEVIATION_HZ = 250e3
_PULSE_SIGMA_BITS = math.sqrt(math.log(2.0)) / (math.tau * 0.5)
_BURSTS_DUTY = 0.3


def gate(
    duty: float, slot_ms: float, count: int, rate_hz: float, random: np.random.Generator
) -> Floats:
    """1 in the slots that are on. A buffer starts anywhere in a slot."""
    on: Floats = np.ones(count)
    if duty < 1.0:
        slots = (np.arange(count) * (1e3 / (slot_ms * rate_hz)) + random.random()).astype(int)
        on *= (random.random(slots[-1] + 1) < duty)[slots]
    return on


def interfering_waveform(
    settings: InterfererSettings,
    count: int,
    rate_hz: float,
    time_s: float,
    random: np.random.Generator,
) -> Complexes:
    """What lies outside the sampled band is filtered away."""
    duty = settings.duty or (_BURSTS_DUTY if settings.kind == "bursts" else 1.0)
    on = gate(duty, settings.burst_ms, count, rate_hz, random)
    if settings.kind == "bursts":
        return np.asarray(on * random.standard_normal(2 * count).view(complex) / math.sqrt(2.0))
    hertz = np.full(count, settings.offset_hz)
    if settings.kind == "sweep":
        sweeps = (time_s + np.arange(count) / rate_hz) * 1e3 / settings.sweep_ms
        hertz += settings.span_hz * (sweeps % 1.0 - 0.5)
    elif settings.kind == "bluetooth":
        hertz += _DEVIATION_HZ * _smoothed_bits(count, rate_hz, random)
    turns = np.cumsum(hertz) / rate_hz + random.random()
    return np.asarray(on * (np.abs(hertz) < rate_hz / 2) * np.exp(1j * math.tau * turns))


def _smoothed_bits(count: int, rate_hz: float, random: np.random.Generator) -> Floats:
    from scipy.ndimage import gaussian_filter1d

    bits = (np.arange(count) * _BIT_RATE_HZ / rate_hz + random.random()).astype(int)
    levels = random.choice([-1.0, 1.0], bits[-1] + 1)[bits]
    return np.asarray(gaussian_filter1d(levels, _PULSE_SIGMA_BITS * rate_hz / _BIT_RATE_HZ))
