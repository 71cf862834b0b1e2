"""Make tones, and find one roughly in a spectrum. Frequencies are in cycles per sample."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from drivers.support.numpy_types import Complexes, Floats

LEAST_SPECTRUM_SAMPLES = 32
_PROMINENCE_DB = 6.0
_SKIRT_CELLS = 6  # a step inside a segment gives a tone side lobes this far out
_DEEPEST_DB = 28.0  # under the strongest tone; a Hann window's side lobes start at 31


class Band(NamedTuple):
    """Where the tone may be, and where it is expected."""

    low: float
    high: float
    stated: float


def wrapped(cycles: float) -> float:
    return (cycles + 0.5) % 1.0 - 0.5


def turns(cycles: float, count: int) -> Complexes:
    """exp(-j 2π cycles n), as the outer product of a coarse and a fine one."""
    fine = math.isqrt(count) + 1
    steps = np.exp(np.arange(fine) * np.array([[fine], [1]]) * (-1j * math.tau * cycles))
    coarse_steps, fine_steps = steps.astype(np.complex64)
    return np.asarray((coarse_steps[:, None] * fine_steps).ravel()[:count])


def unit_phasors(phases_rad: Floats) -> Complexes:
    """In single precision, where NumPy's sine is many times faster than its exponential."""
    phases, phasors = phases_rad.astype(np.float32), np.empty(phases_rad.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(phases), np.sin(phases)
    return phasors


def vertex(values: Floats, peak: int, most: float = 0.5) -> float:
    """How far from `peak` the parabola through it and its neighbours is highest. The ends join."""
    left, top, right = (values.item((peak + step) % len(values)) for step in (-1, 0, 1))
    return float(max(-most, min(most, (right - left) / (2.0 * (2.0 * top - left - right) or 1.0))))


def coarse_cycles(segments: Complexes, band: Band) -> float:
    """Of the tones in the segments' mean spectrum, the one nearest the stated offset."""
    from scipy.signal import find_peaks

    length = segments.shape[1]
    if length < LEAST_SPECTRUM_SAMPLES:
        return band.stated
    window, size = _centring_window(length)
    spectra = fft.fft(segments * window, size, overwrite_x=True)
    levels_db = 10.0 * np.log10((np.abs(spectra) ** 2).sum(axis=0) + 1e-30, dtype=float)
    ranked_db, middle = np.sort(levels_db), size // 2
    least_db = max(ranked_db[-1] - _DEEPEST_DB, ranked_db[middle] + _PROMINENCE_DB)
    apart = _SKIRT_CELLS * size / length
    peaks = find_peaks(levels_db, least_db, distance=apart, prominence=_PROMINENCE_DB)[0].tolist()
    first = max(0, math.floor(band.low * size) + middle - 1)
    last = math.ceil(band.high * size) + middle + 1
    peak = min(
        [peak for peak in peaks if first <= peak <= last]
        or [first + int(levels_db[first : last + 1].argmax())],
        key=lambda peak: abs(peak - middle - band.stated * size),
    )
    return float(peak - middle + vertex(levels_db, peak)) / size


@lru_cache(maxsize=16)
def _centring_window(length: int) -> tuple[Complexes, int]:
    """A Hann window that also moves DC to the middle of a transform, and that transform's size."""
    size = int(fft.next_fast_len(length))
    return np.hanning(length).astype(np.float32) * turns(-(size // 2) / size, length), size
