"""Cut a buffer that a sequencer stepped through into dwells, or say why it cannot be."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from drivers.array.wiring import PathGroup
from drivers.capture.refusal import RefusedError
from drivers.capture.single_receiver.joining import MODULATED, joined
from drivers.capture.slots import SlotsInDoubtError, find_slots, is_modulated, likely_tones
from drivers.dwell import Dwell, RadioState, Slot
from drivers.pilot.tones import wrapped
from drivers.pilot.waveform import Pilot
from drivers.support.errors import NoSignalError
from drivers.support.numpy_types import Complexes


@dataclass(frozen=True)
class Cutter:
    pilot: Pilot
    radio: RadioState
    settle_us: float

    @property
    def samples_per_us(self) -> float:
        return (self.radio.sample_rate_hz or 1.0) / 1e6

    def cut(
        self, buffer: Dwell, groups: Sequence[PathGroup], slot_us: int, is_first_try: bool
    ) -> list[Dwell]:
        """The buffer has a row for each receiver, and `groups` are the states of the cycle."""
        rows = buffer.samples
        slots = self._slots(rows, len(groups), slot_us)
        if len(rows) == 1:
            paths = tuple(group[0] for group in groups)
            stepped = replace(buffer, paths=paths, stepped=(rows[0], tuple(slots)))
            return self._joined(stepped, is_first_try)
        receivers, dwells = [path.receiver for path in buffer.paths], []
        for first, samples, state in slots:
            paths = groups[state or 0]
            own = rows[[receivers.index(path.receiver) for path in paths], first : first + samples]
            dwells.append(replace(buffer, paths=paths, samples=own))
        return dwells

    def refusal(
        self,
        buffers: Sequence[Dwell],
        held: Dwell,
        groups: Sequence[PathGroup],
        slots_us: Sequence[int],
    ) -> RefusedError:
        """From the samples alone, so that a replay gives the same message.

        With the switch `held` still, they show whether the source is to blame.
        """
        doubts: Counter[str] = Counter()
        for buffer, slot_us in zip(buffers, slots_us, strict=True):
            try:
                self.cut(buffer, groups, slot_us, is_first_try=buffer is buffers[0])
            except SlotsInDoubtError as doubt:
                doubts[str(doubt)] += 1
        message = (
            f"the sequencer's slots could not be placed in {doubts.total()} buffers: "
            f"{counted(doubts)}. That takes a steady pilot, little interference, and a clock "
            "within 0.5% of its rate; `hil doctor` shows the band and measures the clock."
        )
        length, band = round(slots_us[0] * self.samples_per_us), self.pilot.band(self.radio)
        if len(held.paths) == 1 and is_modulated(held.samples[0], length, band):
            message = f"{MODULATED} `hil doctor` shows the band."
        cycle = {"states": list(groups), "slots_us": list(slots_us)}
        return RefusedError(message, [*buffers, held], cycle=cycle)

    def _joined(self, stepped: Dwell, is_first_try: bool) -> list[Dwell]:
        """A lost line nearer the stated offset than all that were joined may be the pilot.

        That is worth one more try, whose longer slots part the lines better.
        """
        try:
            dwells = joined([stepped], self.pilot, self.radio)
        except NoSignalError as error:
            raise SlotsInDoubtError("the tone's phase did not hold through a cycle") from error
        for own in dwells if is_first_try else ():
            if self._least_offset(own.lost_cycles) < self._least_offset(own.joined_cycles):
                raise SlotsInDoubtError("a tone was lost beside another signal")
        return dwells

    def _least_offset(self, cycles: Sequence[float]) -> float:
        stated = self.pilot.band(self.radio).stated
        return min((abs(wrapped(own - stated)) for own in cycles), default=math.inf)

    def _slots(self, rows: Complexes, count: int, slot_us: int) -> list[Slot]:
        """From the receivers' products, or else at one tone, which shuts out passing signals."""
        length, settle = slot_us * self.samples_per_us, self.settle_us * self.samples_per_us
        doubts = []
        for cycles in self._tunings(rows, round(length)):
            try:
                return find_slots(rows, count, length, settle, cycles)
            except SlotsInDoubtError as doubt:
                doubts.append(str(doubt))
        raise SlotsInDoubtError(doubts[0])

    def _tunings(self, rows: Complexes, length: int) -> Iterator[float | None]:
        if len(rows) > 1:
            yield None
        if self.pilot.kind == "tone":
            whole = rows[0, : rows.shape[1] // length * length].reshape(-1, length)
            yield from likely_tones(whole, self.pilot.band(self.radio))


def counted(doubts: Counter[str]) -> str:
    return "; ".join(f"in {count}, {doubt}" for doubt, count in doubts.most_common())
