"""Reduce each segment, once, to its lines and what they leave.

A strong line's side lobes would hide a weak one, or leak into its phase. So the highest peaks are
taken first, all lines so far are fitted together by least squares, and the residual is searched
again until nothing more stands out. Each line has a second template, its derivative in frequency,
which takes up a slow change of its envelope and says how to move it (Gauss-Newton).
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from drivers.pilot.cfar import (
    PROOF_RARITY,
    REFERENCE_CELLS,
    is_across,
    power_of,
    shared_power,
)
from drivers.pilot.code import Code
from drivers.pilot.peaks import BESIDE, Peaks, interpolated, standing_out
from drivers.pilot.segments import Stack, centred
from drivers.pilot.tones import turns, wrapped
from drivers.pilot.waveform import Pilot
from drivers.support.numpy_types import Complexes, Floats, Indices, Mask

SKIRT_CELLS = 2  # on each side: where slow modulation shows
_ABOVE_SIDE_LOBES = 0.25  # of the highest peak: two lines' side lobes add up to no more
_RESOLVED_CELLS = 0.75  # nearer than this, a line is another's derivative
_ROUNDING = 1e-6  # of the energy: single precision and the converter's steps make lines under this
_SAMPLES_PER_TEMPLATE = 4  # leave three quarters of a segment to measure the noise with
_SETTLED_CELLS = 0.05  # the derivative takes up such an error to -48 dB
_MOST_STEPS = 3  # Gauss-Newton doubles its digits with each
_COMB_TEETH = 3.0  # a code has 1/length of its power in each tooth, and its tails move that
_LONGEST_MOVE_CELLS = 0.25  # beyond this a line is not linear in its frequency
_RAMP = math.sqrt(12.0)  # from end to end, which gives a derivative its line's energy
_NO_CODE = -1


class _Candidate(NamedTuple):
    """Bin `top` of spectrum `at`: of the residual, or of that despread by a code."""

    height: float
    at: int
    top: int
    code: int = _NO_CODE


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
        self.cycles: Floats = np.zeros((count, len(codes) + 1))
        self.counts: Indices = np.zeros(count, int)
        self.amplitudes, self.slopes, self.outputs = np.zeros(
            (3, count, len(codes) + 1, stack.channels), complex
        )
        self.residual = stack.samples.copy()
        rows = stack.samples.reshape(count, -1)
        self.energies: Floats = np.vecdot(rows, rows).real.astype(float)
        self._least_energies = (_ROUNDING * self.energies + 1e-30).astype(np.float32)
        self._most_lines = room // 2
        self._comb_share = max((_COMB_TEETH / pilot.length for pilot in codes), default=0.0)
        self._is_placed: Mask = np.zeros((count, len(codes)), bool)
        self._bins = int(fft.next_fast_len(2 * size))  # the fewest that let a peak be interpolated
        self._power = np.empty((count, self._bins), np.float32)
        self._pursue()

    @cached_property
    def contrast(self) -> Floats:
        """The residual's spectrum over its own local mean, summed over segments and channels."""
        around = uniform_filter1d(self._power, min(self._bins, 2 * REFERENCE_CELLS), mode="wrap")
        around += self._least_energies[:, None]
        return np.asarray((self._power / around).astype(float).sum(axis=0) * self.stack.channels)

    @cached_property
    def shared(self) -> Complexes:
        return shared_power(self.residual, self.stack.lengths, PROOF_RARITY)

    def read(self, cycles: Floats, code: Code | None = None) -> tuple[Complexes, Complexes]:
        """The residual's output at a frequency for each segment, and its reference cells there."""
        stack, rest = self.stack, turns(cycles, self.stack.size)[:, None]
        if code is None:
            # A tone less its mean. One on DC has nothing left.
            tone = centred(rest.conj() * stack.level, stack.level)
            energy = np.vecdot(tone, tone).real + np.float32(_ROUNDING)
            amplitude = np.vecdot(tone, self.residual) / energy
            outputs, left = amplitude * np.sqrt(energy), self.residual - amplitude[..., None] * tone
            free, cells = stack.lengths, _cells(stack.size, None)
        else:  # its templates took their share of every delay
            outputs, left = 0.0 * self.residual[:, :, 0], self.residual * code.despreader
            free = np.maximum(stack.lengths - sum(own.count + 1 for own in self.codes), 1)
            cells = _cells(stack.size, code.references)
        left *= rest
        # A product for each segment, so that a replay rounds alike however they are stacked.
        return outputs, left @ cells * (free**-0.5)[:, None, None]

    def waves(self, row: int) -> list[tuple[float, Complexes]]:
        """Each line of a segment: its frequency, and the steady tone that it is on each channel."""
        length, lines = int(self.stack.lengths[row]), slice(len(self.codes), None)
        moves = self._moves(slice(row, row + 1))[0]
        cycles = self.cycles[row] + moves / length
        turned = np.exp(-1j * math.pi * moves * (1.0 - 1.0 / length)) / math.sqrt(length)
        at_start = (self.amplitudes[row] * turned[:, None]).astype(np.complex64)
        waves = at_start[:, :, None] * turns(-cycles, length)[:, None]
        return list(zip(cycles[lines].tolist(), waves[lines], strict=True))[: self.counts[row]]

    def _moves(self, rows: slice) -> Floats:
        """In cells: how far each derivative's amplitude is in quadrature with its line's."""
        amplitudes = self.amplitudes[rows]
        ahead = np.vecdot(amplitudes, self.slopes[rows]).imag * (math.sqrt(3.0) / math.pi)
        moves = ahead / (np.vecdot(amplitudes, amplitudes).real + 1e-60)
        return np.asarray(np.minimum(np.maximum(moves, -_LONGEST_MOVE_CELLS), _LONGEST_MOVE_CELLS))

    def _pursue(self) -> None:
        """Until no segment has a new line, or one that is still moving."""
        steps = dict.fromkeys(range(len(self.counts)), 0)  # since each one's last new line
        while steps:
            grown, moves = self._add_lines(np.array(list(steps))), self._moves(slice(None))
            farthest, counts = np.abs(moves).max(axis=1).tolist(), self.counts.tolist()
            steps = {
                row: 0 if row in grown else taken + 1
                for row, taken in steps.items()
                if row in grown or (farthest[row] > _SETTLED_CELLS and taken < _MOST_STEPS)
            }
            for count in {counts[row] for row in steps}:
                rows = np.array([row for row in steps if counts[row] == count])
                self.cycles[rows] += (moves / self.stack.lengths[:, None])[rows]
                self._solve(rows, len(self.codes) + count)

    def _add_lines(self, rows: Indices) -> set[int]:
        """Take the peaks of these segments' residuals that no side lobe explains. Returns whose."""
        spectra, power = self._spectra(rows)
        self._power[rows] = power
        candidates, numbers = self._new_lines(rows, spectra, power), rows.tolist()
        despread = {
            number: self._spectra(rows, code.despreader)[1] * is_waiting[:, None]
            for number, code in enumerate(self.codes)
            if (is_waiting := ~self._is_placed[rows, number]).any()
        }
        for number, own in despread.items():
            tops = zip(own.max(axis=1).tolist(), own.argmax(axis=1).tolist(), strict=True)
            candidates += [
                _Candidate(height, at, top, number)
                for at, (height, top) in enumerate(tops)
                if not self._is_placed[numbers[at], number]
            ]
        highest: dict[int, float] = {}
        grown = set()
        for height, at, top, code in sorted(candidates, reverse=True):
            if height < _ABOVE_SIDE_LOBES * highest.setdefault(at, height):
                continue
            row = numbers[at]
            cycles = interpolated(despread.get(code, power)[at], top, self.stack.lengths.item(row))
            if code != _NO_CODE:
                self.cycles[row, code], self._is_placed[row, code] = cycles, True
                grown.add(row)
            elif self.counts.item(row) < self._most_lines:
                self._append(row, cycles)
                grown.add(row)
        return grown

    def _new_lines(self, rows: Indices, spectra: Complexes, power: Floats) -> list[_Candidate]:
        """Each peak that is neither a tooth of a code's comb nor the skirt of a line so far."""
        least = self._least_energies[rows]
        if self.codes:
            comb = self._comb_share * power.mean(axis=1) * self.stack.lengths[rows]
            least = np.maximum(least, comb)
        if (peaks := standing_out(power, self.stack.size, least)) is None:
            return []
        if len(peaks.at) and np.count_nonzero(self.counts):
            peaks = peaks.where(self._is_apart(rows[peaks.at], spectra, peaks))
        return list(map(_Candidate, peaks.heights.tolist(), peaks.at.tolist(), peaks.bins.tolist()))

    def _is_apart(self, rows: Indices, spectra: Complexes, peaks: Peaks) -> Mask:
        """Whether each peak is resolved from the lines so far, and beyond its own one's skirt."""
        stack, codes, (at, bins, heights, noise) = self.stack, len(self.codes), peaks
        values = spectra[at, :, bins] / np.sqrt(stack.lengths[rows, None])
        lines = self.amplitudes[rows, codes:]
        energies, heights = np.vecdot(lines, lines).real, heights[:, None]
        apart = wrapped(self.cycles[rows, codes:] - bins[:, None] / self._bins)
        cells = np.where(energies, np.abs(apart) * stack.lengths[rows, None], np.inf)
        across = heights - power_of(np.vecdot(lines, values[:, None])) / (energies + 1e-60)
        noise, dof = noise[:, None, None] / stack.channels, [stack.channels - 1]
        is_own = ~is_across(across[:, :, None], noise, heights[:, :, None], dof)
        least_cells = np.where(is_own, SKIRT_CELLS + 0.5, _RESOLVED_CELLS)
        return np.asarray((cells > least_cells).all(axis=1))

    def _solve(self, rows: Indices, lines: int) -> None:
        stack, codes = self.stack, len(self.codes)
        level, lengths = stack.level[rows], stack.lengths[rows, None, None].astype(np.float32)
        tones = turns(-self.cycles[rows, :lines], stack.size) * level
        ramp = np.arange(0.5, stack.size, dtype=np.float32) * (_RAMP / lengths) - _RAMP / 2.0
        extras = []
        for number, code in enumerate(self.codes):
            own = tones[:, number, None] * self._is_placed[rows, number, None, None]
            own = own * code.envelopes(self.cycles[rows, number])
            tones[:, number] = own[:, 0]
            extras.append(own[:, 1:])
        templates = centred(np.concatenate([tones, tones * ramp, *extras], axis=1), level)
        ridge = math.sqrt(_ROUNDING) / 10.0 * np.eye(templates.shape[1])  # its bias is under that
        adjoint, samples = templates[:, None], stack.samples[rows]
        inverse = np.linalg.inv(np.vecdot(adjoint, templates[:, :, None]) + ridge)
        solved = np.vecdot(adjoint, samples[:, :, None]) @ inverse
        self.residual[rows] = samples - solved.astype(np.complex64) @ templates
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
        column = len(self.codes) + self.counts.item(row)
        if column == self.cycles.shape[1]:
            self.cycles, self.amplitudes, self.slopes, self.outputs = (
                np.concatenate([own, np.zeros((len(own), 1, *own.shape[2:]))], axis=1)
                for own in (self.cycles, self.amplitudes, self.slopes, self.outputs)
            )
        self.cycles[row, column] = cycles
        self.counts[row] += 1

    def _spectra(self, rows: Indices, factor: Complexes | None = None) -> tuple[Complexes, Floats]:
        """Of the residuals, and their power over all channels. Noise has its power per sample."""
        residual, padded = self.residual[rows], (len(rows), self.stack.channels, self._bins)
        spectra = np.zeros(padded, np.complex64)
        spectra[:, :, : self.stack.size] = residual if factor is None else residual * factor
        spectra = fft.fft(spectra, overwrite_x=True)
        parts = spectra.view(np.float32)
        squares = np.einsum("scb,scb->sb", parts, parts)
        scales = 1.0 / self.stack.lengths[rows, None].astype(np.float32)
        return spectra, (squares[:, ::2] + squares[:, 1::2]) * scales


@lru_cache(maxsize=32)
def _cells(size: int, references: tuple[float, ...] | None) -> Complexes:
    """A column for each reference cell: at a code's `references`, or else beside a tone."""
    offsets = BESIDE / size if references is None else np.array(references)
    return np.ascontiguousarray(turns(offsets[: size - 3], size).T)
