"""Check a rig piece by piece, in the order in which the pieces depend on each other."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from drivers.capture.protocols import Radio, Switch
from drivers.capture.refusal import RefusedError
from drivers.dwell import RadioState
from drivers.pilot.detector import Detector
from drivers.positioners.protocol import Positioner
from drivers.support.errors import HilError
from drivers.support.trace import TRACE
from hil.bench.calibrating.survey import survey_of
from hil.bench.devices import build_devices
from hil.bench.doctor.devices import check_libraries, check_positioner, check_radio, check_switch
from hil.bench.doctor.elements import check_elements
from hil.bench.doctor.exam import Check, Exam, Live
from hil.bench.doctor.pilot import check_pilot
from hil.bench.doctor.table import check_calibration
from hil.bench.playback import locks_in, open_recording
from hil.rig.rig import Rig

_OF_DEVICES = {"libraries": check_libraries, "radio": check_radio, "switch": check_switch}
_OF_SAMPLES = {"pilot": check_pilot, "elements": check_elements, "calibration": check_calibration}


def diagnose(
    rig: Rig,
    *,
    radio: Radio | None = None,
    switch: Switch | None = None,
    positioner: Positioner | None = None,
) -> Iterator[Check]:
    """Yield each check as it is made, and stop after the first that fails."""
    with ExitStack() as held:
        yield from examine(
            Exam(rig, Live(rig, build_devices(rig, radio, switch), held, positioner))
        )


def diagnose_scan(rig: Rig, path: Path) -> Iterator[Check]:
    """The checks that need no device, on a recorded scan."""
    exam = Exam(rig)
    try:
        recording = open_recording(rig, path)
        exam.state, exam.opened = recording.radio, dict(recording.opened or {})
        detector = Detector(rig.settings.every_pilot, recording.radio, locks_in(rig, recording))
        exam.scan = survey_of(detector.add(recording.dwells), recording.radio)
    except RefusedError as error:
        exam.state = RadioState(exam.settings.carrier_hz, exam.settings.sample_rate_hz)
        exam.scan = error
    return examine(exam)


def examine(exam: Exam) -> Iterator[Check]:
    checks = (_OF_DEVICES if exam.live else {}) | _OF_SAMPLES
    if exam.live and exam.rig.settings.positioner:
        checks["positioner"] = check_positioner
    for name, make in checks.items():
        try:
            check = make(exam)
        except HilError as error:
            check = Check(name, "failed", str(error), error.exit_status)
        TRACE.debug("check of the %s: %s: %s", name, check.status, check.detail)
        yield check
        if check.status == "failed":
            return
