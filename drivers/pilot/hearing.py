"""All that was heard in some dwells, and what a connection remembers of it."""

from collections.abc import Callable
from dataclasses import dataclass

from drivers.pilot.reading import Reading
from drivers.support.errors import NoSignalError


@dataclass(frozen=True)
class Tone:
    """A steady signal, with its power per sample and channel. A code has its stated offset."""

    offset_hz: float
    power: float


@dataclass(frozen=True)
class Memory:
    """The pilot as last heard, and tones known not to be it."""

    pilot: Tone | None = None
    strangers: tuple[Tone, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Hearing:
    """`readings` has one for each dwell, even if nothing was `proven` to be the pilot.

    `rivals` are the readings of other tones that the pilot could have been. `gaps` lists the dwells
    worth taking again. `tones` are the other steady ones, and `memory` is what to remember from
    here on. `heard` says what was there in place of the pilot.
    """

    readings: list[Reading]
    proven: bool
    memory: Memory
    heard: Callable[[], str] = str
    flags: tuple[str, ...] = ()
    rivals: tuple[list[Reading], ...] = ()
    gaps: tuple[int, ...] = ()
    tones: tuple[Tone, ...] = ()
    silent: bool = False  # no dwell showed a candidate by itself

    def pilot_readings(self) -> list[Reading]:
        """Those that an estimate may rest on."""
        if not self.proven:
            raise NoSignalError(
                f"{self.heard()} Check that the source is on and tuned and the antennas are "
                "connected, or take more samples; `hil doctor` shows the band."
            )
        return [reading for reading in self.readings if reading.usable]
