"""Gather looks, live or from recordings, and judge the tables made from them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from calibration.correction import Correction
from calibration.interpolation import point_at
from calibration.look import Look, dead_paths
from calibration.routines import by_carrier, fit_point, fit_table, refreshed
from calibration.table import Table
from calibration.wiring_check import WiringReport, check_wiring
from drivers.array.geometry import Direction
from drivers.dwell import Dwell, RadioState
from drivers.pilot.matched_filter import MatchedFilter
from drivers.pilot.reading import Reading, detected
from drivers.pilot.waveform import Pilot
from drivers.recording.reader import Recording
from drivers.support.errors import HilError, InputError
from hil.bench.playback import open_recording
from hil.bench.testbed import LOOK_SAMPLES, Progress, Testbed
from hil.estimation.estimator import Estimator
from hil.rig.rig import Rig

_MIRRORED_LEAD = 3.0


def take_look(
    testbed: Testbed,
    source: Direction | None,
    samples: int = LOOK_SAMPLES,
    progress: Progress = lambda done, total: None,
    refreshing: Table | None = None,
) -> Look:
    """Scan every path, with the source in a known direction or, for None, fed through a splitter.

    When `refreshing` a table, a few of its working paths on each receiver are enough.
    """
    pilot = testbed.rig.settings.pilot
    groups = (
        testbed.linking_groups() if refreshing is None else testbed.refresh_groups(refreshing.dead)
    )
    dwells, radio, offsets = testbed.survey(groups, samples, progress)
    readings, conjugated = read_either_way(pilot, radio, dwells)
    dead = dead_paths(readings, radio)
    uses = [path for reading in readings for path in reading.paths if path in dead]
    if refreshing is None and detected(readings) and len(uses) > len(set(uses)):
        # A dead path was holding others together, so link them again without it.
        more, _, offsets_now = testbed.survey(testbed.linking_groups(dead), samples, progress)
        if offsets_now is not offsets:
            raise InputError("the radio reconnected in the middle of the scan. Calibrate again.")
        readings += read_either_way(pilot, radio, more)[0]
    return Look(source, readings, radio, dwells[0].unix_time_s, offsets, conjugated)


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
    readings, conjugated = read_either_way(rig.settings.pilot, recording.radio, recording.dwells)
    source, when = None if conducted else recording.source, recording.dwells[0].unix_time_s
    return Look(source, readings, recording.radio, when, recording.receiver_offsets, conjugated)


def read_either_way(
    pilot: Pilot, radio: RadioState, dwells: Sequence[Dwell]
) -> tuple[list[Reading], bool]:
    """The readings, and whether the pilot was found only after conjugating the samples."""
    matched = MatchedFilter(pilot, radio)
    readings = matched.read(dwells)
    if pilot.kind != "unknown":
        mirrored = matched.read([replace(dwell, samples=dwell.samples.conj()) for dwell in dwells])
        strength, direct = (
            sum(reading.evidence for reading in found) for found in (mirrored, readings)
        )
        if detected(mirrored) and strength > _MIRRORED_LEAD * direct:
            return mirrored, True
    return readings, False


def calibrate(rig: Rig, looks: Sequence[Look]) -> Table:
    """A table from one or more looks, which must cover every path of the rig."""
    if not looks:
        raise InputError("a calibration needs at least one look")
    _require_unconjugated(looks)
    _require_comparable(looks)
    table = fit_table(rig.grid_at(looks[0].radio.carrier_hz), looks)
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
    if len(by_carrier(looks)) != 1:
        raise InputError("the wiring check takes two or more looks, all at one carrier")
    _require_comparable(looks)
    report = check_wiring(rig.grid_at(looks[0].radio.carrier_hz), looks)
    return replace(report, conjugated_iq=any(look.conjugated for look in looks))


def held_out_errors_deg(rig: Rig, looks: Sequence[Look]) -> list[tuple[Direction, float]]:
    """Each direction's great-circle error under a table fitted to the others at its carrier."""
    errors = []
    for group in by_carrier(looks):
        grid = rig.grid_at(group[0].radio.carrier_hz)
        for look in group:
            others = [other for other in group if other.source != look.source]
            if look.source is None or not others:
                continue
            try:
                point = fit_point(grid, others)
                readings = [r for r in look.readings if set(r.paths) <= set(point.gains)]
                correction = Correction(point, look.offsets)
                estimator = Estimator(
                    grid, rig.settings.pilot, look.radio, "ml", correction, look.source.range_m
                )
                errors.append(
                    (
                        look.source,
                        estimator.estimate(readings).direction.separation_deg(look.source),
                    )
                )
            except HilError:
                continue  # the others alone make no table, so this direction cannot be left out
    return errors


def _require_comparable(looks: Sequence[Look]) -> None:
    for group in by_carrier(looks):
        if len(group) > 1 and any(look.radio.chips > 1 and look.offsets is None for look in group):
            raise InputError(
                "this radio's chips may take a new phase between scans, so several scans can be "
                "combined only with a refresh section in the rig file."
            )


def _require_unconjugated(looks: Sequence[Look]) -> None:
    if any(look.conjugated for look in looks):
        raise InputError(
            "the pilot's spectrum is mirrored, so the IQ is conjugated or pilot.offset_hz has the "
            "wrong sign. Put that right before calibrating."
        )
