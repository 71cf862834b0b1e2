"""The lines of all segments together: follow each through them, and find those too weak for one."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from drivers.pilot.cfar import REFERENCE_CELLS, TEST_RARITY, noise_ceiling
from drivers.pilot.lines import LineFit
from drivers.pilot.signal import Signal
from drivers.pilot.tones import Band, vertex, wrapped
from drivers.support.numpy_types import Complexes, Floats, Indices


class Spectrum:
    """Arrays have a row per segment, in order of time. A line may move by `drift` between them."""

    def __init__(self, fits: Sequence[LineFit], drift: float) -> None:
        self._fits = fits
        places = sorted(
            (segment.dwell, segment.first, segment.samples.shape, number)
            for number, segment in enumerate(own for fit in fits for own in fit.stack.segments)
        )
        self.dwell_of, self.channels, self.lengths, order = np.array(
            [(dwell, *shape, number) for dwell, _, shape, number in places]
        ).T.copy()
        ends, rows = accumulate((len(fit.counts) for fit in fits), initial=0), order.argsort()
        self._rows = [rows[first:end] for first, end in pairwise(ends)]
        self.powers: Floats = np.concatenate([fit.energies for fit in fits])[order]
        self.powers /= self.lengths * self.channels
        self.shared: Complexes = self._gathered([fit.shared for fit in fits])
        codes = len(fits[0].codes)
        self._cycles = self._gathered([fit.cycles[:, codes:] for fit in fits])
        self._outputs = self._gathered([fit.outputs[:, codes:] for fit in fits])
        self._slopes = self._gathered([fit.slopes[:, codes:] for fit in fits])
        self._unclaimed = np.vecdot(self._outputs, self._outputs).real / self.lengths[:, None]
        self._reach = np.maximum(drift, 0.5 / self.lengths)
        self.passing_power = 0.0
        bins = max(len(fit.contrast) for fit in fits)
        self._places = np.arange(bins) / bins
        self._widths = [max(drift, 1.0 / min(fit.stack.lengths.tolist())) for fit in fits]
        self._contrasts = np.array([self._on_places(fit.contrast) for fit in fits])

    def lines(self, bands: Sequence[Band]) -> Iterator[Signal]:
        """Those that some segment shows by itself, and then the weak ones.

        Of those that are in few segments and in none of the `bands`, only the power is noted.
        """
        while np.count_nonzero(self._unclaimed):
            cycles, columns, power = self._claim()
            is_frequent = 4 * np.count_nonzero(columns >= 0) > len(columns)
            if is_frequent or any(own.holds(cycles) for own in bands):
                yield self._taken(self._line(cycles, columns))
            else:
                self.passing_power = max(self.passing_power, power)
        rarity = TEST_RARITY + math.log(len(self._places))
        least = noise_ceiling(sum(self.channels.tolist()), rarity)
        while (contrast := self._contrasts.sum(axis=0))[peak := int(contrast.argmax())] > least:
            if not (line := self._weak(contrast, peak)).is_real:
                return
            yield self._taken(line)

    def likeliest_in(self, band: Band) -> Signal:
        """The highest peak that is left there, be it a line or not."""
        contrast, bins = self._contrasts.sum(axis=0), len(self._places)
        steps = np.arange(round(band.low * bins), round(band.high * bins) + 1) % bins
        return self._weak(contrast, int(steps[contrast[steps].argmax()]))

    def code(self, number: int) -> Signal:
        cells = [fit.read(fit.cycles[:, number], fit.codes[number])[1] for fit in self._fits]
        outputs = self._gathered([fit.code_outputs[number] for fit in self._fits])
        counts = self._gathered([np.full(len(own), own.shape[2]) for own in cells])
        searched = np.log(1.0 + 2.0 * self.lengths)
        return Signal(self, math.nan, outputs, self._gathered(cells), counts, searched)

    def _on_places(self, spectrum: Floats) -> Floats:
        return spectrum.take(np.rint(self._places * len(spectrum)).astype(int), mode="wrap")

    def _taken(self, line: Signal) -> Signal:
        apart = self._places - line.cycles
        apart = np.abs(apart - np.rint(apart))
        for contrast, width in zip(self._contrasts, self._widths, strict=True):
            contrast[apart < width] = 0.0
        return line

    def _weak(self, contrast: Floats, peak: int) -> Signal:
        # Rounded, so that a replay gives the same however its dwells were stacked.
        cycles = wrapped((peak + round(vertex(contrast, peak), 3)) / len(contrast))
        return self._line(cycles, np.full(len(self.lengths), -1))

    def _claim(self) -> tuple[float, Indices, float]:
        """The best attested frequency, each segment's strongest line within reach, and their power.

        A frequency's variance falls with the cube of the length, so long segments count most.
        """
        rows, columns = self._unclaimed.nonzero()
        weights = np.square(self.lengths, dtype=float) * self.lengths
        places = (self._cycles[rows, columns] % 1.0 / min(self._reach.tolist())).astype(int)
        support = np.bincount(places, weights[rows])[places]
        # Of those attested about as well, the strongest has most right to an unresolved line.
        best = (self._unclaimed[rows, columns] * (support > max(support.tolist()) / 4.0)).argmax()
        seed = (rows.item(best), columns.item(best))
        cycles, rows, reach = self._cycles.item(seed), np.arange(len(weights)), self._reach[:, None]
        for _ in range(2):  # the seed may be at the edge of where the others lie
            apart = self._cycles - cycles
            apart -= np.rint(apart)
            near = self._unclaimed * (np.abs(apart) <= reach)
            columns = near.argmax(axis=1)
            shares = (has := near[rows, columns] > 0.0) * weights
            cycles += apart[rows, columns].dot(shares) / (sum(shares.tolist()) or 1.0)
        power = self._unclaimed.item(seed) / self.channels.item(seed[0])
        self._unclaimed[rows[has], columns[has]] = self._unclaimed[seed] = 0.0
        return float(wrapped(cycles)), np.where(has, columns, -1), power

    def _line(self, cycles: float, columns: Indices) -> Signal:
        """From each segment's own fit where it has a column, and else from its residual."""
        rows, has = np.arange(len(columns)), columns >= 0
        each = np.where(has, self._cycles[rows, columns], cycles)
        read = [fit.read(each[own]) for fit, own in zip(self._fits, self._rows, strict=True)]
        outputs, cells = (self._gathered(part) for part in zip(*read, strict=True))
        outputs = np.where(has[:, None], self._outputs[rows, columns], outputs)
        # The derivative took this from the nearest cells.
        slopes = has[:, None] * self._slopes[rows, columns]
        cells = np.concatenate([slopes[:, :, None], cells], axis=2)
        counts = np.minimum(REFERENCE_CELLS, self.lengths - 3)
        searched = np.where(has, np.log(1.0 + 2.0 * self._reach * self.lengths), 0.0)
        return Signal(self, float(cycles), outputs[:, :, None], cells, counts, searched)

    def _gathered(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """An array from each fit as one, padded with zeros."""
        _, *shape = map(max, zip(*[part.shape for part in parts], strict=True))
        kind = complex if parts[0].dtype.kind == "c" else parts[0].dtype
        whole = np.zeros((len(self.dwell_of), *shape), kind)
        for part, rows in zip(parts, self._rows, strict=True):
            places: tuple[Indices | slice, ...] = (rows, *map(slice, part.shape[1:]))
            whole[places] = part
        return whole
