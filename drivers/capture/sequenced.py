"""A front end that takes one buffer while the switch steps, and cuts it into dwells."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby, pairwise

from drivers.array.packing import MOST_STEPPED_PATHS, alternating
from drivers.array.wiring import PathGroup, Wiring, channels_of, time_shares
from drivers.capture.cutting import Cutter
from drivers.capture.frontend import SwitchedFrontEnd
from drivers.capture.protocols import Radio, ReadsAhead, Sequencer, Transmitter
from drivers.capture.single_receiver.running_phase import LEAST_ROW_SAMPLES
from drivers.capture.slots import BLOCKS_PER_SLOT, SlotsInDoubtError, buffer_samples
from drivers.dwell import MAIN, PRELIMINARY, Dwell, DwellPlan, is_clipped
from drivers.pilot.waveform import Pilot
from drivers.support.trace import TRACE

# Each try after a doubt has slots this many times as long, which tell states apart more surely.
_STRETCHES = (1, 1, 2, 3, 4)
_LONGEST_SLOT_US = 10_000
# One receiver needs the pilot's phase to hold for a whole cycle, so long dwells take several.
_LONGEST_RUNNING_SLOT_US = 500
_HELD_SLOTS = 128  # 25 ms or more, which shows even a squelch tone of 67 Hz
_USABLE_SHARE = 1.0 - 3.0 / BLOCKS_PER_SLOT  # a guard at each end, and the rounding between them
_LEAST_VISIT_SAMPLES = 0.75 * LEAST_ROW_SAMPLES  # two visits then make a row, with some to spare


class SequencedFrontEnd(SwitchedFrontEnd):
    """Slots are of one length, at least `slot_us`. Each visit of a state is a dwell of its own.

    `rejections` counts the buffers that had to be taken again, by their cause.
    """

    def __init__(
        self,
        wiring: Wiring,
        radio: Radio,
        sequencer: Sequencer,
        transmitter: Transmitter | None,
        pilot: Pilot,
        slot_us: float,
        settle_us: float,
    ) -> None:
        super().__init__(wiring, radio, sequencer, transmitter)
        self.rejections: Counter[str] = Counter()
        self._sequencer = sequencer
        self._pilot = pilot
        self._slot_us, self._settle_us = slot_us, settle_us
        self._last_cycle: tuple[list[frozenset[int]], int] | None = None
        self._last_stage = ""

    def capture(self, plan: Sequence[DwellPlan], stage: str) -> list[Dwell]:
        first_cycle = self._last_cycle if self._last_stage == PRELIMINARY else None
        dwells, self._last_stage = self._capture(plan, stage, frozenset()), stage
        if stage == MAIN and first_cycle is not None:  # it travels while the host estimates
            self._sequencer.expect(*first_cycle)
        return dwells

    def capture_without(self, step: DwellPlan, left_open: frozenset[int]) -> Dwell:
        return self._capture([step], "open", left_open)[0]

    def capture_uncut(self, groups: Sequence[PathGroup], slot_us: int, slots: int) -> Dwell:
        """A buffer of this many slots, to show how the switch steps."""
        self._sequencer.cycle([channels_of(group) for group in groups], slot_us)
        return self._buffer(groups, round(slots * slot_us * self.cutter.samples_per_us), "", None)

    def _capture(
        self, plan: Sequence[DwellPlan], stage: str, left_open: frozenset[int]
    ) -> list[Dwell]:
        dwells = []
        for (carrier_hz, stepped), run in groupby(
            plan, lambda s: (s.carrier_hz, time_shares(s.paths) > 1)
        ):
            if carrier_hz is not None:
                self.tune(carrier_hz)
            steps, most = list(run), 1 if stepped else MOST_STEPPED_PATHS
            for batch in (steps[n : n + most] for n in range(0, len(steps), most)):
                if len(batch) == 1 and not stepped:
                    dwells.append(
                        self._dwell(batch[0], stage, channels_of(batch[0].paths) - left_open)
                    )
                else:
                    dwells += self._cycled(batch, stage, left_open)
        return dwells

    def _cycled(
        self, steps: Sequence[DwellPlan], stage: str, left_open: frozenset[int]
    ) -> list[Dwell]:
        stepped = time_shares(steps[0].paths) > 1
        groups = (
            [(path,) for path in alternating(self.wiring.grid, steps[0].paths)]
            if stepped
            else [s.paths for s in steps]
        )
        slots_us, buffers = self._timing(sum(s.samples for s in steps) / (2 * len(groups)), stepped)
        states = [channels_of(group) - left_open for group in groups]
        self._last_cycle = (states, slots_us[0])
        dwells: list[Dwell] = []
        playing_us, switching_s = 0, 0.0
        for number in range(1, buffers + 1):
            rejected = []
            for slot_us in slots_us:
                if slot_us != playing_us:
                    started, playing_us = time.perf_counter(), slot_us
                    self._sequencer.cycle(states, slot_us)
                    switching_s += time.perf_counter() - started
                count = buffer_samples(len(groups), slot_us * self.cutter.samples_per_us)
                buffer = self._buffer(groups, count, stage, steps[0].carrier_hz)
                if stage == MAIN and number == buffers and isinstance(self.radio, ReadsAhead):
                    self.radio.read_state_ahead()
                try:
                    dwells += self.cutter.cut(buffer, groups, slot_us)
                    break
                except SlotsInDoubtError as doubt:
                    TRACE.debug("retry: the buffer was rejected, because %s", doubt)
                    self.rejections[str(doubt)] += 1
                    rejected.append(buffer)
            else:
                length = _HELD_SLOTS * round(slots_us[0] * self.cutter.samples_per_us)
                held = self._dwell(DwellPlan(groups[0], length), stage)
                raise self.cutter.refusal(rejected, held, groups, slots_us)
        moves = sum(len(first ^ second) for first, second in pairwise(states))
        dwells[0] = replace(dwells[0], switch_moves=2 * buffers * moves, switching_s=switching_s)
        return dwells

    def _timing(self, visit_samples: float, stepped: bool) -> tuple[list[int], int]:
        """A slot's length at each try, and how many buffers hold these samples of every visit."""
        needed_us = max(visit_samples, stepped * _LEAST_VISIT_SAMPLES) / _USABLE_SHARE
        needed_us /= self.cutter.samples_per_us
        longest_us = max(self._slot_us, _LONGEST_RUNNING_SLOT_US if stepped else _LONGEST_SLOT_US)
        buffers = math.ceil(needed_us / longest_us)
        slot_us = max(self._slot_us, needed_us / buffers + self._settle_us)
        return [math.ceil(max(slot_us, min(n * slot_us, longest_us))) for n in _STRETCHES], buffers

    def _buffer(
        self, groups: Sequence[PathGroup], count: int, stage: str, carrier_hz: float | None
    ) -> Dwell:
        """A row for each receiver, labelled with one of that receiver's paths."""
        TRACE.debug("%s buffer: %d samples while %d states cycle", stage, count, len(groups))
        paths = dict(sorted((path.receiver, path) for group in groups for path in group))
        when, rows = time.time(), self._samples(list(paths), count)
        flags, tuned_hz = ("clipped",) * is_clipped(rows), carrier_hz and self._tuned_hz
        return Dwell(tuple(paths.values()), rows, stage, when, flags, carrier_hz=tuned_hz)

    @cached_property
    def cutter(self) -> Cutter:
        return Cutter(self._pilot, self.state(), self._settle_us)
