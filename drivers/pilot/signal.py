"""One line or code through all segments: test each, and weight it by its variance.

Whatever else is on the air shows in the reference cells as it does in the output. An interferer has
a direction, so it fills one dimension across the channels, and can pass for the signature. Its
power is therefore measured along the signature, to test the output, and across it, to weight it.
Only noise across the signature moves a phase: a source's own skirt lies along it.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from drivers.dwell import Dwell
from drivers.pilot.cfar import (
    PROOF_RARITY,
    SILENCE,
    TEST_RARITY,
    is_across,
    log_likelihood_ratio,
    noise_ceiling,
    shared_power,
)
from drivers.pilot.lines import SKIRT_CELLS
from drivers.pilot.reading import Reading, labels_of, merged, pooled_noise
from drivers.support.numpy_types import Complexes, Floats, Indices, Mask

_SKIRT_RARITY = 3.0  # a false alarm here costs only some sensitivity
_FADE = 20.0  # in power: one element's channel moves a segment's mean by no more
_BURST = 4.0  # a segment this much noisier than the quietest is worth a quarter, so take it again
_ROUNDING = 1e-12  # of the energy: what single precision leaves of a perfect fit


class Segments(Protocol):
    """`powers` are per sample and channel, with everything in them."""

    dwell_of: Indices
    lengths: Indices
    channels: Indices
    powers: Floats


class Signal:
    """`outputs` are (segments, channels, taps), and `cells` likewise hold `counts` reference cells.

    A line lies at `cycles`, and its cells come nearest first; a code has NaN. Picking the best of
    several places gave noise the log-likelihood ratio `searched`.

    A segment is `heard` if it shows the signal by itself, and `missed` if it surely would have. It
    is `usable` unless it missed or something else may pass for the signal there, and `good` unless
    it would be better for being taken again. `is_disturbed` if some segment holds another signal.
    """

    def __init__(
        self,
        segments: Segments,
        cycles: float,
        outputs: Complexes,
        cells: Complexes,
        counts: Indices,
        searched: Floats,
    ) -> None:
        self.cycles, self._segments, self._outputs = cycles, segments, outputs
        self._searched, self._counts = searched, counts
        channels, samples = segments.channels, segments.channels * segments.lengths
        self._taps = outputs.any(axis=1).sum(axis=1).clip(1)
        # The leading singular vector, by way of the smaller of the two Gram matrices.
        values, vectors = np.linalg.eigh(outputs.conj().transpose(0, 2, 1) @ outputs)
        self.energies: Floats = values[:, -1] + SILENCE
        self.signatures: Complexes = np.vecdot(vectors[:, None, :, -1].conj(), outputs)
        self.signatures /= np.sqrt(self.energies)[:, None]
        each_along = np.abs(self.signatures.conj()[:, None] @ cells)[:, 0] ** 2
        each_mean = (np.abs(cells) ** 2).sum(axis=1) / channels[:, None]
        along, mean = each_along.sum(axis=1) / counts, each_mean.sum(axis=1) / counts
        level = np.maximum(along, mean) + SILENCE
        if not math.isnan(cycles):
            level *= _skirts(np.maximum(*(_nearest(e) for e in (each_along, each_mean))) / level)

        ratios = log_likelihood_ratio(
            np.vecdot(outputs, outputs).real, level[:, None], counts[:, None]
        )
        total, dof = ratios.sum(axis=1), channels * self._taps
        self._evidence = total - ratios.max(axis=1)  # one channel has no phase to compare
        self.heard: Mask = total > noise_ceiling(dof, TEST_RARITY + searched)
        self.is_real = bool(
            total.sum() > noise_ceiling(dof.sum() + searched.sum())
            or (total > noise_ceiling(dof, PROOF_RARITY + np.log(segments.lengths))).any()
        )
        powers = self.energies / samples
        ranked = np.sort(powers[self.heard] if self.heard.any() else powers)
        self.power = float(ranked[(len(ranked) - 1) // 2])
        self.is_steady = bool(2 * (_BURST * powers > self.power).sum() > len(powers))

        across = np.maximum(channels * mean - along, 0.0) / np.maximum(channels - 1, 1)
        across += _ROUNDING * segments.powers * channels + SILENCE
        is_directional = shared_power(cells, counts, TEST_RARITY).any(axis=1)
        self.noise: Floats = across
        faded = self.heard.any() * self.power * samples / _FADE
        self.missed: Mask = ~self.heard & (self.energies < faded + searched * level)
        self.missed &= _FADE * faded > 2.0 * noise_ceiling(dof, TEST_RARITY + searched) * level
        outshone = self.heard & (powers > _FADE * self.power)
        self.usable: Mask = ~(self.missed | outshone | (is_directional & ~self.heard))
        self.usable &= self.energies > 2.0 * SILENCE
        burst = across > _BURST * np.min(mean + SILENCE)
        self.good: Mask = self.usable & ~burst
        self.is_disturbed = bool((outshone | (burst & (across > self.power))).any())

    def shares_signature(self, stronger: "Signal") -> bool:
        """Whether both come from one place, as a transmitter's side bands and spurs do."""
        both = stronger.usable & self.usable
        along = np.abs(np.vecdot(stronger.signatures, self.signatures)) ** 2
        noise = self._pooled_noise + stronger.noise * self.energies / stronger.energies
        parts = (self.energies * (1.0 - along), noise, self.energies, self._segments.channels - 1)
        is_there = 2 * (both & self.heard).sum() >= self.heard.sum() and both.any()
        return bool(is_there and not is_across(*(part[both] for part in parts)))

    @cached_property
    def _pooled_noise(self) -> Floats:
        return pooled_noise(self.noise, (self._segments.channels - 1) * self._counts)

    def readings(self, dwells: Sequence[Dwell]) -> list[Reading]:
        """One for each dwell, from its usable segments; from all of them if it has none."""
        segments = self._segments
        covariances = self._outputs @ self._outputs.conj().transpose(0, 2, 1)
        others = segments.channels - 1
        columns = {
            "snapshots": self._taps,
            "leading": self.energies,
            "noise": self._pooled_noise,
            "evidence": self._evidence,
            "evidence_dof": others * (self._taps + self._searched / segments.channels),
            "samples": segments.lengths,
            "usable": self.usable,
        }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        parts: list[list[Reading]] = [[] for _ in dwells]
        for segment, (index, row) in enumerate(zip(segments.dwell_of.tolist(), rows, strict=True)):
            size = len(dwells[index].paths)
            parts[index].append(
                Reading(
                    covariance=covariances[segment, :size, :size],
                    signature=self.signatures[segment, :size],
                    **labels_of(dwells[index]),
                    **dict(zip(columns, row, strict=True)),
                )
            )
        return [merged([part for part in own if part.usable] or own) for own in parts]


def _nearest(powers: Floats) -> Floats:
    return np.asarray(powers[:, : 2 * SKIRT_CELLS + 1].sum(axis=1) / (2 * SKIRT_CELLS))


def _skirts(ratios: Floats) -> Floats:
    """How far the nearest cells stand over the rest, in one segment or in all, beyond chance.

    A line must stand over those too, or a signal a few cells wide would pass for one.
    """
    cells = 2 * SKIRT_CELLS
    limit = noise_ceiling(cells, TEST_RARITY) / cells
    usual, count = float(np.minimum(ratios, limit).mean()), cells * len(ratios)
    is_usual = usual * count > noise_ceiling(count, _SKIRT_RARITY)
    return np.where(ratios > limit, ratios, usual if is_usual else 1.0)
