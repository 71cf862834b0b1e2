"""Gather looks, live or from recordings."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from calibration.look import Look, dead_paths
from calibration.switch_check import judge_switches
from calibration.table import Table
from drivers.array.geometry import Direction
from drivers.pilot.detector import Detector
from drivers.recording.reader import Recording
from drivers.support.errors import InputError
from hil.bench.calibrating.scans import linking_groups, refresh_groups
from hil.bench.calibrating.survey import Progress, survey_of
from hil.bench.playback import locks_in, naming, open_recording
from hil.bench.testbed import LOOK_SAMPLES, Testbed
from hil.rig.rig import Rig, control_lines_of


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

    def work(carrier_hz: float) -> tuple[Look, dict[int, bool | None]]:
        if rig.settings.acquisition.hops is not None:
            testbed.alignment.tune(carrier_hz)
        testbed.alignment.inject()
        groups = linking_groups(rig) if refreshing is None else refresh_groups(rig, refreshing.dead)
        survey = surveyor.survey(groups, samples, progress)
        look = replace(
            survey.look(source), offsets=testbed.alignment.offsets if rig.injection else None
        )
        opened = surveyor.try_opening(rig.grid, survey)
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
        looks.append(
            replace(look, notes=judge_switches(rig.grid, look, control_lines_of(rig), opened))
        )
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
            origin=f"{recording.path}: ",
        )
        with naming(recording.path):
            notes = judge_switches(grid, look, control_lines_of(rig), recording.opened or {})
        looks.append(replace(look, notes=notes))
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
