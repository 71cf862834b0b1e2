"""Gather looks, live or from recordings, and judge the tables made from them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from statistics import fmean

from calibration.drift import change_of_direction_deg
from calibration.interpolation import point_at
from calibration.look import Look, dead_paths
from calibration.routines import by_carrier, fit_table, refreshed
from calibration.storage import load_table
from calibration.switch_check import Lookalikes, judge_switches, lookalikes
from calibration.table import Table
from calibration.touchstone import read_coupling
from calibration.wiring_check import WiringReport, check_wiring
from drivers.array.geometry import Direction, Grid
from drivers.dwell import RadioState
from drivers.pilot.detection import SWAPPED_IQ
from drivers.pilot.detector import Detector
from drivers.recording.reader import Recording
from drivers.support.errors import InputError
from hil.bench.held_out import best_point
from hil.bench.playback import locks_in, open_recording
from hil.bench.scans import linking_groups, refresh_groups
from hil.bench.survey import Progress, survey_of
from hil.bench.testbed import LOOK_SAMPLES, Testbed
from hil.rig.rig import Rig


def take_look(
    testbed: Testbed,
    source: Direction | None,
    samples: int = LOOK_SAMPLES,
    progress: Progress = lambda done, total: None,
    refreshing: Table | None = None,
) -> Look:
    """Scan every path, with the source in a known direction or, for None, fed through a splitter.

    A rig that hops is scanned at each hop. When `refreshing` a table, a few of its working paths on
    each receiver are enough.
    """
    rig, surveyor = testbed.rig, testbed.connection.surveyor

    def work(carrier_hz: float) -> tuple[Look, dict[Lookalikes, bool | None]]:
        if rig.settings.acquisition.hops is not None:
            testbed.alignment.tune(carrier_hz)
        testbed.alignment.inject()
        groups = linking_groups(rig) if refreshing is None else refresh_groups(rig, refreshing.dead)
        survey = surveyor.survey(groups, samples, progress)
        look = replace(
            survey.look(source), offsets=testbed.alignment.offsets if rig.injection else None
        )
        opened = {one: surveyor.opens(survey, one) for one in lookalikes(rig.grid, look)}
        dead = dead_paths(look.readings, look.radio)
        uses = [path for reading in look.readings for path in reading.paths if path in dead]
        if refreshing is None and survey.detection.proven and len(uses) > len(set(uses)):
            # A dead path was holding others together, so link them again without it.
            more = surveyor.survey(linking_groups(rig, dead), samples, progress).detection.readings
            look = replace(look, readings=[*look.readings, *more])
        return look, opened

    looks = []
    for carrier_hz in rig.carriers_hz:
        look, opened = testbed.connection.retrying(partial(work, carrier_hz))
        looks.append(replace(look, notes=judge_switches(rig.grid, look, opened)))
    return replace(looks[0], other_hops=tuple(looks[1:]))


def look_from_recording(rig: Rig, path: str | Path, conducted: bool = False) -> Look:
    """A recorded scan, whose `hil:source` gives the direction unless it was `conducted`."""
    return look_of(rig, open_recording(rig, path), conducted)


def look_of(rig: Rig, recording: Recording, conducted: bool = False) -> Look:
    if recording.source is None and not conducted:
        raise InputError(
            f"{recording.path}: has no hil:source, so its direction is unknown. Record with "
            "--source "
            "AZ,POLAR."
        )
    grid, looks = rig.grid_at(recording.radio.carrier_hz), []
    for carrier_hz in recording.carriers_hz:
        dwells = [dwell for dwell in recording.dwells if dwell.carrier_hz in (None, carrier_hz)]
        radio = replace(recording.radio, carrier_hz=carrier_hz)
        detector = Detector(rig.settings.every_pilot, radio, locks_in(rig, recording)).add(dwells)
        look = replace(
            survey_of(detector, radio).look(None if conducted else recording.source),
            offsets=dwells[0].offsets or recording.receiver_offsets,
        )
        looks.append(
            replace(look, notes=judge_switches(grid, look, dict.fromkeys(lookalikes(grid, look))))
        )
    return replace(looks[0], other_hops=tuple(looks[1:]))


def doubts_about(looks: Sequence[Look]) -> list[str]:
    looks = [one for look in looks for one in look.at_each_carrier()]
    notes = [note for look in looks for note in look.notes]
    if any("interference" in look.flags for look in looks):
        notes.append(
            "Another transmitter was heard during the scan. Make sure with `hil doctor` that the "
            "table was made on your pilot."
        )
    return list(dict.fromkeys(notes))


def calibrate(rig: Rig, looks: Sequence[Look], coupling: str | Path | None = None) -> Table:
    """A table from one or more looks, which must cover every path of the rig.

    `coupling` is a Touchstone file with a port for each of the array's elements.
    """
    if not looks:
        raise InputError("a calibration needs at least one look")
    _require_unconjugated(looks)
    _require_comparable(looks)
    table = fit_table(_grid_of(rig, looks), looks)
    points = []
    for point, group in zip(table.points, by_carrier(looks), strict=True):
        measured = read_coupling(Path(coupling), table.grid, point.carrier_hz) if coupling else None
        points.append(best_point(table.grid, rig.settings.first_pilot, group, point, measured))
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
    return refreshed(table, point, look)


def verify_wiring(rig: Rig, looks: Sequence[Look]) -> WiringReport:
    looks = [replace(look, other_hops=()) for look in looks]  # one hop shows the wiring
    if len(by_carrier(looks)) != 1:
        raise InputError("the wiring check takes two or more looks, all at one carrier")
    _require_comparable(looks)
    report = check_wiring(rig.grid_at(looks[0].radio.carrier_hz), looks)
    return replace(report, conjugated_iq=any(look.conjugated for look in looks))


def _grid_of(rig: Rig, looks: Sequence[Look]) -> Grid:
    return rig.grid_at(fmean(one.radio.carrier_hz for one in looks[0].at_each_carrier()))


def turn_against_deg(old_path: Path, table: Table, looks: Sequence[Look]) -> float | None:
    """The change of direction from the table about to be replaced, if it differs by one."""
    stated = looks[0].source if looks else None
    try:
        old = load_table(old_path)
        turns = [
            change_of_direction_deg(table.grid, before, after, stated)
            for before in old.points
            for after in table.points
            if before.is_at(after.carrier_hz) and old.grid.matches(table.grid)
        ]
    except InputError:
        return None  # there is no old table, or none that can be compared
    return max(filter(None, turns), default=None)


def _require_comparable(looks: Sequence[Look]) -> None:
    for group in by_carrier(looks):
        if len(group) > 1 and any(look.radio.chips > 1 and look.offsets is None for look in group):
            raise InputError(
                "this radio's chips may take a new phase between scans, so several scans can be "
                "combined only with a refresh section in the rig file."
            )


def _require_unconjugated(looks: Sequence[Look]) -> None:
    if any(look.conjugated for look in looks):
        raise InputError(f"{SWAPPED_IQ} Put that right before calibrating.")
