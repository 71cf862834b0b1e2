"""A front end that takes one buffer while the switch steps, and cuts it into dwells."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any

from drivers.array.packing import MOST_STEPPED_PATHS, alternating
from drivers.array.wiring import PathGroup, Wiring, channels_of, time_shares
from drivers.dwell import MAIN, PRELIMINARY, Dwell, DwellPlan, is_clipped
from drivers.frontend import SwitchedFrontEnd
from drivers.pilot.running_phase import Band, Slot
from drivers.pilot.slots import BLOCKS_PER_SLOT, buffer_samples, find_slots
from drivers.pilot.waveform import Pilot
from drivers.protocols import Radio, ReadsAhead, Sequencer, Transmitter
from drivers.stepped import band_of, stepped_dwell
from drivers.support.errors import NoSignalError
from drivers.support.numpy_types import Complexes

_TRIES = 4
_LONGEST_SLOT_US = 10_000
# One receiver needs the pilot's phase to hold for a whole cycle, so long dwells take several.
_LONGEST_RUNNING_SLOT_US = 500
_USABLE_SHARE = 1.0 - 3.0 / BLOCKS_PER_SLOT  # a guard at each end, and the rounding between them


class SequencedFrontEnd(SwitchedFrontEnd):
    """Slots are of one length, at least `slot_us`. Each visit of a state is a dwell of its own."""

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
        self._sequencer = sequencer
        self._pilot = pilot
        self._slot_us, self._settle_us = slot_us, settle_us
        self._scales: tuple[float, Band] | None = None
        self._last_cycle: tuple[list[frozenset[int]], int] | None = None
        self._last_stage = ""

    def capture(self, plan: Sequence[DwellPlan], stage: str) -> list[Dwell]:
        first_cycle = self._last_cycle if self._last_stage == PRELIMINARY else None
        dwells, self._last_stage = self._capture(plan, stage, frozenset()), stage
        if stage == MAIN:  # the links can work on while the host estimates
            if isinstance(self.radio, ReadsAhead):
                self.radio.read_state_ahead()
            if first_cycle is not None:
                self._sequencer.expect(*first_cycle)
        return dwells

    def capture_without(self, step: DwellPlan, left_open: frozenset[int]) -> Dwell:
        return self._capture([step], "open", left_open)[0]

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
                    dwells.append(self._dwell(batch[0], stage, left_open))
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
        rate_hz, band = self._rate_and_band()
        visit_us = 1e6 * sum(step.samples for step in steps) / (2 * len(groups) * rate_hz)
        longest_us = max(self._slot_us, _LONGEST_RUNNING_SLOT_US if stepped else _LONGEST_SLOT_US)
        buffers = math.ceil(visit_us / (_USABLE_SHARE * longest_us))
        slot_us = math.ceil(
            max(self._slot_us, visit_us / buffers / _USABLE_SHARE + self._settle_us)
        )
        started = time.perf_counter()
        self._last_cycle = ([channels_of(group) - left_open for group in groups], slot_us)
        self._sequencer.cycle(*self._last_cycle)
        labels: dict[str, Any] = {
            "stage": stage,
            "carrier_hz": steps[0].carrier_hz and self._tuned_hz,
        }
        switching_s, dwells = time.perf_counter() - started, []
        for _ in range(buffers):
            when = time.time()
            rows, slots = self._aligned(groups, slot_us * rate_hz / 1e6, rate_hz, band)
            flags = ("clipped",) * is_clipped(rows)
            if stepped:
                paths = tuple(path for (path,) in groups)
                dwells.append(
                    stepped_dwell(
                        paths, rows[0], slots, band, unix_time_s=when, flags=flags, **labels
                    )
                )
                continue
            receivers = _receivers(groups)
            for first, samples, state in slots:
                paths = groups[state or 0]
                own = rows[
                    [receivers.index(path.receiver) for path in paths], first : first + samples
                ]
                dwells.append(Dwell(paths, own, unix_time_s=when, flags=flags, **labels))
        moves = sum(len(channels_of(a) ^ channels_of(b)) for a, b in pairwise(groups))
        dwells[0] = replace(dwells[0], switch_moves=2 * buffers * moves, switching_s=switching_s)
        return dwells

    def _aligned(
        self, groups: Sequence[PathGroup], slot_samples: float, rate_hz: float, band: Band
    ) -> tuple[Complexes, list[Slot]]:
        for _ in range(_TRIES):
            rows = self._samples(_receivers(groups), buffer_samples(len(groups), slot_samples))
            slots = find_slots(
                rows, len(groups), slot_samples, self._settle_us * rate_hz / 1e6, band
            )
            if slots is not None:
                return rows, slots
        raise NoSignalError(
            f"the sequencer's slots could not be placed in {_TRIES} buffers. That takes a steady "
            "pilot, little interference, and a clock within 0.5% of its rate; `hil doctor` shows "
            "the band."
        )

    def _rate_and_band(self) -> tuple[float, Band]:
        if self._scales is None:
            state = self.state()
            self._scales = (state.sample_rate_hz or 1.0, band_of(self._pilot, state))
        return self._scales


def _receivers(groups: Sequence[PathGroup]) -> list[int]:
    return sorted({path.receiver for group in groups for path in group})
