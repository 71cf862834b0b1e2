"""Correlate a Zadoff-Chu sequence.

Delaying the sequence only shifts its frequency, by root/length a sample. So once the samples are
multiplied by its conjugate, one search over frequency finds both its delay and its offset. Anything
else that repeats with the same period, such as a carrier or another root, then spreads evenly over
all delays, while the sequence itself is in one. The neighbours are therefore other delays.
"""

import numpy as np

from drivers.pilot.match import NEIGHBOURS, Filter, Match
from drivers.pilot.pieces import Pieces
from drivers.pilot.waveform import Pilot, zadoff_chu
from drivers.support.numpy_types import Complexes

# A delay between samples spreads the sequence over the neighbouring whole delays.
_RAKE_TAPS = np.array([0, -1, 1, -2, 2])
_LEAST_RAKE_SAMPLES = 64  # in a shorter piece the extra taps add more noise than signal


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
