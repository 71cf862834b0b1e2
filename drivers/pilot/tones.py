"""Tones and bands. Frequencies are in cycles per sample, and wrap round as a spectrum does."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from drivers.support.numpy_types import Complexes, Floats


class Band(NamedTuple):
    """Where a tone may be, and where it is expected. It may reach past half the sample rate."""

    low: float
    high: float
    stated: float

    def holds(self, cycles: Any) -> Any:
        return (cycles - self.low) % 1.0 <= self.high - self.low


def wrapped(cycles: Any) -> Any:
    return (cycles + 0.5) % 1.0 - 0.5


def turns(cycles: Any, count: int) -> Complexes:
    """exp(-j 2π cycles n) along a new last axis, as the product of a coarse and a fine one."""
    fine = math.isqrt(count) + 1
    laps = np.multiply.outer(cycles, _times(fine))
    steps = unit_phasors((np.rint(laps) - laps) * math.tau)
    table: Complexes = steps[..., :fine, None] * steps[..., None, fine:]
    return table.reshape(*table.shape[:-2], fine * fine)[..., :count]


@cache
def _times(fine: int) -> Floats:
    return np.concatenate([np.arange(fine) * float(fine), np.arange(fine)])


def unit_phasors(phases_rad: Floats) -> Complexes:
    """In single precision, where NumPy's sine is many times faster than its exponential."""
    phases, phasors = phases_rad.astype(np.float32), np.empty(phases_rad.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(phases), np.sin(phases)
    return phasors


def vertex(values: Floats, peak: int) -> float:
    """How far from `peak` the parabola through it and its neighbours is highest. The ends join."""
    left, top, right = values.item(peak - 1), values.item(peak), values.item(peak + 1 - len(values))
    return float(max(-0.5, min(0.5, (right - left) / (2.0 * (2.0 * top - left - right) or 1.0))))
