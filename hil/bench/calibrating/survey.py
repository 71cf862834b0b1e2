"""Scan a rig into a look, for calibration and for the doctor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from calibration.look import Look
from calibration.switch_check import Lookalikes, lookalikes
from drivers.array.geometry import Direction, Grid
from drivers.array.wiring import PathGroup, time_shares
from drivers.capture.frontend import SwitchedFrontEnd
from drivers.dwell import Dwell, DwellPlan, RadioState, require_room
from drivers.pilot.detection import Detection
from drivers.pilot.detector import Detector
from drivers.pilot.lock import Lock
from drivers.pilot.waveform import Pilot
from drivers.support.errors import InputError, NoSignalError
from hil.control.acquisition import SCAN
from hil.control.identity import Identity

Progress = Callable[[int, int], None]
_OPEN_SHARE = 0.25  # of the power: even a poor switch isolates by more than 6 dB


@dataclass(frozen=True)
class Survey:
    """If the pilot was found only in the `conjugated` samples, the detection is of those."""

    dwells: Sequence[Dwell]
    radio: RadioState
    detection: Detection
    conjugated: bool
    detector: Detector
    pilot: int = 0

    def look(self, source: Direction | None) -> Look:
        detection = self.detection
        return Look(
            source,
            detection.readings,
            self.radio,
            self.dwells[0].unix_time_s,
            conjugated=self.conjugated,
            flags=detection.flags,
            refusal=None if detection.proven else detection.reason(),
        )


def survey_of(detector: Detector, radio: RadioState, pilot: int = 0) -> Survey:
    """Of one of the detector's pilots."""
    detection, dwells = detector.detections()[pilot], detector.dwells
    if not detection.proven and (mirrored := detector.mirrored().detections()[pilot]).proven:
        return Survey(dwells, radio, mirrored, True, detector, pilot)
    return Survey(dwells, radio, detection, False, detector, pilot)


def identity_for(front_end: SwitchedFrontEnd) -> Identity:
    return Identity(None if front_end.transmitter is None else front_end.capture_muted)


class Surveyor:
    def __init__(
        self, pilots: Sequence[Pilot], front_end: SwitchedFrontEnd, identity: Identity
    ) -> None:
        self._pilots = pilots
        self._front_end = front_end
        self._identity = identity

    def survey(
        self,
        groups: Sequence[PathGroup],
        samples: int,
        progress: Progress = lambda done, total: None,
    ) -> Survey:
        require_room(sum(map(len, groups)), samples)
        radio = self._front_end.radio.state()

        def attempt(locks: Sequence[Lock]) -> tuple[Survey, Detector]:
            dwells: list[Dwell] = []
            for done, group in enumerate(groups, start=1):
                dwells += self._front_end.capture(
                    [DwellPlan(group, samples * time_shares(group))], SCAN
                )
                progress(done, len(groups))
            detector = Detector(self._pilots, radio, locks).add(dwells)
            return survey_of(detector, radio), detector

        return self._identity.confirmed(attempt)

    def try_opening(self, grid: Grid, survey: Survey) -> dict[int, bool | None]:
        """For each switch whose ports all look alike: does its path fall silent when it opens?"""
        suspects = lookalikes(grid, survey.look(None))
        return {suspect.switch: self._opens(survey, suspect) for suspect in suspects}

    def _opens(self, survey: Survey, suspect: Lookalikes) -> bool | None:
        """None if it has no open state."""
        path = suspect.paths[0]
        closed = next(dwell for dwell in survey.dwells if path in dwell.paths)
        step, own = closed.plan, suspect.channels_on(path)
        try:
            opened = self._front_end.capture_without(step, own)
        except (InputError, NoSignalError):
            return None
        still_closed: frozenset[int] = getattr(self._front_end.switch, "closed", frozenset())
        if any(suspect.channels_on(other) & still_closed for other in suspect.paths):
            return None
        detector = Detector(self._pilots, survey.radio).add([closed, opened])
        readings = survey_of(detector, survey.radio, survey.pilot).detection.readings
        row = closed.paths.index(path)
        before, after = (r.covariance[row, row].real / r.samples for r in readings)
        return bool(after < _OPEN_SHARE * before)
