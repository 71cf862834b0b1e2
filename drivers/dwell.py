"""What is asked of a front end, and what it hands back."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drivers.array.geometry import Element
from drivers.array.wiring import PathGroup, SignalPath, elements_of, time_shares
from drivers.support.errors import InputError
from drivers.support.numpy_types import Complexes

PRELIMINARY, MAIN = "preliminary", "main"
TRACK = "track"  # asks for a main stage that is likely to be asked for again
MIN_DWELL_SAMPLES = 8  # fewer leave too little, beside DC and the pilot, to measure the noise
MAX_STAGE_SAMPLES = 1 << 24
MAX_HELD_SAMPLES = 1 << 28  # over all channels and dwells: 2 GiB


@dataclass(frozen=True)
class DwellPlan:
    """Connect these paths and take this many samples, in all. No carrier means the radio's present
    one.
    """

    paths: PathGroup
    samples: int
    carrier_hz: float | None = None


class Slot(NamedTuple):
    """Part of a buffer, in one switch state. A `row` of None is an antenna outside the array."""

    first: int
    samples: int
    row: int | None


@dataclass(frozen=True, eq=False)
class Dwell:
    """One switch state and one buffer: a row of `samples` per path, with full scale at 1.

    A rig that hops notes each dwell's `carrier_hz`, and the receivers' `offsets` measured there.
    If the paths took turns on one receiver, `stepped` has that buffer and its slots, and only the
    lines at `joined_cycles` have phases that can be compared. `lags` then says how an error in a
    tone's frequency moves each path's phase, and `wander_rad2` is the variance that its phase noise
    adds to each. The rows of a `demodulated` dwell have had the pilot proven and taken out already.
    """

    paths: PathGroup
    samples: Complexes
    stage: str = ""
    unix_time_s: float | None = None
    flags: tuple[str, ...] = ()
    switch_moves: int = 0
    switching_s: float = 0.0
    carrier_hz: float | None = None
    offsets: Mapping[int, complex] | None = None
    stepped: tuple[Complexes, tuple[Slot, ...]] | None = None
    demodulated: bool = False
    lags: Mapping[SignalPath, float] | None = None
    wander_rad2: float = 0.0
    joined_cycles: tuple[float, ...] = ()
    lost_cycles: tuple[float, ...] = ()  # of the lines that could not be joined

    @property
    def plan(self) -> DwellPlan:
        """What it takes to repeat it."""
        return DwellPlan(
            self.paths, self.samples.shape[1] * time_shares(self.paths), self.carrier_hz
        )

    @property
    def elements(self) -> tuple[Element, ...]:
        return tuple(path.element for path in self.paths)


@dataclass(frozen=True)
class RadioState:
    """The settings as read back from the radio. None means unknown."""

    carrier_hz: float
    sample_rate_hz: float | None = None
    bandwidth_hz: float | None = None
    gains_db: tuple[float, ...] | None = None
    serial: str | None = None
    temperature_c: float | None = None
    chips: int = 1


def same_carrier(first_hz: float, second_hz: float) -> bool:
    """A synthesiser reads back a little off, and phase does not change over so little."""
    return math.isclose(first_hz, second_hz, rel_tol=1e-5)


def require_room(channels: int, samples: int) -> None:
    if channels * samples > MAX_HELD_SAMPLES:
        raise InputError(
            f"{samples:,} samples on each of {channels:,} channels is over the limit of "
            f"{MAX_HELD_SAMPLES:,} in all. Take fewer samples."
        )


def elements_in(dwells: Iterable[Dwell | DwellPlan]) -> tuple[Element, ...]:
    return elements_of(path for dwell in dwells for path in dwell.paths)


def equal_dwells(groups: Sequence[PathGroup], total_samples: int) -> list[DwellPlan]:
    each, extra = divmod(total_samples, len(groups))
    return [DwellPlan(group, each + (index < extra)) for index, group in enumerate(groups)]


def extremes(samples: Complexes) -> tuple[float, float]:
    """The least and the greatest I or Q. They are NaN if any sample is."""
    parts = np.ascontiguousarray(samples).view(samples.real.dtype)
    return parts.item(parts.argmin()), parts.item(parts.argmax())


def clips(least: float, greatest: float) -> bool:
    """Whether these extremes reach the last code of a converter of 12 bits or more."""
    return greatest >= 2047 / 2048 or least <= -1.0
