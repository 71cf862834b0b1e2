"""Turn looks into tables: over the air, conducted, and the quick refresh."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from statistics import median

from calibration.correction import Correction, ReceiverOffsets
from calibration.look import Look, dead_paths, require_clean
from calibration.solver import solve_gains
from calibration.table import Coupling, PathGain, Point, Receivers, Table
from drivers.array.geometry import Grid
from drivers.dwell import same_carrier
from drivers.support.errors import InputError

_WORST_UNCERTAINTY_RAD = math.radians(25.0)
_WORST_REFRESH_MISFIT_RAD = math.radians(20.0)


def by_carrier(looks: Sequence[Look]) -> list[list[Look]]:
    groups: list[list[Look]] = []
    for look in sorted(
        (one for look in looks for one in look.at_each_carrier()),
        key=lambda look: look.radio.carrier_hz,
    ):
        if not groups or not same_carrier(look.radio.carrier_hz, groups[-1][0].radio.carrier_hz):
            groups.append([])
        groups[-1].append(look)
    return groups


def fit_table(grid: Grid, looks: Sequence[Look]) -> Table:
    """One point for each carrier among the looks."""
    tables = [Table(grid, group[0].radio, (fit_point(grid, group),)) for group in by_carrier(looks)]
    for look in looks:
        if differences := tables[0].differences(grid, look.radio):
            raise InputError(
                f"the scans were taken with different settings: {'; '.join(differences)}"
            )
    return reduce(Table.extended, tables)


def fit_point(grid: Grid, looks: Sequence[Look], coupling: Coupling | None = None) -> Point:
    """Every path's gain, from looks at one carrier."""
    for look in looks:
        require_clean(look)
    readings = [reading for look in looks for reading in look.readings]
    radio = looks[-1].radio
    dead = dead_paths(readings, radio)
    sightings = [sighting for look in looks for sighting in look.sightings(grid, None, coupling)]
    solution = solve_gains(sightings, lambda path: None if path in dead else path)
    if median(entry.uncertainty_rad for entry in solution.gains.values()) > _WORST_UNCERTAINTY_RAD:
        raise InputError(
            f"the scans disagree by {math.degrees(solution.misfit_rad):.0f}° per path, so no one "
            "table fits them. Check the directions given, and the wiring with --check-wiring."
        )
    receivers: Receivers = "included" if radio.chips == 1 else "missing"
    if all(look.offsets is not None for look in looks):
        receivers = "injected"
    times = [look.unix_time_s for look in looks if look.unix_time_s is not None]
    return Point(
        radio.carrier_hz,
        solution.gains | dict.fromkeys(dead, PathGain(0j, math.pi, dead=True)),
        "conducted" if looks[0].source is None else "over_the_air",
        receivers,
        min(times, default=None),
        radio.temperature_c,
        coupling=coupling,
    )


def receiver_offsets(grid: Grid, look: Look, known: Point | None) -> ReceiverOffsets:
    """What each receiver multiplies by, beyond the gains already known."""
    require_clean(look)
    if len({path.receiver for reading in look.readings for path in reading.paths}) == 1:
        raise InputError(
            "one receiver has no offset against another, so there is nothing to refresh"
        )
    correction = Correction(known)
    unusable = dead_paths(look.readings, look.radio) | correction.dead
    solution = solve_gains(
        look.sightings(grid, correction), lambda path: None if path in unusable else path.receiver
    )
    if solution.misfit_rad > _WORST_REFRESH_MISFIT_RAD:
        raise InputError(
            f"the paths are {math.degrees(solution.misfit_rad):.0f}° off the table even with new "
            "receiver offsets. Check the source's direction, or calibrate in full."
        )
    for reading in look.readings:
        for path in set(reading.paths) - correction.dead:
            if path.receiver not in solution.gains:
                raise InputError(
                    f"receiver {path.receiver} gets no signal to refresh on. Check its cable."
                )
    return {receiver: entry.gain for receiver, entry in solution.gains.items()}


def refreshed(table: Table, point: Point, look: Look) -> Table:
    """The table with new receiver offsets folded in at the look's carrier."""
    correction = Correction(point, receiver_offsets(table.grid, look, point))
    fresh = replace(
        point,
        gains={path: correction.gain_of(path) for path in point.gains},
        routine="refresh",
        receivers="included" if look.radio.chips == 1 else "missing",
        unix_time_s=look.unix_time_s,
        temperature_c=look.radio.temperature_c,
    )
    others = table.points
    if table.differences(table.grid, look.radio):
        # The other carriers still hold the offsets of the old settings.
        others = tuple(replace(other, receivers="missing") for other in others)
    return Table(table.grid, look.radio, others).extended(Table(table.grid, look.radio, (fresh,)))
