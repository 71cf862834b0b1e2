"""A complex gain per path and frequency, and what the gains are valid for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

from drivers.array.antennas import Antennas, Coupling
from drivers.array.geometry import Direction, Grid
from drivers.array.wiring import SignalPath
from drivers.dwell import RadioState, same_carrier
from drivers.support.errors import InputError

# Whether the gains hold the receivers' own offsets, are relative to the injected signal that is
# measured at every connection, or stop at the receivers' inputs.
Receivers = Literal["included", "injected", "missing"]


@dataclass(frozen=True)
class PathGain:
    """A path multiplies its signal by `gain`, up to a factor common to all paths."""

    gain: complex
    uncertainty_rad: float = 0.0
    dead: bool = False
    delay_s: float | None = None


@dataclass(frozen=True)
class Point:
    """The gains at one carrier. `held_out` has each direction's error under a fit without it.

    `contest` has the RMS of those errors under each model that was tried, the winner first.
    """

    carrier_hz: float
    gains: Mapping[SignalPath, PathGain]
    routine: str
    receivers: Receivers = "included"
    unix_time_s: float | None = None
    temperature_c: float | None = None
    held_out: tuple[tuple[Direction, float], ...] = ()
    antennas: Antennas | None = None
    contest: tuple[tuple[str, float], ...] = ()

    @property
    def coupling(self) -> Coupling | None:
        return self.antennas if isinstance(self.antennas, Coupling) else None

    @property
    def model(self) -> str:
        """What it holds of the antennas, beyond their paths' gains."""
        return "gains" if self.antennas is None else "coupling" if self.coupling else "response"

    @property
    def dead(self) -> frozenset[SignalPath]:
        return frozenset(path for path, entry in self.gains.items() if entry.dead)

    def is_at(self, carrier_hz: float) -> bool:
        return same_carrier(self.carrier_hz, carrier_hz)


@dataclass(frozen=True)
class Table:
    """`radio` gives the settings; its carrier and temperature are each point's own."""

    grid: Grid
    radio: RadioState
    points: tuple[Point, ...]

    @property
    def dead(self) -> frozenset[SignalPath]:
        """At any carrier."""
        return frozenset().union(*(point.dead for point in self.points))

    def differences(self, grid: Grid, radio: RadioState) -> list[str]:
        """What makes this table wrong for a rig. A setting unknown on either side is passed."""
        found = []
        if not self.grid.matches(grid):
            found.append(f"the geometry is {grid}, calibrated as {self.grid}")
        for name, now, then in (
            ("sample_rate_hz", radio.sample_rate_hz, self.radio.sample_rate_hz),
            ("bandwidth_hz", radio.bandwidth_hz, self.radio.bandwidth_hz),
        ):
            if now is not None and then is not None and not math.isclose(now, then, rel_tol=1e-3):
                found.append(f"{name} is {now:.0f}, calibrated at {then:.0f}")
        gains_now, gains_then = radio.gains_db or (), self.radio.gains_db or ()
        if any(abs(now - then) > 0.1 for now, then in zip(gains_now, gains_then, strict=False)):
            found.append(f"gain_db is {list(gains_now)}, calibrated at {list(gains_then)}")
        if radio.serial and self.radio.serial and radio.serial != self.radio.serial:
            found.append(
                f"the radio's serial is {radio.serial}, calibrated on {self.radio.serial} "
                "(radio.serial names a board that reports none)"
            )
        return found

    def extended(self, newer: "Table") -> "Table":
        """With another table's carriers added, replacing any at the same frequency."""
        differences = self.differences(newer.grid, newer.radio)
        if set(self.points[0].gains) != set(newer.points[0].gains):
            differences.append("the wiring has other paths")
        if differences:
            raise InputError(f"these carriers cannot share a table: {'; '.join(differences)}")
        kept = [
            old for old in self.points if not any(old.is_at(p.carrier_hz) for p in newer.points)
        ]
        points = sorted([*kept, *newer.points], key=lambda point: point.carrier_hz)
        return replace(self, points=tuple(points))
