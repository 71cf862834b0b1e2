"""Which of several tones is the pilot."""

from collections.abc import Sequence

from drivers.pilot.hearing import Memory, Tone
from drivers.pilot.waveform import DC_GUARD_HZ

# A crystal that warms up moves by about 4 ppm, which is this much at 2.4 GHz.
WANDER_HZ = 10e3
_KEYED_DROP = 10.0  # a tone that fell by less while our transmitter was off is not ours


def is_known_stranger(tone: Tone, memory: Memory, resolution_hz: float) -> bool:
    return any(
        abs(tone.offset_hz - other.offset_hz) < resolution_hz
        and tone.power < _KEYED_DROP * other.power
        for other in memory.strangers
    )


def by_merit(
    tones: Sequence[Tone], stated_hz: float, memory: Memory, resolution_hz: float
) -> list[Tone]:
    """Those that may be the pilot, the likeliest first. Strength never counts.

    The pilot as last heard comes first. Once one has been heard, another tone can take its place
    only by lying nearer the stated offset.
    """
    known = memory.pilot

    def from_stated(tone: Tone) -> float:
        return abs(tone.offset_hz - stated_hz)

    def merit(tone: Tone) -> tuple[int, float]:
        if known and is_remembered(tone, memory, resolution_hz):
            return 0, abs(tone.offset_hz - known.offset_hz)
        return 1 + (abs(tone.offset_hz) < DC_GUARD_HZ), from_stated(tone)

    possible = [
        tone
        for tone in tones
        if not is_known_stranger(tone, memory, resolution_hz)
        and (known is None or merit(tone)[0] == 0 or from_stated(tone) < from_stated(known))
    ]
    return sorted(possible, key=merit)


def is_remembered(tone: Tone, memory: Memory, resolution_hz: float = 0.0) -> bool:
    known = memory.pilot
    return known is not None and abs(tone.offset_hz - known.offset_hz) < max(
        WANDER_HZ, resolution_hz
    )
