"""A table applied to one rig at one carrier."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated

from pydantic import Field

from calibration.interpolation import point_at
from calibration.table import PathGain, Point, Table
from drivers.array.geometry import Grid
from drivers.array.wiring import SignalPath
from drivers.dwell import RadioState
from drivers.support.errors import InputError
from drivers.support.quantities import Number, Section

ReceiverOffsets = Mapping[int, complex]


class Limits(Section):
    """The `calibration_limits` section of a rig file."""

    max_age_hours: Annotated[Number, Field(gt=0)] = 12.0
    max_drift_c: Annotated[Number, Field(gt=0)] = 10.0
    max_delay_ns: Annotated[Number, Field(gt=0)] = 10.0


@dataclass(frozen=True)
class Correction:
    """What the estimator divides out: a point of a table, fresh receiver offsets, or both."""

    point: Point | None = None
    offsets: ReceiverOffsets | None = None
    limits: Limits = Limits()  # noqa: RUF009 (frozen)

    @property
    def dead(self) -> frozenset[SignalPath]:
        return frozenset() if self.point is None else self.point.dead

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
        if self.offsets is None and (radio.chips > 1 or (point and point.receivers != "included")):
            flags.append("receivers_unaligned")
        if point is not None:
            if _apart(unix_time_s, point.unix_time_s) > 3600.0 * self.limits.max_age_hours:
                flags.append("calibration_old")
            if _apart(radio.temperature_c, point.temperature_c) > self.limits.max_drift_c:
                flags.append("temperature_drift")
        return tuple(flags)


def _apart(first: float | None, second: float | None) -> float:
    return 0.0 if first is None or second is None else abs(first - second)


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
