"""What the filter needs to know of a dwell and of the radio that took it."""

from typing import Protocol

from drivers.array.wiring import PathGroup
from drivers.support.numpy_types import Complexes

MIN_DWELL_SAMPLES = 8  # fewer leave too little, beside DC and the pilot, to measure the noise


class Capture(Protocol):
    """A row of samples per path, all taken together."""

    @property
    def paths(self) -> PathGroup: ...
    @property
    def samples(self) -> Complexes: ...
    @property
    def stage(self) -> str: ...
    @property
    def flags(self) -> tuple[str, ...]: ...


class Tuning(Protocol):
    @property
    def carrier_hz(self) -> float: ...
    @property
    def sample_rate_hz(self) -> float | None: ...
