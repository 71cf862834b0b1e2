"""A table applied to one rig at one carrier."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Annotated

from pydantic import Field
from scipy.special import fdtri

from calibration.interpolation import point_at
from calibration.table import PathGain, Point, Table
from drivers.array.antennas import Antennas, Patterns
from drivers.array.geometry import Direction, Grid
from drivers.array.wiring import SignalPath
from drivers.dwell import RadioState
from drivers.support.errors import InputError
from drivers.support.numpy_types import Floats
from drivers.support.quantities import Number, Section

ReceiverOffsets = Mapping[int, complex]


class Limits(Section):
    """The `calibration_limits` section of a rig file."""

    max_age_hours: Annotated[Number, Field(gt=0)] = 12.0
    max_drift_c: Annotated[Number, Field(gt=0)] = 10.0
    max_delay_ns: Annotated[Number, Field(gt=0)] = 10.0


@dataclass(frozen=True)
class Correction:
    """What the estimator divides out: a point of a table, fresh receiver offsets, or both.

    A rig that hops has a point for each carrier in `hops`, and `point` is the first of them.
    """

    point: Point | None = None
    offsets: ReceiverOffsets | None = None
    limits: Limits = Limits()  # noqa: RUF009 (frozen)
    hops: tuple[Point, ...] = ()

    @property
    def dead(self) -> frozenset[SignalPath]:
        return frozenset().union(*(point.dead for point in self._points))

    @property
    def _points(self) -> tuple[Point, ...]:
        return self.hops or ((self.point,) if self.point else ())

    def floor_deg(self, cosines: Floats, dimensions: int) -> float:
        """The 95% radius that the table's errors on directions left out of its fit allow there."""
        plain: list[tuple[Direction, float]] = []
        floors = [0.0]
        for point in self._points:
            if isinstance(patterns := point.antennas, Patterns):
                floors.append(patterns.radius_deg * math.sqrt(patterns.variance(cosines)))
            else:
                plain += point.held_out
        count = len({source for source, _ in plain})
        return max(*floors, radius_deg([error for _, error in plain], count, dimensions))

    def at(self, carrier_hz: float, offsets: ReceiverOffsets | None) -> "Correction":
        """For one dwell, which may bring offsets of its own."""
        point = min(self.hops, key=lambda p: abs(p.carrier_hz - carrier_hz), default=self.point)
        return Correction(point, offsets or self.offsets, self.limits)

    def antennas_at(self, carrier_hz: float) -> Antennas | None:
        point = self.at(carrier_hz, None).point
        return None if point is None else point.antennas

    @property
    def is_identity(self) -> bool:
        return self.point is None and self.offsets is None

    def gain_of(self, path: SignalPath) -> PathGain:
        entry = PathGain(1.0) if self.point is None else self.point.gains[path]
        if self.offsets is None:
            return entry
        return replace(entry, gain=entry.gain * self.offsets.get(path.receiver, 1.0))

    def flags(self, radio: RadioState, unix_time_s: float | None) -> tuple[str, ...]:
        """Reasons to doubt the correction for samples taken at this time."""
        point, flags = self.point, []
        lacking = (
            point and point.receivers != "included" and len({p.receiver for p in point.gains}) > 1
        )
        if self.offsets is None and (radio.chips > 1 or lacking):
            flags.append("receivers_unaligned")
        if point is not None:
            if _apart(unix_time_s, point.unix_time_s) > 3600.0 * self.limits.max_age_hours:
                flags.append("calibration_old")
            if _apart(radio.temperature_c, point.temperature_c) > self.limits.max_drift_c:
                flags.append("temperature_drift")
        return tuple(flags)


def radius_deg(errors_deg: Sequence[float], directions: int, dimensions: int) -> float:
    """A squared error in d dimensions, over the mean of n others, follows F(d, d n)."""
    if not errors_deg:
        return 0.0
    quantile = fdtri(dimensions, dimensions * directions, 0.95)
    return math.sqrt(fmean(error**2 for error in errors_deg) * quantile)


def _apart(first: float | None, second: float | None) -> float:
    return 0.0 if first is None or second is None else abs(first - second)


def correction_for(
    table: Table | None,
    grid: Grid,
    paths: Collection[SignalPath],
    radio: RadioState,
    carriers_hz: Sequence[float],
    limits: Limits,
) -> Correction:
    """With no offsets yet. A table that does not cover every carrier is refused."""
    if table is None:
        return Correction(limits=limits)
    points = [
        usable_point(table, grid, paths, replace(radio, carrier_hz=hz), limits)
        for hz in carriers_hz
    ]
    return Correction(points[0], None, limits, tuple(points) if len(points) > 1 else ())


def usable_point(
    table: Table, grid: Grid, paths: Iterable[SignalPath], radio: RadioState, limits: Limits
) -> Point:
    """The table's gains at the radio's carrier, or an error that names all that differs."""
    differences = table.differences(grid, radio)
    missing = [path for path in paths if path not in table.points[0].gains]
    if missing:
        more = f" and {len(missing) - 3} more" if len(missing) > 3 else ""
        differences.append(
            f"the wiring has paths it lacks: {', '.join(map(str, missing[:3]))}{more}"
        )
    try:
        point = point_at(table, radio.carrier_hz, limits.max_delay_ns * 1e-9)
    except InputError as error:
        differences.append(str(error))
    if differences:
        raise InputError(
            f"the calibration table does not fit: {'; '.join(differences)}. Restore the settings "
            "or run `hil calibrate` again."
        )
    return point
