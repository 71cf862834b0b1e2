"""Whether the calibration table fits the rig."""

import time

from calibration.correction import Correction, usable_point
from drivers.support.errors import InputError
from hil.bench.doctor.exam import Check, Exam


def check_calibration(exam: Exam) -> Check:
    """Never a failure: a rig is checked before it is calibrated."""
    rig, limits = exam.rig, exam.rig.settings.calibration_limits
    try:
        if (table := rig.table()) is None:
            return Check("calibration", "ok", "none, as the rig file states")
        point = usable_point(table, rig.grid, exam.wiring.paths, exam.state, limits)
    except InputError as error:
        return Check("calibration", "warning", str(error))
    offsets: dict[int, complex] | None = {} if rig.injection else None
    if flags := Correction(point, offsets, limits).flags(exam.state, time.time()):
        return Check("calibration", "warning", f"{', '.join(flags)}. Run `hil calibrate` again.")
    return Check("calibration", "ok", f"the {point.routine.replace('_', ' ')} table fits the rig")
