"""The outcome of one acquisition."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from calibration.correction import Correction
from drivers.array.geometry import Direction, Element, wrap_deg
from drivers.dwell import PRELIMINARY, Dwell, RadioState, elements_in
from drivers.pilot.lock import Lock
from hil.estimation.bearing import Bearing

GUARD, SCAN = "guard", "scan"


@dataclass(frozen=True)
class Acquisition:
    """A bearing with all that led to it. `source` is the true direction, where that is known.

    `range_m` is the distance that the estimate assumed.
    `repeats` of the dwells were taken again. `memory` is this pilot's frequency lock from before
    it, and `locks` has every pilot's.
    Where the rig lists `pilots`, this is of the first one heard, named `pilot`, and `users` has
    them all; one that was absent has None.
    """

    bearing: Bearing
    preliminary: Bearing | None
    dwells: tuple[Dwell, ...]
    radio: RadioState
    estimator: str
    correction: Correction
    timing_ms: Mapping[str, float] = field(default_factory=dict)
    source: Direction | None = None
    reconnects: int = 0
    repeats: int = 0
    memory: Lock = field(default_factory=Lock)
    pilot: str | None = None
    users: Mapping[str, "Acquisition | None"] = field(default_factory=dict)
    range_m: float | None = None
    locks: tuple[Lock, ...] = ()

    def each(self) -> Mapping[str | None, "Acquisition | None"]:
        """By pilot, also where there is only one and it has no name."""
        return dict(self.users.items()) if self.users else {self.pilot: self}

    def with_each(self, change: Callable[["Acquisition"], "Acquisition"]) -> "Acquisition":
        """With this change made to every pilot's result."""
        users = {name: own and change(own) for name, own in self.users.items()}
        return replace(change(self), users=users)

    @property
    def preliminary_elements(self) -> tuple[Element, ...]:
        """The elements that the first estimate rests on."""
        return elements_in(dwell for dwell in self.dwells if dwell.stage == PRELIMINARY)

    @property
    def main_elements(self) -> tuple[Element, ...]:
        """The elements chosen for the main stage."""
        return elements_in(d for d in self.dwells if d.stage not in (PRELIMINARY, GUARD))

    @property
    def samples(self) -> int:
        """How many were used, over both stages."""
        return sum(dwell.plan.samples for dwell in self.dwells)

    @property
    def time(self) -> str | None:
        """When its first samples were taken, in ISO 8601, where that is known."""
        when = self.dwells[0].unix_time_s
        return None if when is None else datetime.fromtimestamp(when, UTC).isoformat()

    @property
    def carriers_hz(self) -> list[float]:
        """Every carrier that it measured on."""
        return sorted({dwell.carrier_hz or self.radio.carrier_hz for dwell in self.dwells})

    def calibration_flags(self, unix_time_s: float | None) -> tuple[str, ...]:
        """The doubts that the table raises at this time."""
        correction = self.correction.at(self.radio.carrier_hz, self.dwells[0].offsets)
        return correction.flags(self.radio, unix_time_s)

    @property
    def error_deg(self) -> float | None:
        """The great-circle angle to the true direction."""
        return None if self.source is None else self.bearing.error_deg(self.source)

    @property
    def azimuth_error_deg(self) -> float | None:
        """Signed, where the true direction is known."""
        if self.source is None:
            return None
        return wrap_deg(self.bearing.azimuth_deg - self.source.azimuth_deg)

    def flagged(self, *flags: str) -> "Acquisition":
        """With these flags added to its bearing."""
        if not flags:
            return self
        return replace(self, bearing=replace(self.bearing, flags=self.bearing.flags + flags))

    def to_json(self) -> dict[str, Any]:
        """As `--json` prints it."""
        first = self.preliminary
        result = {
            **({} if self.pilot is None else {"pilot": self.pilot}),
            **self.bearing.to_json(),
            "estimator": self.estimator,
            "calibrated": self.correction.point is not None,
            "preliminary": {
                "elements": [list(element) for element in self.preliminary_elements],
                "azimuth_deg": first and first.azimuth_deg,
                "polar_deg": first and first.polar_deg,
                "flags": list(first.flags) if first else [],
            },
            "main": {"elements": [list(element) for element in self.main_elements]},
            "carriers_hz": self.carriers_hz,
            "dwells": len(self.dwells),
            "samples": self.samples,
            "switch_operations": sum(dwell.switch_moves for dwell in self.dwells),
            "reconnects": self.reconnects,
            "repeats": self.repeats,
            "timing_ms": dict(self.timing_ms),
        }
        if self.source is not None:
            result |= {"source": self.source.to_json(), "error_deg": self.error_deg}
        return result


def absent_json(pilot: str | None) -> dict[str, Any]:
    named = {} if pilot is None else {"pilot": pilot}
    return {
        **named,
        **dict.fromkeys(("azimuth_deg", "polar_deg", "sigma_deg", "bound_deg")),
        "flags": ["no_pilot"],
    }
