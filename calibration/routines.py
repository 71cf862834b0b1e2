"""Turn looks into tables: over the air, conducted, and the quick refresh."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import reduce
from statistics import median

from calibration.correction import Correction, ReceiverOffsets
from calibration.look import Look, dead_paths, require_clean
from calibration.solver import solve_gains
from calibration.table import PathGain, Point, Receivers, Table
from drivers.array.antennas import Antennas, Patterns
from drivers.array.geometry import Grid
from drivers.array.wiring import SignalPath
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
    groups, dead = by_carrier(looks), None
    if all(look.other_hops for look in looks):  # a room fades a path on one hop, and not on all
        dead = dead_paths(
            [r for own in groups for look in own for r in look.readings], looks[0].radio
        )
    tables = [Table(grid, own[0].radio, (fit_point(grid, own, None, dead),)) for own in groups]
    doubts_rad = [
        median(own.uncertainty_rad for own in table.points[0].gains.values() if not own.dead)
        for table in tables
    ]
    # A few faded hops are weighted by their uncertainty, and do not spoil the rest.
    if (doubt_rad := (max if dead is None else median)(doubts_rad)) > _WORST_UNCERTAINTY_RAD:
        raise InputError(
            f"the scans disagree, and leave each path unsure by {math.degrees(doubt_rad):.0f}°, so "
            "no one table fits them. Check the directions given, and the wiring with "
            "--check-wiring."
        )
    for look in looks:
        if differences := tables[0].differences(grid, look.radio):
            raise InputError(
                f"the scans were taken with different settings: {'; '.join(differences)}"
            )
    return reduce(Table.extended, tables)


def fit_point(
    grid: Grid,
    looks: Sequence[Look],
    antennas: Antennas | None = None,
    dead: Collection[SignalPath] | None = None,
) -> Point:
    """Every path's gain, from looks at one carrier."""
    for look in looks:
        require_clean(look)
    readings = [reading for look in looks for reading in look.readings]
    radio = looks[-1].radio
    dead = dead_paths(readings, radio) if dead is None else dead
    unit = Point(radio.carrier_hz, defaultdict(lambda: PathGain(1.0)), "", antennas=antennas)
    sightings = [s for look in looks for s in look.sightings(grid, Correction(unit, look.offsets))]
    solution = solve_gains(sightings, lambda path: None if path in dead else path)
    gains, sources = solution.gains, [look.source for look in looks if look.source]
    if isinstance(antennas, Patterns) and sources:
        # The gains take up what the patterns leave unknown in these directions.
        unknown = [antennas.variance(grid.cosines_of(own) @ grid.axes) for own in set(sources)]
        added_rad = (2.0 * sum(1.0 / variance for variance in unknown)) ** -0.5
        gains = {
            path: replace(own, uncertainty_rad=math.hypot(own.uncertainty_rad, added_rad))
            for path, own in gains.items()
        }
    receivers: Receivers = "included" if radio.chips == 1 else "missing"
    if all(look.offsets is not None for look in looks):
        receivers = "injected"
    times = [look.unix_time_s for look in looks if look.unix_time_s is not None]
    return Point(
        radio.carrier_hz,
        gains | dict.fromkeys(dead, PathGain(0j, math.pi, dead=True)),
        "conducted" if looks[0].source is None else "over_the_air",
        receivers,
        min(times, default=None),
        radio.temperature_c,
        antennas=antennas,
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


def refreshed(table: Table, grid: Grid, point: Point, look: Look) -> Table:
    """The table with new receiver offsets folded in at the look's carrier.

    One receiver has no offset against another, and scans all its paths at once: it gets new gains.
    """
    if len({path.receiver for path in point.gains}) == 1:
        dead = point.dead | dead_paths(look.readings, look.radio)
        gains = {**point.gains, **fit_point(grid, [look], point.antennas, dead).gains}
    else:
        correction = Correction(point, receiver_offsets(grid, look, point))
        gains = {path: correction.gain_of(path) for path in point.gains}
    fresh = replace(
        point,
        gains=gains,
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
