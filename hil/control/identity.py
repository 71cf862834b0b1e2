"""Know the pilot from one acquisition to the next, and key our own transmitter to make sure."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from drivers.dwell import Dwell, DwellPlan
from drivers.pilot.choice import is_remembered
from drivers.pilot.hearing import Hearing, Memory

Result = TypeVar("Result")
Hear = Callable[[Sequence[Dwell], Memory], Hearing]
_MUTED_DWELLS = 8  # a steady tone needs no more to show
_SUSPICIOUS_RISE = 4.0  # in power: a carrier may have come on at the pilot's own frequency


class Identity:
    """`capture_muted` takes dwells with the rig's own transmitter off, if it has one."""

    def __init__(
        self, capture_muted: Callable[[Sequence[DwellPlan]], list[Dwell]] | None = None
    ) -> None:
        self.memory = Memory()
        self._capture_muted = capture_muted

    def confirmed(
        self, attempt: Callable[[Memory], tuple[Result, Hearing, Sequence[Dwell]]], hear: Hear
    ) -> Result:
        """Do the work. If it heard a new pilot, and keying shows strangers, do it again."""
        result, hearing, dwells = attempt(self.memory)
        if self._capture_muted is not None and self._is_news(hearing):
            last = [d for d in dwells[-_MUTED_DWELLS:] if d.carrier_hz == dwells[-1].carrier_hz]
            plan = [replace(dwell.plan, carrier_hz=None) for dwell in last]
            muted = hear(self._capture_muted(plan), Memory())
            found = muted.memory.pilot
            self.memory = Memory(None, muted.tones + ((found,) if found else ()))
            if self.memory.strangers:
                result, hearing, _ = attempt(self.memory)
        self.memory = hearing.memory
        return result

    def _is_news(self, hearing: Hearing) -> bool:
        now, before = hearing.memory.pilot, self.memory.pilot
        if now is None or before is None:
            return now is not None
        return not is_remembered(now, self.memory) or now.power > _SUSPICIOUS_RISE * before.power
