"""Whether the calibration table fits the rig, and the phases under it make sense."""

import math
import time
from dataclasses import replace
from statistics import pstdev

from calibration.correction import Correction, correction_for
from calibration.look import path_levels_db
from drivers.support.errors import HilError, InputError
from hil.bench.doctor.exam import Check, Exam
from hil.estimation.bearing import Bearing
from hil.estimation.estimator import Estimator

_MOST_RECEIVERS_TRIED = 64
_SOUND_MISFIT_DEG = 5.0  # one inverted path in a thousand leaves more
_PLANE_WAVE_MISFIT_DEG = 35.0  # beyond this, cables of unknown phase hide an inversion
_CLEARLY_BETTER = 0.75
_LEAST_FADING = 0.25  # of the misfit, much of which may be a near source's curvature


def check_calibration(exam: Exam) -> Check:
    """Never a failure: a rig is checked before it is calibrated."""
    rig, limits = exam.rig, exam.rig.settings.calibration_limits
    problems, correction, detail = [], Correction(), "none, as the rig file states"
    try:
        if (table := rig.table()) is not None:
            carriers_hz = rig.settings.acquisition.carriers_hz(exam.state.carrier_hz)
            found = correction_for(
                table, rig.grid, exam.wiring.paths, exam.state, carriers_hz, limits
            )
            correction = replace(found, offsets={} if rig.injection else None)
            detail = f"the {table.points[0].routine.replace('_', ' ')} table fits the rig"
            if flags := correction.flags(exam.state, time.time()):
                problems.append(f"{', '.join(flags)}. Run `hil calibrate` again.")
    except InputError as error:
        problems.append(str(error))
    # Chips that take a new phase at every connection have no sign to get wrong.
    plain = None if exam.state.chips > 1 else _scan_bearing(exam, correction)
    inverted = _inverted_receiver(exam, correction, plain)
    if inverted is not None:
        problems.append(
            f"Receiver {inverted} is inverted: its phase is 180° from the others', as an AD936x's "
            "second one is by design. Bearings are wrong until `hil calibrate` has measured it."
        )
    in_a_room = inverted is None and _sees_reflections(exam, correction, plain)
    if in_a_room and rig.settings.acquisition.main.method not in ("robust", "all"):
        problems.append(
            "Phases and levels vary across the array as reflections make them. In a room, set "
            "acquisition.main.method to robust, and use acquisition.hops if the source allows."
        )
    facts = {"inverted_receiver": inverted, "room": in_a_room}
    return Check(
        "calibration", "warning" if problems else "ok", " ".join(problems) or detail, 0, facts
    )


def _sees_reflections(exam: Exam, correction: Correction, plain: Bearing | None) -> bool:
    """They move levels about as far as phases. Uncalibrated cables move phases much further."""
    if plain is None or plain.misfit_deg < _SOUND_MISFIT_DEG:
        return False
    at = correction.at(exam.survey.radio.carrier_hz, None)
    levels_db = path_levels_db(
        exam.survey.detection.pilot_readings(), exam.state if at.point is None else None
    )
    nepers = [
        level_db * math.log(10.0) / 20.0 - math.log(abs(at.gain_of(path).gain))
        for path, level_db in levels_db.items()
        if path not in correction.dead
    ]
    return pstdev(nepers) > _LEAST_FADING * math.radians(plain.misfit_deg)


def _inverted_receiver(exam: Exam, correction: Correction, plain: Bearing | None) -> int | None:
    """The receiver whose change of sign makes the scan a plane wave."""
    receivers = list(exam.wiring.banks)[::-1]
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
        rig.grid,
        exam.pilot,
        exam.survey.radio,
        "ml",
        correction,
        rig.settings.acquisition.range_m,
    )
    try:
        readings = exam.survey.detection.pilot_readings()
        return estimator.fit([r for r in readings if not correction.dead.intersection(r.paths)])
    except HilError:
        return None
