"""The peaks of power spectra, a row for each segment, whose bins are about half a cell apart."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from drivers.pilot.cfar import REFERENCE_CELLS, median_factor
from drivers.pilot.tones import wrapped
from drivers.support.numpy_types import Floats, Indices

BESIDE = np.ravel([(cell, -cell) for cell in range(1, REFERENCE_CELLS // 2 + 1)])
_NEIGHBOURS = np.array([-1, 0, 1])


class Peaks(NamedTuple):
    """Each one's row and bin, its height, and the median of its reference cells."""

    at: Indices
    bins: Indices
    heights: Floats
    noise: Floats

    def where(self, keep: np.ndarray) -> "Peaks":
        return Peaks(*(own[keep] for own in self))


def standing_out(power: Floats, size: int, least: Floats) -> Peaks | None:
    """Those over each row's `least` that pass order-statistic CFAR, in segments of this size."""
    count = power.shape[1]
    beside = _beside(size, count)
    factor = median_factor(len(beside), size)
    # The noise is nowhere under the spectrum's lowest eighth, so few bins need the full test.
    quietest = np.sort(power[:, :: max(1, count // 128)])[:, min(16, count // 8)]
    is_high = power > np.maximum(factor * quietest, least)[:, None]
    at, bins = np.divmod(is_high.ravel().nonzero()[0], count)
    if not len(at):
        return None
    left, heights, right = power[at[:, None], (bins[:, None] + _NEIGHBOURS) % count].T
    is_top = (heights >= left) & (heights > right)
    at, bins, heights = at[is_top], bins[is_top], heights[is_top]
    noise = np.sort(power[at[:, None], (bins[:, None] + beside) % count])[:, len(beside) // 2]
    return Peaks(at, bins, heights, noise).where(heights > factor * noise)


def interpolated(power: Floats, top: int, length: int) -> float:
    """A peak's frequency. A tone's magnitudes m follow a sinc, so with bins h cells apart it lies

    (m₊ - m₋) / (m₊ + m₋ - 2 m₀ cos πh) bins from the highest.
    """
    bins = len(power)
    left, middle, right = power.item(top - 1), power.item(top), power.item(top + 1 - bins)
    bend = left**0.5 + right**0.5 - 2.0 * middle**0.5 * math.cos(math.pi * length / bins)
    shift = (right**0.5 - left**0.5) / bend if bend > 0.0 else 0.0
    return float(wrapped((top + max(-0.5, min(0.5, shift))) / bins))


@lru_cache(maxsize=32)
def _beside(size: int, bins: int) -> Indices:
    """How many bins away each of a tone's reference cells is."""
    return np.asarray(np.rint(BESIDE[: size - 3] * bins / size), int)
