"""Measure a sequencer's clock and its switch's settling, from one long buffer.

The signal steps at the edges of slots and nowhere else, so the size of its change has a spectral
line at the true slot rate. With the edges placed, every step is scaled to run from 1 to 0, and
their mean is the switch's step response.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from drivers.capture.slots import steady_in_a_slot
from drivers.pilot.tones import unit_phasors
from drivers.support.numpy_types import Complexes, Floats

SETTLED = 0.1  # of a step, which is 6° or 1 dB
_BLOCKS_PER_SLOT = 500
_WIDEST_CLOCK_ERROR = 0.3  # short of where the cycle's other lines could pass for the slots'
_PADDING = 16
_PROMINENCE = 25.0  # in power, over the median: noise reaches this once in ten million lines
_SIGMAS = 4.5


class Stepping(NamedTuple):
    """`clock_error` is by what share a slot is too long."""

    clock_error: float
    settling_samples: float


def measure_stepping(rows: Complexes, slot_samples: float, cycles: float | None) -> Stepping | None:
    """None if no steps show. One receiver needs its tone's rough `cycles` per sample."""
    block = max(1, round(slot_samples / _BLOCKS_PER_SLOT))
    blocks, nominal = steady_in_a_slot(rows, block, cycles).astype(complex), slot_samples / block
    if len(rows) == 1:
        # The cycle runs forwards and backwards, so its steps cancel in this mean.
        lag = round(nominal / 8)
        rate = np.angle(np.vdot(blocks[0, :-lag], blocks[0, lag:])) / lag
        blocks = blocks * unit_phasors(-rate * np.arange(blocks.shape[1]))
    if (period := _period(_changes(blocks, round(nominal / 4)), nominal)) is None:
        return None
    first, period = _edges(_changes(blocks, round(nominal / 16)), period)
    return Stepping(period / nominal - 1.0, block * _unsettled_blocks(blocks, first, period))


def _changes(blocks: Complexes, width: int) -> Floats:
    """At each block, how far the mean of the `width` after it is from the mean of those before."""
    sums = np.cumsum(blocks, axis=1)
    steps = sums[:, 2 * width :] - 2.0 * sums[:, width:-width] + sums[:, : -2 * width]
    return np.pad((np.abs(steps) ** 2).sum(axis=0), width, mode="median")


def _period(changes: Floats, nominal: float) -> float | None:
    size = _PADDING * len(changes)
    power = np.abs(fft.rfft(changes - changes.mean(), size)) ** 2
    low, high = (round(size / nominal / (1.0 + sign * _WIDEST_CLOCK_ERROR)) for sign in (1, -1))
    peak = low + int(power[low:high].argmax())
    return size / peak if power[peak] > _PROMINENCE * np.median(power[low:high]) else None


def _edges(changes: Floats, rough: float) -> tuple[float, float]:
    """The first edge and the period, under which the changes add up highest."""
    numbers = np.arange(int(len(changes) / rough) - 2)
    periods = rough + np.arange(-rough / 4, rough / 4) / len(numbers)
    starts = np.arange(int(rough))
    offsets = np.rint(periods[:, None] * numbers).astype(int)
    heights = np.array([changes[starts[:, None] + own].sum(axis=1) for own in offsets])
    which, start = np.unravel_index(heights.argmax(), heights.shape)
    return float(start), float(periods[which])


def _unsettled_blocks(blocks: Complexes, first: float, period: float) -> int:
    half, end = int(period / 2), int(period / 8)
    edges = np.rint(np.arange(first + period, blocks.shape[1] - half - 1, period)).astype(int)
    around = blocks[:, edges[:, None] + np.arange(-half, half)]
    before, after = around[:, :, :end].mean(axis=2), around[:, :, -end:].mean(axis=2)
    steps = before - after
    left = np.einsum("ce,ceb->b", steps.conj(), around - after[:, :, None]) / np.vdot(steps, steps)
    limit = max(SETTLED, _SIGMAS * float(left[-end:].std()))
    unsettled = np.flatnonzero(np.minimum(np.abs(left), np.abs(left - 1.0)) > limit)
    return int(np.ptp(unsettled)) + 1 if len(unsettled) else 0
