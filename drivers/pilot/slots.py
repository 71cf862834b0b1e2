"""Find, in one buffer, where a free-running switch stepped.

A cycle of n states has 2n + 1 slots: state n/2, all forwards, all backwards. Every state comes
twice, and the count is odd. So if a shifted cycle fits the samples too, it gives each state the
same phasor and the choice does not matter. That needs no off state.

First the edges: the start and clock rate under which the signal is steadiest within slots. Then the
place in the cycle: the shift under which each state's visits agree.
"""

import math

import numpy as np

from drivers.pilot.reading import noise_ceiling
from drivers.pilot.running_phase import Band, Slot, coarse_cycles, turns, unit_phasors, vertex
from drivers.support.numpy_types import Complexes, Floats, Indices

CLOCK_ERROR = 0.006  # a ceramic resonator's 0.5%, and the radio's own
BLOCKS_PER_SLOT = 16  # edges are found to one of these, and one is dropped at each end of a slot
_DOUBT_NATS = 9.0
_DRIFT_SHARE = 0.01  # of the power: what movement and phase noise may change between two visits
_NOISE_MARGIN = 1.5
_SLOT_TURNS = 0.2  # the most that one receiver's tone is still turning, per slot
_POINTS_PER_FRINGE = 10


def cycle_of(count: int) -> list[int]:
    return [count // 2, *range(count), *reversed(range(count))]


def buffer_samples(count: int, slot_samples: float) -> int:
    """Enough to hold each slot of a cycle whole, wherever it starts."""
    return math.ceil(((2 * count + 2) * (1.0 + CLOCK_ERROR) + 0.25) * slot_samples)


def find_slots(
    rows: Complexes, count: int, slot_samples: float, settle_samples: float, band: Band
) -> list[Slot] | None:
    """The settled part of each state's two visits, or None if that is in doubt."""
    order = np.array(cycle_of(count))
    block = max(1, round(slot_samples / BLOCKS_PER_SLOT))
    blocks = _steady_in_a_slot(rows, round(slot_samples), band)
    blocks = (
        blocks[:, : blocks.shape[1] // block * block].reshape(len(blocks), -1, block).sum(axis=2)
    )
    edges = _edges(blocks, len(order), slot_samples / block)
    skipped = math.ceil(settle_samples / block)
    inner = np.rint(edges[:-1] + 1 + skipped).astype(int)[:, None] + np.arange(
        max(2, int(np.diff(edges).min()) - 2 - skipped)
    )
    parts = blocks[:, inner]  # (channels, slots, blocks)
    shift = _shift(parts, inner, order, turning=len(rows) == 1)
    if shift is None:
        return None
    places = (np.arange(len(order)) + shift) % len(order)
    return [
        Slot(int(inner[slot, 0]) * block, inner.shape[1] * block, int(order[place]))
        for slot, place in enumerate(places.tolist())
        if place
    ]


def _steady_in_a_slot(rows: Complexes, slot_samples: int, band: Band) -> Complexes:
    """Products of receivers, which hold for any pilot; or one receiver's tone, brought to rest."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    if len(rows) == 1:
        whole = centred[0, : rows.shape[1] // slot_samples * slot_samples]
        return np.asarray(
            centred * turns(coarse_cycles(whole.reshape(-1, slot_samples), band), rows.shape[1])
        )
    products = centred[1:] * centred[:-1].conj()
    # Limited, so that a burst cannot outvote the rest of the buffer.
    sizes = np.abs(products)
    return np.asarray(products / np.maximum(1.0, sizes / (2.0 * np.median(sizes[:, ::8]) + 1e-30)))


def _edges(blocks: Complexes, slots: int, slot_blocks: float) -> Floats:
    """In blocks: those that leave the least scatter within the slots."""
    most = math.ceil(CLOCK_ERROR * slots * slot_blocks)
    lengths = slot_blocks + np.arange(-most, most + 1) * (CLOCK_ERROR * slot_blocks / most)
    starts = np.arange(math.ceil(slot_blocks))
    trials = (starts[:, None, None] + lengths[:, None] * np.arange(slots + 1)).reshape(
        -1, slots + 1
    )
    at = np.minimum(np.rint(trials).astype(int), blocks.shape[1])
    sums = np.pad(np.cumsum(blocks, axis=1, dtype=complex), ((0, 0), (1, 0)))
    energies = np.pad(np.cumsum((np.abs(blocks) ** 2).sum(axis=0), dtype=float), (1, 0))
    explained = ((np.abs(np.diff(sums[:, at])) ** 2).sum(axis=0) / np.diff(at)).sum(axis=1)
    scatter = (energies[at[:, -1]] - energies[at[:, 0]] - explained) / (at[:, -1] - at[:, 0])
    best: Floats = trials[scatter.argmin()]
    return best


def _shift(parts: Complexes, times: Indices, order: Indices, turning: bool) -> int | None:
    """How many places into the cycle the first slot is. A `turning` tone has a rate to fit too."""
    channels, slots, length = parts.shape
    # [shift, state, slot]: whether the slot is one of the state's visits
    states = order[(np.arange(slots)[:, None] + np.arange(slots)) % slots]
    members = (states[:, None] == np.arange(order.max() + 1)[:, None]).astype(np.float32)
    members /= np.sqrt(members.sum(axis=2, keepdims=True))
    middles = times.mean(axis=1)
    rates: Floats = np.zeros(slots)
    if turning:
        half = length // 2
        lag = np.vdot(parts[:, :, :half].sum(axis=2), parts[:, :, half : 2 * half].sum(axis=2))
        parts = parts * np.exp(-1j * np.angle(lag) / half * times)
        rates = _best_rates(parts[0].mean(axis=1), middles, members)
    if not _is_steady(parts):
        return None
    means = parts.mean(axis=2)
    noise = (np.abs(parts - means[:, :, None]) ** 2).mean() / (length - 1) + 1e-30  # of a mean
    turned = means.T * np.exp(-1j * np.outer(rates, middles))[:, :, None]
    phasors = (members @ turned).reshape(slots, -1)
    heights, total = (np.abs(phasors) ** 2).sum(axis=1), float((np.abs(means) ** 2).sum())
    best = int(heights.argmax())
    by_noise = noise * noise_ceiling(channels * (slots - members.shape[1]), _DOUBT_NATS)
    if total - heights[best] > _NOISE_MARGIN * by_noise + _DRIFT_SHARE * total:
        return None
    alike = np.abs(phasors @ phasors[best].conj())  # up to the common phase, which is free
    telling = heights + heights[best] - 2.0 * alike > 2.0 * by_noise
    close = heights[best] - heights < _DOUBT_NATS * noise
    return None if (close & telling).any() else best


def _is_steady(parts: Complexes) -> bool:
    """Whether each slot ends as it began. It does not if the true edges lie inside the slots."""
    channels, slots, length = parts.shape
    end = max(1, length // 4)
    change = (np.abs((parts[:, :, :end] - parts[:, :, -end:]).mean(axis=2)) ** 2).sum() / 2.0
    # From neighbouring blocks, which one step in a slot hardly raises.
    noise = (np.abs(np.diff(parts)) ** 2).mean() / (2.0 * end)
    by_noise = _NOISE_MARGIN * noise * noise_ceiling(channels * slots, _DOUBT_NATS)
    return bool(change <= by_noise + _DRIFT_SHARE * (np.abs(parts.mean(axis=2)) ** 2).sum())


def _best_rates(means: Complexes, middles: Floats, members: Floats) -> Floats:
    """Per shift, in radians a block: the rate at which each state's visits agree best."""
    most = math.ceil(_SLOT_TURNS * len(means) * _POINTS_PER_FRINGE)
    step = math.tau / (_POINTS_PER_FRINGE * np.ptp(middles))
    rates = np.arange(-most, most + 1) * step
    turned = means.astype(np.complex64)[:, None] * unit_phasors(-np.outer(middles, rates))
    phasors = (members.reshape(-1, len(means)) @ turned).reshape(len(means), -1, len(rates))
    fits = (np.abs(phasors) ** 2).sum(axis=1)
    peaks = fits.argmax(axis=1)
    between = [vertex(fit, peak) for fit, peak in zip(fits, peaks.tolist(), strict=True)]
    return np.asarray(rates[peaks] + step * np.array(between))
