"""What the detector says of one pilot."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from drivers.pilot.lock import Lock, Tone
from drivers.pilot.reading import Reading
from drivers.pilot.waveform import Pilot
from drivers.support.errors import NoSignalError

SWAPPED_IQ = (
    "the pilot's spectrum is mirrored: I and Q are swapped (the IQ is conjugated), or "
    "pilot.offset_hz has the wrong sign."
)


@dataclass(frozen=True, kw_only=True)
class Detection:
    """`readings` has one for each dwell, even if nothing was `proven` to be the pilot.

    `rivals` are the readings of other emitters that the pilot could have been. `gaps` lists the
    dwells worth taking again. `interferers` are the steady tones that are no listed pilot's, and
    `lock` is the one to go on with. `reason` says what was there in place of the pilot.
    """

    readings: list[Reading]
    proven: bool
    lock: Lock
    reason: Callable[[], str] = str
    flags: tuple[str, ...] = ()
    rivals: tuple[list[Reading], ...] = ()
    gaps: tuple[int, ...] = ()
    interferers: tuple[Tone, ...] = ()
    silent: bool = False  # no segment showed a candidate by itself

    def pilot_readings(self) -> list[Reading]:
        """Those that an estimate may rest on."""
        if not self.proven:
            raise NoSignalError(
                f"{self.reason()} Check that the source is on and tuned and the antennas are "
                "connected, or take more samples; `hil doctor` shows the band."
            )
        return [reading for reading in self.readings if reading.usable]


def absence(
    pilot: Pilot,
    band_hz: tuple[float, float] | None,
    steady: Sequence[Tone],
    has_passing: bool,
    wide_power: float,
) -> str:
    """What was looked for, and what was there."""
    wanted = "a steady pilot tone"
    if pilot.kind == "zadoff_chu":
        wanted = f"the Zadoff-Chu sequence of root {pilot.root} and length {pilot.length}"
    elif band_hz is not None:
        wanted += f" from {band_hz[0] / 1e3:+.0f} to {band_hz[1] / 1e3:+.0f} kHz"
    heard = [
        f"a tone at {tone.offset_hz / 1e3:+.1f} kHz ({_decibels(tone.power)} dBFS)"
        for tone in sorted(steady, key=lambda tone: -tone.power)[:3]
    ]
    if has_passing:
        heard.append("a tone that comes and goes, or moves in frequency")
    if wide_power:
        heard.append(f"a modulated or wideband signal ({_decibels(wide_power)} dBFS)")
    if not heard:
        return f"no pilot stands above the noise: {wanted} was not found, nor anything else."
    return f"{wanted} was not found on two receivers at once. Heard: {'; '.join(heard)}."


def _decibels(power: float) -> int:
    return round(10.0 * math.log10(power))
