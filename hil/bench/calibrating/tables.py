"""Make tables from looks, and judge them."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from statistics import fmean

from calibration.drift import change_of_direction_deg
from calibration.interpolation import point_at
from calibration.look import Look
from calibration.routines import by_carrier, fit_table, refreshed
from calibration.table import Point, Table
from calibration.touchstone import read_coupling
from calibration.wiring_check import WiringReport, check_wiring, distinct_directions
from drivers.array.antennas import Antennas
from drivers.array.geometry import Grid
from drivers.dwell import RadioState
from drivers.pilot.detection import SWAPPED_IQ
from drivers.support.errors import HardwareError, InputError, NoSignalError
from hil.bench.calibrating.contest import best_point
from hil.rig.rig import Rig, control_lines_of

_LOG = logging.getLogger("hil")
_DIRECTIONS_FOR_WIRING = 3  # with two, a mistake and a reflection are too easily confused
_UNCHECKED_WIRING = (
    "A table from {} cannot reveal swapped cables, or reversed or inverted control "
    "lines: it absorbs them, and bearings elsewhere are then wrong. Calibrate once from three "
    "directions, which also checks the wiring."
)


def calibrate(rig: Rig, looks: Sequence[Look], coupling: str | Path | None = None) -> Table:
    """A table from one or more looks, which must cover every path of the rig.

    `coupling` is a Touchstone file with a port for each of the array's elements. The response or
    coupling of the rig's present table is kept unless the looks beat it, and a loss is logged.
    Three or more directions also check the wiring: a fault with a known cause is a HardwareError.
    """
    earlier = None
    with suppress(InputError):  # there is none yet
        earlier = rig.table()
    doubts, notes = require_sound_wiring(rig, looks)
    table = table_from(rig, looks, coupling, earlier)
    for doubt in doubts + antennas_lost(earlier, table):
        _LOG.warning("warning: %s", doubt)
    for note in notes:
        _LOG.info(note)
    return table


def table_from(
    rig: Rig, looks: Sequence[Look], coupling: str | Path | None, earlier: Table | None
) -> Table:
    if not looks:
        raise InputError("a calibration needs at least one look")
    _require_unconjugated(looks)
    _require_comparable(looks)
    grid, points = _grid_of(rig, looks), []
    table = fit_table(grid, looks)
    for point, group in zip(table.points, by_carrier(looks), strict=True):
        given: dict[str, Antennas] = {}
        if coupling is not None:
            given["measured coupling"] = read_coupling(Path(coupling), grid, point.carrier_hz)
        before = _still_valid(rig, grid, earlier, point)
        if before is not None and before.antennas is not None:
            given[f"earlier {before.model}"] = before.antennas
        point = best_point(grid, rig.settings.first_pilot, group, point, given)
        if before is not None and point.antennas is before.antennas and not point.held_out:
            point = replace(point, held_out=before.held_out)
        points.append(point)
    table = replace(table, points=tuple(points))
    missing = [
        path
        for path in (rig.wiring.paths if rig.wiring else ())
        if path not in table.points[0].gains
    ]
    if missing:
        raise InputError(
            f"the scans leave out {len(missing)} of the rig's paths, such as {missing[0]}. Record "
            "them with `hil run --full-scan`."
        )
    return table


def _still_valid(rig: Rig, grid: Grid, earlier: Table | None, point: Point) -> Point | None:
    """The earlier table's point, if it has the antennas of every element that now works."""
    if earlier is None or not earlier.grid.matches(grid):
        return None
    with suppress(InputError):  # it is of other carriers
        limit_s = rig.settings.calibration_limits.max_delay_ns * 1e-9
        before = point_at(earlier, point.carrier_hz, limit_s)
        working = {path.element for path in set(point.gains) - point.dead}
        if before.antennas is not None and working <= set(before.antennas.elements):
            return before
    return None


def antennas_lost(earlier: Table | None, table: Table) -> list[str]:
    """A sentence for each response or coupling that the new table does not carry on."""
    lost: dict[tuple[str, str], list[str]] = {}
    for before in earlier.points if earlier else ():
        after = next((own for own in table.points if own.is_at(before.carrier_hz)), None)
        if before.antennas is None or (after is not None and after.model == before.model):
            continue
        why = "it does not fit this array, or this routine"
        if after is None:
            why = "that carrier was not calibrated, and only --add keeps it"
        elif f"earlier {before.model}" in dict(after.contest):
            why = f"{after.contest[0][0]} did better on these directions"
        lost.setdefault((before.model, why), []).append(f"{before.carrier_hz / 1e6:.6g}")
    return [
        f"The earlier table's {model} at {', '.join(carriers)} MHz is not in the new one: {why}."
        for (model, why), carriers in lost.items()
    ]


def refresh_table(rig: Rig, table: Table, look: Look) -> Table:
    """The table with the receivers' offsets measured again. The radio's settings may differ."""
    if look.other_hops:
        return reduce(partial(refresh_table, rig), look.at_each_carrier(), table)
    _require_unconjugated([look])
    grid = rig.grid_at(look.radio.carrier_hz)
    if differences := table.differences(grid, RadioState(look.radio.carrier_hz)):
        raise InputError(f"a refresh cannot mend this table: {differences[0]}. Calibrate in full.")
    point = point_at(
        table, look.radio.carrier_hz, rig.settings.calibration_limits.max_delay_ns * 1e-9
    )
    for reading in look.readings:
        for path in set(reading.paths) - set(point.gains):
            raise InputError(
                f"a refresh cannot mend this table: it lacks {path}. Calibrate in full."
            )
    if look.radio.chips > 1 or look.offsets is not None:
        raise InputError(
            "this rig's receiver offsets last only as long as a connection, so they cannot be "
            "stored. Its refresh section, or `hil run --refresh-source`, measures them each time."
        )
    return refreshed(table, grid, point, look)


def require_sound_wiring(rig: Rig, looks: Sequence[Look]) -> tuple[list[str], list[str]]:
    """Check it if the looks allow. Returns doubts with no known cause, and what went unchecked."""
    _require_unconjugated(looks)
    firsts = [look.at_each_carrier()[0] for look in looks if look.source is not None]
    alike = max(by_carrier(firsts), key=len, default=[])
    if (count := distinct_directions(alike, _DIRECTIONS_FOR_WIRING)) < _DIRECTIONS_FOR_WIRING:
        directions = "one direction" if count == 1 else "two directions"
        return [], [_UNCHECKED_WIRING.format(directions)] * bool(count)
    try:
        report = verify_wiring(rig, alike)
    except (
        InputError,
        NoSignalError,
    ):  # the fit names what is wrong with these looks, if it matters
        return [], []
    if report.named_faults:
        raise HardwareError(
            f"the wiring is not as the rig says, so no table was written. {' '.join(report.faults)}"
        )
    return report.faults, report.blind_spots


def verify_wiring(rig: Rig, looks: Sequence[Look]) -> WiringReport:
    """Look for wrong cables and control lines, from looks in two or more known directions."""
    looks = [look.at_each_carrier()[0] for look in looks]  # one hop shows the wiring
    if len(by_carrier(looks)) != 1:
        raise InputError("the wiring check takes two or more looks, all at one carrier")
    _require_comparable(looks)
    report = check_wiring(rig.grid_at(looks[0].radio.carrier_hz), looks, control_lines_of(rig))
    return replace(report, conjugated_iq=any(look.conjugated for look in looks))


def _grid_of(rig: Rig, looks: Sequence[Look]) -> Grid:
    return rig.grid_at(fmean(one.radio.carrier_hz for one in looks[0].at_each_carrier()))


def turn_against_deg(old: Table | None, table: Table, looks: Sequence[Look]) -> float | None:
    """The change of direction from the table about to be replaced, if it differs by one."""
    if old is None or not old.grid.matches(table.grid):
        return None
    stated = looks[0].source if looks else None
    try:
        turns = [
            change_of_direction_deg(table.grid, before, after, stated)
            for before in old.points
            for after in table.points
            if before.is_at(after.carrier_hz)
        ]
    except InputError:
        return None  # they have no working path in common
    return max(filter(None, turns), default=None)


def _require_comparable(looks: Sequence[Look]) -> None:
    for group in by_carrier(looks):
        if len(group) > 1 and any(look.radio.chips > 1 and look.offsets is None for look in group):
            raise InputError(
                "this radio's chips may take a new phase between scans, so several scans can be "
                "combined only with a refresh section in the rig file."
            )


def _require_unconjugated(looks: Sequence[Look]) -> None:
    for look in looks:
        if look.conjugated:
            raise InputError(f"{look.origin}{SWAPPED_IQ} Put that right before calibrating.")
