"""A source as it is really built: its frequency's error, and the envelope on its carrier."""

import math

import numpy as np

from drivers.mock.settings import OscillatorSettings
from drivers.support.numpy_types import Complexes, Floats

_SKIRT_HZ = 1e3  # where the phase noise is stated
_WARM_UP_S = 60.0  # the drift dies away with this time constant, as a crystal's does


def frequency_error_hz(settings: OscillatorSettings, carrier_hz: float) -> float:
    return 1e-6 * settings.crystal_ppm * carrier_hz


def envelope(
    settings: OscillatorSettings,
    count: int,
    rate_hz: float,
    time_s: float,
    random: np.random.Generator,
) -> Complexes | float:
    """A buffer's worth, of unit magnitude. An ideal source draws nothing from `random`."""
    if settings == OscillatorSettings(crystal_ppm=settings.crystal_ppm):
        return 1.0
    seconds = np.arange(count) / rate_hz
    fading = math.exp(-time_s / _WARM_UP_S)
    drifted_hz = settings.drift_hz_s * (_WARM_UP_S * (1.0 - fading) + fading * seconds / 2.0)
    phases: Floats = math.tau * drifted_hz * seconds
    for level_dbc, hz in (
        (settings.hum_dbc, settings.hum_hz),
        (settings.spur_dbc, settings.spur_hz),
    ):
        if level_dbc is not None:  # a phase swing of β gives each side band β/2 of the carrier
            swing = 2.0 * 10.0 ** (level_dbc / 20.0)
            phases += swing * np.sin(math.tau * (hz * seconds + random.random()))
    if settings.phase_noise_dbc_hz is not None:
        # A random walk whose variance grows by D a second has a skirt of D / (2π f)² per hertz.
        growth = (math.tau * _SKIRT_HZ) ** 2 * 10.0 ** (settings.phase_noise_dbc_hz / 10.0)
        phases += random.normal(0.0, math.sqrt(growth / rate_hz), count).cumsum()
    return np.asarray(np.exp(1j * phases))
