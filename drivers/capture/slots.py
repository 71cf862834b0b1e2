"""Find, in one buffer, where a free-running switch stepped.

A cycle of n states has 2n + 1 slots: state n/2, all forwards, all backwards. Every state comes
twice, and the count is odd. So if a shifted cycle fits the samples too, it gives each state the
same phasor and the choice does not matter. That needs no off state.

First the edges: the start and clock rate under which the signal is steadiest within slots. Then the
place in the cycle: the shift under which each state's visits agree.
"""

import cmath
import math
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d

from drivers.dwell import Slot
from drivers.pilot.cfar import TEST_RARITY, median, noise_ceiling, power_of
from drivers.pilot.tones import Band, turns, unit_phasors, vertex, wrapped
from drivers.support.errors import NoSignalError
from drivers.support.numpy_types import Complexes, Floats, Indices

CLOCK_ERROR = 0.006  # a ceramic resonator's 0.5%, and the radio's own
BLOCKS_PER_SLOT = 16  # edges are found to one of these, and one is dropped at each end of a slot
LEAST_SPECTRUM_SAMPLES = 32
_SIDE_LOBES = 10**-2.8  # a Hann window's start 31 dB down
_PROMINENCE = 4.0  # over the median; the mean of a cycle's slots scatters by far less
_SKIRT_CELLS = 6  # a step inside a slot gives a tone side lobes this far out
_MOST_TONES = 3  # to try; beyond those another buffer is the better bet
_DRIFT_SHARE = 0.01  # of the power: what movement and phase noise may change between two visits
_NOISE_MARGIN = 1.5
_SLOT_TURNS = 0.2  # the most that one receiver's tone is still turning, per slot
_POINTS_PER_FRINGE = 10
_LIMIT = 2.0  # times the median product
_MEDIAN_STRIDE = 8  # one product in this many is plenty for that median


class SlotsInDoubtError(NoSignalError):
    """Its message says why a buffer was rejected."""


def cycle_of(count: int) -> list[int]:
    return [count // 2, *range(count), *reversed(range(count))]


def buffer_samples(count: int, slot_samples: float) -> int:
    """Enough to hold each slot of a cycle whole, wherever it starts."""
    return math.ceil(((2 * count + 2) * (1.0 + CLOCK_ERROR) + 0.25) * slot_samples)


def likely_tones(rows: Complexes, band: Band, only_inside: bool = False) -> list[float]:
    """The highest peaks of the rows' mean spectrum, those in the band first.

    Any steady tone shows the slots, so it does not matter here whose they are.
    """
    length = rows.shape[1]
    if length < LEAST_SPECTRUM_SAMPLES:
        return [band.stated]
    bins = int(fft.next_fast_len(2 * length))
    spectra = fft.fft((rows - rows.sum() / rows.size) * _window(length), bins)
    levels = np.log(power_of(spectra).sum(axis=0).astype(float) + 1e-30)
    is_inside = band.holds(np.arange(bins) / bins)
    is_inside[round(band.stated * bins) % bins] = True
    least = max(levels.max() + math.log(_SIDE_LOBES), median(levels) + math.log(_PROMINENCE))
    is_top = levels == maximum_filter1d(levels, 4 * _SKIRT_CELLS + 1, mode="wrap")
    peaks = [] if only_inside else (is_top & (levels > least)).nonzero()[0].tolist()
    peaks.sort(key=lambda peak: (not is_inside[peak], -levels[peak]))
    peaks = peaks[:_MOST_TONES] or [int(np.where(is_inside, levels, -np.inf).argmax())]
    return [wrapped((peak + vertex(levels, peak)) / bins) for peak in peaks]


@lru_cache(maxsize=16)
def _window(length: int) -> Complexes:
    return np.hanning(length).astype(np.complex64)


def is_modulated(row: Complexes, slot_samples: int, band: Band) -> bool:
    """Whether a signal in the band, on one antenna, changes too much for slots to be found by."""
    slots = row[: len(row) // slot_samples * slot_samples].reshape(-1, slot_samples)
    cycles = likely_tones(slots, band, only_inside=True)[0]
    block = max(1, slot_samples // BLOCKS_PER_SLOT)
    blocks = _summed(((row - row.mean()) * turns(cycles, len(row)))[None], block)[0]
    power = np.abs(fft.fft(blocks, _POINTS_PER_FRINGE * len(blocks))) ** 2 / len(blocks)
    # Noise fills this spectrum, and what is narrow enough to pass for a tone in a slot does not.
    noise = np.quantile(power, 0.25) / -math.log(0.75)
    signal = _energy(blocks) - noise * len(blocks)
    by_noise = _NOISE_MARGIN * noise * noise_ceiling(len(blocks)) - noise * len(blocks)
    return bool(signal - power.max() > by_noise + _DRIFT_SHARE * signal)


def find_slots(
    rows: Complexes, count: int, slot_samples: float, settle_samples: float, cycles: float | None
) -> list[Slot]:
    """The settled part of each state's two visits.

    With a tone's rough `cycles`, only that tone is listened to. One receiver cannot do without.
    """
    order = cycle_of(count)
    block = max(1, round(slot_samples / BLOCKS_PER_SLOT))
    blocks = steady_in_a_slot(rows, block, cycles)
    edges = _edges(blocks, len(order), slot_samples / block)
    skipped = math.ceil(settle_samples / block)
    inner = np.rint(edges[:-1] + 1 + skipped).astype(int)[:, None] + np.arange(
        max(2, int(edges[1] - edges[0]) - 2 - skipped)
    )
    parts = blocks[:, inner]  # (channels, slots, blocks)
    shift = _shift(parts, inner, _visits(count), turning=len(rows) == 1)
    firsts = np.rint((edges[:-1] + 1) * block + settle_samples).astype(int).tolist()
    length = max(2 * block, round((edges[1] - edges[0] - 2) * block - settle_samples))
    return [
        Slot(first, length, order[place])
        for slot, first in enumerate(firsts)
        if (place := (slot + shift) % len(order))
    ]


def steady_in_a_slot(rows: Complexes, block: int, cycles: float | None) -> Complexes:
    """In blocks: receivers' products, which hold for any pilot, or one receiver's tone at rest."""
    centred = rows - rows.sum(axis=1, keepdims=True) / rows.shape[1]
    if cycles is None:
        return _summed(_products(centred), block)
    tone = _summed(centred * turns(cycles, rows.shape[1]), block)
    return tone if len(rows) == 1 else _products(tone)


def _summed(rows: Complexes, block: int) -> Complexes:
    whole = rows[:, : rows.shape[1] // block * block].reshape(len(rows), -1, block)
    return np.asarray(whole @ np.ones(block, rows.dtype))


def _products(rows: Complexes) -> Complexes:
    products = rows[1:] * rows[:-1].conj()
    # Limited, so that a burst cannot outvote the rest of the buffer.
    sizes = np.abs(products)
    limit = _LIMIT * median(sizes.ravel()[::_MEDIAN_STRIDE]) + 1e-30
    return np.asarray(products * (limit / np.maximum(sizes, limit)))


def _edges(blocks: Complexes, slots: int, slot_blocks: float) -> Floats:
    """In blocks: those that leave the least scatter within the slots."""
    trials, at, shares = _trial_edges(slots, slot_blocks, blocks.shape[1])
    sums, energies = (
        np.zeros((len(blocks), blocks.shape[1] + 1), complex),
        np.zeros(blocks.shape[1] + 1),
    )
    blocks.cumsum(axis=1, dtype=complex, out=sums[:, 1:])
    (np.abs(blocks) ** 2).sum(axis=0).cumsum(dtype=float, out=energies[1:])
    reached = sums.take(at, axis=1)
    explained = (np.abs(reached[:, 1:] - reached[:, :-1]) ** 2 * shares).sum(axis=(0, 1))
    scatter = (energies[at[-1]] - energies[at[0]] - explained) / (at[-1] - at[0])
    return trials[:, scatter.argmin()]


@lru_cache(maxsize=16)
def _trial_edges(slots: int, slot_blocks: float, blocks: int) -> tuple[Floats, Indices, Floats]:
    """A column for each start and clock rate; then in whole blocks, and one over their lengths."""
    most = math.ceil(CLOCK_ERROR * slots * slot_blocks)
    lengths = slot_blocks + np.arange(-most, most + 1) * (CLOCK_ERROR * slot_blocks / most)
    starts = np.arange(math.ceil(slot_blocks), dtype=float)[:, None]
    trials: Floats = (starts + np.arange(slots + 1)[:, None, None] * lengths).reshape(slots + 1, -1)
    at = np.minimum(np.rint(trials).astype(int), blocks)
    return trials, at, 1.0 / np.diff(at, axis=0)


@lru_cache(maxsize=16)
def _visits(count: int) -> Floats:
    """[shift, state, slot]: unit vectors over the slots that would be the state's visits."""
    order = np.array(cycle_of(count))
    places = np.arange(len(order))
    members = order[(places[:, None] + places) % len(order)][:, None] == np.arange(count)[:, None]
    return np.asarray(members / np.sqrt(members.sum(axis=2, keepdims=True)), np.float32)


def _shift(parts: Complexes, times: Indices, members: Floats, turning: bool) -> int:
    """How many places into the cycle the first slot is. A `turning` tone has a rate to fit too."""
    channels, slots, length = parts.shape
    if turning:
        half = length // 2
        lag = np.vdot(parts[:, :, :half].sum(axis=2), parts[:, :, half : 2 * half].sum(axis=2))
        parts = parts * unit_phasors(-cmath.phase(lag) / half * times)
    means = parts.sum(axis=2, dtype=complex) / length
    total = _energy(means)
    if not _is_steady(parts, total):
        raise SlotsInDoubtError("the signal changed inside the slots")
    firsts = times[:, 0]
    slot_blocks = (firsts[-1] - firsts[0]) / (slots - 1)
    rates = _best_rates(means[0]) / slot_blocks if turning else np.zeros(slots)
    noise = _energy(parts - means[:, :, None]) / (parts.size * (length - 1)) + 1e-30  # of a mean
    turned = means.T.copy() * np.exp(-1j * rates[:, None] * firsts)[:, :, None]
    phasors = (members @ turned.view(float)).view(complex).reshape(slots, -1)
    heights = np.vecdot(phasors, phasors).real
    best = int(heights.argmax())
    by_noise = noise * noise_ceiling(channels * (slots - members.shape[1]), TEST_RARITY)
    if total - heights[best] > _NOISE_MARGIN * by_noise + _DRIFT_SHARE * total:
        raise SlotsInDoubtError("an antenna's two visits disagreed")
    alike = np.abs(phasors @ phasors[best].conj())  # up to the common phase, which is free
    telling = heights + heights[best] - 2.0 * alike > 2.0 * by_noise
    close = heights[best] - heights < TEST_RARITY * noise
    if (close & telling).any():
        raise SlotsInDoubtError("the antennas looked too much alike to tell where the cycle starts")
    return best


def _energy(values: Complexes) -> float:
    return float(np.vdot(values, values).real)


def _is_steady(parts: Complexes, total: float) -> bool:
    """Whether each slot ends as it began. It does not if the true edges lie inside the slots."""
    channels, slots, length = parts.shape
    end = max(1, length // 4)
    change = _energy((parts[:, :, :end] - parts[:, :, -end:]).sum(axis=2)) / (2.0 * end**2)
    # From neighbouring blocks, which one step in a slot hardly raises.
    noise = _energy(parts[:, :, 1:] - parts[:, :, :-1]) / (
        2.0 * end * channels * slots * (length - 1)
    )
    by_noise = _NOISE_MARGIN * noise * noise_ceiling(channels * slots, TEST_RARITY)
    return bool(change <= by_noise + _DRIFT_SHARE * total)


def _best_rates(means: Complexes) -> Floats:
    """Per shift, in radians a slot: the rate at which each state's visits agree best.

    Their agreement is the spectrum of the correlations between them, by lag.
    """
    slots, (shift, first, second, weight) = len(means), _revisits(len(means) // 2)
    correlations = np.zeros((slots, slots), complex)
    np.add.at(correlations, (shift, second - first), weight * means[second] * means[first].conj())
    most = math.ceil(_SLOT_TURNS * slots * _POINTS_PER_FRINGE)
    step = math.tau / (_POINTS_PER_FRINGE * (slots - 1))
    turned = unit_phasors(np.arange(slots)[:, None] * (np.arange(-most, most + 1) * -step))
    fits = (correlations.astype(np.complex64) @ turned).real
    peaks = [peak + vertex(fits[n], peak) for n, peak in enumerate(fits.argmax(axis=1).tolist())]
    return np.asarray((np.array(peaks) - most) * step)


@lru_cache(maxsize=16)
def _revisits(count: int) -> tuple[Indices, Indices, Indices, Floats]:
    """Every shift and pair of slots in which it has one state, with that pair's weight."""
    members = _visits(count)
    weights = np.triu(members.transpose(0, 2, 1) @ members, 1)
    shift, first, second = weights.nonzero()
    return shift, first, second, weights[shift, first, second]
