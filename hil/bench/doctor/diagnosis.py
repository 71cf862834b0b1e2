"""Check a rig piece by piece, in the order in which the pieces depend on each other."""

from collections.abc import Iterator
from contextlib import ExitStack

from drivers.capture.protocols import Radio, Switch
from drivers.support.errors import HilError
from hil.bench.devices import build_devices
from hil.bench.doctor.devices import check_libraries, check_radio, check_switch
from hil.bench.doctor.elements import check_elements
from hil.bench.doctor.exam import Check, Exam
from hil.bench.doctor.pilot import check_pilot
from hil.bench.doctor.table import check_calibration
from hil.rig.rig import Rig

_CHECKS = {
    "libraries": check_libraries,
    "radio": check_radio,
    "switch": check_switch,
    "pilot": check_pilot,
    "elements": check_elements,
    "calibration": check_calibration,
}


def diagnose(
    rig: Rig, *, radio: Radio | None = None, switch: Switch | None = None
) -> Iterator[Check]:
    """Yield each check as it is made, and stop after the first that fails."""
    with ExitStack() as opened:
        exam = Exam(rig, build_devices(rig, radio, switch), opened)
        for name, make in _CHECKS.items():
            try:
                check = make(exam)
            except HilError as error:
                check = Check(name, "failed", str(error), error.exit_status)
            yield check
            if check.status == "failed":
                return
