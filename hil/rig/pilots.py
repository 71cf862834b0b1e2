"""A rig's list of pilots, checked to be separable."""

import math
from collections.abc import Sequence
from itertools import combinations

from drivers.pilot.waveform import ListedPilot, NamedPilot

_LEAST_GAP_HZ = 20e3
_LEAST_GAP_CELLS = 4  # of the shortest dwell's spectrum


def listed(pilots: Sequence[NamedPilot]) -> tuple[ListedPilot, ...]:
    """By default a tone is looked for up to half way to the next."""
    tones_hz = [pilot.offset_hz for pilot in pilots if pilot.kind == "tone"]
    plain = []
    for pilot in pilots:
        gaps_hz = [abs(pilot.offset_hz - hz) for hz in tones_hz if hz != pilot.offset_hz]
        plain.append(ListedPilot(**pilot.model_dump(), room_hz=min(gaps_hz, default=math.inf) / 2))
    return tuple(plain)


def why_inseparable(pilots: Sequence[NamedPilot], cell_hz: float) -> str | None:
    """`cell_hz` is one over the length of the shortest dwell."""
    least_hz = max(_LEAST_GAP_HZ, _LEAST_GAP_CELLS * cell_hz)
    for first, second in combinations(pilots, 2):
        both, kinds = f"{first.name} and {second.name}", {first.kind, second.kind}
        gap_hz = abs(first.offset_hz - second.offset_hz)
        if first.name == second.name:
            return f"two are named {first.name}"
        if "unknown" in kinds:
            return f"{both} cannot be separated: an unknown waveform has no filter of its own"
        if kinds == {"tone"} and gap_hz < least_hz:
            return (
                f"{both} cannot be separated: they are {gap_hz / 1e3:.4g} kHz apart, and with "
                f"this many samples they must be {least_hz / 1e3:.4g} kHz apart. Move them apart, "
                "or take more samples"
            )
        if (
            kinds == {"tone"}
            and sum(own.search_hz or gap_hz / 2 for own in (first, second)) > gap_hz
        ):
            return f"{both} cannot be separated: their search bands overlap. Lower search_hz"
        alike = kinds == {"zadoff_chu"} and first.length == second.length
        if alike and math.gcd(first.root - second.root, first.length) > 1:
            return (
                f"{both} cannot be separated: the difference of their roots must share no factor "
                f"with the length, {first.length}"
            )
    return None
