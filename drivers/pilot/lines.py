"""Reduce each segment, once, to its lines and what they leave.

A strong line's side lobes would hide a weak one, or leak into its phase. So the highest peaks are
taken first, all lines so far are fitted together by least squares, and the residual is searched
again until nothing more stands out. Each line has a second template, its derivative in frequency,
which takes up a slow change of its envelope and says how to move it (Gauss-Newton).
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from drivers.pilot.cfar import (
    PROOF_RARITY,
    REFERENCE_CELLS,
    is_across,
    median_factor,
    shared_power,
)
from drivers.pilot.code import Code
from drivers.pilot.segments import Stack, centred
from drivers.pilot.tones import turns, wrapped
from drivers.pilot.waveform import Pilot
from drivers.support.numpy_types import Complexes, Floats, Indices, Mask

SKIRT_CELLS = 2  # on each side: where slow modulation shows
_BESIDE = np.ravel([(cell, -cell) for cell in range(1, REFERENCE_CELLS // 2 + 1)])
_ABOVE_SIDE_LOBES = 0.25  # of the highest peak: two lines' side lobes add up to no more
_RESOLVED_CELLS = 0.75  # nearer than this, a line is another's derivative
_ROUNDING = 1e-6  # of the energy: single precision and the converter's steps make lines under this
_SAMPLES_PER_TEMPLATE = 4  # leave three quarters of a segment to measure the noise with
_SETTLED_CELLS = 0.05  # the derivative takes up such an error to -48 dB
_MOST_STEPS = 3  # Gauss-Newton doubles its digits with each
_COMB_TEETH = 3.0  # a code has 1/length of its power in each tooth, and its tails move that


class LineFit:
    """Arrays have a row per segment of the stack, and then a column per line.

    The first columns are the `codes`, which every segment has. `counts` of the rest are in use.
    `outputs` are the amplitudes on each channel, scaled to have the noise of one sample.
    """

    def __init__(self, stack: Stack, codes: Sequence[Pilot] = (), rate_hz: float = 1.0) -> None:
        self.stack, count, size = stack, len(stack.lengths), stack.size
        room = size // _SAMPLES_PER_TEMPLATE
        most = max(1, room // max(1, len(codes)) - 1)
        self.codes = [Code(pilot, pilot.offset_hz / rate_hz, size, most) for pilot in codes]
        self.code_outputs = [np.zeros((count, stack.channels, c.taps), complex) for c in self.codes]
        self.cycles: Floats = np.zeros((count, len(codes)))
        self.counts: Indices = np.zeros(count, int)
        self.amplitudes, self.slopes, self.outputs = np.zeros(
            (3, count, len(codes), stack.channels), complex
        )
        self.residual = stack.samples.copy()
        self.energies: Floats = np.vecdot(stack.samples, stack.samples).real.sum(1, dtype=float)
        self._most_lines = room // 2
        self._comb_share = max((_COMB_TEETH / pilot.length for pilot in codes), default=0.0)
        self._is_placed: Mask = np.zeros((count, len(codes)), bool)
        self._bins = int(fft.next_fast_len(2 * size))  # the fewest that let a peak be interpolated
        self._power = np.zeros((count, self._bins), np.float32)
        self._pursue()
        width = min(self._bins, 2 * REFERENCE_CELLS)
        around = uniform_filter1d(self._power, width, mode="wrap")
        self.contrast: Floats = self._power / (around + self._least_energies(slice(None))[:, None])
        self.shared = shared_power(self.residual, stack.lengths, PROOF_RARITY)

    def read(self, cycles: Floats, code: Code | None = None) -> tuple[Complexes, Complexes]:
        """The residual's output at a frequency for each segment, and its reference cells there."""
        stack = self.stack
        rest = turns(cycles, stack.size)[:, None]
        rows = self.residual * (rest if code is None else rest * code.despreader)
        offsets = tuple(_BESIDE / stack.size) if code is None else code.references
        cells = _cells(stack.size, offsets[: stack.size - 3])
        if code is not None:  # its templates took their share of every delay
            free = stack.lengths - sum(own.count + 1 for own in self.codes)
            return rows[:, :, 0] * 0.0, rows @ cells / np.sqrt(free.clip(1))[:, None, None]
        # A tone less its mean, at rest. One on DC has nothing left.
        mean = (rest * stack.inside).sum(axis=2, keepdims=True) / stack.lengths[:, None, None]
        template = (1.0 - rest * mean.conj().astype(np.complex64)) * stack.inside
        energy = np.vecdot(template, template).real + np.float32(_ROUNDING * stack.size)
        amplitude = np.vecdot(template, rows) / energy
        left = rows - amplitude[:, :, None] * template
        return amplitude * np.sqrt(energy), left @ cells / np.sqrt(stack.lengths)[:, None, None]

    def waves(self, row: int) -> list[tuple[float, Complexes]]:
        """Each line of a segment: its frequency, and the steady tone that it is on each channel."""
        length, lines = int(self.stack.lengths[row]), slice(len(self.codes), None)
        moves = self._moves(np.array([row]))[0]
        cycles = self.cycles[row] + moves / length
        at_start = (
            self.amplitudes[row] * np.exp(-1j * math.pi * moves * (1.0 - 1.0 / length))[:, None]
        )
        waves = (at_start / math.sqrt(length)).astype("c8")[:, :, None] * turns(-cycles, length)[
            :, None
        ]
        return list(zip(cycles[lines].tolist(), waves[lines], strict=True))[: self.counts[row]]

    def _moves(self, rows: Indices) -> Floats:
        """In cells: how far each derivative's amplitude is in quadrature with its line's."""
        amplitudes = self.amplitudes[rows]
        ahead = np.vecdot(amplitudes, self.slopes[rows]).imag * math.sqrt(3.0) / math.pi
        return np.asarray(ahead / (np.vecdot(amplitudes, amplitudes).real + 1e-60)).clip(
            -0.25, 0.25
        )

    def _pursue(self) -> None:
        rows, steps = np.arange(len(self.counts)), np.zeros(len(self.counts), int)
        while len(rows):
            is_new = self._add_lines(rows)
            steps[rows] = np.where(is_new, 0, steps[rows] + 1)
            moves = self._moves(rows)
            is_off = np.abs(moves).max(axis=1, initial=0.0) > _SETTLED_CELLS
            again = is_new | (is_off & (steps[rows] <= _MOST_STEPS))
            rows = rows[again]
            self.cycles[rows] += moves[again] / self.stack.lengths[rows, None]
            for count in set(self.counts[rows].tolist()):
                self._solve(rows[self.counts[rows] == count], len(self.codes) + count)

    def _add_lines(self, rows: Indices) -> Mask:
        """Take the peaks of these segments' residuals that no side lobe explains."""
        spectra, power = self._spectra(rows)
        self._power[rows] = power
        at, bins = self._standing_out(rows, spectra, power)
        heights, highest = power[at, bins], np.zeros(len(rows))
        np.maximum.at(highest, at, heights)
        waiting = {}
        for number, code in enumerate(self.codes):
            if (is_waiting := ~self._is_placed[rows, number]).any():
                waiting[number] = self._spectra(rows, code.despreader)[1] * is_waiting[:, None]
                highest = np.maximum(highest, waiting[number].max(axis=1))
        least, is_new = _ABOVE_SIDE_LOBES * highest, np.zeros(len(rows), bool)
        for number, own in waiting.items():
            taken = np.flatnonzero(~self._is_placed[rows, number] & (own.max(axis=1) >= least))
            peaks = own[taken].argmax(axis=1)
            self.cycles[rows[taken], number] = self._interpolated(own, rows, taken, peaks)
            self._is_placed[rows[taken], number] = is_new[taken] = True
        order = [n for n in np.argsort(-heights).tolist() if heights[n] >= least[at[n]]]
        found = self._interpolated(power, rows, at[order], bins[order])
        for place, cycles in zip(at[order].tolist(), found.tolist(), strict=True):
            if self.counts[row := rows[place]] < self._most_lines:
                self._append(row, cycles)
                is_new[place] = True
        return is_new

    def _standing_out(
        self, rows: Indices, spectra: Complexes, power: Floats
    ) -> tuple[Indices, Indices]:
        """Each peak that passes order-statistic CFAR and is not the skirt of a line so far."""
        stack, codes = self.stack, len(self.codes)
        beside = np.rint(_BESIDE[: stack.size - 3] * self._bins / stack.size).astype(int)
        factor = median_factor(len(beside), stack.size)
        quietest = np.sort(power[:, :: max(1, self._bins // 128)])[:, min(16, self._bins // 8)]
        comb = self._comb_share * power.mean(axis=1) * stack.lengths[rows]
        least = np.maximum(np.maximum(factor * quietest, comb), self._least_energies(rows))
        at, bins = np.nonzero(power > least[:, None])
        heights = power[at, bins]
        is_top = (heights >= power[at, bins - 1]) & (heights > power[at, (bins + 1) % self._bins])
        at, bins, heights = at[is_top], bins[is_top], heights[is_top]
        around = power[at[:, None], (bins[:, None] + beside) % self._bins]
        noise = np.sort(around)[:, len(beside) // 2]
        keep = heights > factor * noise
        if keep.any() and self.counts.any():
            lines, values = self.amplitudes[rows[at], codes:], spectra[at, :, bins][:, None]
            energies = np.vecdot(lines, lines).real
            apart = wrapped(self.cycles[rows[at], codes:] - bins[:, None] / self._bins)
            cells = np.where(energies, np.abs(apart) * stack.lengths[rows[at], None], np.inf)
            across = heights[:, None] - np.abs(np.vecdot(lines, values)) ** 2 / (energies + 1e-60)
            noise, dof = noise[:, None, None] / stack.channels, [stack.channels - 1]
            is_own = ~is_across(across[:, :, None], noise, heights[:, None, None], dof)
            keep &= (cells > np.where(is_own, SKIRT_CELLS + 0.5, _RESOLVED_CELLS)).all(axis=1)
        return at[keep], bins[keep]

    def _solve(self, rows: Indices, lines: int) -> None:
        stack, codes = self.stack, len(self.codes)
        inside, lengths = stack.inside[rows], stack.lengths[rows, None, None].astype(np.float32)
        tones = turns(-self.cycles[rows, :lines], stack.size) * (inside / np.sqrt(lengths))
        ramp = (np.arange(stack.size, dtype=np.float32) - (lengths - 1.0) / 2.0) / lengths
        extras = []
        for number, code in enumerate(self.codes):
            own = tones[:, number, None] * self._is_placed[rows, number, None, None]
            own = own * code.envelopes(self.cycles[rows, number])
            tones[:, number] = own[:, 0]
            extras.append(own[:, 1:])
        slopes = tones * (ramp * np.float32(math.sqrt(12.0)))
        templates = centred(np.concatenate([tones, slopes, *extras], axis=1), inside)
        adjoint = templates.conj().transpose(0, 2, 1)
        ridge = math.sqrt(_ROUNDING) / 10.0 * np.eye(templates.shape[1])  # its bias is under that
        inverse = np.linalg.inv(templates @ adjoint + ridge)
        solved = (stack.samples[rows] @ adjoint) @ inverse
        self.residual[rows] = stack.samples[rows] - solved.astype(np.complex64) @ templates
        each = solved.transpose(0, 2, 1)
        self.amplitudes[rows, :lines] = each[:, :lines]
        self.slopes[rows, :lines] = each[:, lines : 2 * lines]
        variances = inverse.diagonal(axis1=1, axis2=2).real[:, :lines, None]
        self.outputs[rows, :lines] = each[:, :lines] / np.sqrt(variances)
        first = 2 * lines
        for number, code in zip(range(codes), self.codes, strict=True):
            taps = [number, *range(first, first + code.taps - 1)]
            whitener = np.linalg.cholesky(np.linalg.inv(inverse[:, taps][:, :, taps]))
            self.code_outputs[number][rows] = solved[:, :, taps] @ whitener
            first += code.count - 1

    def _append(self, row: int, cycles: float) -> None:
        column = len(self.codes) + self.counts[row]
        if column == self.cycles.shape[1]:
            self.cycles, self.amplitudes, self.slopes, self.outputs = (
                np.concatenate([own, np.zeros((len(own), 1, *own.shape[2:]))], axis=1)
                for own in (self.cycles, self.amplitudes, self.slopes, self.outputs)
            )
        self.cycles[row, column] = cycles
        self.counts[row] += 1

    def _least_energies(self, rows: Indices | slice) -> Floats:
        return np.asarray(_ROUNDING * self.energies[rows] + 1e-30, np.float32)

    def _spectra(self, rows: Indices, factor: Complexes | None = None) -> tuple[Complexes, Floats]:
        """Of the residuals, and their power over all channels. Noise has its power per sample."""
        scaled = self.residual[rows] * self.stack.lengths[rows, None, None].astype("f4") ** -0.5
        spectra = fft.fft(scaled if factor is None else scaled * factor, self._bins)
        return spectra, (np.abs(spectra) ** 2).sum(axis=1)

    def _interpolated(self, power: Floats, rows: Indices, at: Indices, bins: Indices) -> Floats:
        """A tone's magnitudes m follow a sinc, so with bins h cells apart it lies

        (m₊ - m₋) / (m₊ + m₋ - 2 m₀ cos πh) bins from the highest.
        """
        around = power[at[:, None], (bins[:, None] + (-1, 0, 1)) % self._bins]
        left, top, right = np.sqrt(around, dtype=float).T
        cells = self.stack.lengths[rows[at]] / self._bins
        bend = left + right - 2.0 * top * np.cos(math.pi * cells)
        shift = np.divide(right - left, bend, out=np.zeros(len(bend)), where=bend > 0.0)
        return np.asarray(wrapped((bins + shift.clip(-0.5, 0.5)) / self._bins))


@lru_cache(maxsize=32)
def _cells(size: int, offsets: tuple[float, ...]) -> Complexes:
    return np.ascontiguousarray(turns(np.array(offsets), size).T)
