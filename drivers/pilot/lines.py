"""Find every tone in the band, by taking them out one at a time.

A strong tone's side lobes would hide a weak one, or leak into its phase. So each is fitted and
subtracted, and with each new one the earlier ones are fitted again (the RELAX algorithm).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from drivers.pilot.match import HEARD_NATS, NEIGHBOURS, Filter, Match
from drivers.pilot.pieces import Pieces
from drivers.pilot.reading import noise_ceiling
from drivers.pilot.tones import vertex, wrapped
from drivers.support.numpy_types import Complexes, Floats, Mask

_MOST_LINES = 6
_CELLS_BESIDE = np.ravel([(cell, -cell) for cell in range(1, NEIGHBOURS // 2 + 1)])
_TINY = np.float32(1e-30)
# Under this share of the power a line is rounding error, or the error of an earlier fit.
_LEAST_SHARE = 1e-6


@dataclass(eq=False)
class Line:
    """A tone at `cycles`, with its fit in each piece and the pieces that show it by themselves."""

    cycles: float
    match: Match
    heard: Mask

    @property
    def power(self) -> float:
        """Per sample and channel, where it is heard."""
        return typical(self.match.power, self.heard)

    @property
    def is_steady(self) -> bool:
        """In most pieces, or so faint that it shows only in all of them together."""
        clear = self.heard.sum()
        strong = self.match.power > self.power / 4.0
        return bool(2 * strong.sum() > len(strong) or not clear)


def typical(values: Floats, among: Mask) -> float:
    """The lower median of those marked, or of all if none is."""
    ranked = np.sort(values[among] if among.any() else values)
    return float(ranked[(len(ranked) - 1) // 2])


class LineSearch:
    """`residual` is the samples less all `lines`. Those under `least_share` of the power stay in.

    A tone may move by `drift` cycles per sample from one piece to another.
    """

    def __init__(
        self,
        pieces: Pieces,
        drift: float,
        least_share: float = _LEAST_SHARE,
        most_lines: int = _MOST_LINES,
    ) -> None:
        self.lines: list[Line] = []
        self.residual: Complexes = pieces.samples
        self._pieces = pieces
        self._reach = np.maximum(drift, 0.5 / pieces.lengths)
        self._rows = np.arange(len(pieces.lengths))[:, None]
        self._beside = _CELLS_BESIDE / pieces.lengths[:, None]
        self._valid = 2 * np.abs(_CELLS_BESIDE) < pieces.lengths[:, None]
        power = pieces.spectra(self.residual)[0]
        self._least_peaks = least_share * power.mean(axis=1) * pieces.lengths
        while len(self.lines) < most_lines and (line := self._next_line(power)) is not None:
            self.lines.append(line)
            self.residual, power = line.match.residual, line.match.spectrum
            for index in range(len(self.lines)) if len(self.lines) > 1 else ():
                self.lines[index] = self.refitted(self.lines[index])
                fit = self.lines[index].match
                self.residual, power = fit.residual, fit.spectrum

    def refitted(self, line: Line, *kin: Line) -> Line:
        """With all other lines out of the way, except `kin`, which are its own side bands."""
        rows = sum((other.match.wave for other in (line, *kin)), self.residual)
        return self._fitted(rows, self._pieces.spectra(rows)[0], line.cycles)

    def strongest(self, rows: Complexes, low: float, high: float) -> Line:
        """The highest peak between these cycles per sample, be it a tone or not."""
        pieces = self._pieces
        power = pieces.spectra(rows)[0]
        bins = np.arange(round(low * pieces.bins), round(high * pieces.bins) + 1)
        peak = bins[power.sum(axis=0).take(bins, mode="wrap").argmax()]
        return self._fitted(rows, power, peak / pieces.bins)

    def at(self, cycles: float) -> Match:
        """The filter for a tone that was not found."""
        count = len(self._rows)
        return Match(
            self._pieces, self.residual, self._filter(np.full(count, cycles), np.zeros(count))
        )

    def _next_line(self, power: Floats) -> Line | None:
        """The highest peak if it is a tone, or else the one highest above its surroundings.

        The logarithm keeps one piece from outvoting the rest, so a steady tone comes first.
        """
        pieces = self._pieces
        votes = np.log1p(power / (power.mean(axis=1, keepdims=True) + _TINY)).sum(axis=0)
        width = min(pieces.bins, NEIGHBOURS * pieces.bins * len(power) // pieces.lengths.sum())
        around = uniform_filter1d(votes, width, mode="wrap") + _TINY
        eligible = (power > self._least_peaks[:, None]).any(axis=0)
        for peak in dict.fromkeys(int((eligible * v).argmax()) for v in (votes, votes / around)):
            cycles = (peak + vertex(votes, peak, most=1.0)) / pieces.bins
            nats = self._nats(power, np.full(len(power), peak), cycles)
            stands_out = nats.sum() > noise_ceiling(pieces.channels.sum())
            if eligible[peak] and (stands_out or (nats > noise_ceiling(pieces.channels)).any()):
                line = self._fitted(self.residual, power, cycles)
                if line.match.is_real():
                    return line
        return None

    def _nats(self, power: Floats, peaks: np.ndarray, cycles: float) -> Floats:
        """How far each piece's peak stands above the cells beside it, on all channels."""
        pieces, rows = self._pieces, self._rows
        beside = power[rows, pieces.bins_at(cycles + self._beside)] * self._valid
        ratio = power[rows[:, 0], peaks] / (beside.sum(axis=1, dtype=float) + _TINY)
        return np.asarray(pieces.channels * self._valid.sum(axis=1) * np.log1p(ratio))

    def _fitted(self, rows: Complexes, power: Floats, cycles: float) -> Line:
        """A piece that shows the tone has its own frequency. The others take the common one."""
        pieces = self._pieces
        reach = np.ceil(self._reach * pieces.bins)[:, None]
        steps = np.arange(-int(reach.max()), int(reach.max()) + 1)
        bins = round(cycles * pieces.bins) + steps
        near = np.where(np.abs(steps) <= reach, power.take(bins, axis=1, mode="wrap"), -1.0)
        peaks = bins[near.argmax(axis=1)]
        searched = np.log(2.0 * self._reach * pieces.lengths + 1.0)
        needed = noise_ceiling(pieces.channels, HEARD_NATS + searched)
        own = self._nats(power, peaks % pieces.bins, cycles) > needed
        found = pieces.peak_cycles(power, peaks)
        if own.any():  # a frequency's variance falls with the cube of the length
            weights = own * pieces.lengths.astype(float) ** 3
            cycles = float(found @ weights / weights.sum())
        match = Match(pieces, rows, self._filter(np.where(own, found, cycles), own * searched))
        return Line(wrapped(cycles), match, match.heard(match.floor))

    def _filter(self, cycles: Floats, search_nats: Floats) -> Filter:
        tones = self._pieces.centred(self._pieces.tones(cycles))
        norms = np.sqrt(np.vecdot(tones, tones).real + np.float32(1e-3))  # a tone on DC has none
        beside = cycles[:, None] + self._beside
        return Filter(tones / norms[:, :, None], cycles, beside, self._valid, search_nats)


def are_kin(first: Line, second: Line) -> bool:
    """Whether two lines come from one place, as a transmitter's side bands and spurs do."""
    both = first.heard & second.heard if second.heard.any() else first.heard
    if not both.any():
        return False
    one, other = first.match, second.match
    apart = 1.0 - np.abs(np.vecdot(one.signature, other.signature)) ** 2
    noise = (one.pieces.channels - 1) * sum(m.mean_floor / m.leading for m in (one, other))
    # Noise, with room for its scatter, and two degrees for the paths' change with frequency.
    return bool((apart / (3.0 * noise + math.radians(2.0) ** 2))[both].mean() < 1.0)
