"""One receiver: join the slots of a buffer through the running phase of a steady tone.

A slot of antenna k holds z_k exp(jωt). An error in ω looks like a phase slope along the switching
order, so ω is the value that best fits every antenna's visits together:

    maximise Σ_k |Σ x(t) exp(-jωt)|² / (its samples),   the inner sum over all of k's slots

Revisits alone fix ω only modulo one over their spacing. The slots' own length picks the branch.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from drivers.support.numpy_types import Complexes, Floats, Indices

_PARTS_PER_SLOT = 4
_POINTS_PER_FRINGE = 8
_LEAST_SPECTRUM_SAMPLES = 32
_PROMINENCE_DB = 6.0
_SKIRT_CELLS = 6  # a step inside a segment gives a tone side lobes this far out
_DEEPEST_DB = 28.0  # under the strongest tone; a Hann window's side lobes start at 31


class Slot(NamedTuple):
    """`row` numbers the antenna; None is one outside the array, which helps only with ω."""

    first: int
    samples: int
    row: int | None


class Band(NamedTuple):
    """Where the tone may be, and is expected, in cycles per sample."""

    low: float
    high: float
    stated: float


class Joined(NamedTuple):
    """`rows` has each antenna's samples with the tone's rotation taken out, cut to one length.

    On noise alone `evidence` is about a sum of `evidence_dof` unit exponentials.
    """

    rows: Complexes
    cycles: float
    evidence: float
    evidence_dof: float


def turns(cycles: float, count: int) -> Complexes:
    """exp(-j 2π cycles n), as the outer product of a coarse and a fine one."""
    fine = math.isqrt(count) + 1
    steps = np.exp(-1j * math.tau * cycles * np.arange(fine) * np.array([[fine], [1]]))
    return np.asarray(np.outer(*steps.astype(np.complex64)).ravel()[:count])


def unit_phasors(phases_rad: Floats) -> Complexes:
    """In single precision, where NumPy's sine is many times faster than its exponential."""
    phases, phasors = phases_rad.astype(np.float32), np.empty(phases_rad.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(phases), np.sin(phases)
    return phasors


def coarse_cycles(segments: Complexes, band: Band) -> float:
    """Of the tones in the segments' mean spectrum, the one nearest the stated offset."""
    from scipy.signal import find_peaks

    length = segments.shape[1]
    if length < _LEAST_SPECTRUM_SAMPLES:
        return band.stated
    size = int(fft.next_fast_len(2 * length))
    spectra = fft.fft(segments * np.hanning(length).astype(np.float32), size)
    levels_db = fft.fftshift(10.0 * np.log10((np.abs(spectra) ** 2).sum(axis=0) + 1e-30))
    cycles = (np.arange(size) - size // 2) / size
    inside = np.flatnonzero((cycles >= band.low - 1.0 / size) & (cycles <= band.high + 1.0 / size))
    least_db = max(levels_db.max() - _DEEPEST_DB, float(np.median(levels_db)) + _PROMINENCE_DB)
    apart = _SKIRT_CELLS * size / length
    peaks = find_peaks(levels_db, least_db, distance=apart, prominence=_PROMINENCE_DB)[0]
    peaks = np.intersect1d(peaks, inside)
    if not len(peaks):
        peaks = inside[[levels_db[inside].argmax()]]
    peak = int(peaks[np.abs(cycles[peaks] - band.stated).argmin()])
    return float(cycles[peak] + vertex(levels_db, peak) / size)


def join_slots(samples: Complexes, slots: Sequence[Slot], band: Band) -> Joined:
    longest = max(slot.samples for slot in slots)
    whole = [
        samples[slot.first : slot.first + longest] for slot in slots if slot.samples == longest
    ]
    coarse = coarse_cycles(np.array(whole), band)
    low, high = -0.5 / longest, 0.5 / longest
    if longest < _LEAST_SPECTRUM_SAMPLES:  # too short for a spectrum, so the whole band is tried
        low, high = band.low - coarse, band.high - coarse
    sums, times, lengths, antennas = _parts(
        np.asarray(samples * turns(coarse, len(samples))), slots
    )
    members = np.equal.outer(np.unique(antennas), antennas)
    step = 1.0 / (_POINTS_PER_FRINGE * (np.ptp(times) + 1.0))
    shifts = np.arange(low, high + step, step)
    rotations = unit_phasors(-math.tau * np.outer(times, shifts))
    fits = (np.abs((members * sums).astype(np.complex64) @ rotations) ** 2).T @ (
        1.0 / (members @ lengths)
    )
    best = int(fits.argmax())
    cycles = float(coarse + shifts[best] + step * vertex(fits, best))

    turned = np.asarray(samples * turns(cycles, len(samples)))
    own: dict[int | None, list[Complexes]] = {}
    for slot in slots:
        own.setdefault(slot.row, []).append(turned[slot.first : slot.first + slot.samples])
    rows = {row: np.concatenate(pieces) for row, pieces in own.items()}
    total = sum(float(np.vdot(row, row).real) for row in rows.values())
    spare = int(lengths.sum()) - len(rows)
    evidence = -spare * math.log(max(1.0 - fits[best] / (total or 1.0), 1e-12))
    rows.pop(None, None)
    length = min(map(len, rows.values()))
    stacked = np.array([rows[row][:length] for row in range(len(rows))], np.complex64)
    return Joined(stacked, cycles, evidence, len(own) + math.log(len(shifts)))


def _parts(turned: Complexes, slots: Sequence[Slot]) -> tuple[Complexes, Floats, Indices, Indices]:
    """Each slot as a few sums, with their middles, lengths and antennas."""
    firsts, counts, rows = np.array(
        [(s.first, s.samples, -1 if s.row is None else s.row) for s in slots]
    ).T
    parts = _PARTS_PER_SLOT if counts.max() >= _LEAST_SPECTRUM_SAMPLES else int(counts.max())
    edges = firsts[:, None] + counts[:, None] * np.arange(parts + 1) // parts
    starts, ends = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    running = np.concatenate([[0.0], np.cumsum(turned, dtype=complex)])
    return (
        running[ends] - running[starts],
        (starts + ends - 1) / 2,
        ends - starts,
        np.repeat(rows, parts),
    )


def vertex(values: Floats, peak: int) -> float:
    """How far from `peak` the parabola through it and its neighbours is highest."""
    if not 0 < peak < len(values) - 1:
        return 0.0
    left, top, right = values[peak - 1 : peak + 2].tolist()
    return float(max(-0.5, min(0.5, (right - left) / (2.0 * (2.0 * top - left - right) or 1.0))))
