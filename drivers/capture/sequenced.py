"""A front end that takes one buffer while the switch steps, and cuts it into dwells.

While it tracks with one set, the sequencer is left running, and the next buffer fills as the host
works on the last. Every `recheck_s` that pauses, to read the radio's settings and send the cycle
again.
"""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby, pairwise
from typing import NamedTuple

from drivers.array.packing import MOST_STEPPED_PATHS, alternating
from drivers.array.wiring import PathGroup, Wiring, channels_of, time_shares
from drivers.capture.cutting import Cutter
from drivers.capture.frontend import SwitchedFrontEnd
from drivers.capture.protocols import Radio, ReadsAhead, Sequencer, Streams, Transmitter
from drivers.capture.single_receiver.running_phase import LEAST_ROW_SAMPLES
from drivers.capture.slots import BLOCKS_PER_SLOT, SlotsInDoubtError, buffer_samples
from drivers.dwell import MAIN, PRELIMINARY, TRACK, Dwell, DwellPlan, RadioState
from drivers.pilot.waveform import Pilot
from drivers.support.numpy_types import Complexes
from drivers.support.trace import TRACE

# Each try after a doubt has slots this many times as long, which tell states apart more surely.
_STRETCHES = (1, 2, 4, 6, 8)
_LONGEST_SLOT_US = 10_000
# One receiver needs the pilot's phase to hold for a whole cycle, so long dwells take several.
_LONGEST_RUNNING_SLOT_US = 500
_HELD_SLOTS = 128  # 25 ms or more, which shows even a squelch tone of 67 Hz
_USABLE_SHARE = 1.0 - 2.0 / BLOCKS_PER_SLOT  # a guard at each end
_LEAST_VISIT_SAMPLES = 0.75 * LEAST_ROW_SAMPLES  # two visits then make a row, with some to spare


class Timing(NamedTuple):
    """The shortest slot, what is dropped after an edge, and how often a track checks."""

    slot_us: float
    settle_us: float
    recheck_s: float


class _Cycle(NamedTuple):
    states: list[frozenset[int]]
    slot_us: int


class _Order(NamedTuple):
    """Buffers to take. A cycle has a state for each of `groups`, and each try has its own."""

    groups: list[PathGroup]
    tries: list[_Cycle]
    stage: str
    carrier_hz: float | None
    runs_on: bool


class SequencedFrontEnd(SwitchedFrontEnd):
    """Slots are of one length. Each visit of a state is a dwell of its own.

    `rejections` counts the buffers that had to be taken again, by their cause.
    """

    def __init__(
        self,
        wiring: Wiring,
        radio: Radio,
        sequencer: Sequencer,
        transmitter: Transmitter | None,
        pilot: Pilot,
        timing: Timing,
    ) -> None:
        super().__init__(wiring, radio, sequencer, transmitter)
        self.rejections: Counter[str] = Counter()
        self._sequencer, self._pilot, self._timing = sequencer, pilot, timing
        self._first_cycle: _Cycle | None = None  # of the acquisition under way
        self._playing: _Cycle | None = None  # as far as is known without asking the board
        self._is_streaming = False  # with the next buffer of that cycle on its way
        self._switching_s = 0.0
        self._state: RadioState | None = None
        self._checked_at = -math.inf

    @cached_property
    def cutter(self) -> Cutter:
        return Cutter(self._pilot, self.state(), self._timing.settle_us)

    def open(self) -> None:
        self._first_cycle, self._is_streaming = None, False
        super().open()

    def state(self) -> RadioState:
        if not self._is_streaming or self._state is None:
            self._state, self._checked_at = super().state(), time.monotonic()
        return self._state

    def capture(self, plan: Sequence[DwellPlan], stage: str) -> list[Dwell]:
        first_cycle, self._first_cycle = self._first_cycle, None
        if stage == TRACK and self.wiring.takes_turns:  # one cycle for all, so that it can run on
            paths = tuple(dict.fromkeys(path for step in plan for path in step.paths))
            if len(paths) <= MOST_STEPPED_PATHS:
                plan = [DwellPlan(paths, sum(step.samples for step in plan), plan[0].carrier_hz)]
        dwells = self._capture(plan, stage, frozenset())
        if stage == MAIN and first_cycle is not None:  # it travels while the host estimates
            self._sequencer.expect(*first_cycle)
        return dwells

    def capture_without(self, step: DwellPlan, left_open: frozenset[int]) -> Dwell:
        return self._capture([step], "open", left_open)[0]

    def capture_uncut(self, groups: Sequence[PathGroup], slot_us: int, slots: int) -> Dwell:
        """A buffer of this many slots, to show how the switch steps."""
        count = round(slots * slot_us * self.cutter.samples_per_us)
        self._play(_Cycle([channels_of(group) for group in groups], slot_us))
        return self._labelled(self.radio.capture(count), count, groups, "", None)

    def _dwell(self, step: DwellPlan, stage: str, closed: frozenset[int] | None = None) -> Dwell:
        self._is_streaming = False
        return super()._dwell(step, stage, closed)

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
                    runs_on = stage == TRACK and carrier_hz is None and len(batch) == len(plan)
                    dwells += self._cycled(batch, stage, left_open, runs_on)
        return dwells

    def _cycled(
        self, steps: Sequence[DwellPlan], stage: str, left_open: frozenset[int], runs_on: bool
    ) -> list[Dwell]:
        stepped, groups = time_shares(steps[0].paths) > 1, [step.paths for step in steps]
        if stepped:
            groups = [(path,) for path in alternating(self.wiring.grid, steps[0].paths)]
        slots_us, buffers = self._slots(sum(s.samples for s in steps) / (2 * len(groups)), stepped)
        states = [channels_of(group) - left_open for group in groups]
        tries = [_Cycle(states, slot_us) for slot_us in slots_us]
        order = _Order(groups, tries, stage, steps[0].carrier_hz, runs_on)
        self._first_cycle = tries[0] if stage == PRELIMINARY else None
        self._playing = self._playing if runs_on and self._is_streaming else None
        self._switching_s = 0.0
        first, *rest = (d for n in range(buffers) for d in self._taken(order, n == buffers - 1))
        moves = 2 * buffers * sum(len(one ^ other) for one, other in pairwise(states))
        return [replace(first, switch_moves=moves, switching_s=self._switching_s), *rest]

    def _taken(self, order: _Order, is_last: bool) -> list[Dwell]:
        """The dwells of one buffer, which is taken again until its slots are beyond doubt."""
        rejected: list[Dwell] = []
        for cycle in order.tries:
            if rejected or cycle != self._playing:  # after a doubt, the board may have restarted
                self._play(cycle)
            buffer = self._buffer(order, cycle, order.runs_on and not rejected, is_last)
            try:
                return self.cutter.cut(buffer, order.groups, cycle.slot_us, not rejected)
            except SlotsInDoubtError as doubt:
                TRACE.debug("retry: the buffer was rejected, because %s", doubt)
                self.rejections[str(doubt)] += 1
                rejected.append(buffer)
        slots_us = [cycle.slot_us for cycle in order.tries]
        length = _HELD_SLOTS * round(slots_us[0] * self.cutter.samples_per_us)
        held = self._dwell(DwellPlan(order.groups[0], length), order.stage)
        raise self.cutter.refusal(rejected, held, order.groups, slots_us)

    def _play(self, cycle: _Cycle) -> None:
        started, self._playing, self._is_streaming = time.perf_counter(), cycle, False
        self._sequencer.cycle(*cycle)
        self._switching_s += time.perf_counter() - started

    def _buffer(self, order: _Order, cycle: _Cycle, streams: bool, is_last: bool) -> Dwell:
        count = buffer_samples(len(order.groups), cycle.slot_us * self.cutter.samples_per_us)
        block = self._streamed(count, cycle, is_last) if streams else self.radio.capture(count)
        buffer = self._labelled(block, count, order.groups, order.stage, order.carrier_hz)
        state_is_next = is_last and order.stage in (MAIN, TRACK) and not self._is_streaming
        if state_is_next and isinstance(self.radio, ReadsAhead):
            self.radio.read_state_ahead()
        return buffer

    def _streamed(self, count: int, cycle: _Cycle, is_last: bool) -> Complexes:
        is_due = is_last and time.monotonic() - self._checked_at >= self._timing.recheck_s
        follows_on, self._is_streaming = self._is_streaming, False  # in case of a fault
        if isinstance(self.radio, Streams):
            block = self.radio.stream(count, follows_on, reads_on=not is_due)
        else:
            block = self.radio.capture(count)
        if is_due:
            self._sequencer.expect(*cycle)
        self._is_streaming = not is_due
        return block

    def _slots(self, visit_samples: float, stepped: bool) -> tuple[list[int], int]:
        """A slot's length at each try, and how many buffers hold these samples of every visit."""
        shortest_us = self._timing.slot_us
        needed_us = max(visit_samples, stepped * _LEAST_VISIT_SAMPLES) / _USABLE_SHARE
        needed_us /= self.cutter.samples_per_us
        longest_us = max(shortest_us, _LONGEST_RUNNING_SLOT_US if stepped else _LONGEST_SLOT_US)
        buffers = math.ceil(needed_us / longest_us)
        slot_us = max(shortest_us, needed_us / buffers + self._timing.settle_us)
        return [math.ceil(max(slot_us, min(n * slot_us, longest_us))) for n in _STRETCHES], buffers

    def _labelled(
        self,
        block: Complexes,
        count: int,
        groups: Sequence[PathGroup],
        stage: str,
        carrier_hz: float | None,
    ) -> Dwell:
        """A row for each receiver, under the name of one of that receiver's paths."""
        TRACE.debug("%s buffer: %d samples while %d states cycle", stage, count, len(groups))
        paths = tuple(dict(sorted((p.receiver, p) for group in groups for p in group)).values())
        rows, flags = self._checked(block, paths, count)
        when = time.time() - count / (1e6 * self.cutter.samples_per_us)
        return Dwell(paths, rows, stage, when, flags, carrier_hz=carrier_hz and self._tuned_hz)
