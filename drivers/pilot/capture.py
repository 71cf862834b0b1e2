"""What the filter needs to know of a dwell and of the radio that took it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from drivers.array.wiring import PathGroup, SignalPath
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
    def carrier_hz(self) -> float | None: ...
    @property
    def offsets(self) -> Mapping[int, complex] | None: ...
    @property
    def lags(self) -> Mapping[SignalPath, float] | None: ...
    @property
    def flags(self) -> tuple[str, ...]: ...


def is_demodulated(capture: Capture) -> bool:
    return bool(getattr(capture, "demodulated", False))


class Tuning(Protocol):
    @property
    def carrier_hz(self) -> float: ...
    @property
    def sample_rate_hz(self) -> float | None: ...


def labels_of(capture: Capture) -> dict[str, Any]:
    """What a reading keeps of its dwell."""
    names = ("paths", "flags", "carrier_hz", "offsets", "lags")
    return {name: getattr(capture, name) for name in names}


@dataclass(frozen=True)
class Excerpt:
    """A dwell with other samples."""

    samples: Complexes
    stage: str
    paths: PathGroup
    flags: tuple[str, ...]
    carrier_hz: float | None
    offsets: Mapping[int, complex] | None
    lags: Mapping[SignalPath, float] | None

    @classmethod
    def of(cls, capture: Capture, samples: Complexes) -> "Excerpt":
        return cls(samples, capture.stage, **labels_of(capture))
