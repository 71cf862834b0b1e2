"""Whether the calibration table fits the rig, and the phases under it make sense."""

import time
from dataclasses import replace

from calibration.correction import Correction, usable_point
from drivers.support.errors import HilError, InputError
from hil.bench.doctor.exam import Check, Exam
from hil.estimation.bearing import Bearing
from hil.estimation.estimator import Estimator

_MOST_RECEIVERS_TRIED = 64
_SOUND_MISFIT_DEG = 5.0  # one inverted path in a thousand leaves more
_PLANE_WAVE_MISFIT_DEG = 35.0  # beyond this, cables of unknown phase hide an inversion
_CLEARLY_BETTER = 0.75


def check_calibration(exam: Exam) -> Check:
    """Never a failure: a rig is checked before it is calibrated."""
    rig, limits = exam.rig, exam.rig.settings.calibration_limits
    problems, correction, detail = [], Correction(), "none, as the rig file states"
    try:
        if (table := rig.table()) is not None:
            point = usable_point(table, rig.grid, exam.wiring.paths, exam.state, limits)
            correction = Correction(point, {} if rig.injection else None, limits)
            detail = f"the {point.routine.replace('_', ' ')} table fits the rig"
            if flags := correction.flags(exam.state, time.time()):
                problems.append(f"{', '.join(flags)}. Run `hil calibrate` again.")
    except InputError as error:
        problems.append(str(error))
    # Chips that take a new phase at every connection have no sign to get wrong.
    inverted = None if exam.state.chips > 1 else _inverted_receiver(exam, correction)
    if inverted is not None:
        problems.append(
            f"Receiver {inverted} is inverted: its phase is 180° from the others', as an AD936x's "
            "second one is by design. Bearings are wrong until `hil calibrate` has measured it."
        )
    facts = {"inverted_receiver": inverted}
    return Check(
        "calibration", "warning" if problems else "ok", " ".join(problems) or detail, 0, facts
    )


def _inverted_receiver(exam: Exam, correction: Correction) -> int | None:
    """The receiver whose change of sign makes the scan a plane wave."""
    receivers = list(exam.wiring.banks)[::-1]
    plain = _scan_bearing(exam, correction)
    if (
        plain is None
        or plain.misfit_deg < _SOUND_MISFIT_DEG
        or len(receivers) > _MOST_RECEIVERS_TRIED
    ):
        return None
    misfits_deg = {}
    for receiver in receivers[:1] if len(receivers) == 2 else receivers:
        if flipped := _scan_bearing(exam, replace(correction, offsets={receiver: -1.0})):
            misfits_deg[receiver] = flipped.misfit_deg
    limit_deg = min(_PLANE_WAVE_MISFIT_DEG, _CLEARLY_BETTER * plain.misfit_deg)
    fitting = [receiver for receiver, misfit in misfits_deg.items() if misfit < limit_deg]
    return min(fitting, key=misfits_deg.__getitem__, default=None)


def _scan_bearing(exam: Exam, correction: Correction) -> Bearing | None:
    rig = exam.rig
    estimator = Estimator(
        rig.grid, rig.settings.pilot, exam.state, "ml", correction, rig.settings.acquisition.range_m
    )
    try:
        readings = exam.survey.hearing.pilot_readings()
        return estimator.fit([r for r in readings if not correction.dead.intersection(r.paths)])
    except HilError:
        return None
