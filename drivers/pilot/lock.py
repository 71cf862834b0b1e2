"""A pilot's frequency lock, and which emitter it makes the pilot."""

from collections.abc import Sequence
from dataclasses import dataclass

from drivers.pilot.waveform import DC_GUARD_HZ

_WANDER_HZ = 10e3  # a crystal that warms up moves by about 4 ppm, which is this much at 2.4 GHz
_KEYED_DROP = 10.0  # a tone that fell by less while our transmitter was off is not ours


@dataclass(frozen=True)
class Tone:
    """An emitter's strongest line, with its power per sample and channel.

    A code has its stated offset.
    """

    offset_hz: float
    power: float


@dataclass(frozen=True)
class Lock:
    """The pilot as last detected, and tones known not to be it."""

    pilot: Tone | None = None
    interferers: tuple[Tone, ...] = ()

    def holds(self, tone: Tone, resolution_hz: float = 0.0) -> bool:
        reach_hz = max(_WANDER_HZ, resolution_hz)
        return self.pilot is not None and abs(tone.offset_hz - self.pilot.offset_hz) < reach_hz

    def rules_out(self, tone: Tone, resolution_hz: float) -> bool:
        return any(
            abs(tone.offset_hz - other.offset_hz) < resolution_hz
            and tone.power < _KEYED_DROP * other.power
            for other in self.interferers
        )


def candidates(
    tones: Sequence[Tone], stated_hz: float, lock: Lock, resolution_hz: float
) -> list[Tone]:
    """Of the emitters in a search band, those that may be its pilot, the likeliest first.

    The locked one comes first, and then the nearest to the stated offset. Strength never counts.
    Once there is a lock, another can take its place only by lying nearer than it did.
    """
    locked_hz = stated_hz if lock.pilot is None else lock.pilot.offset_hz

    def rank(tone: Tone) -> tuple[int, float]:
        if lock.holds(tone, resolution_hz):
            return 0, abs(tone.offset_hz - locked_hz)
        return 1 + (abs(tone.offset_hz) < DC_GUARD_HZ), abs(tone.offset_hz - stated_hz)

    def is_possible(tone: Tone) -> bool:
        tier, apart_hz = rank(tone)
        may_replace = lock.pilot is None or tier == 0 or apart_hz < abs(locked_hz - stated_hz)
        return may_replace and not lock.rules_out(tone, resolution_hz)

    return sorted(filter(is_possible, tones), key=rank)
