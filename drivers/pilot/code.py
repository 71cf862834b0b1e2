"""Correlate a Zadoff-Chu sequence.

Delaying the sequence only shifts its frequency, by root/length a sample. So once the samples are
multiplied by its conjugate, one search over frequency finds both its delay and its offset. Anything
else that repeats with the same period, such as a carrier or another root, then spreads evenly over
all delays, while the sequence itself is in one. The neighbours are therefore other delays.
"""

import math
from itertools import pairwise

import numpy as np

from drivers.pilot.match import NEIGHBOURS, Filter, Match
from drivers.pilot.pieces import Pieces
from drivers.pilot.waveform import Pilot, zadoff_chu
from drivers.support.numpy_types import Complexes

# A delay between samples spreads the sequence over the neighbouring whole delays.
_RAKE_TAPS = np.array([0, -1, 1, -2, 2])
_LEAST_RAKE_SAMPLES = 64  # in a shorter piece the extra taps add more noise than signal
_TAIL_EDGES = (3, 5, 9, 17, 33, 49, 70)
_TAIL_SNR = 2.0  # the tails hold up to 8% of the power, so under this they hide in the noise
_LEAST_TAIL_SAMPLES = 128


def match_code(pieces: Pieces, rows: Complexes, pilot: Pilot) -> Match:
    code = zadoff_chu(pilot.length, pilot.root).astype(np.complex64)
    delayed = code[(np.arange(pieces.longest) - _RAKE_TAPS[:, None]) % pilot.length]
    despread = delayed[0].conj()
    power = pieces.spectra(rows * despread)[0]
    cycles = pieces.peak_cycles(power, power.argmax(axis=1))
    basis = np.linalg.qr(pieces.centred(pieces.tones(cycles) * delayed).transpose(0, 2, 1))[0]
    used = (pieces.lengths[:, None] >= _LEAST_RAKE_SAMPLES) | (_RAKE_TAPS == 0)
    first = _RAKE_TAPS.max() + 1
    delays = np.unique(np.linspace(first, pilot.length - first, NEIGHBOURS).round())
    delays = np.roll(delays, len(delays) // 2)  # those beside the taps hold the sequence's own tail
    # Delays that fall in one cell of a short piece are one neighbour, not several.
    valid = np.arange(len(delays)) < pieces.lengths[:, None] - 2
    filter_ = Filter(
        basis.transpose(0, 2, 1) * used[:, :, None],
        cycles,
        cycles[:, None] + delays * pilot.root / pilot.length,
        valid,
        np.log(1.0 + 2.0 * pieces.lengths),
    )
    return Match(pieces, rows, filter_, despread)


def whole_code(match: Match, rows: Complexes, pilot: Pilot, offset_cycles: float) -> Complexes:
    """The matched wave with the tails that its taps leave, which can drown a weaker user.

    Between samples, a delay k taps away has (-1)^k / k of the sequence. Each span of taps gets its
    own factor, which allows for the fraction and for an error in the stated offset.
    """
    pieces, cycles = match.pieces, match.filter.cycles
    if (
        np.median(match.power / match.mean_floor) < _TAIL_SNR
        or pieces.lengths.min() < _LEAST_TAIL_SAMPLES
    ):
        return match.wave
    code = zadoff_chu(pilot.length, pilot.root).astype(np.complex64)
    times, spans = np.arange(pieces.longest), []
    for near, far in pairwise(_TAIL_EDGES):
        for side in (1, -1) if near <= pilot.length // 2 else ():
            taps = side * np.arange(near, min(far, pilot.length // 2 + 1))
            shares = np.exp(-1j * math.tau * np.outer(cycles - offset_cycles + 0.5, taps)) / taps
            spans.append(shares.astype(np.complex64) @ code[(times - taps[:, None]) % pilot.length])
    tails = pieces.tones(cycles) * np.stack(spans, axis=1)
    drift = match.wave.conj().transpose(0, 2, 1) @ match.signature[:, :, None].astype(np.complex64)
    drift = drift.conj().transpose(0, 2, 1) * (times / pieces.longest).astype(np.float32)
    parts = np.concatenate(
        [match.filter.templates, pieces.centred(np.hstack([tails, drift]))], axis=1
    )
    basis = np.linalg.qr(parts.transpose(0, 2, 1))[0]
    return np.asarray((rows @ basis.conj()) @ basis.transpose(0, 2, 1))
