"""Thresholds at a constant false-alarm rate (CFAR).

A *rarity* of r means that noise passes a test once in exp(r) tries. A *cell* is one over a
segment's length in frequency, and *reference cells* are those that a signal under test cannot fill.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from drivers.support.numpy_types import Complexes, Floats

PROOF_RARITY = 18.0  # for what a result rests on: 1e-8, which leaves room to search 100 cells
TEST_RARITY = 9.0  # for one segment, where a mistake costs a repeat: 1e-4
REFERENCE_CELLS = 32  # fix the noise estimate to 18%, which costs about 1 dB of sensitivity
SILENCE = 1e-70  # a power under this, or over its inverse, would overflow when squared


def noise_ceiling(dof: Any, rarity: Any = PROOF_RARITY) -> Any:
    """A sum of `dof` unit exponentials stays under this. It takes numbers or arrays.

    Laurent and Massart's bound on the tail of chi-squared.
    """
    return dof + (2.0 * rarity * dof) ** 0.5 + rarity


@cache
def median_factor(cells: int, tries: int) -> float:
    """How far over the median of its reference cells a line must stand, in a search of `tries`.

    Order-statistic CFAR: with the k-th smallest of N exponential cells as the noise estimate, a
    factor T has a false-alarm rate of Π (N - i) / (N - i + T), over i under k.
    """
    factors = np.geomspace(1.0, 1e12, 600)
    rarities = np.log1p(factors[:, None] / (cells - np.arange(cells // 2 + 1))).sum(axis=1)
    return float(np.interp(TEST_RARITY + math.log(tries), rarities, factors))


def log_likelihood_ratio(energy: Floats, noise: Floats, cells: Any) -> Floats:
    """A unit exponential on noise alone, although `noise` is only the mean of so many cells."""
    return np.asarray(cells * np.log1p(energy / (cells * noise)))


def shared_power(rows: Complexes, count: Any, rarity: float) -> Complexes:
    """What each of (segments, channels, values) has in common with the next channel, per value.

    Receivers' own noise is not shared, and a signal from any direction is. Each segment has `count`
    values, and gives zeros if chance would explain its channels' coherence.
    """
    products = np.vecdot(rows[:, :-1], rows[:, 1:]).astype(complex)
    powers = np.vecdot(rows, rows).real.astype(float)
    coherence = power_of(products) / (powers[:, :-1] * powers[:, 1:] + SILENCE)
    is_real = count * coherence.sum(axis=1) > noise_ceiling(np.sign(coherence).sum(axis=1), rarity)
    return np.asarray(products * (is_real / count)[:, None])


def power_of(values: Complexes) -> Floats:
    powers: Floats = np.abs(values)
    return np.square(powers, out=powers)


def median(values: Floats) -> float:
    """The upper of two middle values. NumPy's own takes ten times as long on so few."""
    return float(np.sort(values, axis=None).item(values.size // 2))


def is_across(across: Any, noise: Any, energy: Any, dof: Any) -> Any:
    """Whether a line of this `energy` has more `across` a signature than one that shares it would.

    The arrays' last axis is summed. Each value of `across` has `dof` channels' worth of `noise`.
    """
    # Paths that differ by 5 ns turn by 2° over a megahertz.
    expected = noise + math.radians(2.0) ** 2 * energy / np.maximum(dof, 1) + SILENCE
    return (across / expected).sum(axis=-1) > noise_ceiling(np.sum(dof, axis=-1), TEST_RARITY)
