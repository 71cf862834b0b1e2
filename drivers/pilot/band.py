"""The band's spectrum, for people to look at."""

import math
from collections.abc import Sequence

import numpy as np

from drivers.dwell import Dwell

_LEAST_POWER = 1e-20


def band_spectrum(dwells: Sequence[Dwell], rate_hz: float, bins: int) -> dict[str, list[float]]:
    """Welch's average over all dwells and channels, scaled so that a tone reads its own power."""
    from scipy.signal import welch

    powers = []
    for dwell in dwells:
        rows = dwell.stepped[0][None] if dwell.stepped else dwell.samples
        length = min(bins, rows.shape[1])
        powers.append(
            welch(rows, nperseg=length, nfft=bins, return_onesided=False, scaling="spectrum")[1]
        )
    mean = np.fft.fftshift(np.concatenate(powers).mean(axis=0))
    return {
        "offset_hz": np.fft.fftshift(np.fft.fftfreq(bins, 1.0 / rate_hz)).tolist(),
        "level_dbfs": (10.0 * np.log10(np.maximum(mean, _LEAST_POWER))).tolist(),
    }


def noise_floor(dwells: Sequence[Dwell]) -> float:
    """Per sample, from the median bin, which narrow signals do not move."""
    bins = []
    for dwell in dwells:
        window = np.hanning(dwell.samples.shape[1])
        bins.append(np.abs(np.fft.fft(dwell.samples * window)).ravel() ** 2 / (window @ window))
    return float(np.median(np.concatenate(bins))) / math.log(2.0)
