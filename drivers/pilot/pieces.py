"""Dwells cut to one array, so that all of them go through NumPy together."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from drivers.pilot.capture import Capture
from drivers.pilot.tones import unit_phasors
from drivers.support.numpy_types import Complexes, Floats

_LONGEST_PIECE = 8192  # keeps the cost linear, and lets the pilot drift within a long dwell
_CHUNK_BINS = 1 << 20  # transformed at a time, to bound the memory


class Pieces:
    """`samples` is (pieces, channels, samples), padded with zeros and free of DC offsets.

    Frequencies are in cycles per sample. A piece of n samples resolves a *cell* of 1/n.
    """

    def __init__(self, dwells: Sequence[Capture]) -> None:
        cut = [
            (index, dwell.samples[:, part * length // count : (part + 1) * length // count])
            for index, dwell in enumerate(dwells)
            for length in [dwell.samples.shape[1]]
            for count in [math.ceil(length / _LONGEST_PIECE)]
            for part in range(count)
        ]
        self.dwell_of = np.array([index for index, _ in cut])
        self.channels, self.lengths = np.array([piece.shape for _, piece in cut]).T
        self.longest = int(self.lengths.max())
        self.samples = np.zeros((len(cut), self.channels.max(), self.longest), np.complex64)
        for row, (_, piece) in zip(self.samples, cut, strict=True):
            row[: len(piece), : piece.shape[1]] = piece
        self._times = np.arange(self.longest)
        self.inside = (self._times < self.lengths[:, None]).astype(np.float32)
        self.samples = self.centred(self.samples)
        # Two bins to a cell are the fewest from which a peak can be interpolated exactly.
        self.bins = int(fft.next_fast_len(2 * self.longest))

    def centred(self, rows: Complexes) -> Complexes:
        """Less each row's mean. A receiver's DC offset would look like a source."""
        means = rows.sum(axis=2) / self.lengths[:, None].astype(np.float32)
        centred: Complexes = (rows - means[:, :, None]) * self.inside[:, None]
        return centred

    def tones(self, cycles: Floats) -> Complexes:
        """A unit tone for each piece, as (pieces, 1, samples)."""
        turns = np.outer(cycles, self._times)
        tones = unit_phasors(math.tau * (turns - np.rint(turns)))
        return np.asarray((tones * self.inside)[:, None])

    def spectra(self, rows: Complexes, at: Floats | None = None) -> tuple[Floats, Complexes]:
        """The power in every bin, summed over channels, and each channel's value `at` some.

        Both are scaled so that white noise has its power per sample.
        """
        picks = np.zeros((len(rows), 0), int) if at is None else self.bins_at(at)
        scales = self.lengths[:, None, None].astype(np.float32) ** np.float32(-0.5)
        step, powers, values = max(1, _CHUNK_BINS // (rows.shape[1] * self.bins)), [], []
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            spectrum = fft.fft(rows[part] * scales[part], self.bins)
            powers.append((np.abs(spectrum) ** 2).sum(axis=1))
            values.append(spectrum[np.arange(len(spectrum))[:, None], :, picks[part]])
        return np.concatenate(powers), np.concatenate(values).astype(complex).transpose(0, 2, 1)

    def bins_at(self, cycles: Floats) -> np.ndarray:
        return np.asarray(np.rint(cycles * self.bins).astype(int) % self.bins)

    def peak_cycles(self, power: Floats, peaks: np.ndarray) -> Floats:
        """The frequency of a tone in each piece, from the three bins about its peak.

        A tone's magnitudes m follow a sinc, so with bins h cells apart it lies
        (m₊ - m₋) / (m₊ + m₋ - 2 m₀ cos πh) bins from the middle one.
        """
        around = (peaks[:, None] + (-1, 0, 1)) % self.bins
        left, top, right = np.sqrt(power[np.arange(len(power))[:, None], around], dtype=float).T
        bend = left + right - 2.0 * top * np.cos(math.pi * self.lengths / self.bins)
        shift = np.divide(right - left, bend, out=np.zeros(len(bend)), where=bend > 0.0)
        return np.asarray((peaks + shift.clip(-0.5, 0.5)) / self.bins)
