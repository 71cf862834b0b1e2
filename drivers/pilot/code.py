"""A Zadoff-Chu sequence as the detector sees it.

Delaying the sequence only shifts its frequency, by root/length a sample. So once the samples are
multiplied by its conjugate, it is a line, whose place gives both its delay and its offset. Anything
else of the same period, such as a carrier or another root, spreads evenly over all delays. Other
delays are therefore its reference cells.

A delay between samples leaves (-1)^k / k of the sequence k whole delays away. The nearest of those
*taps* are combined, as in a rake receiver. The rest are its *tails*, which hold up to 8% of the
power and could drown a weaker user.
"""

import math
from itertools import pairwise

import numpy as np

from drivers.pilot.cfar import REFERENCE_CELLS
from drivers.pilot.waveform import Pilot, zadoff_chu
from drivers.support.numpy_types import Complexes, Floats

_TAPS = np.array([0, -1, 1, -2, 2])
_LEAST_RAKE_SAMPLES = 64  # in a shorter segment the extra taps add more noise than signal
# Each span of a tail has a factor of its own, which takes up an error in the stated offset.
_TAIL_EDGES = (3, 5, 9, 17, 33, 49, 70)


class Code:
    """For segments padded to `size`. It is described by no more than `most` templates."""

    def __init__(self, pilot: Pilot, offset_cycles: float, size: int, most: int) -> None:
        self._period = zadoff_chu(pilot.length, pilot.root).astype(np.complex64)
        self._offset_cycles, self._size = offset_cycles, size
        self.taps = min(most, len(_TAPS)) if size >= _LEAST_RAKE_SAMPLES else 1
        half = pilot.length // 2
        self._spans = [
            side * np.arange(near, min(far, half + 1))
            for near, far in pairwise(_TAIL_EDGES)
            for side in (1, -1)
            if near <= half
        ][: max(0, most - self.taps)]
        self.count = self.taps + len(self._spans)
        self.despreader: Complexes = self._delayed(_TAPS[:1])[0].conj()
        delays = np.linspace(_TAIL_EDGES[0], pilot.length - _TAIL_EDGES[0], REFERENCE_CELLS).round()
        # The farthest first, since a short segment has room for only some.
        farthest = sorted(set(delays.tolist()), key=lambda delay: abs(delay - half))
        self.references = tuple(delay * pilot.root / pilot.length for delay in farthest)

    def envelopes(self, cycles: Floats) -> Complexes:
        """The taps and then the tails, as (segments, count, size), for lines at these places."""
        rows = [np.broadcast_to(row, (len(cycles), self._size)) for row in self._delayed(_TAPS)]
        del rows[self.taps :]
        for taps in self._spans:
            turns = np.outer(cycles - self._offset_cycles + 0.5, taps)
            shares = np.exp(-1j * math.tau * turns) / (taps * np.linalg.norm(1.0 / taps))
            rows.append((shares.astype(np.complex64)[:, None] @ self._delayed(taps))[:, 0])
        return np.stack(rows, axis=1)

    def _delayed(self, taps: np.ndarray) -> Complexes:
        return np.asarray(self._period.take(np.arange(self._size) - taps[:, None], mode="wrap"))
