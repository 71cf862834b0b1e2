"""One receiver: join the slots of a buffer through the running phase of a steady tone.

A slot of antenna k holds z_k exp(jωt). An error in ω looks like a phase slope along the switching
order, so ω is the value that best fits every antenna's visits together:

    maximise Σ_k |Σ x(t) exp(-jωt)|² / (its samples),   the inner sum over all of k's slots

The receiver's DC is fitted beside the tone, since switching can make part of a tone look like it.
Revisits alone fix ω only modulo one over their spacing. Long slots, or unequal spacings, pick the
*branch*. A wrong one can look just like another direction, so it is never guessed.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import betainc

from drivers.dwell import Slot
from drivers.pilot.cfar import TEST_RARITY, noise_ceiling, power_of
from drivers.pilot.tones import Band, turns, unit_phasors, vertex, wrapped
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes, Floats

LEAST_ROW_SAMPLES = 64  # from here on an antenna's own samples can prove the tone
_OUTSIDE_RARITY = 2.0 * TEST_RARITY  # what the samples must say to overrule the stated band
_BLOCKS_PER_SLOT = 4
_POINTS_PER_FRINGE = 8
_GRID_LOSS = 0.05  # of its height: the most that a peak stands above the nearest of those points
_LEAST_LEAD = 3e-4  # of the height: a smaller lead may be the tone's own phase noise, or rounding
_DC_RIDGE = 1e-4  # keeps the fit finite at a frequency that cannot be told from DC at all
_LEAST_SCATTER = 1e-3  # of an antenna's sample times, which is nil if it has only one
_MOST_BRANCHES = 16
_MOST_BINS = 1 << 24  # a quarter of a gigabyte of spectra
# A random walk strays this much more in the mean of two mirrored visits, 1/6 of its variance over
# their span, than in their difference once a slope is fitted, which has 1/15.
_UNSEEN_WANDER = 2.5
_WANDER_RARITY = 3.0  # a false alarm here only widens the error bar a little
_SMALLEST_CHANCE = 1e-300


class Rows(NamedTuple):
    """Each antenna's samples with the tone taken out, cut to one length.

    `lags` say how far each one's phase moves with an error in ω, both in units of their own
    standard deviations. `scatter_rad2` is the variance of one visit that noise does not explain,
    and `wander_rad2` that which this leaves in a row.
    """

    samples: Complexes
    lags: Floats
    scatter_rad2: float
    wander_rad2: float


class RunningPhase:
    """The tone in one buffer. Slots come in order of time, and samples in none are never read.

    `branches` are the frequencies that fit nearly best, in cycles per sample, with their
    log-likelihood `ratios`. On noise alone `evidence` is at most a unit exponential. In a packet,
    an antenna has too few samples to prove the tone, or to tell it from DC. Long slots, all of one
    length, come free of DC, and give the tone's `rough` frequency to a fraction of a turn per slot.
    """

    def __init__(
        self, samples: Complexes, slots: Sequence[Slot], band: Band, rough: float | None = None
    ) -> None:
        self._slots, self._band = slots, band
        rows, firsts, counts = np.array(
            sorted((-1 if s.row is None else s.row, s.first, s.samples) for s in slots)
        ).T
        self._outsiders = int(rows[0] < 0)
        self._lengths = np.bincount(rows + self._outsiders, counts).astype(int)
        self._starts = self._lengths.cumsum() - self._lengths
        places = counts.cumsum() - counts
        self._times = (firsts - places).repeat(counts) + np.arange(counts.sum())
        self._samples = samples.take(self._times)
        self._times -= slots[0].first
        self._span = slots[-1].first + slots[-1].samples - slots[0].first
        self.is_packet = bool(self._lengths[self._outsiders :].min() < LEAST_ROW_SAMPLES)
        self._has_long_slots = rough is not None
        self._signals = self._samples[None]  # and a DC of 1, where that is to be fitted
        if not (self.is_packet or self._has_long_slots):
            self._samples -= self._samples.mean()
            self._signals = np.array([self._samples, np.ones_like(self._samples)])
        self.power = float(np.vdot(self._samples, self._samples).real) / len(self._samples)
        self._visit_starts, self._visit_lengths = places, counts
        self._visit_rows = rows + self._outsiders
        block = int(counts.max()) // _BLOCKS_PER_SLOT if self._has_long_slots else 1
        self._rank(self._fits(rough or 0.0, block), rough or 0.0, block)
        self.likeliest = float(self.branches[self.ratios.argmax()])

    def chosen(self, others: Sequence["RunningPhase"] = ()) -> float | None:
        """The branch that leads beyond doubt, with the help of other buffers if it needs that."""
        scores = self.ratios - [_OUTSIDE_RARITY * (not self._band.holds(c)) for c in self.branches]
        if not _has_leader(scores) or not self._band.holds(self.branches[scores.argmax()]):
            reach = 0.5 / self._revisit_samples()
            scores = scores + sum(other.votes(self.branches, reach) for other in others)
        return float(self.branches[scores.argmax()]) if _has_leader(scores) else None

    def votes(self, cycles: Floats, reach: float) -> Floats:
        """How well each of these fits here. No buffer outvotes all the rest."""
        near = np.abs(wrapped(cycles[:, None] - self.branches)) < reach
        return np.asarray(np.where(near, self.ratios, -np.inf).max(axis=1).clip(self._least_vote))

    def rows(self, cycles: float) -> Rows:
        signals, starts = self._at_rest(cycles), self._starts[self._outsiders :].tolist()
        turned = signals[0]
        if len(signals) > 1:
            turned -= self._fit(np.add.reduceat(signals, self._starts, axis=1))[1] * signals[1]
        length = int(self._lengths[self._outsiders :].min())
        times = self._times.astype(float)
        sums, squares = (np.add.reduceat(own, self._starts) for own in (times, times * times))
        means = np.add.reduceat(turned, self._starts) / self._lengths
        powers = np.abs(means) ** 2 + 1e-30
        scatter = powers @ (squares - sums * sums / self._lengths + _LEAST_SCATTER)
        # One Newton step, since a strong tone gives ω more finely than the search's blocks do.
        slip = np.vdot(means, np.add.reduceat(turned * times, self._starts)).imag / scatter
        middles = np.array([times[n : n + length] for n in starts]).sum(axis=1) / length
        middles -= middles.sum() / len(starts)
        power = powers[self._outsiders :].sum() / len(starts)
        scatter_rad2 = self._steadied(turned, means) / power if self._has_long_slots else 0.0
        wander_rad2 = _UNSEEN_WANDER * scatter_rad2 * len(self._lengths) / len(self._visit_starts)
        rows = np.array([turned[n : n + length] for n in starts], np.complex64)
        lags = middles * math.sqrt(length * power / scatter)
        return Rows(rows * unit_phasors(-slip * middles)[:, None], lags, scatter_rad2, wander_rad2)

    def slip_inside(self, cycles: float) -> tuple[float, float]:
        """What the slots' insides say of an error in this frequency: it is the first over the
        second, which is the inverse of its variance.
        """
        turned, lengths = self._at_rest(cycles)[0], self._visit_lengths
        middles = np.add.reduceat(self._times, self._visit_starts) / lengths
        means = np.add.reduceat(turned, self._visit_starts) / lengths
        slopes = 1j * math.tau * (self._times - middles.repeat(lengths)) * means.repeat(lengths)
        pull, information = (2.0 * np.vdot(slopes, own).real for own in (turned, slopes))
        return pull / self._noise, information / self._noise

    def _steadied(self, turned: Complexes, means: Complexes) -> float:
        """Shrink each visit's departure from its row to what noise gives. Returns what that took.

        Left in, the steps between visits would look like lines beside the tone.
        """
        lengths, dof = self._visit_lengths, len(self._visit_lengths) - len(means) - 1
        visits = np.add.reduceat(turned, self._visit_starts) / lengths
        inside = turned - visits.repeat(lengths)
        noise = np.vdot(inside, inside).real / (len(inside) - len(visits)) / lengths.mean()
        departures = visits - means[self._visit_rows]
        seen = np.vdot(departures, departures).real / max(1, dof)
        if dof < 1 or seen * dof < noise * noise_ceiling(dof, _WANDER_RARITY):
            return 0.0
        turned -= (departures * (1.0 - math.sqrt(noise / seen))).astype("c8").repeat(lengths)
        return float(seen - noise)

    def _fits(self, centre: float, block: int) -> Floats:
        """The sum to maximise, at evenly spaced frequencies from `centre` once round."""
        size = int(fft.next_fast_len(_POINTS_PER_FRINGE * (self._span // block + 1), real=True))
        if size * len(self._lengths) > _MOST_BINS:
            raise InputError(
                f"the slots of one cycle spread over {self._span} samples, and are too short to "
                "follow a tone for that long. Record at a lower rate, or with longer slots."
            )
        cells = (size * np.arange(len(self._lengths))).repeat(self._lengths) + self._times // block
        firsts = np.concatenate(([0], (cells[1:] != cells[:-1]).nonzero()[0] + 1))
        sums = np.zeros((len(self._signals), len(self._lengths) * size), np.complex64)
        sums[:, cells[firsts]] = np.add.reduceat(self._at_rest(centre), firsts, axis=1)
        return self._fit(fft.fft(sums.reshape(len(sums), -1, size), overwrite_x=True))[0]

    def _fit(self, sums: Complexes) -> tuple[Floats, Complexes]:
        """The energy explained and the DC, from each antenna's sums of what `_at_rest` gives."""
        shares, tone, level = 1.0 / self._lengths, sums[0], sums[-1]
        heights = shares @ power_of(tone)
        if len(sums) == 1:
            return heights, np.zeros_like(tone[0])
        apart = len(self._samples) - shares @ power_of(level) + _DC_RIDGE * len(self._samples)
        dc = shares @ (level.conj() * tone) / -apart
        return heights + np.abs(dc) ** 2 * apart, dc.astype(np.complex64)

    def _rank(self, fits: Floats, centre: float, block: int) -> None:
        total = float(np.vdot(self._samples, self._samples).real) + 1e-30
        spare, top = max(1, len(self._samples) - len(self._lengths) - 1), float(fits.max())
        noise = max((total - top) / spare, 1e-30)
        ring = np.concatenate((fits[-1:], fits, fits[:1]))
        least = (1.0 - _GRID_LOSS) * top - (_OUTSIDE_RARITY + TEST_RARITY) * noise
        peaks = ((fits >= least) & (fits >= ring[:-2]) & (fits >= ring[2:])).nonzero()[0].tolist()
        found = {
            centre + wrapped((peak + vertex(fits, peak)) / len(fits)) / block: peak
            for peak in peaks
        }
        ranked = sorted(found, key=lambda cycles: -fits[found[cycles]])
        inside = [cycles for cycles in ranked if self._band.holds(cycles)]
        branches = sorted({*ranked[:_MOST_BRANCHES], *inside[:_MOST_BRANCHES]})
        sums = [np.add.reduceat(self._at_rest(own), self._starts, axis=1) for own in branches]
        heights = self._fit(np.stack(sums, axis=2, dtype=complex))[0]
        top = float(heights.max())
        self._noise = max((total - top) / spare, 1e-30)
        noise = max(self._noise, _LEAST_LEAD * top / TEST_RARITY)
        self.branches: Floats = np.array(branches)
        self.ratios: Floats = (heights - top) / noise
        is_whole = len(branches) == len(ranked)  # else one left out may fit as well as the last
        self._least_vote = -TEST_RARITY if is_whole else max(-TEST_RARITY, self.ratios.min())
        # On noise alone the share that is left over follows a beta distribution.
        chance = betainc(spare, len(self._lengths), max(1.0 - top / total, _LEAST_LEAD))
        tries = 2.0 * len(fits) / _POINTS_PER_FRINGE
        self.evidence = -math.log(min(1.0, max(tries * chance, _SMALLEST_CHANCE)))

    def _at_rest(self, cycles: float) -> Complexes:
        """The signals, with a tone of this frequency taken out of each."""
        return np.asarray(self._signals * turns(cycles, self._span).take(self._times, mode="clip"))

    def _revisit_samples(self) -> float:
        visits = sorted((slot.row, slot.first) for slot in self._slots if slot.row is not None)
        gaps = [then - first for (row, first), (again, then) in pairwise(visits) if row == again]
        return float(np.median(gaps or [max(slot.samples for slot in self._slots)]))


def _has_leader(ratios: Floats) -> bool:
    return int(np.count_nonzero(ratios > ratios.max() - TEST_RARITY)) == 1
