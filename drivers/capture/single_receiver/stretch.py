"""A stretch of one receiver's buffer, as if each of its paths had had a receiver of its own.

Every line in it has a running phase of its own. So the detector's fit separates them in the slots,
each is joined by itself, and they are put together again on one time base. Which of them is the
pilot is then the detector's question, as on any rig.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drivers.capture.single_receiver.running_phase import LEAST_ROW_SAMPLES, Rows, RunningPhase
from drivers.capture.slots import BLOCKS_PER_SLOT, LEAST_SPECTRUM_SAMPLES, likely_tones
from drivers.dwell import Dwell, Slot
from drivers.pilot.cfar import TEST_RARITY, median, noise_ceiling, power_of
from drivers.pilot.emitters import NOTICEABLE_SHARE, SPUR_SHARE
from drivers.pilot.lines import LineFit
from drivers.pilot.segments import Segment, Stack
from drivers.pilot.tones import Band, turns
from drivers.support.numpy_types import Complexes, Indices

SCHEDULE_MISFIT = "schedule_misfit"
_STEADY_RAD2 = 0.1  # visits that differ by more, which is 18°, are not of a bare carrier
_EDGE_SHARE = 1e-3  # of the power: a smaller step inside a slot turns it by under half a degree


class Stretch:
    """`phases` has a running phase for each line, the strongest in the search band first.

    Slots that are too short for a spectrum have one, of whatever tone fits them best.
    """

    def __init__(
        self, buffer: Dwell, samples: Complexes, slots: Sequence[Slot], band: Band
    ) -> None:
        self._buffer, self._band, self._stepped = buffer, band, (samples, slots)
        self._flags: tuple[str, ...] = ()
        self.is_modulated = False
        named = [slot for slot in slots if slot.row is not None]
        length = min(slot.samples for slot in named)
        totals = np.bincount([s.row for s in named], [s.samples for s in named])  # type: ignore[arg-type]
        if length < LEAST_SPECTRUM_SAMPLES or totals.min() < LEAST_ROW_SAMPLES:
            self.phases = [RunningPhase(samples, slots, band)]
            return
        visits = [
            Slot(slot.first + part * length, length, slot.row)
            for slot in slots
            for part in range(slot.samples // length)
        ]
        times, residual, lines = _fitted(samples, visits, band)
        if kept := _beside_a_step(samples.take(times) * turns(lines[0][0], length)):
            self._flags = (SCHEDULE_MISFIT,)
            visits = [Slot(visit.first + kept.start, len(kept), visit.row) for visit in visits]
            times, residual, lines = _fitted(samples, visits, band)
        self.phases = []
        for cycles, wave in lines:
            if _power(wave) >= SPUR_SHARE * _power(lines[0][1]):
                alone = np.zeros(len(samples), samples.dtype)
                alone[times] = residual + wave
                self.phases.append(RunningPhase(alone, visits, band, cycles))

    def dwell(self, others: Sequence[RunningPhase]) -> Dwell | None:
        """None if no line in the search band could be joined. `others` help with the branches."""
        joined: list[tuple[float, Rows]] = []
        lost: list[RunningPhase] = []
        for phase in self.phases:
            cycles = phase.chosen(others)
            if cycles is None and not phase.is_packet and phase.evidence < noise_ceiling(1):
                cycles = phase.likeliest  # silence, which any branch shows
            rows = phase.rows(phase.likeliest if cycles is None else cycles)
            self.is_modulated |= not joined and rows.scatter_rad2 > _STEADY_RAD2
            if cycles is None or rows.scatter_rad2 > _STEADY_RAD2:
                lost.append(phase)
            else:
                joined.append((cycles, rows))
        if not joined or (lost[:1] == self.phases[:1] and not self._band.holds(joined[0][0])):
            return None
        (cycles, main), *rest = joined
        if (is_packet := self.phases[0].is_packet) and not self._band.holds(cycles):
            return None
        length = main.samples.shape[1]
        samples = main.samples if is_packet else main.samples * turns(-cycles, length)
        for own_cycles, own in rest:
            samples = samples + own.samples.mean(axis=1, keepdims=True) * turns(-own_cycles, length)
        is_disturbed = any(
            self._band.holds(own.likeliest) or own.power > NOTICEABLE_SHARE * _power(main.samples)
            for own in lost
        )
        flags = (*self._buffer.flags, *self._flags, *("interference",) * is_disturbed)
        paths, (raw, slots) = self._buffer.paths, self._stepped
        order = sorted(range(len(paths)), key=paths.__getitem__)
        ranks: dict[int | None, int] = {row: rank for rank, row in enumerate(order)}
        renumbered = tuple(Slot(first, count, ranks.get(row)) for first, count, row in slots)
        return replace(
            self._buffer,
            paths=tuple(sorted(paths)),
            samples=samples[order],
            flags=tuple(dict.fromkeys(flags)),
            stepped=None if is_packet else (raw, renumbered),
            demodulated=is_packet,
            lags=dict(zip(paths, main.lags.tolist(), strict=True)),
            wander_rad2=main.wander_rad2,
            joined_cycles=tuple(own for own, _ in joined),
            lost_cycles=tuple(own.likeliest for own in lost),
        )


def _power(rows: Complexes) -> float:
    return float(np.vdot(rows, rows).real) / rows.size


def _fitted(
    samples: Complexes, visits: Sequence[Slot], band: Band
) -> tuple[Indices, Complexes, list[tuple[float, Complexes]]]:
    """A row per visit: its times, the residual, and each line's wave with its frequency."""
    times = np.array([visit.first for visit in visits])[:, None] + np.arange(visits[0].samples)
    fit = LineFit(Stack([Segment(0, 0, samples.take(times))]))
    residual, lines = fit.residual[0, :, : times.shape[1]], fit.waves(0)
    if not any(band.holds(cycles) for cycles, _ in lines):  # it may be too weak to show in a slot
        lines.append((likely_tones(residual, band, only_inside=True)[0], 0.0 * residual))
    lines.sort(key=lambda line: (not band.holds(line[0]), -_power(line[1])))
    return times, residual, lines


def _beside_a_step(slots: Complexes) -> range | None:
    """The longer side, if the tone, at rest, jumps at one place in most slots: a late edge."""
    block = slots.shape[1] // BLOCKS_PER_SLOT
    blocks = slots[:, : block * BLOCKS_PER_SLOT].reshape(len(slots), -1, block)
    means = blocks @ np.full(block, 1.0 / block, blocks.dtype)
    # The median over the slots, which has half the mean's degrees of freedom, ignores a burst.
    ranked, dof = np.sort(power_of(means[:, 1:] - means[:, :-1]), axis=0), len(slots) / 2.0
    jumps = (ranked[len(slots) // 2] + ranked[(len(slots) - 1) // 2]) / 2.0
    chance = noise_ceiling(dof, TEST_RARITY + math.log(len(jumps))) / dof
    step = int(jumps.argmax())  # in this block or the next
    if jumps[step] <= chance * median(jumps) + _EDGE_SHARE * _power(means):
        return None
    return max(range(step * block), range((step + 2) * block, slots.shape[1]), key=len)
