"""Bearings from recordings."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from calibration.correction import correction_for
from calibration.storage import table_from_json
from calibration.switch_check import judge_switches
from calibration.table import Table
from drivers.capture.cutting import Cutter
from drivers.capture.refusal import RefusedError
from drivers.capture.single_receiver.joining import joined
from drivers.dwell import MAIN, Dwell
from drivers.pilot.detector import Detector
from drivers.pilot.lock import Lock
from drivers.recording.reader import Cycle, Recording, read_recording
from drivers.recording.replay import ReplayFrontEnd
from drivers.support.errors import HilError, InputError
from drivers.switches.settings import SequencerSettings
from hil.bench.calibrating.survey import survey_of
from hil.bench.estimators import estimators_for
from hil.control.acquisition import Acquisition
from hil.control.controller import Controller, review
from hil.control.identity import Identity
from hil.estimation.bearing import Bearing
from hil.rig.rig import Rig, control_lines_of
from hil.selection.planner import planner_for


def open_recording(rig: Rig, path: str | Path) -> Recording:
    """The recording's dwells on this rig, less its disabled elements."""
    radio = rig.settings.radio
    # A spacing in wavelengths, with no carrier yet, gives no positions to check the file's against.
    known = rig.grid if radio or not rig.settings.array.spacing_wavelengths else None
    recording = read_recording(path, rig.wiring, radio.carrier_hz if radio else None, known)
    if recording.unplaced is not None:
        raise _unplaced(rig, recording, recording.unplaced)
    if recording.buffers:
        with naming(recording.path):
            dwells = joined(recording.buffers, rig.settings.first_pilot, recording.radio)
        recording = replace(recording, dwells=(*recording.dwells, *dwells), buffers=())
    for signal_path in recording.paths:
        rig.grid.require_on_grid(signal_path.element, f"{path}: hil:elements")
    return recording.without({p for p in recording.paths if p.element in rig.grid.disabled})


def _unplaced(rig: Rig, recording: Recording, cycle: Cycle) -> HilError:
    """The refusal, worked out again from a sequencer's buffers."""
    *buffers, held = recording.dwells
    timing = next((own.sequencing for own in rig.settings.controllers), None) or SequencerSettings()
    cutter = Cutter(rig.settings.first_pilot, recording.radio, timing.settle_us)
    try:
        error = cutter.refusal(buffers, held, cycle.states, cycle.slots_us)
    except (ValueError, IndexError):
        return InputError(f"{recording.path}: hil:unplaced does not describe its segments")
    return RefusedError(f"{recording.path}: {error}", error.dwells, cycle=error.cycle)


def locks_in(rig: Rig, recording: Recording) -> list[Lock]:
    """Each of the rig's pilots' lock, as the live rig had it."""
    names = rig.settings.pilot_names
    unnamed = [recording.locks[None], *(Lock() for _ in names[1:])]
    return [recording.locks.get(name, lock) for name, lock in zip(names, unnamed, strict=True)]


def estimate_recording(rig: Rig, path: str | Path) -> Acquisition:
    """One estimate from everything in a recording."""
    return Playback(rig, open_recording(rig, path)).everything()


def replay(rig: Rig, path: str | Path) -> Acquisition:
    """The two-stage acquisition on a recording.

    A recording of an acquisition gives back its own dwells, since no others were taken. From any
    other recording, such as a full scan, the rig's selection takes what it asks for.
    """
    return Playback(rig, open_recording(rig, path)).acquire()


class Playback:
    def __init__(self, rig: Rig, recording: Recording) -> None:
        self._rig = rig
        self.recording = recording
        self._grid = rig.grid_at(recording.radio.carrier_hz)
        settings = rig.settings
        with naming(self.recording.path):
            if recording.opened is not None:  # a doctor's scan, which may be of a faulty switch
                detector = Detector(settings.every_pilot, recording.radio).add(recording.dwells)
                look = survey_of(detector, recording.radio).look(None)
                judge_switches(self._grid, look, control_lines_of(rig), recording.opened)
            correction = correction_for(
                self._table(),
                self._grid,
                recording.paths,
                recording.radio,
                recording.carriers_hz,
                settings.calibration_limits,
            )
            correction = replace(correction, offsets=recording.receiver_offsets)
            if recording.injected and correction.point and correction.point.receivers == "included":
                plain = tuple(replace(dwell, offsets=None) for dwell in recording.dwells)
                recording = replace(recording, dwells=plain)
            self.recording = recording.without(correction.dead)
            self._estimators = estimators_for(rig, recording.radio, correction, recording.range_m)
        self.estimator = self._estimators[0]
        self._front_end = ReplayFrontEnd(self.recording)
        self._locks = locks_in(rig, recording)
        self._identity = Identity(locks=self._locks)

    @property
    def is_staged(self) -> bool:
        """Whether its selection was made on the air, and so cannot be made again."""
        dwells = self.recording.dwells
        return "hil:refusal" in self.recording.metadata or any(d.stage == MAIN for d in dwells)

    def everything(self) -> Acquisition:
        with naming(self.recording.path):
            return self._annotate(review(self._estimators, self.recording.dwells, self._locks))

    def acquire(self) -> Acquisition:
        """Each call goes on from the samples that the last one left unread."""
        if self.is_staged:
            return self.everything()
        with naming(self.recording.path):
            wiring = replace(self._front_end.wiring, grid=self._grid)
            carrier_hz = self.recording.radio.carrier_hz
            wiring.require_direction_finding(str(self.recording.path))
            planner = planner_for(self._grid, wiring, carrier_hz, self._rig.settings.acquisition)
            controller = Controller(self._front_end, planner, self._estimators, self._identity)
            return self._annotate(controller.acquire())

    def _table(self) -> Table | None:
        """The recording's own table, unless another has been chosen since it was made."""
        metadata = self.recording.metadata
        stored, rig_then = metadata.get("hil:calibration"), metadata.get("hil:rig")
        unchanged = (
            isinstance(rig_then, dict)
            and rig_then.get("calibration") == self._rig.settings.calibration
        )
        if self._rig.calibration_overridden or not unchanged or stored is None:
            return self._rig.table()
        return None if stored == "none" else table_from_json(stored, "hil:calibration")

    def flagged(self, bearing: Bearing, dwell: Dwell, flags: tuple[str, ...] = ()) -> Bearing:
        """With the doubts that the calibration and the recorded geometry give."""
        recording = self.recording
        correction = self.estimator.correction.at(recording.radio.carrier_hz, dwell.offsets)
        flags += correction.flags(recording.radio, dwell.unix_time_s)
        if recording.grid is not None and not recording.grid.matches(self._grid):
            flags += ("geometry_differs",)
        return replace(bearing, flags=bearing.flags + flags)

    def _annotate(self, acquisition: Acquisition) -> Acquisition:
        def annotated(own: Acquisition) -> Acquisition:
            # `hil:source` is of the pilot that its result names.
            result = self.recording.metadata.get("hil:result")
            named = result.get("pilot") if isinstance(result, dict) else None
            is_known = own.pilot in (None, named or self.estimator.name)
            source = self.recording.source if is_known else None
            return replace(
                own,
                bearing=self.flagged(own.bearing, self.recording.dwells[0]),
                source=self.recording.sources.get(own.pilot or "", source),
            )

        return acquisition.with_each(annotated)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except HilError as error:
        if str(error).startswith(str(path)):
            raise
        raise type(error)(f"{path}: {error}") from error
