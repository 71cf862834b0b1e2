"""One line or code through all segments: test each, and weight it by its variance.

Whatever else is on the air shows in the reference cells as it does in the output. An interferer has
a direction, so it fills one dimension across the channels, and can pass for the signature. Its
power is therefore measured along the signature, to test the output, and across it, to weight it.
Only noise across the signature moves a phase: a source's own skirt lies along it.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from statistics import median_low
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
    power_of,
    shared_power,
)
from drivers.pilot.lines import SKIRT_CELLS
from drivers.pilot.reading import Reading, merged, pooled_noise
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
        channel_energies = np.vecdot(outputs, outputs).real
        combined, self._taps = _combined(outputs)
        self.energies: Floats = np.vecdot(combined, combined).real + SILENCE
        self.signatures: Complexes = combined / np.sqrt(self.energies)[:, None]
        each_along = power_of(self.signatures.conj()[:, None] @ cells)[:, 0]
        each = np.array([each_along, power_of(cells).sum(axis=1) / channels[:, None]])
        along, mean = each.sum(axis=2) / counts
        level = np.maximum(along, mean) + SILENCE
        if not math.isnan(cycles):
            nearest = each[:, :, : 2 * SKIRT_CELLS + 1].sum(axis=2) / (2 * SKIRT_CELLS)
            level *= _skirts(np.maximum(*nearest) / level)

        ratios = log_likelihood_ratio(channel_energies, level[:, None], counts[:, None])
        total, dof = ratios.sum(axis=1), channels * self._taps
        self._evidence = total - ratios.max(axis=1)  # one channel has no phase to compare
        least_heard = noise_ceiling(dof, TEST_RARITY + searched)
        self.heard: Mask = total > least_heard
        self.is_real = sum(total.tolist()) > noise_ceiling(sum((dof + searched).tolist())) or bool(
            (total > noise_ceiling(dof, PROOF_RARITY + np.log(segments.lengths))).any()
        )
        powers = self.energies / samples
        heard = powers[self.heard].tolist()
        self.power: float = median_low(heard or powers.tolist())
        self.is_steady = bool(2 * np.count_nonzero(powers > self.power / _BURST) > len(powers))

        across = np.maximum(channels * mean - along, 0.0) / np.maximum(channels - 1, 1)
        across += _ROUNDING * segments.powers * channels + SILENCE
        self.noise: Floats = across
        self.missed: Mask = ~self.heard
        outshone = self.heard & (powers > _FADE * self.power)
        self.usable: Mask = ~outshone & (self.energies > 2.0 * SILENCE)
        if len(heard) < len(powers):
            self.usable &= self.heard | ~shared_power(cells, counts, TEST_RARITY).any(axis=1)
            expected = bool(heard) * self.power * samples
            self.missed &= self.energies < expected / _FADE + searched * level
            self.missed &= expected > 2.0 * least_heard * level
            self.usable &= ~self.missed
        burst = across > _BURST * (min(mean.tolist()) + SILENCE)
        self.good: Mask = self.usable & ~burst
        self.is_disturbed = any((outshone | (burst & (across > self.power))).tolist())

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
        rows = zip(
            segments.dwell_of.tolist(),
            self._taps.tolist(),
            self.energies.tolist(),
            self._pooled_noise.tolist(),
            self._evidence.tolist(),
            (others * (self._taps + self._searched / segments.channels)).tolist(),
            segments.lengths.tolist(),
            self.usable.tolist(),
            strict=True,
        )
        parts: list[list[Reading]] = [[] for _ in dwells]
        for row, (index, taps, energy, noise, evidence, dof, length, usable) in enumerate(rows):
            size = len(dwells[index].paths)
            reading = Reading(
                covariance=covariances[row, :size, :size],
                snapshots=taps,
                signature=self.signatures[row, :size],
                leading=energy,
                noise=noise,
                evidence=evidence,
                evidence_dof=dof,
                samples=length,
                usable=usable,
            )
            parts[index].append(reading.label(dwells[index]))
        return [merged([part for part in own if part.usable] or own) for own in parts]


def _combined(outputs: Complexes) -> tuple[Complexes, Indices]:
    """Each segment's taps added as a rake receiver would, and how many it has. A line has one."""
    if outputs.shape[2] == 1:
        return outputs[:, :, 0], np.ones(len(outputs), int)
    weights = np.linalg.eigh(outputs.conj().transpose(0, 2, 1) @ outputs)[1][:, :, -1:]
    return (outputs @ weights)[:, :, 0], outputs.any(axis=1).sum(axis=1).clip(1)


def _skirts(ratios: Floats) -> Floats:
    """How far the nearest cells stand over the rest, in one segment or in all, beyond chance.

    A line must stand over those too, or a signal a few cells wide would pass for one.
    """
    cells = 2 * SKIRT_CELLS
    limit = noise_ceiling(cells, TEST_RARITY) / cells
    count = cells * len(ratios)
    usual = sum(np.minimum(ratios, limit).tolist()) / len(ratios)
    is_usual = usual * count > noise_ceiling(count, _SKIRT_RARITY)
    return np.where(ratios > limit, ratios, usual if is_usual else 1.0)
