"""Take the other listed pilots out of the samples, so that one can be heard as if alone."""

from collections.abc import Sequence

import numpy as np

from drivers.pilot.capture import Tuning
from drivers.pilot.code import match_code, whole_code
from drivers.pilot.lines import LineSearch
from drivers.pilot.match import Match
from drivers.pilot.pieces import Pieces
from drivers.pilot.waveform import Pilot
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes

_ROUNDS = 2  # the second fits each pilot with all the others already gone


def alone(
    pieces: Pieces, pilot: Pilot, others: Sequence[Pilot], tuning: Tuning, drift_hz: float
) -> Complexes:
    """Each pilot in turn is fitted to what the rest leave, the strongest first."""
    rate_hz = tuning.sample_rate_hz
    if rate_hz is None:
        raise InputError("telling several pilots apart needs core:sample_rate")
    search = LineSearch(pieces, drift_hz / rate_hz, most_lines=0)

    def fitted(one: Pilot, rows: Complexes) -> Match:
        if one.kind == "zadoff_chu":
            return match_code(pieces, rows, one)
        low_hz, high_hz = one.search_band_hz(tuning.carrier_hz)
        return search.strongest(rows, low_hz / rate_hz, high_hz / rate_hz).match

    pilots, left = [pilot, *others], pieces.samples
    order = np.argsort([-fitted(one, left).caught.sum() for one in pilots]).tolist()
    waves = [np.zeros_like(left) for _ in pilots]
    for index in order * _ROUNDS:
        one, rows = pilots[index], left + waves[index]
        match = fitted(one, rows)
        is_code = one.kind == "zadoff_chu"
        waves[index] = (
            whole_code(match, rows, one, one.offset_hz / rate_hz) if is_code else match.wave
        )
        left = rows - waves[index]
    return np.asarray(left + waves[0])
