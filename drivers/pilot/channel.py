"""The part of a dwell that a pilot of unknown waveform fills: all of it, or one channel.

A channel is the bins of a Hann-windowed spectrum that lie within its bandwidth. The window keeps a
strong neighbour out, at the cost of making neighbouring bins alike (F. J. Harris, "On the use of
windows for harmonic analysis with the discrete Fourier transform", Proc. IEEE 66(1), 1978).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from drivers.dwell import Dwell
from drivers.pilot.tones import wrapped
from drivers.pilot.waveform import Pilot
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes

_BINS_PER_SNAPSHOT = 35 / 18  # the sum of the squared correlations of a Hann bin with all others
_LEAST_BINS = 6


class Channel(NamedTuple):
    """`values` have the covariance of `snapshots` independent ones, and the energy of `samples`."""

    values: Complexes
    snapshots: int
    samples: int


def channel_of(dwell: Dwell, pilot: Pilot | None, rate_hz: float | None = None) -> Channel:
    """With no pilot, the whole band less its DC."""
    rows = dwell.samples.astype(complex, order="C")
    length, keep_dc = rows.shape[1], dwell.demodulated or (pilot is not None and pilot.keep_dc)
    if not keep_dc:
        rows -= rows.mean(axis=1, keepdims=True)
    if pilot is None or pilot.bandwidth_hz is None or dwell.demodulated:
        return Channel(rows, length - (not keep_dc), length)
    if rate_hz is None:
        raise InputError("pilot.bandwidth_hz needs the recording's core:sample_rate")
    apart = np.abs(wrapped(fft.fftfreq(length) - pilot.offset_hz / rate_hz))
    inside = apart <= pilot.bandwidth_hz / rate_hz / 2.0
    if inside.sum() < _LEAST_BINS:
        raise InputError(
            f"a dwell of {length} samples is too short to pick out pilot.bandwidth_hz of "
            f"{pilot.bandwidth_hz:g} Hz: each needs "
            f"{math.ceil(_LEAST_BINS * rate_hz / pilot.bandwidth_hz)}. Raise the stages' samples, "
            "or lower the sample rate."
        )
    window, snapshots = np.hanning(length), round(inside.sum() / _BINS_PER_SNAPSHOT)
    share = snapshots / inside.sum()
    bins = fft.fft(rows * window)[:, inside] * math.sqrt(share / (window @ window))
    return Channel(np.ascontiguousarray(bins), snapshots, round(share * length))
